"""Forests and SVMs, and what reduces their features."""

from somnotorch import released

__getattr__ = released.getattr_of(__name__)
