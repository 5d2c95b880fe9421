"""The residual scale of a quasi-likelihood fit of mu, for a mu of any form."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable
from scipy import optimize, sparse

from pymc_dpglm.baselines.first_fit import DispersionError, QuasiFit, corrected, root_mean_square, with_imputation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, Domain, HalfLine, Interval, Line, interior
from pymc_dpglm.core.graphs import UNCOMPILED, PointFunction, depends_on
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.numerics.climbing import climb
from pymc_dpglm.variable.censoring import terms_of

_PRIOR_WEIGHTS = (1e-4, 1.0)
"""Priors are all but ignored, so that random effects do not vanish, unless mu would then interpolate."""
_ENOUGH_LEFT = 0.25
"""The share of the degrees of freedom that should be left to the residuals."""
_ROUNDS = 12
_PROBES = 4
_NUDGE = 0.1
_NARROWEST = 0.2
"""Where mu has a latent value a row, the least dispersion, as a share of that about the outcomes' own mean."""

Loss = Callable[[Floats], tuple[float, Floats]]
"""From the means to a loss and its gradient in them."""


class _MeanFunction:
    """The means of the observed rows, as a function of a vector of their continuous parents.

    A variable that enters only through the prior of another, such as the scale of centred random effects,
    stays at its initial value: the joint mode would shrink it to zero. What other observed variables say of the
    parents, as the measurements of a latent covariate do, counts as part of their prior.
    """

    def __init__(self, model: pm.Model, mu: TensorVariable) -> None:
        [means] = model.replace_rvs_by_values([mu])
        parents = [var for var in model.continuous_value_vars if depends_on([means], [var])]
        self._point = model.initial_point(random_seed=0) if model.free_RVs else {}
        self._means = PointFunction(model, [means], mode=UNCOMPILED)
        self.start = np.empty(0)
        if parents:
            self.start, self._layout = DictToArrayBijection.map({var.name: self._point[var.name] for var in parents})
            cotangent, weight = pt.dvector(), pt.dscalar()
            variables = [model.values_to_rvs[var] for var in parents]
            others = [var for var in model.observed_RVs if var not in terms_of(model) and depends_on([var], variables)]
            log_prior = model.logp([*variables, *others])
            gradient = pytensor.grad(pt.dot(means, cotangent) - weight * log_prior, parents)
            outputs = [log_prior, pt.concatenate([part.ravel() for part in gradient])]
            self._gradient = PointFunction(model, outputs, [cotangent, weight], mode=UNCOMPILED)
            self._leave_saddle(by_prior=bool(others))

    def _leave_saddle(self, *, by_prior: bool) -> None:
        """In a product such as slope * x that starts at 0 * 0, neither factor has a gradient."""
        rng, size = np.random.default_rng(0), len(self(self.start))
        if by_prior:
            prior = partial(self.pull_back, cotangent=np.zeros(size), prior_weight=-1.0)
            self.start = climb(prior, self.start, sparse.eye_array(len(self.start)))
        is_idle = self.pull_back(self.start, rng.standard_normal(size), 0.0)[1] == 0
        self.start = self.start + _NUDGE * is_idle * rng.standard_normal(len(self.start))

    def _at(self, parameters: Floats) -> dict[str, np.ndarray]:
        if not len(parameters):
            return self._point
        return DictToArrayBijection.rmap(RaveledVars(parameters, self._layout), self._point)

    def __call__(self, parameters: Floats) -> Floats:
        return self._means(self._at(parameters))[0].astype(float)

    def pull_back(self, parameters: Floats, cotangent: Floats, prior_weight: float) -> tuple[float, Floats]:
        """The log prior, and the gradient of `cotangent . means - prior_weight * log prior`."""
        log_prior, gradient = self._gradient(self._at(parameters), cotangent, np.asarray(prior_weight))
        return float(log_prior), gradient.astype(float)


def _minimise(means: _MeanFunction, start: Floats, loss: Loss, sd: Floats, prior_weight: float) -> Floats:
    """L-BFGS on a loss whose curvature in the means is about `sd ** -2`, rescaled so that units do not matter."""
    if not len(start):
        return start
    probes = np.random.default_rng(0).standard_normal((_PROBES, len(sd)))
    curvature = np.mean([means.pull_back(start, probe / sd, 0.0)[1] ** 2 for probe in probes], axis=0)
    # A parameter with no effect yet, such as the scale of effects that are all zero, waits for the next round.
    unit = np.where(curvature > 0, curvature**-0.5, 0.0)
    zero = np.zeros_like(sd)
    prior_curvature = np.abs(means.pull_back(start + unit, zero, 1.0)[1] - means.pull_back(start, zero, 1.0)[1]) * unit
    unit /= np.sqrt(1 + prior_weight * np.nan_to_num(prior_curvature, nan=0.0, posinf=1e300))
    worst = np.inf

    def objective(steps: Floats) -> tuple[float, Floats]:
        nonlocal worst
        parameters = start + unit * steps
        value, slope = loss(means(parameters))
        log_prior, gradient = means.pull_back(parameters, slope, prior_weight)
        value -= prior_weight * log_prior
        if worst == np.inf:
            worst = value + abs(value) + 1.0
        # The line search backs off from a high plateau, but gives up at an infinite value.
        usable = value < worst and np.isfinite(gradient).all()
        return (value, unit * gradient) if usable else (worst, np.zeros_like(steps))

    options = {"maxiter": 60, "maxcor": 30, "gtol": 0.01, "ftol": 1e-12}
    return start + unit * optimize.minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options).x


def _squares(y: Floats, sd: Floats) -> Loss:
    return lambda mu: (float(np.sum(((mu - y) / sd) ** 2) / 2), (mu - y) / sd**2)


def _quasi_likelihood(y: Floats, domain: Domain, dispersion: float) -> Loss:
    def loss(mu: Floats) -> tuple[float, Floats]:
        if isinstance(domain, HalfLine):
            terms = domain.spread(y) / domain.spread(mu) + np.log(domain.spread(mu) / domain.spread(y.mean()))
        elif isinstance(domain, Counts):
            terms = domain.deviance(y, mu) / 2
        elif isinstance(domain, Interval):
            width = domain.upper - domain.lower
            share, mean = (y - domain.lower) / width, (mu - domain.lower) / width
            terms = -share * np.log(mean) - (1 - share) * np.log1p(-mean)
        else:
            terms = (y - mu) ** 2 / 2
        return float(terms.sum()) / dispersion**2, (mu - y) / (dispersion * domain.spread(mu)) ** 2

    return loss


def _fit(means: _MeanFunction, y: Floats, support: Domain, prior_weight: float, parameters: Floats) -> Floats:
    """The fitted parameters, from a start."""
    mu = means(parameters)
    dispersion = root_mean_square((y - y.mean()) / support.spread(y.mean()))
    left, previous = 1.0, np.inf
    for _ in range(_ROUNDS):
        # Least squares first brings a mean such as X @ beta into the support.
        domain = support if interior(support, mu).all() else Line()
        sd = dispersion * support.spread(mu if domain is support else np.full_like(y, y.mean()))
        loss = _quasi_likelihood(y, support, dispersion) if domain is support else _squares(y, sd)
        parameters = _minimise(means, parameters, loss, sd, prior_weight)
        mu = means(parameters)
        residuals = (y - mu) / support.spread(mu)
        if not (interior(support, mu).all() and root_mean_square(residuals) > 0):
            break
        if prior_weight == 1:
            left = _share_left(means, parameters, dispersion * support.spread(mu), prior_weight)
        dispersion = min(dispersion, root_mean_square(residuals) / np.sqrt(max(left, 0.01)))
        if abs(root_mean_square(residuals) / previous - 1) < 0.005:
            break
        previous = root_mean_square(residuals)
    return parameters


def _share_left(means: _MeanFunction, parameters: Floats, sd: Floats, prior_weight: float) -> float:
    """The share of added noise that a refit leaves in the residuals: a bootstrap of (n - p) / n."""
    mu = means(parameters)
    replicates = int(np.clip(8 * len(parameters) / len(mu) * (1 + 100 / len(mu)), 1, 8))
    kept = total = 0.0
    for noise in np.random.default_rng(1).standard_normal((replicates, len(mu))):
        outcomes = mu + sd * noise
        refit = means(_minimise(means, parameters, _squares(outcomes, sd), sd, prior_weight))
        kept, total = kept + np.sum(((outcomes - refit) / sd) ** 2), total + np.sum(noise**2)
    return min(kept / total, 1.0)


@np.errstate(all="ignore")
def quasi_fit(
    model: pm.Model, mu: TensorVariable, shape: tuple[int, ...], name: str, outcomes: Observations
) -> QuasiFit:
    """Fit any mu to rows of equal weight, under the support's variance function (Wedderburn 1974).

    `shape` is that of all the outcomes, whose flattened array the rows' positions index.
    """
    support = outcomes.support
    try:
        means = _MeanFunction(model, pt.broadcast_to(mu, shape).ravel()[outcomes.positions])
    except (NullTypeGradError, NotImplementedError):
        raise DispersionError(name, "mu or its prior has no gradient to fit it by") from None

    parameters = means.start

    def refit(y: Floats) -> Floats:
        nonlocal parameters
        return means(parameters := _fit(means, y, support, prior_weight, parameters))

    for prior_weight in _PRIOR_WEIGHTS:
        parameters, left = means.start, 1.0
        fit = with_imputation(name, refit, outcomes)
        if not fit.dispersion:
            continue
        # How much the priors hold depends on the dispersion, which `left` corrects.
        for _ in range(4 if prior_weight == 1 else 1):
            sd = fit.dispersion / np.sqrt(max(left, 0.01)) * support.spread(fit.means)
            left = _share_left(means, parameters, sd, prior_weight)
        if left > _ENOUGH_LEFT:
            return corrected(name, fit, left)
    return (
        _with_latent_rows(name, fit, left, support)
        if len(parameters) >= outcomes.n_rows
        else corrected(name, fit, left)
    )


def _with_latent_rows(name: str, fit: QuasiFit, left: float, support: Domain) -> QuasiFit:
    """Such residuals say little. The baseline can be wider than its kernel but never narrower, so this errs low."""
    y = fit.outcomes
    whole = (y - y.mean()) / support.spread(y.mean())
    with contextlib.suppress(DispersionError):
        if (found := corrected(name, fit, left)).dispersion > _NARROWEST * root_mean_square(whole):
            return found
    return fit._replace(dispersion=_NARROWEST * root_mean_square(whole), residuals=_NARROWEST * whole)
