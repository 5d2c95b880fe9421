"""Simulation-based calibration of the shifted model (Talts et al. 2018), on each support.

    python -m benchmarks.sampler.shifted_calibration [NAME ...] [--replicates 200]

Parameters are drawn from the prior, and 40 outcomes from them, of which a quarter are known only within an interval.
If the sampler is right, the rank of each true value among its posterior draws is uniform. This prints the p-values of
chi-squared tests of that. The log likelihood is among the quantities, as it shows faults that parameters miss
(Modrák et al. 2025). It needs nutpie.
"""

import numpy as np
import nutpie
import pymc as pm
from scipy import special

from benchmarks import command, scoring
from pymc_dpglm.core.domains import Domain, HalfLine, Interval, Line
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.families.shifted import density as shifted
from pymc_dpglm.families.shifted.equations import from_line, to_line
from pymc_dpglm.families.shifted.mixtures import ShiftedMixtures
from pymc_dpglm.families.shifted.prior import ShiftedPrior

SUPPORTS = {"line": Line(), "half-line": HalfLine(0.0, 1.0), "interval": Interval(0.0, 1.0)}
INVERSE_LINKS = {"line": lambda eta: eta, "half-line": pm.math.exp, "interval": pm.math.invlogit}
X = np.column_stack([np.ones(40), np.linspace(-1, 1, 40)])
PRIOR = ShiftedPrior(spacing=0.4, lowest=-4.0, highest=4.0, tail_below=3.0, tail_above=3.0, n_rows=len(X))
NAMES = ("beta", "gamma", "y_jumps", "y_baseline", "y_kernel_scale", "mu", "sigma")
N_DRAWS, THINNING, N_BINS = 99, 4, 10


def model_on(kind: str) -> pm.Model:
    with pm.Model() as model:
        mu = pm.Deterministic("mu", INVERSE_LINKS[kind](X @ pm.Normal("beta", 0, 0.5, shape=2)))
        sigma = pm.Deterministic("sigma", pm.math.exp(X @ pm.Normal("gamma", [-1, 0], 0.25)))
        ends = (pm.Data(name, np.full(len(X), 0.5)) for name in ("lower", "upper"))
        pm.Potential("y", shifted.log_probability(SUPPORTS[kind], *ends, mu, sigma, *PRIOR.variables("y")).sum())
    return model


def recorded(support: Domain, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every fourth outcome is known only to the half unit of h(y)."""
    floor, coarse = np.floor(2 * to_line(support, y)) / 2, np.arange(len(y)) % 4 == 0
    return np.where(coarse, from_line(support, floor), y), np.where(coarse, from_line(support, floor + 0.5), y)


def quantities(support: Domain, values: list[np.ndarray], ends: tuple[np.ndarray, np.ndarray]) -> dict[str, float]:
    beta, gamma, parameters, baseline, scale, mu, sigma = values
    names = ("intercept", "slope", "sigma", "sigma's slope", "skew", "df", "k")
    return dict(zip(names, [*beta, *gamma, *parameters[:3]], strict=True)) | {
        "error CDF at -1": special.ndtr((-1 - baseline[0]) / scale) @ np.exp(baseline[1]),
        "log likelihood": ShiftedMixtures(baseline, scale, support, mu, sigma).log_density(*ends).sum(),
    }


def p_values(kind: str, replicates: int) -> dict[str, float]:
    support, model, rng = SUPPORTS[kind], model_on(kind), np.random.default_rng(list(SUPPORTS).index(kind))
    compiled, ranks = nutpie.compile_pymc_model(model), []
    options = {"chains": 1, "tune": 200, "draws": N_DRAWS * THINNING, "progress_bar": False}
    for truth in zip(*pm.draw([model[name] for name in NAMES], replicates, rng, mode=UNCOMPILED), strict=True):
        *_, baseline, scale, mu, sigma = truth
        ends = recorded(support, shifted.draw(support, mu, sigma, baseline, scale, rng))
        trace = nutpie.sample(compiled.with_data(lower=ends[0], upper=ends[1]), seed=len(ranks), **options)
        draws = zip(*(trace.posterior[name].values[0, ::THINNING] for name in NAMES), strict=True)
        true = quantities(support, truth, ends)
        ranks.append(sum(np.less([*quantities(support, draw, ends).values()], [*true.values()]) for draw in draws))
    return dict(zip(true, scoring.uniformity(ranks, N_DRAWS, N_BINS), strict=True))


def main() -> None:
    arguments = command.parser(__doc__, names=True, replicates=200).parse_args()
    command.quieten(ignored="")
    for kind in command.chosen(SUPPORTS, arguments.names):
        found = p_values(kind, arguments.replicates)
        print(f"{kind}:", *(f"{name} {p:.3f}," for name, p in found.items()), flush=True)


if __name__ == "__main__":
    main()
