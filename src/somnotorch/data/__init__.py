"""From recordings to batches."""

import lazy_loader

from somnotorch.runtime import released

_present, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = released.getattr_of(__name__, _present)
__all__ += [name[5:] for name, home in released.NAMES.items() if home.startswith("steps.")]
