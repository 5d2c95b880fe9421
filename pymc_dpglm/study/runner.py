"""Running a study's replicates on an executor."""

import contextlib
import gc
import itertools
import json
import logging
import multiprocessing
import numbers
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from typing import Any

import cloudpickle
import numpy as np
from rich.progress import track

from pymc_dpglm.checks.runs import of_failed_replicates
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.study.fingerprint import fingerprint
from pymc_dpglm.study.replicate import Replicate, Task, run_replicate, turns
from pymc_dpglm.study.results import RESERVED, Results, tabulate
from pymc_dpglm.study.store import Store


def _scenarios(grid: Mapping[str, Sequence[Any]]) -> dict[str, dict[str, Any]]:
    """Every combination, under its JSON."""
    if not isinstance(grid, Mapping):
        raise TypeError('scenarios must be a dict from each argument to its values, such as {"n": [50, 100]}.')
    axes = []
    for name, passed in grid.items():
        if name in RESERVED:
            raise ValueError(f"A scenario's argument cannot be named {name!r}, which is a column of the results.")
        values = [value.item() if isinstance(value, np.generic) else value for value in np.array(passed, object).flat]
        if (
            np.ndim(passed) > 1
            or not values
            or not all(isinstance(value, str | numbers.Real | None) for value in values)
        ):
            raise ValueError(f"The scenarios' {name} must be a list of numbers or strings, but is {passed!r}.")
        axes.append([(name, value) for value in values])
    return {json.dumps(dict(pairs), sort_keys=True): dict(pairs) for pairs in itertools.product(*axes)}


def _start_worker() -> None:
    """Quieten PyMC, and end with the parent even if that is killed."""

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    gc.freeze()  # Collections would otherwise walk all of PyMC in every replicate.
    logging.getLogger("pymc").setLevel(logging.ERROR)
    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()


class _SameThread(Executor):
    """For a study within a replicate, since other threads would wait for that replicate's turn to end."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


@contextlib.contextmanager
def _executor(passed: Any) -> Iterator[Executor]:
    if turns.is_mine():
        yield _SameThread()
    elif passed is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
        with ProcessPoolExecutor(cores, initializer=_start_worker) as pool:
            yield pool
    elif hasattr(passed, "get_executor"):
        yield passed.get_executor(pure=False)
    elif hasattr(passed, "submit"):
        yield passed
    else:
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, but is {passed!r}.")


def _collect(submit: Callable[[Task], Future[Replicate]], tasks: list[Task], store: Store, progressbar: bool) -> None:
    futures: dict[Future[Replicate], Task] = {}
    try:
        for task in tasks:
            futures[submit(task)] = task
        for future in track(as_completed(futures), "Replicates", len(futures), disable=not progressbar):
            store.add(futures.pop(future), future.result())
    except (BrokenExecutor, ConnectionError, EOFError) as error:  # The last two are from a fork server that died.
        raise RuntimeError(
            "A worker died. It may have run out of memory. Or the script lacks `if __name__ == '__main__':` around "
            "its work, which macOS and Windows need, and Linux from Python 3.14. With a store, run again to "
            "go on from here."
        ) from error
    finally:
        for future in futures:
            future.cancel()


def run(
    simulate: Callable[..., tuple[Any, Mapping[str, float]]],
    analyse: Callable[[Any, np.random.Generator], Any],
    *,
    replicates: int,
    scenarios: Mapping[str, Sequence[Any]] | None = None,
    prob: float = 0.95,
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> Results:
    """Simulate and analyse many data sets, and measure bias, RMSE, coverage and interval length.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng, **scenario)`` returns the data and a dict of true values by name.
    analyse : callable
        ``analyse(data, rng)`` returns a dict from names to posterior draws or to single numbers, or a table
        like `Fit.summary`'s. Pass `rng` as ``random_seed``, with ``cores=1`` and ``progressbar=False``.
    replicates : int
        For each scenario.
    scenarios : dict, optional
        From each further argument of `simulate` to a list of numbers or strings. Every combination is run.
    prob : float, default 0.95
        The probability of the equal-tailed intervals that are made from draws.
    store : path, optional
        A file that keeps each replicate as it finishes. A later run does only those that are missing or failed,
        so it may also add replicates and scenarios. It is refused if the functions, `prob` or the seed differ.
        One that another release began can be read, but takes no new replicates.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default one process a core. Threads of one process take turns, so only more processes are faster.
    random_seed : int, default 0
        A replicate's draws depend on this, on its scenario and on its number, and on nothing else.
    progressbar : bool, default True

    Returns
    -------
    Results
        Failed replicates are counted and listed there, and a warning is given. If all fail, that is an error.
    """

    validation.probability(prob)
    replicates, seed = validation.whole("replicates", replicates, 1), validation.whole("random_seed", random_seed, 0)
    if not (callable(simulate) and callable(analyse)):
        raise TypeError("simulate and analyse must be functions.")
    cases = _scenarios({} if scenarios is None else scenarios)
    tasks = [Task(text, replicate) for replicate in range(replicates) for text in cases]
    identity = {"simulate": fingerprint(simulate), "analyse": fingerprint(analyse), "prob": prob, "random_seed": seed}

    with contextlib.closing(Store(store, identity)) as kept:
        done = {task for task, outcome in kept.outcomes().items() if outcome.error is None}
        if waiting := [task for task in tasks if task not in done]:
            kept.check_release()
            functions = cloudpickle.dumps((simulate, analyse))
            with _executor(executor) as pool:

                def submit(task: Task) -> Future[Replicate]:
                    return pool.submit(run_replicate, functions, task, cases[task.scenario], seed, prob)

                _collect(submit, waiting, kept, progressbar)
        outcomes = kept.outcomes()

    results = tabulate({task: outcomes[task] for task in tasks}, list(scenarios or ()))
    tracebacks = results.failures["error"].tolist()
    if len(tracebacks) == len(tasks):
        raise RuntimeError(f"Every replicate failed. The first:\n\n{tracebacks[0]}")
    warn(of_failed_replicates(tracebacks, len(tasks)))
    return results
