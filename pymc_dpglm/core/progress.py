"""A progress bar that appears only once a call has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

_PATIENCE = 3.0
"""The seconds that pass before the bar appears. A shorter call would only flash it."""


@contextmanager
def progress(description: str, total: int, *, quietly: bool = False) -> Iterator[Callable[[], None]]:
    """Gives the function to call after each of `total` steps."""
    bar, start = Progress(console=Console(stderr=True), refresh_per_second=2), time.monotonic()
    task = bar.add_task(description, total=total)

    def advance() -> None:
        bar.advance(task)
        if not (quietly or bar.live.is_started) and time.monotonic() - start > _PATIENCE:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
