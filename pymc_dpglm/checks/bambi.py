"""A Bambi prior for sigma that does not suit the outcome's units."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.first_fit import DispersionError
from pymc_dpglm.core.findings import Finding, ModelWarning
from pymc_dpglm.core.graphs import UNCOMPILED, is_random, known_value
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.variable.censoring import family_of, parameters_of
from pymc_dpglm.variable.first_fit import quasi_fit

_PRIOR_DRAWS, _FAR = 200, 3.0
"""A prior is far from the data if they lie this many of its standard deviations from its mean."""


def of_sigma_prior(model: pm.Model, outcome: TensorVariable) -> Iterator[Finding]:
    """Bambi scales the priors of the mean alone. That of log sigma is Normal(0, 1), whatever the outcome's units."""
    family, parameters = family_of(outcome), parameters_of(outcome)
    for scale in (each for each in family.scales if is_random(parameters.own[each.name])):
        y = np.asarray(known_value(model.rvs_to_values[outcome]), dtype=float).ravel()
        rows = Observations.of(y, family.domain)
        try:
            means = quasi_fit(model, parameters.mu, y.shape, outcome.name, rows := rows.take(rows.informative)).means
            level = pt.log(parameters.own[scale.name]).mean()
            with np.errstate(all="ignore"):
                levels = pm.draw(level, _PRIOR_DRAWS, random_seed=0, mode=UNCOMPILED)
        except (DispersionError, NotImplementedError):  # The second is from a flat prior, which is never far.
            return
        sizes, weights = scale.sizes(family.domain, rows.y, means, rows.weights)
        seen, levels = np.log(np.average(sizes**2, weights=weights)) / 2, levels[np.isfinite(levels)]
        if len(levels) > 1 and abs(seen - levels.mean()) > _FAR * levels.std():
            yield Finding(
                ModelWarning,
                f"The residuals of {outcome.name} put {scale.name} near {np.exp(seen):.3g}, but its prior puts it near "
                f"{np.exp(levels.mean()):.3g}, and Bambi does not scale that prior to the data.",
                f"For a formula of {scale.name}, give bambi.Model priors={{'{scale.name}': {{'Intercept': "
                f"bambi.Prior('Normal', mu={seen:.1f}, sigma=1)}}}}.",
            )
