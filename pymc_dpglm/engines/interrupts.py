"""Ctrl-C during a fit."""

import contextlib
import signal
import threading
import traceback
from collections.abc import Iterator
from types import FrameType

_RETRY_SECONDS = 0.001


def _is_called_by_compiled_code(frame: FrameType | None) -> bool:
    """Numba crashes on an exception there. `numerics/compiling.py` says why, and spares all but each first call."""
    return frame is not None and any(
        each.f_code.co_name == "_numba_unpickle" for each, _ in traceback.walk_stack(frame)
    )


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the block with a `KeyboardInterrupt`.

    `pm.sample` catches that, and then returns the chains that it has, or fails if they were still tuning. A fit would
    go on to its checks or its second model, and a study would record the short chain as a replicate.
    """
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[BaseException] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if _is_called_by_compiled_code(frame):
            threading.Timer(_RETRY_SECONDS, signal.raise_signal, [number]).start()
            return
        try:
            previous(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0] from None
