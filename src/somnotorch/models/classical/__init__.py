"""Forests and SVMs, and what reduces their features."""

from somnotorch.runtime import released

__getattr__ = released.getattr_of(__name__)
