"""Held-out log score and predictive coverage of the default DPGLM, against the best parametric rival.

    python -m benchmarks.accuracy.held_out [--speech SPEECH.csv] [NAME ...]

Real data are scored by five folds. Simulated data are scored on 3,000 new rows, in each of four replicates of 300.
The rival is whichever parametric model of rivals/parametric.py that suits the outcome scores best on the held-out rows.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dpglm as dp
from benchmarks import command, scoring
from benchmarks.cases import designs
from benchmarks.cases.designs import Case
from benchmarks.rivals import parametric
from benchmarks.scoring import Prediction

Split = tuple[Case, Case]
FOLDS, REPLICATES, NEW_ROWS = 5, 4, 3000


def folds(load: Callable[[], Case]) -> Iterator[Split]:
    case = load()
    fold = np.random.default_rng(0).permutation(len(case.y)) % FOLDS
    return ((case.rows(fold != k), case.rows(fold == k)) for k in range(FOLDS))


def replicates(simulate: Callable[..., Case]) -> Iterator[Split]:
    for seed in range(1, 1 + REPLICATES):
        case = simulate(seed, extra=NEW_ROWS)
        yield case.rows(np.arange(300)), case.rows(np.arange(300, 300 + NEW_ROWS))


def dpglm_predictions(train: Case, test: Case) -> Prediction:
    with designs.default_model(train):
        idata = pm.sample(draws=300, tune=150, chains=1, random_seed=0, **command.QUIET)
        new = dp.conditional(idata, data={"X": test.X})
        below, at = (new.table("centile", y)["mean"].to_numpy() for y in (np.nextafter(test.y, -np.inf), test.y))
        pm.set_data({"X": test.X, "outcome": test.y})
        log_densities = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"].values[0]
    return Prediction(scoring.log_scores(log_densities), below, at)


def predictions(split: Split) -> dict[str, Prediction]:
    families = parametric.applicable(split[0]._replace(y=np.concatenate([part.y for part in split])))
    return {"DPGLM": dpglm_predictions(*split), **{name: parametric.predict(name, *split) for name in families}}


def summarise(results: list[dict[str, Prediction]], simulated: bool) -> dict[str, object]:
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
    parser = command.parser(__doc__, names=True, speech=True)
    parser.add_argument("--jobs", type=int, help="by default one a core")
    arguments = parser.parse_args()
    real = (
        ({"Speech": partial(designs.speech, arguments.speech)} if arguments.speech else {})
        | designs.PUBLIC
        | designs.PUBLIC_KINDS
    )
    splits = {name: partial(folds, load) for name, load in real.items()}
    splits |= {
        name: partial(replicates, simulate)
        for name, simulate in (designs.PARAMETRIC | designs.OTHER_SHAPES | designs.COUNTS).items()
    }
    rows, wanted = {}, {name: list(each()) for name, each in command.chosen(splits, arguments.names).items()}
    results = command.each(predictions, [split for each in wanted.values() for split in each], arguments.jobs)
    for name, each in wanted.items():
        rows[name] = summarise([next(results) for _ in each], simulated=name not in real)
        print(name, *rows[name].values(), sep=" | ", flush=True)
    print(f"Coverage is DPGLM / rival.\n{pd.DataFrame.from_dict(rows, orient='index').to_string()}")


if __name__ == "__main__":
    main()
