"""Learn to score overnight sleep recordings. ``__init__.pyi`` lists the names, loaded lazily."""

import lazy_loader

from somnotorch.runtime import released

released.install()
__version__ = "0.1.0"
_present, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = released.getattr_of(__name__, _present)
