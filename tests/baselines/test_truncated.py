import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_dpglm as dp
from pymc_dpglm.baselines.truncated.base_measure import Plateau, plateau_dist
from pymc_dpglm.core.domains import domain_between

PLAIN = {"mode": "FAST_COMPILE"}


def unit_base():
    return pm.Uniform.dist(0, 1)


@pytest.mark.statistical(false_alarms=0.004)
@pytest.mark.slow
def test_draws_are_the_largest_jumps_of_a_gamma_process_in_random_order():
    draws = pm.draw(dp.TiltedGammaCRM.dist(3.0, base=pm.Gamma.dist(2, 1), n_atoms=60), 3000, random_seed=0)
    atoms, jumps = draws[:, 0], np.exp(draws[:, 1])
    assert draws.shape == (3000, 2, 60)
    assert stats.kstest(jumps.sum(axis=1), stats.gamma(3).cdf).pvalue > 1e-3
    assert stats.kstest(3 * special.exp1(jumps.min(axis=1)), stats.gamma(60).cdf).pvalue > 1e-3
    assert stats.chisquare(np.bincount(jumps.argmax(axis=1))).pvalue > 1e-3
    # Normalised, it is a Dirichlet process.
    mass = stats.gamma(2).cdf(1.5)
    shares = (jumps * (atoms < 1.5)).sum(axis=1) / jumps.sum(axis=1)
    assert stats.kstest(shares, stats.beta(3 * mass, 3 * (1 - mass)).cdf).pvalue > 1e-3


@pytest.mark.statistical(false_alarms=0.0003)
@pytest.mark.parametrize("theta", [-2.0, 3.0])
def test_tilted_draws_have_the_levy_intensity_of_proposition_1(theta):
    draws = pm.draw(dp.TiltedGammaCRM.dist(2.0, base=unit_base(), n_atoms=50, theta=theta), 4000, random_seed=1)
    atoms, weights = draws[:, 0], np.exp(draws[:, 1])
    for low, high, size in [(0, 0.5, 0.1), (0.5, 1, 0.1), (0.2, 0.9, 0.5)]:
        expected = 2 * integrate.quad(lambda z, size=size: special.exp1(size * np.exp(-theta * z)), low, high)[0]
        counts = ((atoms > low) & (atoms < high) & (weights > size)).sum(axis=1)
        assert counts.mean() == pytest.approx(expected, abs=4 * np.sqrt(expected / 4000))
    laplace = np.exp(-(weights * atoms).sum(axis=1))
    expected = np.exp(-2 * integrate.quad(lambda z: np.log1p(z * np.exp(theta * z)), 0, 1)[0])
    assert laplace.mean() == pytest.approx(expected, abs=4 * laplace.std() / np.sqrt(4000))


@pytest.mark.parametrize(
    ("center", "deviance"),
    [
        (None, lambda a: 0 * a),
        (dp.kernels.Normal(0.3), lambda a: (a - 0.4) ** 2),
        (dp.kernels.Gamma(0.3), lambda a: 2 * (a / 0.4 - 1 - np.log(a / 0.4))),
        (dp.kernels.Beta(0.3), lambda a: 2 * (special.rel_entr(a, 0.4) + special.rel_entr(1 - a, 0.6))),
    ],
)
def test_logp_is_the_density_of_the_truncated_process(center, deviance):
    atoms, log_jumps = np.array([0.2, 0.7, 0.5, 0.1]), np.array([-3.0, 0.5, -1.0, -2.0])
    value = np.stack([atoms, log_jumps + 1.5 * atoms - deviance(atoms) / (2 * 0.09)])
    expected = np.sum(np.log(2.5) + stats.beta(2, 3).logpdf(atoms) - np.exp(log_jumps))
    expected -= 2.5 * special.exp1(np.exp(-3)) + np.log(24)
    dist = dp.TiltedGammaCRM.dist(2.5, base=pm.Beta.dist(2.0, 3.0), n_atoms=4, theta=1.5, center=center)
    assert pm.logp(dist, value).eval(**PLAIN) == pytest.approx(expected)
    value[0, 0] = 1.2
    with np.errstate(invalid="ignore"):
        assert pm.logp(dist, value).eval(**PLAIN) == -np.inf


def test_density_of_two_jumps_integrates_to_one():
    value = pt.dmatrix()
    logp = pytensor.function([value], pm.logp(dp.TiltedGammaCRM.dist(2.0, base=unit_base(), n_atoms=2), value))
    # Twice the half-plane in which the first jump is the smaller.
    half = integrate.dblquad(
        lambda high, low: np.exp(logp([[0.3, 0.6], [low, high]])), -14, 3, lambda low: low, 3, epsabs=1e-5
    )
    assert 2 * half[0] == pytest.approx(1, abs=1e-4)


def test_gradients_in_alpha_and_theta_match_finite_differences():
    parameters = pt.dvector()
    dist = dp.TiltedGammaCRM.dist(parameters[0], base=unit_base(), n_atoms=3, theta=parameters[1])
    logp = pm.logp(dist, np.array([[0.2, 0.7, 0.5], [-3.0, 0.5, -1.0]]))
    function = pytensor.function([parameters], [logp, pytensor.grad(logp, parameters)], **PLAIN)
    at = np.array([2.0, 0.7])
    differences = [(function(at + step)[0] - function(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(function(at)[1], differences, rtol=1e-6)


@pytest.mark.parametrize(
    "base",
    [
        lambda: pm.Normal.dist(3, 2),
        lambda: pm.StudentT.dist(nu=2),
        lambda: pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=3),
        lambda: pm.NormalMixture.dist([0.5, 0.5], [-2, 2], [1, 1]),
    ],
)
@pytest.mark.slow
def test_any_continuous_base_gives_a_start_of_finite_density(base):
    with pm.Model() as model:
        dp.TiltedGammaCRM("baseline", 2.0, base=base(), n_atoms=20)
    point = model.initial_point(0)
    assert len(np.unique(point["baseline"][0])) == 20
    assert np.isfinite(model.compile_logp(**PLAIN)(point))


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (1.0, np.inf), (-np.inf, 1.0), (1.0, 7.0)])
def test_default_base_has_the_density_of_its_draws(bounds):
    domain = domain_between(*bounds)
    base = plateau_dist(plateau := Plateau(domain, 1.0, 1.6, 0.2), size=5000)
    grid = domain.unstabilise(np.linspace(*plateau.ends, 5002)[1:-1])
    cdf = integrate.cumulative_trapezoid(np.exp(pm.logp(base, grid).eval(**PLAIN)), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=3e-3)
    assert stats.kstest(pm.draw(base, random_seed=0, **PLAIN), lambda a: np.interp(a, grid, cdf)).pvalue > 1e-3


def share_at(value, draws):
    jumps = np.exp(draws[:, 1])
    return (jumps * (draws[:, 0] == value)).sum(axis=1) / jumps.sum(axis=1)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize(
    ("arguments", "value", "shapes"),
    [
        ({"base": unit_base(), "n_atoms": 50, "point_masses": {0.0: 0.4, 1.0: 2.0}}, 0.0, (0.4, 5)),
        ({"base": pm.Binomial.dist(2, 0.5), "n_atoms": 3}, 2, (0.75, 2.25)),
        ({"base": pm.Binomial.dist(2, 0.5), "n_atoms": 8, "point_masses": [1, 7]}, 1, (2.5, 2.5)),
    ],
)
def test_fixed_atoms_have_the_shares_of_a_dirichlet_process(arguments, value, shapes):
    draws = pm.draw(dp.TiltedGammaCRM.dist(3.0, **arguments), 1000, random_seed=0, **PLAIN)
    assert draws.shape == (1000, 2, arguments["n_atoms"])
    assert stats.kstest(share_at(value, draws), stats.beta(*shapes).cdf).pvalue > 1e-3


def test_logp_adds_a_gamma_jump_for_each_fixed_atom_wherever_it_stands():
    free = np.array([[0.2, 0.7, 0.5], [-3.0, 0.5, -1.0]])
    shared = {"base": unit_base(), "center": dp.kernels.Beta(0.3), "theta": 2.0}
    expected = pm.logp(dp.TiltedGammaCRM.dist(2.0, n_atoms=3, **shared), free).eval(**PLAIN)
    expected += stats.loggamma(0.4).logpdf(-1.5 - 2.0) - np.log(4)
    dist = dp.TiltedGammaCRM.dist(2.0, n_atoms=4, point_masses={1.0: 0.4}, **shared)
    for slot in (0, 2):
        assert pm.logp(dist, np.insert(free, slot, [1.0, -1.5], axis=1)).eval(**PLAIN) == pytest.approx(expected)
    assert pm.logp(dist, np.insert(free, 0, [0.9, -1.5], axis=1)).eval(**PLAIN) == -np.inf

    dist, log_jumps = dp.TiltedGammaCRM.dist(2.0, base=pm.Bernoulli.dist(0.25), n_atoms=3), np.array([0.1, -2.0, 1.0])
    expected = stats.loggamma([0.75, 0.5, 0.75]).logpdf(log_jumps).sum() - np.log(3)
    assert pm.logp(dist, np.stack([[0.0, 1.0, 0.0], log_jumps])).eval(**PLAIN) == pytest.approx(expected)


def test_a_baseline_takes_dims():
    with pm.Model(coords={"part": ["atom", "log weight"], "slot": range(5)}) as model:
        dp.TiltedGammaCRM("baseline", 1.0, base=unit_base(), n_atoms=5, dims=("part", "slot"))
        with pytest.raises(ValueError, match="one baseline"):
            dp.TiltedGammaCRM("other", 1.0, base=unit_base(), n_atoms=6, dims=("part", "slot"))
    assert model.initial_point()["baseline"].shape == (2, 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0}, "alpha must be positive"),
        ({"alpha": np.nan}, "alpha must be positive"),
        ({"alpha": [1, 2]}, "alpha must be a scalar"),
        ({"n_atoms": 0}, "n_atoms must be positive"),
        ({"n_atoms": 10.5}, "n_atoms must be an integer"),
        ({"theta": np.inf}, "theta must be finite"),
        ({"base": stats.uniform()}, "base must be a distribution made with .dist"),
        ({"base": pm.DiscreteUniform.dist(0, 10)}, "Raise n_atoms from 10 to 11"),
        ({"base": pm.Normal.dist(shape=3)}, "must be a scalar distribution"),
        ({"point_masses": [0, 0]}, "must be distinct finite values"),
        ({"point_masses": {0: -1}}, "positive mass"),
        ({"point_masses": ["zero"]}, "must be distinct finite values"),
        ({"point_masses": np.arange(9)}, "needs two more"),
        ({"point_masses": [2], "center": dp.kernels.Beta(0.1)}, "fixed atom at 2"),
        ({"center": dp.kernels.Uniform(1)}, "center must be a Normal, Gamma, Beta or Poisson"),
        ({"center": dp.kernels.Beta(0.1), "base": pm.Uniform.dist(0, 100)}, r"center's support is \(0, 1\)"),
        ({"size": 3}, "one baseline"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.TiltedGammaCRM.dist(**{"alpha": 1.0, "base": unit_base(), "n_atoms": 10} | change)
