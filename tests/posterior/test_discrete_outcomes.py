"""The methods of `Conditional` for point masses, finite scales and counts, against the plain twin."""

import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.kernels.discrete import Count
from tests import plain
from tests.models import kernel_of, trace_of

SHARES, COUNTS = np.array([0, 0.1, 0.25, 0.4, 0.5, 0.7, 1.0]), np.array([0.0, 1, 2, 4, 7, 12, 20])
LOG_WEIGHTS = np.array([0.5, -1, 0, 1, 0.3, -0.5, -1])
CASES = {
    "beta": (dp.kernels.Beta(0.15), SHARES, (0.0, 0.4, 1.0), [0.1, 0.5, 0.9]),
    "uniform": (dp.kernels.Uniform(0.12), SHARES, (0.0, 0.5), [0.1, 0.5, 1.1]),
    "exact": (dp.kernels.Exact(), SHARES, (), [0.1, 0.5, 0.9]),
    "poisson": (dp.kernels.Poisson(), COUNTS, (0.0,), [0.1, 6.0, 30.0]),
    "counts": (Count(0.7, 1.0, 0.3), COUNTS, (0.0,), [0.1, 6.0, 30.0]),
}
LEVELS = np.array([1e-9, 0.01, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1 - 1e-9])
pytestmark = pytest.mark.filterwarnings("ignore::pymc_dpglm.ModelWarning")


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A conditional of one draw, its atoms, and the twin's likelihood of a record at each mean."""
    kernel, atoms, points, means = CASES[request.param]
    with pm.Model() as model:
        baseline = dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=7, point_masses=points)
        family = kernel_of(dp.DPGLM("y", 0.5, baseline=baseline, kernel=kernel))
    conditional = dp.conditional(trace_of(baseline=np.array([[[atoms, LOG_WEIGHTS]]])), mu=means, model=model)

    def twin(y, side):
        rows = zip(means, np.broadcast_to(y, (3, np.shape(y)[-1])), strict=True)
        return np.array(
            [[plain.record(atoms, LOG_WEIGHTS, family, points, mu, v, side) for v in row] for mu, row in rows]
        )

    return conditional, atoms, twin


def test_pdf_is_a_probability_on_a_point_and_the_tails_step_there(case):
    conditional, atoms, twin = case
    y = np.array([-1.0, *atoms, 0.33, 1.5, 3.0])
    np.testing.assert_allclose(conditional.pdf(y)[0, 0], twin(y, 0), rtol=1e-7, atol=1e-200)
    np.testing.assert_allclose(conditional.cdf(y)[0, 0], twin(y, -1), atol=1e-9)
    np.testing.assert_allclose(conditional.exceedance(y)[0, 0], twin(y, 2), atol=1e-9)
    np.testing.assert_allclose(conditional.centile(atoms[:3])[0, 0], np.diag(twin(atoms[:3], -1)), atol=1e-9)


def test_a_quantile_is_the_least_value_at_which_the_cdf_reaches_its_level(case):
    conditional, _, twin = case
    found = conditional.quantile(LEVELS).values[0, 0]
    assert (twin(found, -1) >= LEVELS - 1e-8).all()
    assert (1 - twin(found, 1) <= LEVELS + 1e-8).all()
    ends = conditional.quantile([0, 1]).values[0, 0]
    assert ((ends[:, 0] <= found[:, 0]) & (found[:, -1] <= ends[:, 1])).all()


def test_the_mean_and_the_spread_are_those_of_the_tails(case):
    conditional, atoms, _ = case
    step = 1.0 if atoms is COUNTS else 1e-4
    y = np.arange(-1, 2000 if atoms is COUNTS else 2, step) + step / 2
    above = conditional.exceedance(y).values[0, 0]
    mean = step * above.sum(axis=1) - 1
    np.testing.assert_allclose(conditional.mean()[0, 0], mean, atol=1e-4)
    np.testing.assert_allclose(conditional.std()[0, 0] ** 2, 2 * step * above @ (y + 1) - (mean + 1) ** 2, rtol=1e-3)
