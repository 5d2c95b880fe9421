"""The CPU time of each public call on a fit, as a share of that of the fit itself.

    python -m benchmarks.speed.answers [NAME ...] [--kind plain] [--rows 500] [--model default]

The data and the kinds are those of speed/whole_call.py. Each call first runs on a tiny fit, so that its compiling is
not timed.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import pymc_dpglm as dp
from benchmarks import command, models
from benchmarks.speed.whole_call import KINDS, simulate

TERMS = ["u", "v", "w"]


def save_and_load(fit: dp.Fit, _: pd.DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.nc")
        dp.load(path)


CALLS: dict[str, Callable[[dp.Fit, pd.DataFrame], Any]] = {
    "printing": lambda fit, _: repr(fit),
    "diagnose": lambda fit, _: repr(fit.diagnose()),
    "contrast of means": lambda fit, _: fit.contrast("u"),
    "contrast of medians": lambda fit, _: fit.contrast("u", kind="quantile", at=0.5),
    "quantiles of the average": lambda fit, _: fit.conditional().average().table("quantile", [0.1, 0.5, 0.9]),
    "quantiles of 100 rows": lambda fit, rows: fit.conditional(rows[:100]).table("quantile", [0.1, 0.5, 0.9]),
    "intervals of 100 rows": lambda fit, rows: fit.conditional(rows[:100]).interval(),
    "score of 500 rows": lambda fit, rows: fit.score(rows[:500]),
    "log likelihood": lambda fit, _: fit.compute_log_likelihood(),
    "save and load": save_and_load,
    "plot_quantiles": lambda fit, _: dp.plot_quantiles(fit, "u"),
    "plot_density": lambda fit, _: dp.plot_density(fit, "u"),
    "plot_exceedance_heatmap": lambda fit, _: dp.plot_exceedance_heatmap(fit, "u"),
    "plot_contrast": lambda fit, _: dp.plot_contrast(fit, "u"),
    "plot_calibration": lambda fit, _: dp.plot_calibration(fit),
    "plot_lack_of_fit": lambda fit, _: dp.plot_lack_of_fit(fit, "u"),
}


def main() -> None:
    parser = command.parser(__doc__, names=True)
    parser.add_argument("--kind", choices=KINDS, default="plain")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--model", choices=models.MODELS, default="default")
    arguments = parser.parse_args()
    command.quieten(ignored="")
    rows, terms = simulate(arguments.rows, TERMS, arguments.kind), [*TERMS, *KINDS[arguments.kind][0]]
    options: dict[str, Any] = {"link": "log", "support": "count" if arguments.kind == "counts" else None}
    tiny, _ = models.fit(arguments.model, terms, rows[:200], **options, random_seed=0, chains=1, tune=10, draws=30)
    start = command.cpu_seconds()
    fit, _ = models.fit(arguments.model, terms, rows, **options, random_seed=0)
    whole = command.cpu_seconds() - start
    print(f"The fit, by the {fit.engine} engine: {whole:.1f} s", flush=True)
    for name, call in command.chosen(CALLS, arguments.names).items():
        call(tiny, rows[:200])
        start = command.cpu_seconds()
        call(fit, rows)
        print(f"{name}: {(command.cpu_seconds() - start) / whole:.2f}", flush=True)
        plt.close("all")


if __name__ == "__main__":
    main()
