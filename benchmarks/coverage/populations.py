"""Coverage of the 95% intervals of `Fit.contrast`, in samples from real populations whose differences are known.

    python -m benchmarks.coverage.populations [NAME ...] [--model default] [--rows 200 800] [--replicates 100]

Each replicate fits y ~ g, so the mean's formula is exactly true and only the model of the distribution can be wrong.
It contrasts the groups in the mean, in the shares above three thresholds, and in the 25%, 50% and 90% quantiles.

- mean, share, quantile: the share of those intervals that hold the population's difference.
- mean width, share width: the median of the interval's width over that of Welch's, which has none for a quantile.
- silent misses: of all the intervals for shares, those that miss with no warning from the fit or from that contrast.
  Short chains always bring a warning, so this means something only if `warned`, the share of fits that warned, allows.

--covariate runs a randomised trial in place of a survey, and fits y ~ g + x. Its arms have the groups' distributions
and x is a baseline covariate, so the population's differences are still the truth: `trial` in cases/populations.py
says why. The mean is then only roughly linear in x, as in a real trial, and Welch's interval ignores x.

A population's quantile is one of its recorded values. Where those are coarse and the model takes them as continuous,
as with delays in minutes, a narrow interval can miss by rounding alone.
"""

import itertools
import zlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import command, models, scoring
from benchmarks.cases import populations
from benchmarks.report import report_by_cell

KINDS = {"mean": "mean", "share": "exceedance", "quantile": "quantile"}
"""From each kind's name here to that in `Fit.contrast`."""


class Sample(NamedTuple):
    population: str
    rows: int
    replicate: int


def _averaged(y: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The columns whose means are the outcome's mean and the shares above the thresholds."""
    return np.column_stack([y, y[:, None] > thresholds])


def differences(rows: pd.DataFrame, thresholds: np.ndarray) -> np.ndarray:
    """Group 1 less group 0 in the mean, the shares and the quantiles."""
    first, second = (
        np.append(_averaged(y, thresholds).mean(axis=0), np.quantile(y, populations.LEVELS, method="inverted_cdf"))
        for y in populations.groups(rows)
    )
    return second - first


def welch_widths(rows: pd.DataFrame, thresholds: np.ndarray) -> np.ndarray:
    """In the order of `differences`. NaN for a quantile, and for a share that varies in neither group."""
    parts = [_averaged(y, thresholds) for y in populations.groups(rows)]
    variances = np.array([part.var(axis=0, ddof=1) / len(part) for part in parts])
    total = np.where(variances.any(axis=0), variances.sum(axis=0), np.nan)
    freedom = total**2 / sum(variance**2 / (len(part) - 1) for variance, part in zip(variances, parts, strict=True))
    return np.append(2 * stats.t.ppf(0.975, freedom) * np.sqrt(total), np.full(len(populations.LEVELS), np.nan))


def measure(sample: Sample, model: str, covariate: bool, seed: int, options: dict[str, Any]) -> pd.DataFrame:
    """One row an interval, or a single row if the model refuses the data. Every model sees the same data."""
    population, labels = populations.load(sample.population), sample._asdict() | {"model": model}
    rng = np.random.default_rng([seed, zlib.crc32(sample.population.encode()), sample.rows, sample.replicate])
    data = (populations.trial if covariate else populations.survey)(population, sample.rows, rng)
    options = options | populations.POPULATIONS[sample.population].options | {"random_seed": int(rng.integers(2**31))}
    try:
        fit, warned = models.fit(model, ["g", "x"] if covariate else ["g"], data, **options)
    except models.RefusedError as error:
        return pd.DataFrame([labels | {"refused": str(error)}])
    thresholds, parts = populations.thresholds(population), []
    for (name, kind), at in zip(KINDS.items(), [None, thresholds, populations.LEVELS], strict=True):
        with models.warnings_to_user() as also_warned:
            part = fit.contrast("g", [0, 1], kind=kind, at=at)[["at", "mean", "lower", "upper"]]
        parts.append(part.assign(kind=name, fit_warned=bool(warned), warned=bool(warned or also_warned)))
    table = pd.concat(parts, ignore_index=True).assign(truth=differences(population, thresholds))
    table["covered"] = scoring.covers(table["lower"], table["upper"], table["truth"])
    table["width_over_welch"] = (table["upper"] - table["lower"]) / welch_widths(data, thresholds)
    return pd.DataFrame(labels | {"refused": ""}, table.index).join(table)


def summary(table: pd.DataFrame) -> str:
    refusals, fitted = table["refused"][table["refused"] != ""], table[table["refused"] == ""]
    if fitted.empty:
        return f"refused: {refusals.iloc[0]}"
    fitted = fitted.astype({"covered": bool, "warned": bool, "fit_warned": bool})
    kinds = {name: fitted[fitted["kind"] == name] for name in KINDS}
    figures = {name: rows["covered"].mean() for name, rows in kinds.items()}
    figures |= {f"{name} width": kinds[name]["width_over_welch"].median() for name in ("mean", "share")}
    figures["silent misses"] = (~kinds["share"]["covered"] & ~kinds["share"]["warned"]).mean()
    figures["warned"] = kinds["mean"]["fit_warned"].mean()
    counts = [f"{len(kinds['mean'])} fits", f"{len(refusals)} refused"]
    return ", ".join([*(f"{name} {value:.3f}" for name, value in figures.items()), *counts])


def main() -> None:
    parser = command.parser(__doc__, names=True, replicates=100)
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 800])
    parser.add_argument("--covariate", action="store_true", help="a trial with a baseline covariate")
    models.add_arguments(parser)
    arguments = parser.parse_args()
    cells = list(itertools.product(command.chosen(populations.POPULATIONS, arguments.names), arguments.rows))
    samples = [Sample(*cell, replicate) for cell in cells for replicate in range(arguments.replicates)]
    given = {"model": arguments.model, "covariate": arguments.covariate, "seed": arguments.seed}
    results = command.each(partial(measure, **given, options=models.sampling(arguments)), samples, arguments.jobs)
    report_by_cell(cells, results, arguments.replicates, summary, arguments.out)


if __name__ == "__main__":
    main()
