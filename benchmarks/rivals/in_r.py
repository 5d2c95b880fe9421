"""Running gamlss in R."""

import io
import subprocess

import pandas as pd


def in_r(rscript: str, code: str, table: pd.DataFrame | None = None) -> pd.DataFrame:
    """The code reads the table as a CSV from its standard input, and writes one."""
    command = [rscript, "-e", f"suppressMessages(library(gamlss)); {code}"]
    given = "" if table is None else table.to_csv(index=False)
    finished = subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True)
    return pd.read_csv(io.StringIO(finished.stdout))
