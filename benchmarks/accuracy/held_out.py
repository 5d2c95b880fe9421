"""Held-out log score and predictive coverage of the default DPGLM, against the best parametric rival.

    python benchmarks/held_out.py [--speech SPEECH.csv] [NAME ...]

Real data are scored by five folds. Simulated data are scored on 3,000 new rows, in each of four replicates of 300.
The rival is whichever parametric model of rivals.py that suits the outcome scores best on the held-out rows.
"""

import argparse
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pymc as pm
import rivals
from cases import Case
from scipy import special
from threadpoolctl import threadpool_limits

import pymc_dpglm as dp

Split = tuple[Case, Case]


def folds(load: Callable[[], Case]) -> Iterator[Split]:
    case = load()
    fold = np.random.default_rng(0).permutation(len(case.y)) % 5
    return ((case.rows(fold != k), case.rows(fold == k)) for k in range(5))


def replicates(simulate: Callable[..., Case]) -> Iterator[Split]:
    for seed in range(1, 5):
        case = simulate(seed, extra=3000)
        yield case.rows(np.arange(300)), case.rows(np.arange(300, 3300))


def dpglm_predictions(train: Case, test: Case) -> rivals.Prediction:
    with cases.default_model(train):
        idata = pm.sample(300, tune=150, chains=1, random_seed=0, progressbar=False, compute_convergence_checks=False)
        new = dp.conditional(idata, data={"X": test.X})
        below, at = (new.table("centile", y)["mean"].to_numpy() for y in (np.nextafter(test.y, -np.inf), test.y))
        pm.set_data({"X": test.X, "outcome": test.y})
        log_densities = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"].values[0]
    return special.logsumexp(log_densities, axis=0, b=1 / 300), below, at


def predictions(split: Split) -> dict[str, rivals.Prediction]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    families = rivals.applicable(split[0]._replace(y=np.concatenate([part.y for part in split])))
    with threadpool_limits(1):
        return {"DPGLM": dpglm_predictions(*split), **{name: rivals.predict(name, *split) for name in families}}


def summarise(results: list[dict[str, rivals.Prediction]], simulated: bool) -> dict[str, object]:
    names = list(results[0])
    scores, below, at = (
        {name: np.concatenate([result[name][k] for result in results]) for name in names} for k in range(3)
    )
    uniforms = np.random.default_rng(1).random(len(scores["DPGLM"]))
    centiles = {name: below[name] + uniforms * (at[name] - below[name]) for name in names}
    rival = max(names[1:], key=lambda name: scores[name].sum())
    gains = scores["DPGLM"] - scores[rival]
    # Simulated rows are many, so what varies is the training set.
    units = gains.reshape(len(results), -1).mean(axis=1) if simulated else gains

    def coverage(share: float) -> str:
        return " / ".join(f"{100 * np.mean(np.abs(centiles[name] - 0.5) < share / 2):.0f}" for name in ("DPGLM", rival))

    return {
        "rows": 300 if simulated else len(gains),
        "rival": rival,
        "gain a row": round(gains.mean(), 3),
        "s.e.": round(units.std(ddof=1) / np.sqrt(len(units)), 3),
        "50% covers": coverage(0.5),
        "90% covers": coverage(0.9),
        "worst row": round(gains.min(), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the starts of the names of the cases to run; by default all")
    parser.add_argument("--speech", type=Path, help="a CSV with the columns age_months and intelligibility")
    arguments = parser.parse_args()
    real = (
        ({"Speech": partial(cases.speech, arguments.speech)} if arguments.speech else {})
        | cases.PUBLIC
        | cases.PUBLIC_KINDS
    )
    splits = {name: folds(load) for name, load in real.items()}
    splits |= {
        name: replicates(simulate) for name, simulate in (cases.PARAMETRIC | cases.OTHER_SHAPES | cases.COUNTS).items()
    }
    rows = {}
    with ProcessPoolExecutor() as pool:
        jobs = {
            name: pool.map(predictions, each)
            for name, each in splits.items()
            if name.startswith(tuple(arguments.names or [""]))
        }
        for name, results in jobs.items():
            rows[name] = summarise(list(results), simulated=name not in real)
            print(name, *rows[name].values(), sep=" | ", flush=True)
    print(f"Coverage is DPGLM / rival.\n{pd.DataFrame.from_dict(rows, orient='index').to_string()}")


if __name__ == "__main__":
    main()
