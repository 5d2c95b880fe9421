"""The CPU time of each public call on a fit, as a share of that of the fit itself.

    python -m benchmarks.speed.answers [NAME ...] [--interface fit] [--kind plain] [--rows 500] [--model default]

The data and the kinds are those of speed/whole_call.py. Each call first runs on a tiny fit, so that its compiling is
not timed. The interfaces pymc and bambi fit the paper's model of the plain kind, by their own defaults.
"""

import importlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command, models
from benchmarks.speed.whole_call import KINDS, simulate

TERMS = ["u", "v", "w"]


class ByHand(NamedTuple):
    """A PyMC or Bambi model and its trace, with those methods of a `dp.Fit` that they share."""

    model: Any
    idata: Any

    def conditional(self, rows: pd.DataFrame | None = None) -> dp.Conditional:
        data = {"X": rows[TERMS]} if rows is not None and isinstance(self.model, pm.Model) else rows
        return dp.conditional(self.idata, model=self.model, data=data)

    def diagnose(self) -> Any:
        return dp.diagnose(self.idata, model=self.model)

    def compute_log_likelihood(self) -> Any:
        if isinstance(self.model, pm.Model):
            pm.compute_log_likelihood(self.idata, model=self.model, progressbar=False)
        else:
            self.model.compute_log_likelihood(self.idata)
        return self.idata


def in_pymc(rows: pd.DataFrame, **options: Any) -> ByHand:
    with pm.Model() as model:
        eta = pm.Normal("intercept", 0, 2.5) + pm.Data("X", rows[TERMS]) @ pm.Normal("beta", 0, 2.5, shape=len(TERMS))
        dp.DPGLM("y", pm.math.exp(eta), support=(0, None), observed=rows["y"], shape=eta.shape)
        return ByHand(model, pm.sample(cores=1, progressbar=False, **{"chains": 4} | options))


def in_bambi(rows: pd.DataFrame, **options: Any) -> ByHand:
    model = importlib.import_module("bambi").Model(f"y ~ {' + '.join(TERMS)}", rows, family=dp.bambi_family("log"))
    return ByHand(model, model.fit(cores=1, progressbar=False, **{"chains": 4} | options))


def along(fit: dp.Fit | ByHand, rows: pd.DataFrame, size: int) -> dp.Fit | dp.Conditional:
    """What a plot along u is given."""
    return fit if isinstance(fit, dp.Fit) else fit.conditional(rows[:size].assign(u=np.linspace(-2, 2, size), v=0, w=0))


def contrast(fit: dp.Fit | ByHand, rows: pd.DataFrame, **question: Any) -> Any:
    if isinstance(fit, dp.Fit):
        return fit.contrast("u", **question)
    low, high = (fit.conditional(rows.assign(u=value)).average() for value in (-1.0, 1.0))
    return high.contrast(low, **question)


def save_and_load(fit: dp.Fit, _: pd.DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.nc")
        dp.load(path)


Call = Callable[[Any, pd.DataFrame], Any]
GRID = np.linspace(-2, 2, 50)
CALLS: dict[str, Call] = {
    "diagnose": lambda fit, _: repr(fit.diagnose()),
    "contrast of means": contrast,
    "contrast of medians": partial(contrast, kind="quantile", at=0.5),
    "quantiles of the average": lambda fit, _: fit.conditional().average().table("quantile", [0.1, 0.5, 0.9]),
    "quantiles of 100 rows": lambda fit, rows: fit.conditional(rows[:100]).table("quantile", [0.1, 0.5, 0.9]),
    "intervals of 100 rows": lambda fit, rows: fit.conditional(rows[:100]).interval(),
    "score of 500 rows": lambda fit, rows: fit.conditional(rows[:500]).score(rows["y"][:500]),
    "plot_quantiles": lambda fit, rows: dp.plot_quantiles(along(fit, rows, 50), "u" if type(fit) is dp.Fit else GRID),
    "plot_density": lambda fit, rows: dp.plot_density(fit.conditional(rows[:3])),
    "plot_exceedance_heatmap": lambda fit, rows: dp.plot_exceedance_heatmap(
        along(fit, rows, 50), "u" if type(fit) is dp.Fit else GRID
    ),
    "plot_calibration": lambda fit, _: dp.plot_calibration(fit.conditional()),
    "log likelihood": lambda fit, _: fit.compute_log_likelihood(),
    "az.loo": lambda fit, _: az.loo(fit.idata if "log_likelihood" in fit.idata else fit.compute_log_likelihood()),
}
OF_A_FORMULA: dict[str, Call] = {
    "printing": lambda fit, _: repr(fit),
    "save and load": save_and_load,
    "plot_contrast": lambda fit, _: dp.plot_contrast(fit, "u"),
    "plot_lack_of_fit": lambda fit, _: dp.plot_lack_of_fit(fit, "u"),
}


def main() -> None:
    parser = command.parser(__doc__, names=True)
    parser.add_argument("--interface", choices=["fit", "pymc", "bambi"], default="fit")
    parser.add_argument("--kind", choices=KINDS, default="plain")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--model", choices=models.MODELS, default="default")
    arguments = parser.parse_args()
    command.quieten(ignored="")
    rows, terms = simulate(arguments.rows, TERMS, arguments.kind), [*TERMS, *KINDS[arguments.kind][0]]
    options: dict[str, Any] = {"link": "log", "support": "count" if arguments.kind == "counts" else None}

    def by_formula(rows: pd.DataFrame, **more: Any) -> dp.Fit:
        return models.fit(arguments.model, terms, rows, **options, **more)[0]

    fitted: Any = {"fit": by_formula, "pymc": in_pymc, "bambi": in_bambi}[arguments.interface]
    tiny, start = fitted(rows[:200], random_seed=0, chains=1, tune=10, draws=30), command.cpu_seconds()
    fit = fitted(rows, random_seed=0)
    print(f"The fit: {(whole := command.cpu_seconds() - start):.1f} s", flush=True)
    for name, call in command.chosen(OF_A_FORMULA | CALLS if fitted is by_formula else CALLS, arguments.names).items():
        call(tiny, rows[:200])
        start = command.cpu_seconds()
        call(fit, rows)
        print(f"{name}: {(command.cpu_seconds() - start) / whole:.2f}", flush=True)
        plt.close("all")


if __name__ == "__main__":
    main()
