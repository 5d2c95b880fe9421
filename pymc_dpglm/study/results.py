"""The tables of a finished study."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.study import store
from pymc_dpglm.study.replicate import Estimate, Replicate, Task

MEASURES = ("mean", "bias", "rmse", "coverage", "length")
RESERVED = {*Estimate._fields, *MEASURES, *(f"{name}_se" for name in MEASURES), "replicate", "replicates"}
RESERVED |= {"failed", "error"}


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """The result of `run`. Each table starts with one column for each argument of the scenarios.

    Attributes
    ----------
    table : DataFrame
        One row for each scenario and quantity: the numbers of `replicates` that worked and that `failed`, and the
        estimates' `mean`, `bias`, `rmse`, `coverage` and interval `length`. Each has its Monte Carlo standard error
        in a column ending in ``_se``. What needs a truth or an interval is NaN without one.
    estimates : DataFrame
        One row for each `replicate` and `quantity`, with its `truth`, `estimate`, `lower` and `upper`.
    failures : DataFrame
        One row for each `replicate` that failed, with its traceback as `error`.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Results":
        """The replicates that a store of `run` or `assurance` holds. Nothing is run, and the file is left as it is.

        For `assurance`, each `quantity` is a criterion, and its `mean` is the share that met it among the replicates
        that did not fail.
        """
        outcomes = store.read(path)
        scenarios = {task.scenario: json.loads(task.scenario) for task in outcomes}
        arguments = sorted({name for scenario in scenarios.values() for name in scenario})

        def place(task: Task) -> tuple[Any, ...]:
            values = (scenarios[task.scenario].get(name) for name in arguments)
            return [(0, value) if isinstance(value, int | float) else (1, str(value)) for value in values], task

        return tabulate({task: outcomes[task] for task in sorted(outcomes, key=place)}, arguments)

    def __repr__(self) -> str:
        return repr(self.table)


def _measures(estimates: pd.DataFrame) -> dict[str, float]:
    errors, lengths = estimates["estimate"] - estimates["truth"], estimates["upper"] - estimates["lower"]
    covered = estimates["truth"].between(estimates["lower"], estimates["upper"]).astype(float)
    columns = estimates["estimate"], errors, errors**2, covered.where((errors + lengths).notna()), lengths
    row = {}
    for name, column in zip(MEASURES, columns, strict=True):
        row[name], row[f"{name}_se"] = column.mean(), column.sem()
    row["rmse"] = np.sqrt(row["rmse"])
    row["rmse_se"] /= 2 * row["rmse"] or 1.0
    return row


def tabulate(outcomes: Mapping[Task, Replicate], arguments: list[str]) -> Results:
    by_scenario: dict[str, dict[int, Replicate]] = {}
    for task, outcome in outcomes.items():
        by_scenario.setdefault(task.scenario, {})[task.replicate] = outcome
    table, estimates, failures = [], [], []
    for text, own in by_scenario.items():
        scenario = json.loads(text)
        failed = [scenario | {"replicate": k, "error": outcome.error} for k, outcome in own.items() if outcome.error]
        rows = [scenario | {"replicate": k} | row._asdict() for k, outcome in own.items() for row in outcome.estimates]
        for quantity, group in pd.DataFrame(rows).groupby("quantity", sort=False) if rows else ():
            counts = {"quantity": quantity, "replicates": len(group), "failed": len(failed)}
            table.append(scenario | counts | _measures(group))
        if not rows:
            table.append(scenario | {"replicates": 0, "failed": len(failed)})
        estimates += rows
        failures += failed
    measures = [column for name in MEASURES for column in (name, f"{name}_se")]
    return Results(
        pd.DataFrame(table, columns=[*arguments, "quantity", "replicates", "failed", *measures]),
        pd.DataFrame(estimates, columns=[*arguments, "replicate", *Estimate._fields]),
        pd.DataFrame(failures, columns=[*arguments, "replicate", "error"]),
    )
