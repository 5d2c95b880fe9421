"""The default prior of the shifted model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_dpglm.core.domains import HalfLine, Line
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.families.shifted import crm as shifted_crm
from pymc_dpglm.families.shifted.mixtures import ShiftedMixtures
from pymc_dpglm.families.shifted.prior import ShiftedPrior

RESIDUALS = stats.norm.ppf(np.linspace(0.005, 0.995, 100))
PRIOR = ShiftedPrior.choose(Line(), RESIDUALS, 0.0)


def at_start(prior):
    with pm.Model() as model:
        parts = prior.variables("y")
    function = pytensor.function(model.free_RVs, parts, mode=UNCOMPILED)
    return function(np.zeros(model.free_RVs[0].type.shape))


def test_the_grid_ignores_the_units_and_counts_weights_as_copies():
    np.testing.assert_allclose(ShiftedPrior.choose(Line(), 5 + 1e-6 * RESIDUALS, 5.0), PRIOR)
    y, weights = np.append(RESIDUALS, [9.0, 30.0, np.nan]), np.append(np.arange(100) % 3, [1, 0, 1])
    assert ShiftedPrior.choose(Line(), y, 0.0, weights) == ShiftedPrior.choose(Line(), y.repeat(weights), 0.0)


def test_even_atoms_reach_past_an_outlier_but_a_gross_one_cannot_fill_the_memory():
    assert ShiftedPrior.choose(Line(), np.append(RESIDUALS, 20.0), 0.0).highest > 20
    assert len(ShiftedPrior.choose(Line(), np.append(RESIDUALS, 1e9), 0.0).grid().atoms) < 1000


def test_the_tails_give_a_new_outlier_a_density_with_no_dip_that_could_trap_a_chain():
    row = ShiftedMixtures(*at_start(PRIOR), Line(), np.zeros(1), np.ones(1))
    log_density = np.log(row.pdf(np.linspace(0, 40, 2000))[0])
    assert log_density.min() > -25
    assert (log_density - np.minimum.accumulate(log_density)).max() < 1.5


@pytest.mark.parametrize("direction", [1.0, -1.0])
def test_the_tail_past_the_data_does_not_decide_a_positive_mean(direction):
    """Even under a center with 3 degrees of freedom. Without the damping its share of the mean is a fifth."""
    support = HalfLine(0.0, direction)
    grid = ShiftedPrior.choose(support, direction * np.exp(RESIDUALS), direction).grid()
    parameters = np.append([0, -1.4, 0], np.zeros(len(grid.cells)))
    log_weights = shifted_crm.log_weights(grid, pt.as_tensor(parameters)).eval(mode=UNCOMPILED)
    shares = special.softmax(log_weights + direction * grid.atoms)
    assert shares[direction * grid.atoms > 3.5].sum() < 0.05


@pytest.mark.statistical(false_alarms=0.0002)
def test_prior_draws_follow_the_log_density_that_nuts_is_given():
    """Stein's identity: under a density p, grad log p has mean 0, and its product with the point has mean -1. That
    makes 28 means. Draws that ignore the constraint fail.
    """
    grid = PRIOR.grid()
    with pm.Model() as model:
        PRIOR.variables("y")
    draws = pm.draw(model["y_jumps"], 2000, random_seed=0, mode=UNCOMPILED)
    points = pt.dmatrix()
    scores = pt.grad(shifted_crm.log_prior(grid, points).sum(), points).eval({points: draws}, mode=UNCOMPILED)
    terms = np.hstack([scores, scores * draws + 1])
    assert np.abs(terms.mean(axis=0) / stats.sem(terms)).max() < 4.5
    found = model.compile_logp(mode=UNCOMPILED)({"y_jumps": draws[0]})
    np.testing.assert_allclose(found, shifted_crm.log_prior(grid, pt.as_tensor(draws[0])).eval(mode=UNCOMPILED))
