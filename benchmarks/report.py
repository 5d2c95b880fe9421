"""The report of a coverage study that has the same number of replicates in each cell."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import pandas as pd


def report_by_cell(
    cells: Sequence[tuple[str, int]],
    results: Iterable[pd.DataFrame],
    replicates: int,
    summary: Callable[[pd.DataFrame], str],
    out: Path | None,
) -> None:
    """Print each cell's summary as it ends, and save the results so far. A cell is a name and a number of rows."""
    tables = []
    for ((name, n_rows), replicate), table in zip(itertools.product(cells, range(replicates)), results, strict=True):
        tables.append(table)
        if replicate == replicates - 1:
            print(f"{name}, {n_rows} rows: {summary(pd.concat(tables[-replicates:]))}", flush=True)
            if out:
                pd.concat(tables).to_csv(out, index=False)
    print(f"All: {summary(pd.concat(tables))}")
