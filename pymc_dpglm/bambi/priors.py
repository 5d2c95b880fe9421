"""The priors of a Bambi model: plotting those that mean something, and checking the scale of sigma's."""

import functools
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.graphs import UNCOMPILED, is_random, known_value
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.distributions.censoring import family_of, parameters_of
from pymc_dpglm.distributions.dispersion import quasi_fit
from pymc_dpglm.families.first_fit import DispersionError

_PRIOR_DRAWS, _FAR = 200, 3.0
"""A prior is far from the data if they lie this many of its standard deviations from its mean."""
_MARK = "of_dpglm_baseline"


def mark_as_baseline(variable: TensorVariable) -> None:
    """Keep it out of `plot_priors`, unless it is asked for by name."""
    setattr(variable.tag, _MARK, True)


def _without_baselines(plot_priors: Any) -> Any:
    """Bambi gives a panel to each element of each variable, and a family has no say. Other models are left alone."""

    @functools.wraps(plot_priors)
    def plot(self: Any, draws: int = 5000, var_names: Any = None, *args: Any, **kwargs: Any) -> Any:
        variables = self.backend.model.unobserved_RVs if self.built else []
        if var_names is None and any(hasattr(var.tag, _MARK) for var in variables):
            dims = self.backend.model.named_vars_to_dims
            names = [var.name for var in variables if not hasattr(var.tag, _MARK)]
            var_names = [name for name in names if "__obs__" not in dims.get(name, ())]
        return plot_priors(self, draws, var_names, *args, **kwargs)

    return plot


bmb.Model.plot_priors = _without_baselines(bmb.Model.plot_priors)


def warn_if_sigma_is_far(model: pm.Model, outcome: TensorVariable) -> None:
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
            warn(
                f"The residuals of {outcome.name} put {scale.name} near {np.exp(seen):.3g}, but its prior puts it near "
                f"{np.exp(levels.mean()):.3g}, and Bambi does not scale that prior to the data. For a formula of "
                f"{scale.name}, give bambi.Model priors={{'{scale.name}': {{'Intercept': "
                f"bambi.Prior('Normal', mu={seen:.1f}, sigma=1)}}}}."
            )
