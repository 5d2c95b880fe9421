"""The shifted model's likelihood, draws and posterior distributions, against SciPy and quadrature."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, special, stats

from pymc_dpglm.core.domains import HalfLine, Interval, Line
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.families.shifted import density as shifted
from pymc_dpglm.families.shifted import table as shifted_table
from pymc_dpglm.families.shifted.equations import on_fresh_copies
from pymc_dpglm.families.shifted.mixtures import ShiftedMixtures
from pymc_dpglm.families.shifted.ops import SumOverAtoms

RAW = np.array([[-1.5, -0.9, -0.2, 0.4, 1.3, 4.0], [0.3, 1.0, -2.0, 0.1, -0.7, -3.0]])
BASELINE, SCALE = (part.eval(mode=UNCOMPILED) for part in shifted.standardised(pt.as_tensor(RAW), np.float64(0.35)))
SIGMA = np.array([0.2, 0.7, 0.9, 0.5])

# The support, means and outcomes.
CASES = {
    "line": (Line(), np.array([-3.0, 0.0, 2.0, 40.0]), np.array([-3.1, 1.0, -1.0, 41.5])),
    "above": (HalfLine(1.0, 1.0), np.array([1.01, 2.0, 5.0, 300.0]), np.array([1.012, 1.6, 30.0, 200.0])),
    "below": (HalfLine(2.0, -1.0), np.array([1.9, 0.0, -4.0, -50.0]), np.array([1.88, 1.0, -20.0, -30.0])),
    "interval": (Interval(-1.0, 3.0), np.array([-0.99, 0.5, 1.7, 2.9]), np.array([-0.988, 1.5, -0.2, 2.95])),
}
each_support = pytest.mark.parametrize(("support", "mu", "y"), CASES.values(), ids=CASES)


class Plain:
    """One row's distribution. Its location comes from quadrature and root finding, not from the model's formulas."""

    def __init__(self, support, mu, sigma):
        if isinstance(support, Interval):
            width = support.upper - support.lower
            self.h = lambda y: stats.norm.ppf((y - support.lower) / width)
            self.inverse = lambda x: support.lower + width * special.ndtr(x)
            self.slope = lambda y: 1 / (width * stats.norm.pdf(self.h(y)))
        elif isinstance(support, HalfLine):
            bound, sign = support
            self.h = lambda y: sign * np.log(sign * (y - bound))
            self.inverse = lambda x: bound + sign * np.exp(sign * x)
            self.slope = lambda y: 1 / abs(y - bound)
        else:
            self.h, self.inverse, self.slope = lambda y: y, lambda x: x, lambda y: 1.0
        self.weights, e = np.exp(BASELINE[1]), np.linspace(-8, 10, 1001)
        density = stats.norm.pdf(e[:, None], BASELINE[0], SCALE) @ self.weights
        self.expect = lambda function, m: integrate.trapezoid(function(self.inverse(m + sigma * e)) * density, e)
        self.m = optimize.brentq(lambda m: self.expect(lambda y: y, m) - mu, -60, 60, xtol=1e-14)
        self.parts = stats.norm(self.m + sigma * BASELINE[0], sigma * SCALE)

    def logpdf(self, y):
        return special.logsumexp(self.parts.logpdf(self.h(y)), b=self.weights) + np.log(self.slope(y))

    def logcdf(self, y):
        return special.logsumexp(self.parts.logcdf(self.h(y)), b=self.weights)

    def logsf(self, y):
        return special.logsumexp(self.parts.logsf(self.h(y)), b=self.weights)


def plain_rows(support, mu):
    return [Plain(support, *row) for row in zip(mu, SIGMA, strict=True)]


def records(mu, y):
    """An exact row, one censored on each side, and an interval."""
    return np.array([y[0], -np.inf, y[2], min(y[3], mu[3])]), np.array([y[0], y[1], np.inf, max(y[3], mu[3])])


def test_standardised_errors_have_mean_zero_and_variance_one():
    weights = np.exp(BASELINE[1])
    np.testing.assert_allclose(weights, special.softmax(RAW[1]))
    np.testing.assert_allclose([weights @ BASELINE[0], weights @ BASELINE[0] ** 2 + SCALE**2], [0, 1], atol=1e-14)
    np.testing.assert_allclose(np.diff(BASELINE[0]) / SCALE, np.diff(RAW[0]) / 0.35)


@each_support
def test_the_likelihood_of_every_kind_of_record_is_scipys(support, mu, y):
    rows, (lower, upper) = plain_rows(support, mu), records(mu, y)
    exact = [row.logpdf(value) for row, value in zip(rows, y, strict=True)]
    between = np.log(np.exp(rows[3].logcdf(upper[3])) - np.exp(rows[3].logcdf(lower[3])))
    mixed = [exact[0], rows[1].logcdf(y[1]), rows[2].logsf(y[2]), between]
    for ends, expected in (((y, None), exact), ((lower, upper), mixed)):
        found = shifted.log_probability(support, *ends, mu, SIGMA, BASELINE, SCALE).eval(mode=UNCOMPILED)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        found = ShiftedMixtures(BASELINE, SCALE, support, mu, SIGMA).log_density(*ends)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_tails_too_small_for_a_float_keep_their_logarithm():
    far, ones = np.array([-300.0, 300.0]), np.ones(2)
    row, mixtures = Plain(Line(), 0.0, 1.0), ShiftedMixtures(BASELINE, SCALE, Line(), 0 * ones, ones)
    np.testing.assert_allclose(mixtures.log_density(far), [row.logpdf(-300), row.logpdf(300)], rtol=1e-11)
    tails = mixtures.log_density(np.array([-np.inf, 300]), np.array([-300, np.inf]))
    np.testing.assert_allclose(tails, [row.logcdf(-300), row.logsf(300)], rtol=1e-11)


def value_and_gradient(support, mu, y):
    """A weighted sum of the rows' likelihoods, as a function of one vector that holds every input."""
    lower, upper = records(mu, y)
    start = np.concatenate([np.zeros(4), mu, SIGMA, RAW.ravel(), [0.35]])
    vector = pt.tensor(dtype="float64", shape=start.shape)
    baseline, scale = shifted.standardised(vector[12:-1].reshape(RAW.shape), vector[-1])
    ends = lower + vector[:4], upper + vector[:4]
    total = shifted.log_probability(support, *ends, vector[4:8], vector[8:12], baseline, scale) @ np.arange(1.0, 5.0)
    return pytensor.function([vector], [total, pt.grad(total, vector)], mode=UNCOMPILED), start


@each_support
def test_the_gradient_in_every_input_is_that_of_finite_differences(support, mu, y):
    function, start = value_and_gradient(support, mu, y)
    steps = 1e-6 * np.eye(len(start))
    differences = [(function(start + step)[0] - function(start - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(function(start)[1], differences, rtol=1e-5, atol=1e-6)


def test_numba_runs_a_sum_and_its_pullback_without_object_mode():
    inputs = pt.dvectors(3)
    value = SumOverAtoms("summed_cumulant")(*inputs)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        function = pytensor.function(inputs, [value, pt.grad(value.sum(), inputs[0])], mode="NUMBA")
        found = function(SIGMA, *BASELINE)
    terms = BASELINE[1] + SIGMA[:, None] * BASELINE[0]
    np.testing.assert_allclose(found, [special.logsumexp(terms, axis=1), special.softmax(terms, axis=1) @ BASELINE[0]])


def test_impossible_rows_have_no_probability():
    lower, upper = np.array([0.5, 0.5, 1.0, 1.0, -2.0]), np.array([0.5, 0.5, 1.0, 2.0, 3.0])
    mu, sigma = np.array([1.5, 0.5, 0.5, 0.5, 0.5]), np.array([1.0, 0.0, 1.0, 1.0, 1.0])
    found = shifted.log_probability(Interval(0.0, 1.0), lower, upper, mu, sigma, BASELINE, SCALE).eval(mode=UNCOMPILED)
    np.testing.assert_allclose(found, [-np.inf] * 4 + [0], atol=1e-12)


@each_support
def test_the_density_integrates_to_one_with_mean_mu_and_the_stated_spread(support, mu, y):
    mixtures = ShiftedMixtures(BASELINE, SCALE, support, mu, SIGMA)
    for index, row in enumerate(plain_rows(support, mu)):
        positions = row.m + SIGMA[index] * np.linspace(-5, 9, 2001)
        grid = row.inverse(positions)
        kept = (grid > support.lower) & (grid < support.upper)
        positions, grid = positions[kept], grid[kept]
        mass = mixtures.pdf(grid)[index] / row.slope(grid)
        total, mean, variance = integrate.trapezoid([mass, mass * grid, mass * (grid - mu[index]) ** 2], positions)
        np.testing.assert_allclose([total, mean, variance], [1, mu[index], mixtures.std()[index] ** 2], 1e-6, 1e-7)


@each_support
def test_tails_and_quantiles_are_scipys(support, mu, y):
    mixtures, rows = ShiftedMixtures(BASELINE, SCALE, support, mu, SIGMA), plain_rows(support, mu)
    np.testing.assert_allclose(mixtures.tail(y), [[np.exp(row.logcdf(v)) for v in y] for row in rows], 1e-7, 1e-250)
    np.testing.assert_allclose(
        mixtures.tail(y, upper=True), [[np.exp(row.logsf(v)) for v in y] for row in rows], 1e-7, 1e-250
    )
    levels = np.array([0, 1e-9, 0.03, 0.5, 0.9, 0.995, 1])
    quantiles = mixtures.quantiles(levels)
    np.testing.assert_array_equal(quantiles[:, [0, -1]], [[support.lower, support.upper]] * 4)
    for row, own in zip(rows, quantiles, strict=True):
        np.testing.assert_allclose([np.exp(row.logcdf(value)) for value in own[1:-1]], levels[1:-1], rtol=1e-6)
    np.testing.assert_allclose(mixtures.tail(np.array([support.lower - 1, support.upper + 1])), [[0, 1]] * 4)


def test_quantiles_are_found_across_wide_gaps_between_atoms():
    raw = np.array([[-90.0, -1.0, 0.0, 7.0, 60.0], [-20.0, 0.0, 0.0, -3.0, -12.0]])
    baseline, scale = (part.eval(mode=UNCOMPILED) for part in shifted.standardised(pt.as_tensor(raw), np.float64(0.1)))
    levels = np.concatenate([np.geomspace(1e-200, 1e-3, 200), np.linspace(0.01, 0.999999, 300)])
    (quantiles,) = ShiftedMixtures(baseline, scale, Line(), np.zeros(1), np.ones(1)).quantiles(levels)
    np.testing.assert_allclose(
        stats.norm.cdf(quantiles[:, None], baseline[0], scale) @ np.exp(baseline[1]), levels, 1e-9
    )


@pytest.mark.statistical(false_alarms=0.0001)
@each_support
def test_draws_follow_the_distribution(support, mu, y):
    """It would show a gap of 0.016 in the CDF."""
    draws = shifted.draw(support, np.tile(mu, (5000, 1)), SIGMA, BASELINE, SCALE, np.random.default_rng(0))
    rows = ShiftedMixtures(BASELINE, SCALE, support, mu, SIGMA).take(np.tile(np.arange(4), 5000))
    assert stats.kstest(rows.centile(draws.ravel()), "uniform").pvalue > 1e-4


def test_draws_refuse_impossible_parameters():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="mean is -1, which is not inside"):
        shifted.draw(HalfLine(0.0, 1.0), [1, -1], 1, BASELINE, SCALE, rng)
    with pytest.raises(ValueError, match="sigma must be positive"):
        shifted.draw(Line(), 0, [1, 0], BASELINE, SCALE, rng)


@pytest.mark.parametrize("spread", [0.0, 0.3, 10.0])
def test_the_table_for_many_rows_gives_the_plain_sums(spread):
    """Some rows lie outside the table, and some in a gap between atoms, where it is not accurate."""
    rng = np.random.default_rng(0)
    t, atoms = 0.5 + spread * rng.standard_t(3, 5000), np.append(np.arange(-30, 10, 1.5), [35.0, 80.0])
    log_weights, cotangent = rng.normal(size=len(atoms)) - atoms**2 / 2, rng.normal(size=len(t))
    terms = log_weights + t[:, None] * atoms
    found = on_fresh_copies(shifted_table.tabled_cumulant)(t, atoms, log_weights)
    np.testing.assert_allclose(found, special.logsumexp(terms, axis=1), rtol=0, atol=1e-7)
    shares = cotangent[:, None] * special.softmax(terms, axis=1)
    gradients = on_fresh_copies(shifted_table.tabled_cumulant_pullback)(t, atoms, log_weights, found, cotangent)
    for gradient, expected in zip(gradients, (shares @ atoms, t @ shares, shares.sum(axis=0)), strict=True):
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
