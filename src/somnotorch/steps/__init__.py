"""Night steps: work that needs more than a window, such as filters, scaling and beats."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
