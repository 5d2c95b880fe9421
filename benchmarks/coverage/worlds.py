"""Coverage of 95% intervals in trials and observational studies from real populations, under a rough formula.

    python -m benchmarks.coverage.worlds [NAME ...] [--kind trials] [--model default] [--rows 200 800] [--replicates 20]

Each replicate fits y on the main effects. It asks for each arm's mean, its shares above three recorded values and its
25%, 50% and 90% quantiles, averaged over the fitted rows, and for their differences. In a study it also sets each
coefficient against the plain GLM's in the whole world. The width is the median of that of the difference in means, over
that of least squares with robust errors. cases/worlds.py describes the worlds.
"""

import functools
import itertools
import zlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pymc_dpglm as dp
from benchmarks import command, models, scoring
from benchmarks.cases import worlds
from benchmarks.report import report_by_cell
from pymc_dpglm.answers.contrast import scenarios
from pymc_dpglm.fitting.result import formula_posterior

KINDS = {"trials": worlds.TRIALS, "tied": worlds.TIED_TRIALS, "studies": worlds.STUDIES}
_PARTS = ["mean", *["share"] * 3, *["quantile"] * 3]
_DRAWS = 400
"""Of the fit's, for each answer."""


@functools.cache
def whole_world_coefficients(name: str) -> np.ndarray:
    world, options = worlds.load(name), worlds.WORLDS[name].options
    family = sm.families.Gaussian()
    if options:
        family = (sm.families.Poisson if "support" in options else sm.families.Gamma)(sm.families.links.Log())
    return smf.glm(" + ".join(["y ~ g", *worlds.covariates(world)]), world, family=family).fit().params.to_numpy()


def arms_of(fit: dp.Fit, thresholds: np.ndarray) -> np.ndarray:
    """(arm, draw, quantity), from the averages that `Fit.contrast` compares."""
    averages = [
        each.thinned(_DRAWS) for each in scenarios(formula_posterior(fit), "g", [0, 1], None, None, None).averages
    ]
    asked = [("mean", None), ("exceedance", thresholds), ("quantile", worlds.LEVELS)]
    return np.array([np.hstack([each.values(each.question(*pair))[:, 0] for pair in asked]) for each in averages])


def measure(case: tuple[str, int, int], model: str, seed: int, options: dict[str, Any]) -> pd.DataFrame:
    name, n_rows, replicate = case
    rng, world = np.random.default_rng([seed, zlib.crc32(name.encode()), n_rows, replicate]), worlds.load(name)
    rows, terms = worlds.sample(name, n_rows, rng), ["g", *worlds.covariates(world)]
    start = command.cpu_seconds()
    fit, warned = models.fit(
        model, terms, rows, **worlds.WORLDS[name].options, **options, random_seed=int(rng.integers(2**31))
    )
    labels = {
        "world": name,
        "rows": n_rows,
        "replicate": replicate,
        "warned": bool(warned),
        "seconds": command.cpu_seconds() - start,
    }
    with models.warnings_to_user():
        arms, truth = arms_of(fit, worlds.thresholds(world)), worlds.truth(world, rows)
    judged = [
        ([f"difference in {part}" for part in _PARTS], arms[1] - arms[0], truth[1] - truth[0]),
        *(([f"arm's {part}" for part in _PARTS], arms[g], truth[g]) for g in (0, 1)),
    ]
    if name in worlds.STUDIES:
        beta = fit.idata.posterior["beta"].values.reshape(-1, len(terms) + 1)
        judged.append((["coefficient"] * beta.shape[1], beta, whole_world_coefficients(name)))
    table = pd.concat(
        pd.DataFrame(
            {
                "quantity": names,
                "covered": scoring.draws_cover(draws, true),
                "truth": true,
                "mean": draws.mean(0),
                "sd": draws.std(0),
            }
        )
        for names, draws, true in judged
    )
    robust = smf.ols(f"y ~ {' + '.join(terms)}", rows).fit(cov_type="HC1").conf_int().loc["g"]
    return table.assign(**labels, width=np.ptp(np.quantile(judged[0][1][:, 0], [0.025, 0.975])) / np.ptp(robust))


def summary(table: pd.DataFrame) -> str:
    covered = ", ".join(
        f"{name} {100 * share:.0f}" for name, share in table.groupby("quantity", sort=False)["covered"].mean().items()
    )
    fits = table.drop_duplicates(["world", "rows", "replicate"])
    return (
        f"{covered}; width {fits['width'].median():.2f}; {len(fits)} fits, {fits['warned'].sum()} warned, "
        f"{fits['seconds'].median():.1f} s"
    )


def main() -> None:
    parser = command.parser(__doc__, names=True, replicates=20)
    parser.add_argument("--kind", choices=KINDS, default="trials")
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 800])
    models.add_arguments(parser)
    arguments = parser.parse_args()
    cells = list(itertools.product(command.chosen(KINDS[arguments.kind], arguments.names), arguments.rows))
    cases = [(*cell, replicate) for cell in cells for replicate in range(arguments.replicates)]
    measured = partial(measure, model=arguments.model, seed=arguments.seed, options=models.sampling(arguments))
    report_by_cell(cells, command.each(measured, cases, arguments.jobs), arguments.replicates, summary, arguments.out)


if __name__ == "__main__":
    main()
