"""The numba, SIMD and Triton code behind the features."""

import logging

from numba.core import event

log = logging.getLogger("somnotorch")


class _CompilingNotice(event.Listener):
    """Says once why a first call is slow. What numba finds in its cache is not compiled."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith(__name__)
        if is_ours and not self.has_spoken:
            self.has_spoken = True
            log.warning(
                "Compiling the features' kernels. This takes up to a minute, and only once."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompilingNotice())
