"""The parts of `bambi.Family` that a DPGLM must replace, as its baseline is no parameter that Bambi knows of."""

import numbers
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import xarray as xr
from bambi.families.univariate import Gaussian

from pymc_dpglm.bambi.varying import varying_columns
from pymc_dpglm.checks.bambi import of_sigma_prior
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.core.observations import censored_ends
from pymc_dpglm.model.dpglm import DPGLM
from pymc_dpglm.posterior.from_bambi import draws_from
from pymc_dpglm.regression.links import link_and_support

_OPTIONS = ("support", "kernel", "dispersion", "censoring", "varying")
_WRAPPERS = {
    "censored": "Give fixed limits to bambi_family as censoring=(lower, upper), or use dp.fit with Surv(time, event).",
    "truncated": "Use dp.fit with truncation=, or give the limits to bambi_family as support=(lower, upper).",
    "constrained": "Give the limits to bambi_family as support=(lower, upper).",
    "weighted": "Use dp.fit with weights=.",
}
"""What Bambi can wrap a response in. It then builds the distribution without the outcomes, which the defaults need."""


class _NoSigma(float):
    """Bambi wants a prior or a number for each parameter. This number stands for none."""

    def __repr__(self) -> str:
        return "none, as the baseline is tilted"


class DPGLMFamily(bmb.Family):
    """Made by `bambi_family`. It keeps nothing of any one model, so that several may share it."""

    SUPPORTED_LINKS = {"mu": ["identity", "log", "logit", "probit", "cloglog"], "sigma": ["log"]}

    def __init__(self, link: str, options: dict[str, Any]) -> None:
        if unknown := [name for name in options if name not in _OPTIONS]:
            raise TypeError(
                f"bambi_family takes {', '.join(_OPTIONS)}, but not {unknown[0]}. Priors and sigma go to bambi.Model. "
                "For weights, trials or a baseline of your own, use dp.fit."
            )
        limits = options.get("censoring") or (None, None)
        if not (np.shape(np.array(limits, object)) == (2,) and all(isinstance(x, numbers.Real | None) for x in limits)):
            raise TypeError("censoring must be a pair of numbers or None. For limits that vary by row, use dp.fit.")
        self._limits = [none if limit is None else limit for limit, none in zip(limits, (-np.inf, np.inf), strict=True)]
        if not isinstance(options.get("varying"), str | bool | None):
            raise TypeError('varying must be True, or the right side of a formula such as "x + g".')
        scaled, support = link_and_support(link, options.get("support"))
        # With an identity link and no support, a kernel keeps its own.
        self._options = options | ({} if link == "identity" else {"support": support})
        self._mean_link = (
            bmb.Link(link)
            if (scaled.origin, scaled.width) == (0, 1)
            else bmb.Link(f"scaled {link}", scaled.of, scaled.mean, scaled.symbolic_mean)
        )
        likelihood = bmb.Likelihood("DPGLM", ["mu", "sigma"], "mu", dist=self._build)
        super().__init__("dpglm", likelihood, {"mu": self._mean_link, "sigma": "log"})
        self.set_default_priors({"sigma": _NoSigma()})

    def get_data(self, response: Any) -> np.ndarray:
        """Bambi's hook for reading the response, and the first at which its form is known."""
        for wrapper, advice in _WRAPPERS.items():
            if getattr(response, f"is_{wrapper}"):
                raise ValueError(f"The DPGLM family cannot take a response in {wrapper}(). {advice}")
        if response.categorical or np.squeeze(response.term.data).ndim != 1:
            raise ValueError(f"{response.name} must be one number a row. For labels or trials, use dp.fit.")
        return response.term.data

    def _build(self, name: str, mu: Any, sigma: Any, **kwargs: Any) -> Any:
        if self.link["mu"].name != self._mean_link.name:
            raise ValueError("Give the link to bambi_family and not to bambi.Model, as it also sets the support.")
        model = pm.modelcontext(None)
        terms = self._options.get("varying")
        options = self._options | {"varying": varying_columns(terms) if terms else None}
        before = set(model.named_vars)
        outcome = DPGLM(name, mu, sigma=None if isinstance(sigma, _NoSigma) else sigma, **options, **kwargs)
        # Bambi drops from the trace each variable with a dimension that the model has not named.
        for added in [each for each in model.named_vars if each not in before and each != name]:
            dims = {
                f"{added}_dim_{axis}": np.arange(size)
                for axis, size in enumerate(model[added].shape.eval(mode=UNCOMPILED))
            }
            model.add_coords(dims)
            model.named_vars_to_dims[added] = tuple(dims)
        warn(of_sigma_prior(model, outcome))
        return outcome

    def posterior_predictive(self, model: Any, posterior: Any, random_seed: Any, **kwargs: Any) -> xr.DataArray:
        """Outcomes as they would be recorded, and so within any censoring limits."""
        rng, draws = np.random.default_rng(random_seed), draws_from(model, posterior.to_dataset(), kwargs.get("data"))
        outcomes = np.array([draws.outcomes(index, rng) for index in range(draws.n_draws)])
        outcomes = outcomes.clip(self._limits[0], self._limits[1])
        return _by_row(outcomes.astype(int) if draws.term.kernel.counts else outcomes, posterior)

    def log_likelihood(self, model: Any, posterior: Any, data: Any, **kwargs: Any) -> xr.DataArray:
        response = model.response_term
        y = np.ravel(response.data if data is None else response.evaluate_new_data(data)).astype(float)
        draws = draws_from(model, posterior.to_dataset(), data)
        if len(y) != draws.n_rows:
            raise ValueError(f"{response.name} has {len(y)} values for {draws.n_rows} rows. Drop the missing ones.")
        ends = censored_ends(y, self._limits[0], self._limits[1])
        return _by_row(np.array([each.log_density(*ends) for each in draws.each()]), posterior)


class IdentityLinkFamily(DPGLMFamily, Gaussian):
    """Bambi scales its default priors to the outcome only for a Gaussian family, and an identity link needs that."""


def _by_row(values: np.ndarray, posterior: Any) -> xr.DataArray:
    coords = {name: posterior[name].values for name in ("chain", "draw", "__obs__")}
    return xr.DataArray(values.reshape([len(labels) for labels in coords.values()]), coords, tuple(coords))
