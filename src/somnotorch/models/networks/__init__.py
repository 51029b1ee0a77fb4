"""Plain networks, which go into a `WindowClassifier` or a `SequenceClassifier`."""

from somnotorch.runtime import released

__getattr__ = released.getattr_of(__name__)
