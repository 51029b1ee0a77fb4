"""Progress bars, on standard error."""

from collections.abc import Collection, Iterator
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")


def progress(items: Collection[T], description: str) -> Iterator[T]:
    """Iterate with a bar, which appears only if the work takes a while."""
    return iter(tqdm(items, desc=description, delay=1.0, mininterval=1.0, dynamic_ncols=True))
