"""The log posterior in NumPy is that of the PyMC model."""

import numpy as np
import pytest

from pymc_dpglm.inference.density import direct_posterior, graph_posterior
from pymc_dpglm.inference.sampling import rough_start
from pymc_dpglm.regression.specification import build
from tests.frames import unsampled
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")
QUICK = ("smooths", "zeros, weighted", "binary")


@pytest.mark.parametrize("varying", [None, True])
@pytest.mark.parametrize(
    "kind",
    [
        *QUICK,
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("upper bound", "interval", "counts", "trials", "censored")
        ),
    ],
)
def test_it_has_the_models_gradient_and_differs_from_its_density_by_a_constant(kind, varying):
    formula, options = KINDS[kind]
    (spec, matrices), rng = unsampled(formula, outcomes(), varying=varying, **options), np.random.default_rng(0)
    start = rough_start(spec, model := build(spec, matrices))
    direct, graph = direct_posterior(spec, model, matrices, start), graph_posterior(spec, model, start)
    point, step = direct.start + rng.normal(0, 0.3, len(direct.start)), rng.normal(0, 1e-5, len(direct.start))
    found, expected = direct(point), graph(point)
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-8)
    assert found.value - direct(direct.start).value == pytest.approx(expected.value - graph(direct.start).value)
    assert found.gradient @ step == pytest.approx(
        (direct(point + step).value - direct(point - step).value) / 2, rel=1e-4
    )
