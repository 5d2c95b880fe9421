"""What every benchmark's command needs: its arguments, silence, a clock and processes.

It does not import pymc_dpglm, since speed/tilted.py times that import and measures its peer's memory without it.
"""

import argparse
import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

from threadpoolctl import threadpool_limits

T = TypeVar("T")

QUIET: dict[str, Any] = {"progressbar": False, "compute_convergence_checks": False}
"""For `pm.sample`."""
SPEECH = "a CSV with the columns age_months and intelligibility"


def parser(
    description: str | None, *, names: bool = False, speech: bool = False, replicates: int | None = None
) -> argparse.ArgumentParser:
    """With the usual arguments that are asked for. `replicates` is the default of --replicates."""
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if names:
        made.add_argument("names", nargs="*", help="the starts of the names of the cases to run; by default all")
    if speech:
        made.add_argument("--speech", type=Path, help=SPEECH)
    if replicates is not None:
        made.add_argument("--replicates", type=int, default=replicates)
    return made


def chosen(cases: Mapping[str, T], starts: Sequence[str]) -> dict[str, T]:
    """The cases whose names have one of these starts, or all if none is given."""
    if unknown := [start for start in starts if not any(name.startswith(start) for name in cases)]:
        sys.exit(f"No case starts with {unknown[0]!r}. The cases are: {'; '.join(cases)}.")
    return {name: case for name, case in cases.items() if name.startswith(tuple(starts or [""]))}


def quieten(ignored: str | None = None) -> None:
    """Silence PyMC's log, and the warnings that start with the pattern `ignored`. An empty pattern matches all."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    if ignored is not None:
        warnings.filterwarnings("ignore", ignored)


def cpu_seconds() -> float:
    """Of this process and of its finished children, such as compilers."""
    return sum(os.times()[:4])


@contextlib.contextmanager
def clock_of_draws(*, own_sampler: bool = False) -> Iterator[list[float]]:
    """A list that receives the CPU time of each draw.

    A callback would not do, since it changes how `dp.fit` samples.
    """
    from pymc.backends.ndarray import NDArray

    if own_sampler:  # Otherwise the package stays unimported, so that its import can be timed.
        from pymc_dpglm.engines.hamiltonian.chains import Chains

    clock = list[float]()

    def timed(owner: type, name: str) -> Any:
        untimed = getattr(owner, name)

        def method(*arguments: Any, **options: Any) -> Any:
            result = untimed(*arguments, **options)
            clock.append(cpu_seconds())
            return result

        return mock.patch.object(owner, name, method)

    with timed(NDArray, "record"), timed(Chains, "advance") if own_sampler else contextlib.nullcontext():
        yield clock


def _on_one_thread(function: Callable[[Any], T], item: Any) -> T:
    quieten()
    with threadpool_limits(1):
        return function(item)


def each(function: Callable[[Any], T], items: Iterable[Any], jobs: int | None) -> Iterator[T]:
    """The results in order, as they come. One job runs in this process, and None means one process a core."""
    if jobs == 1:
        yield from map(partial(_on_one_thread, function), items)
    else:
        with ProcessPoolExecutor(jobs) as pool:
            yield from pool.map(partial(_on_one_thread, function), items)
