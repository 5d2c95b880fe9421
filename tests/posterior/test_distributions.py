"""The methods of `Conditional`, on hand-made traces, against the plain twin and against quadrature."""

import arviz as az
import numpy as np
import pytest
from scipy import integrate, special

import pymc_dpglm as dp
from pymc_dpglm.answers.conditional import prediction_of
from pymc_dpglm.baselines.tilting import quantiles
from tests import plain
from tests.models import fixed_model, kernel_of

KERNELS = {
    "normal": (dp.kernels.Normal(0.03), None),
    "gamma": (dp.kernels.Gamma(0.1), (0, None)),
    "mirrored gamma": (dp.kernels.Gamma(0.1), (None, 1)),
    "beta": (dp.kernels.Beta(0.08), (0, 1)),
    "uniform": (dp.kernels.Uniform(0.03), None),
    "triangular": (dp.kernels.Triangular(0.03), None),
    "epanechnikov": (dp.kernels.Epanechnikov(0.03), None),
}
MEANS = np.array([0.02, 0.15, 0.5, 0.9])
"""The first lies beyond the atoms."""
LEVELS = np.array([1e-12, 1e-6, 0.01, 0.05, 0.25, 0.5, 0.5 + 1e-13, 0.9, 0.999, 1 - 1e-9])
pytestmark = pytest.mark.filterwarnings("ignore::pymc_dpglm.ModelWarning")


def baselines(low=0.04, high=0.96):
    rng = np.random.default_rng(0)
    return np.stack([rng.uniform(low, high, (2, 3, 40)), rng.normal(0, 2, (2, 3, 40))], axis=2)


@pytest.fixture(scope="module", params=KERNELS)
def case(request):
    """A conditional, and the arguments that give the plain twin the same distributions."""
    model, idata = fixed_model(*KERNELS[request.param], baselines())
    atoms, log_weights = np.moveaxis(baselines(), 2, 0)[:, :, :, None, None]
    return dp.conditional(idata, mu=MEANS, model=model), (atoms, log_weights, kernel_of(model["y"]), MEANS[:, None])


def test_density_and_tails_match_the_plain_twin(case):
    conditional, twin = case
    y = np.array([-0.5, 0.021, 0.13, 0.5, 0.88, 0.99, 1.5])
    np.testing.assert_allclose(conditional.pdf(y), np.exp(plain.log_density(*twin, y)), rtol=1e-7, atol=1e-200)
    np.testing.assert_allclose(conditional.cdf(y), plain.cdf(*twin, y), atol=1e-9)
    np.testing.assert_allclose(conditional.exceedance(y), 1 - plain.cdf(*twin, y), atol=1e-9)
    np.testing.assert_allclose(conditional.centile(y[1:5]), plain.cdf(*twin, y[1:5, None])[..., 0], atol=1e-9)


def test_density_integrates_to_one_with_mean_mu_and_the_stated_spread(case):
    conditional, _ = case
    y = np.linspace(-1, 2, 60_001)
    pdf = conditional.pdf(y).values[0, :2]
    np.testing.assert_allclose(integrate.trapezoid(pdf, y), 1, atol=1e-3)
    np.testing.assert_allclose(integrate.trapezoid(pdf * (y - MEANS[:, None]), y), 0, atol=1e-4)
    variance = integrate.trapezoid(pdf * (y - MEANS[:, None]) ** 2, y)
    np.testing.assert_allclose(conditional.std()[0, :2], np.sqrt(variance), rtol=2e-3)
    np.testing.assert_array_equal(conditional.mean()[1, 2], MEANS)


def test_quantiles_invert_the_cdf_and_never_cross(case):
    conditional, twin = case
    found = conditional.quantile(LEVELS).values
    reached = plain.cdf(*twin, found)
    np.testing.assert_allclose(reached, np.broadcast_to(LEVELS, found.shape), atol=1e-8, rtol=0)
    np.testing.assert_allclose(reached[..., :2], np.broadcast_to(LEVELS[:2], reached[..., :2].shape), rtol=2e-2)
    assert (np.diff(found) >= 0).all()
    ends = conditional.quantile([1, 0]).values
    assert ((ends[..., 1] <= found[..., 0]) & (found[..., -1] <= ends[..., 0])).all()


def test_ordinary_quantiles_need_no_root_finding(case, monkeypatch):
    monkeypatch.delattr(quantiles, "by_root_finding")
    assert np.isfinite(prediction_of(case[0]).draws.mixtures(0, slice(1, 4)).quantiles(LEVELS[2:-1])).all()


@pytest.mark.parametrize(("kernel", "support"), [(dp.kernels.Beta(0.5), (0, 1)), (dp.kernels.Gamma(1.5), (0, None))])
def test_quantiles_hold_where_the_density_is_infinite_at_a_bound(kernel, support):
    model, idata = fixed_model(kernel, support, baselines(0.01, 0.9))
    found = dp.conditional(idata, mu=[0.1, 0.6], model=model).quantile([0.01, 0.3, 0.9]).values
    atoms, log_weights = np.moveaxis(baselines(0.01, 0.9), 2, 0)[:, :, :, None, None]
    reached = plain.cdf(atoms, log_weights, kernel_of(model["y"]), np.array([[0.1], [0.6]]), found)
    np.testing.assert_allclose(reached, np.broadcast_to([0.01, 0.3, 0.9], found.shape), atol=1e-8)


@pytest.mark.parametrize("name", ["normal", "gamma", "beta"])
def test_exceedance_keeps_its_relative_accuracy_far_in_the_tail(name):
    baseline = baselines(0.1, 0.5)
    model, idata = fixed_model(*KERNELS[name], baseline)
    conditional = dp.conditional(idata, mu=0.3, model=model)
    y = conditional.quantile(1 - 1e-12).values[0, 0, 0, 0]
    z, log_probs = plain.latent(*baseline[0, 0], 0.3)
    expected = np.exp(special.logsumexp(log_probs + plain.kernel_distribution(kernel_of(model["y"]), z).logsf(y)))
    assert expected == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert conditional.exceedance(y).values[0, 0, 0, 0] == pytest.approx(expected, rel=1e-7, abs=0)


def test_arrays_are_labelled_for_arviz_and_for_contrasts():
    model, idata = fixed_model(*KERNELS["normal"], np.tile(baselines(), (1, 10, 1, 1)))
    treated, control = (dp.conditional(idata, data={"x": [x, x + 0.1]}, model=model) for x in (0.6, 0.4))
    contrast = treated.exceedance([0.5, 0.7]) - control.exceedance([0.5, 0.7])
    assert contrast.dims == ("chain", "draw", "obs", "y")
    assert (contrast > 0).all()
    assert len(az.summary(contrast)) == 4
    assert len(az.summary(treated.quantile([0.1, 0.5, 0.9]))) == 6
    assert len(az.summary(treated.std())) == 2
    assert az.ess(treated.quantile(0.5)).sizes == {"obs": 2, "quantile": 1}
