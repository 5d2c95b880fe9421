"""The paper's simulation study: both scenarios, three sample sizes, three DPGLM analyses and Beta regression.

    python -m benchmarks.paper.study FOLDER [--baseline BASELINE.csv] [--replicates 200] [--sizes ...] [--methods ...]

FOLDER receives the replicates as they finish, so a stopped run goes on where it was, and then the figures.
"""

from functools import partial
from pathlib import Path

import pandas as pd

import pymc_dpglm as dp
from benchmarks import command
from benchmarks.paper import design, report

CHAINS = {"defaults": (100, 300), "paper": (200, 600), "exact": (80, 220)}
"""Tuning draws and draws. The printed sampler mixes slowest."""
METHODS = ["Beta", *CHAINS]


def run(method: str, truth: design.Truth, replicates: int, sizes: list[int], folder: Path) -> dp.study.Results:
    simulate, analyse = design.simulate_for_beta_regression, design.beta_regression
    if method in CHAINS:
        tune, draws = CHAINS[method]
        simulate, analyse = design.simulate, partial(design.dpglm, method=method, truth=truth, tune=tune, draws=draws)
    scenarios = {"scenario": list(design.COEFFICIENTS), "n": sizes}
    options = {"replicates": replicates, "scenarios": scenarios, "store": folder / f"{method}.sqlite"}
    return dp.study.run(partial(simulate, truth=truth), analyse, **options)


def main() -> None:
    parser = command.parser(__doc__, replicates=200)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--baseline", type=Path, help="the true density, as a CSV with the columns y and density")
    parser.add_argument("--sizes", type=int, nargs="+", choices=[50, 100, 150, 250], default=[50, 100, 250])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    truth = design.Truth.read(arguments.baseline)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    results = {
        method: run(method, truth, arguments.replicates, arguments.sizes, arguments.folder)
        for method in arguments.methods
    }
    print("Failed replicates:", {method: len(result.failures) for method, result in results.items()})
    estimates = pd.concat({method: result.estimates for method, result in results.items()}, names=["method"])
    report.report(estimates.reset_index(level=0), truth, arguments.folder)


if __name__ == "__main__":
    main()
