"""The compiled sums of the model with `varying`, on every kind of outcome."""

from typing import NamedTuple

import numpy as np
import pytest

from pymc_dpglm.baselines.tilting.components import Components
from pymc_dpglm.baselines.tilting.likelihood import Likelihood
from pymc_dpglm.core.records import Records
from pymc_dpglm.families.varying.likelihood import VaryingLikelihood
from pymc_dpglm.families.varying.mixtures import VaryingMixtures
from tests.families.varying import plain
from tests.frames import unsampled
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")


class Case(NamedTuple):
    likelihood: VaryingLikelihood
    log_jumps: np.ndarray
    means: np.ndarray
    parameters: np.ndarray


def case_of(kind):
    formula, options = KINDS[kind]
    (spec, matrices), rng = unsampled(formula, outcomes(), varying=True, **options), np.random.default_rng(1)
    (mean, varying), rows = spec.predictors, spec.data.observations
    means = mean.link.mean(matrices["mu"].X @ mean.fixed.matrix @ mean.fixed.start + matrices["mu"].offset)
    parameters = varying.fixed.levels + rng.normal(0, 0.25, (len(means), len(varying.fixed.levels)))
    parameters[1::2] = parameters[0]  # Where the means repeat too, rows share their work.
    tilted = Likelihood(spec.prior.smoothing(rows.support), rows.records)
    log_jumps = rng.normal(0, 0.5, len(spec.prior.center.atoms))
    return Case(VaryingLikelihood(spec.prior.center, tilted), log_jumps, means, parameters)


@pytest.fixture(scope="module", params=KINDS)
def case(request, uncompiled):
    return case_of(request.param)


def test_the_log_likelihood_is_its_plain_twins(case):
    likelihood, *values = case
    expected = plain.log_likelihood(likelihood.center, likelihood.tilted.kernel, likelihood.tilted.records, *values)
    np.testing.assert_allclose(likelihood.evaluate(*values)[0], expected, atol=1e-6)


def test_the_probabilities_sum_to_one_and_have_the_mean_mu(case):
    center, kernel = case.likelihood.center, case.likelihood.tilted.kernel
    probabilities = VaryingMixtures(Components(kernel, center.atoms), center, *case[1:]).probabilities
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(probabilities @ center.atoms, case.means, atol=1e-7 * center.unit, rtol=1e-7)


@pytest.mark.parametrize(("index", "name"), [(0, "log_jumps"), (1, "means"), (2, "parameters")])
def test_each_gradient_agrees_with_central_differences(case, index, name):
    (likelihood, *values), rng = case, np.random.default_rng(2)
    weights, direction = rng.random(len(case.means)), 1e-4 * rng.normal(size=values[index].shape)
    if name == "means":  # The likelihood bends sharply in a mean that is close to an end.
        direction *= np.minimum(10 * (case.means - likelihood.center.atoms[0]), 1)

    def total(sign):
        return (
            weights
            @ likelihood.evaluate(*(part + sign * direction if k == index else part for k, part in enumerate(values)))[
                0
            ]
        )

    gradient = getattr(likelihood.evaluate(*values, weights)[1], name)
    assert (gradient * direction).sum() == pytest.approx((total(1) - total(-1)) / 2, rel=1e-3, abs=1e-8)


def test_an_outcome_far_past_the_wall_keeps_its_density_and_gradient():
    likelihood, log_jumps, means, parameters = case_of("strong signal")
    y = means[:3] + np.array([8.0, -30.0, 60.0])
    far = VaryingLikelihood(likelihood.center, Likelihood(likelihood.tilted.kernel, Records(y, y)))
    values = log_jumps, means[:3], parameters[:3]
    logp, gradients = far.evaluate(*values, np.ones(3))
    np.testing.assert_allclose(
        logp, plain.log_likelihood(far.center, far.tilted.kernel, Records(y, y), *values), rtol=1e-7
    )
    ahead, behind = (far.evaluate(log_jumps, means[:3] + step, parameters[:3])[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(gradients.means, (ahead - behind) / 2e-4, rtol=1e-4)


def test_a_mean_beyond_the_atoms_is_the_kernel_alone_and_wild_parameters_have_no_density():
    likelihood, log_jumps, means, parameters = case_of("line")
    means[0], parameters[1, 1], parameters[2, 0] = 100.0, 1e3, np.nan
    logp, gradients = likelihood.evaluate(log_jumps, means, parameters, np.ones(len(means)))
    assert logp[0] == pytest.approx(
        likelihood.tilted.kernel.log_density(likelihood.tilted.records.lower[:1], means[:1])[0]
    )
    assert list(logp[1:3]) == [-np.inf] * 2 and all(np.isfinite(part).all() for part in gradients)
