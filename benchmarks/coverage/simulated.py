"""Coverage of 95% intervals in simulated cases with a known answer: few rows, a true GLM, groups and imputed copies.

    python -m benchmarks.coverage.simulated [NAME ...] [--model default] [--replicates 40]

The width is the median over that of the classical interval, where there is one. With imputed copies, a third of x is
missing at random, and is drawn from its true conditional distribution with uncertain coefficients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pymc_dpglm as dp
from benchmarks import command, models

Fitter = Callable[..., tuple[dp.Fit, list[str]]]


def judged(row: pd.Series, truth: float, classical: Any = None) -> dict[str, float]:
    found = {"covered": row["lower"] < truth < row["upper"]}
    return found if classical is None else found | {"width": (row["upper"] - row["lower"]) / np.ptp(classical)}


def few_rows(fit: Fitter, rng: np.random.Generator) -> dict[str, float]:
    data = pd.DataFrame({"x": (x := rng.normal(size=12)), "y": x + rng.normal(size=12)})
    return judged(fit(["x"], data)[0].summary().loc["x"], 1.0, smf.ols("y ~ x", data).fit().conf_int().loc["x"])


def true_glm(fit: Fitter, rng: np.random.Generator) -> dict[str, float]:
    """A gamma GLM of 400 rows. The loss is in log score a row, on 1,000 more."""
    data = pd.DataFrame(rng.normal(size=(1400, 4)), columns=(terms := list("abcd")))
    data["y"] = rng.gamma(4, np.exp(1 + data @ [0.3, 0.2, 0.1, 0.0]) / 4)
    glm = smf.glm("y ~ a + b + c + d", data[:400], family=sm.families.Gamma(sm.families.links.Log())).fit()
    ours, warned = fit(terms, data[:400], link="log")
    classical = glm.family.loglike_obs(data["y"][400:], glm.predict(data[400:]), scale=glm.scale)
    found = {"loss": (classical - ours.score(data[400:])).mean(), "warned": bool(warned)}
    return judged(ours.summary().loc["a"], 0.3, glm.conf_int().loc["a"]) | found


def groups(fit: Fitter, rng: np.random.Generator, *, slopes: float = 0.0) -> dict[str, float]:
    """Thirty groups of eight, with a covariate w of the groups and a missed curve in x."""
    data = pd.DataFrame({"g": (g := np.arange(240) % 30), "x": (x := rng.uniform(-1, 1, 240))})
    data["w"], effects = rng.normal(size=30)[g], rng.normal(0, [[0.7], [slopes]], (2, 30))[:, g]
    data["y"] = x + 2 * x**2 + 0.5 * data["w"] + effects[0] + effects[1] * x + rng.normal(0, 0.5, 240)
    ours = fit(["x", "w", "(1 + x | g)" if slopes else "(1 | g)"], data)[0]
    new = ours.conditional({"x": [0.0], "w": 0.0, "g": "new"}, new_groups=True).table("mean").iloc[0]
    table = ours.summary()
    found = {"x covered": judged(table.loc["x"], 1.0), "new group covered": judged(new, rng.normal(0, 0.7))}
    return judged(table.loc["w"], 0.5) | {name: each["covered"] for name, each in found.items()}


def imputed(fit: Fitter, rng: np.random.Generator, *, n_copies: int) -> dict[str, float]:
    x = rng.normal(size=150)
    y = x + rng.normal(size=150)
    is_missing, copies = rng.random(150) < 0.2 + 0.3 * (y > 0), []
    line = sm.OLS(x[~is_missing], sm.add_constant(y[~is_missing])).fit()
    for _ in range(n_copies):
        inflation = line.df_resid / rng.chisquare(line.df_resid)
        level, slope = rng.multivariate_normal(line.params, inflation * line.cov_params())
        drawn = rng.normal(level + slope * y, np.sqrt(inflation * line.scale))
        copies.append(pd.DataFrame({"x": np.where(is_missing, drawn, x), "y": y}))
    return judged(fit(["x"], copies)[0].summary().loc["x"], 1.0)


CASES: dict[str, Callable[..., dict[str, float]]] = {
    "few rows": few_rows,
    "true GLM": true_glm,
    "random intercepts": groups,
    "random slopes": partial(groups, slopes=0.5),
    "three copies": partial(imputed, n_copies=3),
    "five copies": partial(imputed, n_copies=5),
}


def main() -> None:
    parser = command.parser(__doc__, names=True, replicates=40)
    models.add_arguments(parser)
    arguments = parser.parse_args()
    command.quieten(ignored="")
    for name, case in command.chosen(CASES, arguments.names).items():
        rng = np.random.default_rng([arguments.seed, list(CASES).index(name)])
        fit = partial(models.fit, arguments.model, random_seed=rng, **models.sampling(arguments))
        table = pd.DataFrame([case(fit, rng) for _ in range(arguments.replicates)])
        figures = (f"{key} {table[key].median() if key == 'width' else table[key].mean():.3f}" for key in table)
        print(f"{name}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
