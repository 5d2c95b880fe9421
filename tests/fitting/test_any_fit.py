"""Whatever the kind of outcome, the family and the size, a fit's answers describe one distribution."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st
from pymc.step_methods.arraystep import ArrayStep
from scipy import special, stats

import pymc_dpglm as dp
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.core.records import just_below
from tests.frames import short_fit
from tests.models import trace_of

CONTINUOUS = {
    "line": ("line", {}),
    "positive": ("positive", {"link": "log"}),
    "share": ("share", {"link": "logit"}),
    "survival": ("Surv(time, event)", {"link": "log"}),
}
KINDS = CONTINUOUS | {
    "zeros": ("zeros", {"link": "log"}),
    "ceiling": ("ceiling", {"link": "logit"}),
    "count": ("count", {"link": "log", "support": "count"}),
    "ordered": ("grade", {}),
    "trials": ("cbind(successes, 9 - successes)", {}),
}
"""The left side of the formula, and the arguments of `fit`."""
FAMILIES = {
    "tilted": ({"step": "laplace"}, KINDS),
    "shifted": ({"sigma": "x"}, CONTINUOUS),
    "varying": ({"varying": True}, KINDS | {"peaked": ("peaked", {})}),
}
"""The arguments of `fit`, and the kinds of outcome that the family takes."""
LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999])


def outcomes(n):
    rng = np.random.default_rng(n)
    x = rng.uniform(-1, 1, n)
    line, every_third = x + rng.standard_t(6, n) / 2, np.arange(n) % 3 == 0
    positive, share = np.exp(line), special.expit(line)
    columns = {"x": x, "line": line, "positive": positive, "share": share, "time": positive, "event": ~every_third}
    columns |= {"zeros": np.where(every_third, 0, positive), "ceiling": np.where(every_third, 1, share)}
    columns |= {"count": rng.poisson(3 * positive), "successes": rng.binomial(9, share)}
    grades = pd.Categorical.from_codes(rng.binomial(3, share), list("abcd"), ordered=True)
    return pd.DataFrame(columns | {"grade": grades, "peaked": np.sinh(rng.uniform(-1, 1, n) ** 3 * 5)})


class Wander(ArrayStep):
    """A random walk that accepts every move. The properties hold at any point, and NUTS takes long to set up."""

    def astep(self, point):
        return point._replace(data=point.data + self.rng.normal(0, 0.3, len(point.data))), []


def without_nuts(*, model=None, sample=pm.sample, **options):
    if "step" not in options:
        options.pop("nuts", None)
        with model:
            options["step"] = Wander(model.value_vars, [], rng=0)
    return sample(model=model, **options)


def mass_and_mean(row, kernel):
    """By summing the probabilities, and integrating the density between quantiles.

    A density may be infinite at a bound, so the panels shrink towards it. The last sliver is left to the CDF.
    """
    if kernel.discrete:
        values = np.arange(row.quantiles(np.array([1 - 1e-10])).item() + 1)
        return row.pdf(values)[0] @ np.vander(values, 2, increasing=True)
    edges, gaps = row.quantiles(special.ndtr(np.linspace(-6, 6, 61)))[0], np.geomspace(1e-11, 0.1, 21)
    edges = np.unique([*edges, *(kernel.lower + gaps), *(kernel.upper - gaps)])
    edges = edges[np.isfinite(edges) & (edges >= kernel.lower + gaps[0]) & (edges <= kernel.upper - gaps[0])]
    nodes, weights = special.roots_legendre(12)
    y = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    masses = row.pdf(y)[0] * np.outer(np.diff(edges), weights / 2).ravel()
    ends = row.tail(edges[:1]).item(), row.tail(edges[-1:], upper=True).item()
    return np.append(masses, ends) @ np.vander(np.append(y, edges[[0, -1]]), 2, increasing=True)


def predictive_draws(fit, n_copies):
    """(copies, rows), from PyMC, all under the first posterior draw."""
    first = {var.name: fit.idata.posterior[var.name].values[:, [0] * n_copies] for var in fit.model.free_RVs}
    found = pm.sample_posterior_predictive(trace_of(**first), fit.model, random_seed=0, progressbar=False)
    return found.posterior_predictive["y"].values[0].astype(float)


def check_fit(family, kind, n):
    (left, options), trials = FAMILIES[family][1][kind], 9 if kind == "trials" else None
    with mock.patch.object(pm, "sample", without_nuts):
        fit = short_fit(f"{left} ~ x", outcomes(n), 1, tune=5, **options, **FAMILIES[family][0])
    conditional = fit.conditional(trials=trials)
    draws = prediction_of(conditional).draws
    rows, quantiles = draws.mixtures(0, slice(0, n)), conditional.quantile(LEVELS).values[0, 0]
    for level, y in zip(LEVELS, quantiles.T, strict=True):
        # Beside a bound, the CDF can pass the level between one floating-point number and the next.
        assert (rows.centile(just_below(y)) <= level + 1e-7).all()
        assert (rows.centile(np.nextafter(y, np.inf)) >= level - 1e-7).all()

    means, sds = conditional.mean().values[0, 0], conditional.std().values[0, 0]
    for k in (means.argmin(), means.argmax()):
        mass, mean = mass_and_mean(rows.take(np.array([k])), draws.kernel)
        assert mass == pytest.approx(1, abs=1e-3)
        assert mean == pytest.approx(means[k], abs=1e-3 * sds[k])
    np.testing.assert_allclose((conditional.restricted_mean(1e12).values[0, 0, :, 0] - means) / sds, 0, atol=1e-3)

    simulated = predictive_draws(fit, 2000 // n)
    copies = rows.take(np.tile(np.arange(n), len(simulated)))
    below, at = copies.centile(just_below(simulated.ravel())), copies.centile(simulated.ravel())
    assert stats.kstest(below + np.random.default_rng(0).random(len(at)) * (at - below), "uniform").pvalue > 1e-4

    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
        loaded = dp.load(Path(folder) / "fit.nc")
    np.testing.assert_array_equal(loaded.conditional(trials=trials).quantile(LEVELS).values[0, 0], quantiles)
    return fit


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_they_agree_under_the_kernel_that_widens_away_from_a_peak():
    fit = check_fit("varying", "peaked", 200)
    assert "WideningNormal kernel" in repr(fit)
    assert fit.idata.posterior["y_log_jumps"].shape[-1] < 90


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.usefixtures("uncompiled")
@pytest.mark.filterwarnings("ignore::UserWarning")
@seed(0)
@settings(max_examples=8, deadline=None, database=None, phases=[Phase.generate])
@given(st.data())
def test_quantiles_mass_mean_draws_and_a_saved_copy_agree(data):
    """The draws of each of eight fits are tested at the level 1e-4."""
    family = data.draw(st.sampled_from(list(FAMILIES)), "family")
    kind = data.draw(st.sampled_from(list(FAMILIES[family][1])), "kind")
    check_fit(family, kind, data.draw(st.integers(12, 300), "rows"))
