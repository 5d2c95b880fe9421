"""A chain's baseline starts in its posterior, however far from it the center is."""

import numpy as np
import pandas as pd
import pytest

from tests.frames import short_fit
from tests.steps.test_leapfrog import differences, set_up
from tests.steps.world import GRIDS


@pytest.mark.parametrize("name", GRIDS)
def test_the_density_that_is_climbed_is_the_targets_with_its_gradient(name):
    baseline, target, _, surrogate = set_up(name)
    density, gaps = target.binned_density(baseline, surrogate.nodes), []
    for vector in np.random.default_rng(1).normal(target.vector(baseline), 0.3, (3, len(target.vector(baseline)))):
        state = target.evaluate(target.baseline_at(vector, baseline.alpha, baseline))
        gaps.append(density(vector)[0] - state.log_rest - state.log_likelihood)
    assert np.ptp(gaps) < 1e-6
    np.testing.assert_allclose(density(vector)[1], differences(lambda at: density(at)[0], vector), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_chain_moves_for_rare_large_claims_that_ignore_their_exposure():
    rng, n = np.random.default_rng(0), 6000
    exposure = rng.uniform(0.003, 1, n)
    cost = (rng.random(n) < 0.04 + 0.06 * exposure) * np.maximum(rng.lognormal(6.5, 1.4, n), 200)
    data = pd.DataFrame({"cost": cost, "exposure": exposure})
    stats = short_fit("cost ~ offset(log(exposure))", data, 30, chains=4, link="log", varying=False).idata.sample_stats
    assert stats["accept_hamiltonian"].mean("draw").min() > 0.3
    assert np.ptp(stats["dpglm_log_likelihood"].mean("draw").values) < 50
