"""The DPGLM likelihood as users meet it."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dpglm.checks.defaults import of_defaults
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.observations import as_numbers
from pymc_dpglm.families.choice import family_for
from pymc_dpglm.families.protocol import Family, Options, Parts
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.priors import support_with
from pymc_dpglm.model import arguments
from pymc_dpglm.model.unobserved import prior_without_outcomes
from pymc_dpglm.variable.first_fit import quasi_fit
from pymc_dpglm.variable.outcome_rv import DPGLMRV
from pymc_dpglm.variable.term import Assembled, add_term, as_tensor, register


class DPGLM(Distribution):
    r"""An outcome with mean `mu`, whose distribution is learned.

    .. math::

        y_i \mid z_i \sim K(\cdot \mid z_i), \qquad
        P(z_i = a_h) \propto w_h e^{\theta_i a_h}, \qquad
        E(z_i) = \mu_i

    The atoms :math:`a_h` and weights :math:`w_h` are the baseline, and z is summed out. A mean beyond the
    outermost atoms is its own latent value, so :math:`E(y_i) = \mu_i` always holds.

    Parameters
    ----------
    mu : tensor_like of float
        The mean, any PyTensor expression. Outside the support the log density is -inf.
    support : (float or None, float or None) or "count", optional
        The outcome's bounds, with None for no bound. It is never guessed from the data: left out, it is the
        real line, or the standard support of a Beta, Gamma or Poisson `kernel`.
    baseline : TiltedGammaCRM, optional
        Or any tensor of shape (2, H) that holds atoms, then log weights. By default one is built from
        `observed`, and added to the model as ``{name}_baseline`` with ``{name}_alpha`` and ``{name}_phi``. Its atoms
        are a grid, with a point mass on each bound that has outcomes.
    kernel : a kernel from `pymc_dpglm.kernels`, optional
        By default Normal, Gamma or Beta, as the support has no bound, one or two. Counts get a discrete kernel,
        and outcomes that all lie on the two bounds get Exact.
    dispersion : float, optional
        The residual scale that sets the defaults: a standard deviation on the real line, a coefficient of
        variation on a half-line, ``sd / sqrt(mu (1 - mu))`` on an interval scaled to (0, 1), and
        ``sd / sqrt(mu)`` for counts. By default it comes from a quasi-likelihood fit of `mu`. Within 30% is good
        enough.
    weights : array_like of int, optional
        Frequency weights: a row of weight 3 counts as three copies.
    censoring : (lower, upper), optional
        Limits, each a number, one value a row, or None. The DPGLM is then wrapped in `pm.Censored`: an outcome
        equal to a limit is known only to lie there or beyond, and `mu` is the mean before censoring.
    truncation : (lower, upper), optional
        Limits, each a number, one value a row, or None. A row was seen only because its outcome lay within them, ends
        included. `mu` is the mean before truncation, and NUTS samples the default baseline.
    intervals : (lower, upper), optional
        In place of `observed`, for interval censoring. Outcome i is above ``lower[i]`` and at most ``upper[i]``. Equal
        ends are an exact outcome, and an end that is NaN or infinite is open.
    trials : array_like of int, optional
        The outcome is then the successes among these trials, and `mu` their probability. The baseline is the
        distribution of a row's own probability, so the model generalises the beta-binomial.
    sigma : tensor_like of float, optional
        The standard deviation of y, of log y on a half-line, or of its probit on an interval: any positive PyTensor
        expression. The baseline is then shifted and stretched to each row, and not tilted. `mu` is still the mean.
    varying : matrix of rows by columns, optional
        Covariates that the spread, the shape and any point mass's share may follow, as an array or `pm.Data`. The term
        standardises them and makes its own coefficients, ``{name}_varying_beta``. `mu` is still the mean. Not with
        `sigma` or `baseline`.
    observed : array_like, optional
        NaN marks a missing outcome. With nothing observed, as for `pm.observe` later, pass `dispersion`, or else
        `baseline` and `kernel`. The default grid then covers the prior of `mu`, and has no point masses.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            beta = pm.Normal("beta", 0, 2.5, shape=X.shape[1])
            dp.DPGLM("y", mu=pm.math.invlogit(X @ beta), support=(0, 1), observed=y)
            idata = pm.sample()

    References
    ----------
    Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
    Random Measures. arXiv:2502.17827.
    """

    rv_type = DPGLMRV

    def __new__(
        cls,
        name: str,
        mu: Any,
        *,
        support: validation.Support | None = None,
        baseline: Any = None,
        kernel: Kernel | None = None,
        dispersion: float | None = None,
        weights: Any = None,
        censoring: tuple[Any, Any] | None = None,
        truncation: tuple[Any, Any] | None = None,
        intervals: tuple[Any, Any] | None = None,
        trials: Any = None,
        sigma: Any = None,
        varying: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        dispersion, limits = arguments.dispersion(dispersion), arguments.limits(censoring)
        weights, own = arguments.weights(weights), _own_parameters(sigma=sigma, varying=varying)
        family = family_for(own)
        kernel = kernel if trials is None else arguments.kernel_of_trials(kernel)
        model, mu, domain = pm.modelcontext(None), pt.as_tensor(mu), support_with(support, kernel)
        if observed is None and intervals is None:
            if varying is not None:
                raise ValueError("varying needs observed outcomes, from which its grid and its center are set.")
            if truncation is not None:
                raise ValueError("truncation says which outcomes could be observed, so it needs some.")
            if dispersion is None or (baseline is not None and kernel is not None):
                parts = _given_parts(family, domain, baseline, kernel)
            else:
                options, n_rows = Options(baseline, kernel, dispersion), arguments.n_rows(model, mu, kwargs)
                sizes = None if trials is None else as_numbers("The trials", trials)
                parts = prior_without_outcomes(name, family, mu, domain, options, n_rows, sizes).build(name, domain)
            if limits and not kwargs.keys() & {"shape", "size", "dims"}:
                # Otherwise PyMC takes the shape from another DPGLM, and the rows seem to depend on the baseline.
                kwargs["shape"] = pt.broadcast_shape(mu, *limits, *own.values())
            return register(name, mu, parts, {"weights": weights, "trials": trials, **own}, limits, **kwargs)
        observations, shape = arguments.observations(name, domain, observed, intervals, limits, weights, trials)
        observations = arguments.truncated(observations, truncation, shape)
        outcomes, matrices = observations.checked(name), {key: own[key] for key in own if family.parameters[key]}
        columns = {key: [arguments.with_intercept(key, X, shape)[outcomes.positions]] for key, X in matrices.items()}
        options = Options(baseline, kernel, dispersion, columns)
        start = arguments.starting_means(model, name, mu, shape, kwargs).ravel()
        if obstacle := family.obstacle(name, outcomes, options):
            raise obstacle.error(family)
        if intervals is None and np.isnan(observations.recorded).any():
            arguments.check_imputable(name, outcomes, baseline, kernel)
        prior, evidence = family.choose(name, outcomes, options, partial(quasi_fit, model, mu, shape), start)
        warn(of_defaults(name, outcomes, evidence))
        for key, regression in family.regressions(prior).items():
            coefficients = regression.build(f"{name}_{key}_", None)
            fitted = columns[key][0][:, 1:]  # Past the fitted rows the shape is held at their edge.
            held = pt.clip(matrices[key], fitted.min(axis=0), fitted.max(axis=0))
            own[key] = coefficients[0] + pt.dot(held, coefficients[1:])
        symbolic = {"weights": weights, "trials": trials, "limits": limits}
        symbolic |= {"observed": observed} if isinstance(observed, Variable) else {}
        return add_term(name, prior, {"mu": mu, **own}, observations, shape, symbolic, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any,
        *,
        support: validation.Support | None = None,
        baseline: Any = None,
        kernel: Kernel | None = None,
        weights: Any = None,
        trials: Any = None,
        sigma: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        kernel = kernel if trials is None else arguments.kernel_of_trials(kernel)
        own = _own_parameters(sigma=sigma)
        parts = _given_parts(family_for(own), support_with(support, kernel), baseline, kernel)
        return Assembled.dist(mu, parts, {"weights": arguments.weights(weights), "trials": trials, **own}, **kwargs)


def _given_parts(family: type[Family], support: Domain, baseline: Any, kernel: Kernel | None) -> Parts:
    if baseline is None or kernel is None:
        lacking = " and ".join(name for name, part in (("baseline=", baseline), ("kernel=", kernel)) if part is None)
        raise ValueError(
            f"A DPGLM with nothing observed has no data to build its defaults from. Pass {lacking}, or give a named "
            "DPGLM its dispersion=. For a censored outcome with the defaults, pass censoring= to DPGLM itself."
        )
    return family.assemble(support, baseline, kernel)


def _own_parameters(**parameters: Any) -> dict[str, TensorVariable]:
    """Those of the families' parameters that were passed."""
    return {name: as_tensor(name, value) for name, value in parameters.items() if value is not None}
