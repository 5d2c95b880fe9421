"""The likelihood of many rows with a density: tables kept while the baseline stays, in blocks shared among threads."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np

from pymc_dpglm.numerics import cells, families, kernel_functions, mixture, tilt_table, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import interior

FEWEST_ROWS = 3000
"""With fewer, making the tables costs more than it saves."""
_BLOCK_ROWS, _ROWS_A_THREAD = 8192, 40_000
_CHAINS_AT_ONCE = 4
_FARTHEST = 1e7
"""Of a log weight or of theta times an atom. Past it the cells would lose digits that the direct sum keeps."""

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The last few results, found again by comparing arrays, which is quicker than hashing them."""

    def __init__(self, size: int) -> None:
        self._size, self._local = size, threading.local()

    def get(self, label: Any, arrays: tuple[np.ndarray, ...], make: Callable[[], Value]) -> Value:
        entries = self._local.__dict__.setdefault("entries", [])
        for index, (old_label, old_arrays, value) in enumerate(entries):
            if old_label == label and all(map(_same, arrays, old_arrays)):
                entries.insert(0, entries.pop(index))
                return value
        value = make()
        entries[:] = [(label, tuple(array.copy() for array in arrays), value), *entries[: self._size - 1]]
        return value


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and bool((first[:8] == second[:8]).all() and (first == second).all())


def thread_count(n_rows: int) -> int:
    """All cores if chains run one after another, and a quarter of them if each has a process."""
    cores = numba.config.NUMBA_NUM_THREADS // (_CHAINS_AT_ONCE if multiprocessing.parent_process() else 1)
    return max(min(cores, n_rows // _ROWS_A_THREAD), 1)


_binned: Recent[cells.Binned | None] = Recent(2)
_tilt_tables: Recent[tilt_table.TiltTable] = Recent(2)
_tables: Recent[tuple[cells.Binned, dict[int, tuple[tilt_table.TiltTable, cells.Cells]], Recent]] = Recent(2)


def tilts(atoms: Floats, log_weights: Floats, means: Floats) -> tilting.Tilts:
    """`tilting.tilts`, from a table where that is quicker."""
    if len(means) < FEWEST_ROWS:
        return tilting.tilts(atoms, log_weights, means)
    table = _tilt_tables.get(None, (atoms, log_weights), lambda: tilt_table.empty_table(atoms))
    return tilt_table.look_up(atoms, log_weights, table, means)


def log_density(atoms: Floats, log_weights: Floats, rows: mixture.Rows) -> tuple[Floats, Floats]:
    """`mixture.log_density` for a smooth kernel. The result does not depend on the number of threads."""
    kernel, domain = cast(families.Smooth, rows.kernel), kernel_functions.domain_of(rows.kernel)
    label, smoothed = (type(kernel), kernel, rows.points.tobytes()), atoms[~np.isin(atoms, rows.points)]
    usable = kernel.scale > 0 and len(smoothed) and interior(domain, smoothed).all()
    if not (usable and np.abs(log_weights).max() < _FARTHEST and np.abs(atoms).max() < _FARTHEST * np.ptp(atoms) / 1e3):
        return mixture.log_density(atoms, log_weights, rows)
    bins = _binned.get(
        label, (rows.y,), lambda: cells.binned(kernel, rows.y) if interior(domain, rows.y).all() else None
    )
    if bins is None:
        return mixture.log_density(atoms, log_weights, rows)
    # The entry holds the bins, so that no others can take their id. NUTS ends where the baseline's moves start.
    _, tables, results = _tables.get(id(bins), (atoms, log_weights), lambda: (bins, {}, Recent(2)))
    logp, slope = results.get(None, (rows.mu,), lambda: _in_blocks(atoms, log_weights, rows, bins, tables))
    return logp.copy(), slope.copy()


def _in_blocks(
    atoms: Floats, log_weights: Floats, rows: mixture.Rows, bins: cells.Binned, tables: dict[int, Any]
) -> tuple[Floats, Floats]:
    kernel, n_rows, n_threads = cast(families.Smooth, rows.kernel), len(rows.y), thread_count(len(rows.y))
    logp, slope = np.empty(n_rows), np.empty(n_rows)

    def work(thread: int) -> None:
        if thread not in tables:
            tables[thread] = tilt_table.empty_table(atoms), cells.empty_cells(atoms, log_weights, rows)
        for start in range(thread * _BLOCK_ROWS, n_rows, n_threads * _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            tilted = tilt_table.look_up(atoms, log_weights, tables[thread][0], rows.mu[block])
            part = cells.Binned(bins.bins[block], bins.offsets[block], bins.rests[block], bins.middles)
            logp[block], slope[block] = cells.log_density(kernel, tables[thread][1], part, rows.mu[block], tilted)

    if n_threads == 1:
        work(0)
    else:
        with ThreadPoolExecutor(n_threads) as pool:  # No thread outlives the call, so a fork is always safe.
            list(pool.map(work, range(n_threads)))
    if len(left := np.flatnonzero(np.isnan(logp) | (rows.mu < kernel.lower) | (rows.mu > kernel.upper))):
        logp[left], slope[left] = mixture.log_density(
            atoms, log_weights, rows._replace(mu=rows.mu[left], y=rows.y[left])
        )
    return logp, slope
