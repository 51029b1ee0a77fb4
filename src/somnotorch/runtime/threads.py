"""Keeping every core busy with work that is made of many small operations."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from somnotorch.runtime.devices import CPU, no_autocast

Item = TypeVar("Item")
Result = TypeVar("Result")
#: Beyond this many threads, they mostly wait for Python's interpreter lock.
_MAX_THREADS = 8


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], device: torch.device = CPU
) -> list[Result]:
    """``[function(item) for item in items]``, without gradients and without autocast.

    torch shares each operation among its threads, which gains little on small tensors. Here each
    of those threads takes whole items instead. Work on a GPU stays in the calling thread.
    """
    is_inference = torch.is_inference_mode_enabled()

    def call(item: Item) -> Result:
        with torch.inference_mode(is_inference), torch.no_grad():  # each thread has its own modes
            return function(item)

    available = torch.get_num_threads()
    threads = min(available, len(items), _MAX_THREADS)
    with no_autocast(device):
        if device.type != "cpu" or threads < 2:
            return [call(item) for item in items]
        torch.set_num_threads(available // threads)
        try:
            with ThreadPoolExecutor(threads) as pool:
                return list(pool.map(call, items))
        finally:
            torch.set_num_threads(available)
