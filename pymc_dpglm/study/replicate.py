"""One replicate, as a worker runs it."""

import contextlib
import functools
import hashlib
import math
import os
import threading
import traceback
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits


class Task(NamedTuple):
    """A scenario, as JSON with sorted keys, and the number of a replicate."""

    scenario: str
    replicate: int


class Estimate(NamedTuple):
    quantity: str
    truth: float
    estimate: float
    lower: float
    upper: float


class Replicate(NamedTuple):
    """What a replicate estimated, or the traceback of its failure."""

    estimates: list[Estimate]
    error: str | None = None


def _summarised(name: str, values: Any, prob: float) -> tuple[float, float, float]:
    draws = np.asarray(values, dtype=float).ravel()
    if not (len(draws) and np.isfinite(draws).all()):
        raise ValueError(f"analyse gave {name} no values, or some that are not finite.")
    if len(draws) == 1:
        return float(draws[0]), math.nan, math.nan
    # NumPy's usual quantiles of m draws would cover only (m - 1) / (m + 1) as often as they should.
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], method="weibull")
    return float(draws.mean()), float(lower), float(upper)


def _estimates(found: Any, truths: Mapping[str, Any], prob: float) -> list[Estimate]:
    if isinstance(found, pd.DataFrame) and {"mean", "lower", "upper"} <= set(found) and found.index.is_unique:
        table = found[["mean", "lower", "upper"]].to_numpy(dtype=float)
        if not np.isfinite(table).all():
            raise ValueError("analyse gave a table with values that are not finite.")
        rows = dict(zip(found.index, table.tolist(), strict=True))
    elif isinstance(found, Mapping):
        rows = {name: _summarised(name, values, prob) for name, values in found.items()}
    else:
        raise TypeError(
            "analyse must return a dict from names to draws or numbers, or a DataFrame with one row a name and the "
            f"columns mean, lower and upper, but returned a {type(found).__name__} that is neither."
        )
    if missing := [str(name) for name in truths if name not in rows]:
        raise ValueError(f"simulate gave the truth of {', '.join(missing)}, which analyse did not estimate.")
    return [Estimate(str(name), float(truths.get(name, math.nan)), *row) for name, row in rows.items()]


class _Turns:
    """The replicates of one process run one at a time.

    PyTensor changes its flags while it compiles, and restores them after. Those flags, the warnings filters and the
    limit on BLAS threads belong to the whole process, so threads that overlapped would restore each other's.
    """

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):  # A child must not wait for a thread that only its parent has.
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._holder = threading.RLock(), 0

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        with self._lock:
            before, self._holder = self._holder, threading.get_ident()
            try:
                yield
            finally:
                self._holder = before

    def is_mine(self) -> bool:
        """Whether the calling thread is running a replicate."""
        return self._holder == threading.get_ident()


turns = _Turns()
_unpacked = functools.lru_cache(maxsize=1)(cloudpickle.loads)


def run_replicate(functions: bytes, task: Task, scenario: dict[str, Any], seed: int, prob: float) -> Replicate:
    """`functions` are the pickled simulate and analyse. The draws depend on the seed and the task alone."""
    simulate, analyse = _unpacked(functions)
    place = int.from_bytes(hashlib.sha256(task.scenario.encode()).digest()[:8])
    for_data, for_analysis = np.random.default_rng([seed, place, task.replicate]).spawn(2)
    try:
        with turns.take(), threadpool_limits(1):
            simulated = simulate(for_data, **scenario)
            if not (isinstance(simulated, tuple) and len(simulated) == 2 and isinstance(simulated[1], Mapping)):
                raise TypeError("simulate must return a pair: the data, and a dict of the true values.")
            return Replicate(_estimates(analyse(simulated[0], for_analysis), simulated[1], prob))
    except Exception:
        return Replicate([], traceback.format_exc())
