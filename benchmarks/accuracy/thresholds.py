"""Whether answers jump where the rules that find ties begin to apply.

    python -m benchmarks.accuracy.thresholds [heap] [rounding] [--model default]

One sample of y = x + error gets a growing heap at zero, or is rounded ever more coarsely. The answers are the mean, the
share above zero and the 90% quantile over the rows. Each error is from the answer in a large population that was
treated alike, in posterior standard deviations. Where the fit finds something new, the line also gives the largest
change of an error among those that grew.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import command, models
from pymc_dpglm.fitting.result import formula_posterior

ROWS, COPIES = 500, 400
SETTINGS = {"heap": [0, 0.01, 0.02, 0.022, 0.1, 0.3], "rounding": [0.01, 0.04, 0.07, 0.1, 0.13, 0.15, 0.5, 1.5, 2.0]}


def heaped(y: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.arange(y.shape[-1]) < round(share * y.shape[-1]), 0.0, y)


def rounded(y: np.ndarray, step: float) -> np.ndarray:
    return step * np.round(y / step)


TREATMENTS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {"heap": heaped, "rounding": rounded}


def main() -> None:
    parser = command.parser(__doc__, names=True)
    models.add_arguments(parser)
    arguments = parser.parse_args()
    command.quieten(ignored="")
    rng = np.random.default_rng(arguments.seed)
    x = rng.normal(size=ROWS)
    outcomes = x + rng.normal(size=(COPIES, ROWS))
    for name, treated in command.chosen(TREATMENTS, arguments.names).items():
        earlier_kind, earlier_errors = None, np.zeros(3)
        for setting in SETTINGS[name]:
            population = treated(outcomes, setting)
            rows = pd.DataFrame({"x": x, "y": population[0]})
            fit, _ = models.fit(arguments.model, ["x"], rows, random_seed=arguments.seed, **models.sampling(arguments))
            average = fit.conditional().average()
            answers = average.mean(), average.exceedance(0.0), average.quantile(0.9)
            draws = np.array([answer.values.ravel() for answer in answers])
            truth = population.mean(), (population > 0).mean(), np.quantile(population, 0.9, method="inverted_cdf")
            errors = (draws.mean(axis=1) - truth) / draws.std(axis=1).clip(min=1e-9)

            spec = formula_posterior(fit).specification
            kind = "nothing" if (ties := spec.choices.options.ties) is None else "a heap"
            if ties is not None and ties.rounding is not None:
                kind = "rounding"
            if ties is not None and ties.values is not None:
                kind = "few values" if spec.prior.center.few_values else "a lattice"
            line = f"{name} {setting}: finds {kind}, errors {' '.join(f'{error:+.2f}' for error in errors)}"
            if earlier_kind not in (None, kind):
                jumps = np.abs(errors - earlier_errors) * (np.abs(errors) > np.abs(earlier_errors))
                line += f", largest jump away from the truth {jumps.max():.2f}"
            print(line, flush=True)
            earlier_kind, earlier_errors = kind, errors


if __name__ == "__main__":
    main()
