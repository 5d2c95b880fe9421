"""Z-scores, restricted means and the CRPS, on hand-made traces, against closed forms, sums and SciPy's quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_dpglm as dp
from pymc_dpglm.numerics.quadrature import Quadrature
from pymc_dpglm.posterior.functionals import crps, restricted_means
from tests import plain
from tests.models import fixed_model, kernel_of, trace_of
from tests.posterior.test_distributions import KERNELS, baselines
from tests.posterior.test_kinds import ATOMS, NORMAL, binomials

pytestmark = [pytest.mark.usefixtures("uncompiled"), pytest.mark.filterwarnings("ignore::pymc_dpglm.ModelWarning")]
TRACE = trace_of(b=np.ones((1, 2)))


def by_hand(**arguments):
    with pm.Model() as model:
        dp.DPGLM("y", pm.Normal("b") * pm.Data("x", np.array([0.5])), **arguments)
    return lambda means, **more: dp.conditional(TRACE, data={"x": means}, model=model, **more)


def normal_crps(y, mean, sd):
    z = (y - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def check_against_probabilities(conditional, values, pmf, y, limits):
    """Each row takes the `values` with its row of `pmf`. The CRPS is E|Y - y| - E|Y - Y'| / 2."""
    spread = np.einsum("ij,jk,ik->i", pmf, np.abs(values[:, None] - values), pmf) / 2
    np.testing.assert_allclose(conditional.crps(y)[0, 1], (pmf * np.abs(values - y[:, None])).sum(1) - spread, 1e-5)
    np.testing.assert_allclose(conditional.restricted_mean(limits)[0, 1], pmf @ np.minimum.outer(values, limits), 1e-5)
    middle = (pmf * (1 + np.sign(y[:, None] - values)) / 2).sum(axis=1)
    np.testing.assert_allclose(conditional.z_score(y)[0, 1], special.ndtri(middle), atol=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_each_continuous_kernel_and_its_average_agree_with_simpsons_rule(name):
    """The first mean lies beyond the atoms, and the atoms move between draws."""
    model, idata = fixed_model(*KERNELS[name], baselines())
    means, y, t = np.array([0.02, 0.4, 0.9]), np.array([0.03, 0.7, 0.85]), np.linspace(-1, 2.5, 7001)
    conditional = dp.conditional(idata, mu=means, model=model)
    cdfs = plain.cdf(*baselines()[1, 2], kernel_of(model["y"]), means[:, None], t)
    for each, curves, own in [(conditional, cdfs, y), (conditional.average(), cdfs.mean(0, keepdims=True), y[1:2])]:
        below, above = (integrate.cumulative_simpson(part**2, x=t, initial=0) for part in (curves, 1 - curves))
        rows, places = np.arange(len(own)), np.abs(t - own[:, None]).argmin(axis=1)
        expected = below[rows, places] + above[:, -1] - above[rows, places]
        np.testing.assert_allclose(each.crps(own)[1, 2], expected, atol=1e-5)
        areas = integrate.cumulative_simpson(curves, x=t, initial=0)
        np.testing.assert_allclose(each.restricted_mean(t[places])[1, 2], t[places] - areas[:, places], atol=1e-5)
        np.testing.assert_allclose(special.ndtr(each.z_score(own)[1, 2]), curves[rows, places], atol=1e-8)


@pytest.mark.parametrize(("centre", "sd"), [(0.0, 1.0), (1e9, 1.0), (0.0, 1e-9)])
def test_normal_rows_match_the_formulas_in_any_units_and_however_far_apart(centre, sd):
    means, z = centre + sd * np.array([0.0, 3.0, 2000.0]), np.array([0.3, -2.0, 1e6])
    conditional = by_hand(sigma=np.float64(sd), **NORMAL)(means)
    np.testing.assert_allclose(conditional.crps(means + sd * z)[0, 1], normal_crps(means + sd * z, means, sd), 1e-4)
    gaps = (np.array([centre + sd, centre - 50 * sd]) - means[:, None]) / sd
    expected = gaps * stats.norm.sf(gaps) - stats.norm.pdf(gaps)
    found = conditional.restricted_mean([centre + sd, centre - 50 * sd])
    assert found.dims == ("chain", "draw", "obs", "limit")
    np.testing.assert_allclose((found[0, 1] - means[:, None]) / sd, expected, atol=1e-4)


def test_a_heavy_log_normal_tail_matches_the_formulas():
    """The CRPS is that of Baran and Lerch (2015)."""
    sigma, y, limits = 2.0, np.array([0.01, 30.0]), np.array([0.5, 100.0, 1e15])
    errors = np.linspace(-12, 12, 97)
    normal = {"baseline": np.stack([errors, -(errors**2) / 2 / 0.64]), "kernel": dp.kernels.Normal(0.6)}
    conditional = by_hand(sigma=sigma, support=(0, None), **normal)([1.0, 1.0])
    w, cut = (np.log(y) + 2) / sigma, (np.log(limits) + 2) / sigma
    expected = y * (2 * special.ndtr(w) - 1) - 2 * (special.ndtr(w - sigma) + special.ndtr(sigma / 2**0.5) - 1)
    np.testing.assert_allclose(conditional.crps(y)[0, 1], expected, rtol=1e-4)
    expected = special.ndtr(cut - sigma) + limits * special.ndtr(-cut)
    np.testing.assert_allclose(conditional.restricted_mean(limits)[0, 1, 0], expected, rtol=1e-4)
    np.testing.assert_allclose(conditional.z_score(y)[0, 1], w, rtol=1e-4)


@pytest.mark.parametrize("shifted", [False, True])
def test_z_scores_stay_finite_and_right_where_the_tails_underflow(shifted):
    y, (atoms, log_weights) = np.array([-300.0, -40, 15, 40, 300]), NORMAL["baseline"]
    conditional = by_hand(**NORMAL, **({"sigma": 1.0} if shifted else {}))(np.zeros(5))
    logs = special.log_softmax(log_weights) + stats.norm.logsf(np.abs(y)[:, None], atoms, 0.6)
    expected = -np.sign(y) * special.ndtri_exp(special.logsumexp(logs, axis=1))
    np.testing.assert_allclose(conditional.z_score(y)[0, 1], expected, rtol=1e-5)
    np.testing.assert_allclose(conditional.average().z_score(300)[0, 1], expected[-1], rtol=1e-5)


@pytest.mark.parametrize("size", [1, 100])
def test_counts_agree_with_sums_over_their_probabilities(size):
    atoms, means, counts = size * np.array([0.0, 1.0, 4.0, 9.0]), size * np.array([0.4, 2.0, 7.0]), np.arange(1200.0)
    conditional = by_hand(support="count", kernel=dp.kernels.Poisson(), baseline=np.stack([atoms, np.zeros(4)]))(means)
    pmf = np.exp(plain.latent(atoms, np.zeros(4), means)[1]) @ stats.poisson.pmf(counts, atoms[:, None])
    y, limits = size * np.array([0.0, 3.0, 8.0]), size * np.array([-1, 0, 1.005, 8])
    check_against_probabilities(conditional, counts, pmf, y, limits)
    check_against_probabilities(conditional.average(), counts, pmf.mean(axis=0, keepdims=True), y[1:2], limits)
    assert 40 < conditional.z_score(5000 * size).min() <= conditional.z_score(5000 * size).max() < np.inf


def test_a_finite_scale_agrees_with_sums_over_its_levels():
    levels, means = np.array([0.0, 0.5, 2.0, 7.0]), np.array([0.3, 2.0, 6.0])
    conditional = by_hand(support=(0, 7), kernel=dp.kernels.Exact(), baseline=np.stack([levels, np.zeros(4)]))(means)
    pmf = np.exp(plain.latent(levels, np.zeros(4), means)[1])
    check_against_probabilities(conditional, levels, pmf, np.array([0.0, 2.0, 7.0]), np.array([0.5, 1.0, 9.0]))
    assert conditional.z_score([-1, 8, 8])[0, 0].values.tolist() == [-np.inf, np.inf, np.inf]


def test_successes_agree_with_sums_and_need_their_trials():
    x, trials = np.array([-0.5, 1.0]), np.array([12, 4])
    at = by_hand(trials=5, baseline=np.stack([ATOMS, np.zeros(10)]))
    conditional, counts, pmf = at(special.expit(x), trials=trials), np.arange(13.0), binomials(x, trials)
    check_against_probabilities(conditional, counts, pmf, np.array([0.0, 4.0]), np.array([2.5, 6]))
    check_against_probabilities(conditional.average(), counts, pmf.mean(0, keepdims=True), np.ones(1), np.array([5]))
    assert -np.inf < at([0.5], trials=10**6).z_score(0).max() < -100
    shares = np.exp(plain.latent(ATOMS, np.zeros(10), 0.4)[1])
    assert at([0.4]).restricted_mean(0.5)[0, 0].item() == pytest.approx(shares @ ATOMS.clip(max=0.5))
    for kind in ("z_score", "crps"):
        with pytest.raises(ValueError, match="passing trials="):
            at([0.4]).table(kind, 1)


def test_the_rule_finds_steps_that_it_is_not_told_of_and_that_move():
    quadrature = Quadrature(np.array([0.4, 0.6]), -np.inf, np.inf, counts=False)
    for low, high in np.sort(np.random.default_rng(0).normal(0, 3, (30, 2))):
        rule, curves = quadrature.resolve(lambda t, ends=(low, high): np.less.outer(t, ends).mean(axis=1)[None])
        expected = (abs(low) + abs(high)) / 2 - (high - low) / 4
        assert crps(rule, curves, np.zeros(1)) == pytest.approx(expected, abs=1e-4 * (high - low))
        expected = np.minimum([low, high], 1).mean()
        assert restricted_means(rule, curves, np.ones(1)).item() == pytest.approx(expected, abs=1e-4 * (high - low))
        assert len(rule.widths) < 200


def test_tables_summarise_the_draws_across_blocks_of_rows():
    means = np.linspace(-1, 1, 300)
    conditional = by_hand(**NORMAL)(means)
    np.testing.assert_allclose(conditional.table("crps", -means)["mean"], normal_crps(-means, means, 1), rtol=1e-4)
    np.testing.assert_allclose(conditional.table("z_score", 1)["mean"], 1 - means, atol=1e-4)
    assert conditional.table("restricted_mean", [0, 9])["at"].tolist() == [0, 9] * 300
    for ask, message in [
        (lambda: conditional.crps([1, 2]), "one y for each of 300 rows"),
        (lambda: conditional.z_score(np.inf), "must be finite"),
        (lambda: conditional.table("restricted_mean"), "must be one number"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
