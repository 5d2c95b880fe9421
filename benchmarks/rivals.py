"""The parametric rivals: least squares, the gamma GLM, and Beta regression with modelled precision.

Each has the DPGLM's link and design. Its predictions average over a Normal approximation to its posterior, so
that it too accounts for the uncertainty of its parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from cases import Case, inverse_link
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

Family = Callable[[np.ndarray, np.ndarray], Any]
"""From the means and the log of a spread parameter to a frozen SciPy distribution."""

FAMILIES: dict[str, Family] = {
    "least squares": lambda mu, spread: stats.norm(mu, np.exp(spread)),
    "gamma": lambda mu, spread: stats.gamma(np.exp(-2 * spread), scale=mu * np.exp(2 * spread)),
    "Beta": lambda mu, spread: stats.beta(mu * np.exp(-2 * spread), (1 - mu) * np.exp(-2 * spread)),
}


def applicable(y: np.ndarray) -> list[str]:
    return list(FAMILIES)[: 1 + (y.min() > 0) + (y.min() > 0 and y.max() < 1)]


def predict(name: str, train: Case, test: Case) -> tuple[np.ndarray, np.ndarray]:
    """The predictive log density and CDF at each held-out outcome."""
    p = train.X.shape[1]
    unit = train.y.std() if train.link == "identity" else 1.0

    def distribution(parameters: np.ndarray, X: np.ndarray) -> Any:
        spread = parameters[..., p:] @ X.T if name == "Beta" else parameters[..., p:]
        return FAMILIES[name](inverse_link(train.link, unit * parameters[..., :p] @ X.T), spread)

    def loss(parameters: np.ndarray) -> float:
        return -np.nan_to_num(distribution(parameters, train.X).logpdf(train.y).sum(), nan=-1e12, neginf=-1e12)

    linked = {"identity": lambda y: y / unit, "log": np.log, "logit": special.logit}[train.link](train.y)
    beta = np.linalg.lstsq(train.X, linked)[0]
    residuals = train.y - inverse_link(train.link, unit * train.X @ beta)
    spread = np.log(residuals.std() / (1.0 if name == "least squares" else train.y.mean()))
    start = np.concatenate([beta, [spread], np.zeros(p - 1 if name == "Beta" else 0)])
    with np.errstate(all="ignore"):
        mode = optimize.minimize(loss, start, method="BFGS").x
        covariance = np.linalg.inv(approx_hess(mode, loss))
        draws = distribution(np.random.default_rng(0).multivariate_normal(mode, covariance, 1000), test.X)
        log_densities = np.nan_to_num(draws.logpdf(test.y), nan=-np.inf)
        return special.logsumexp(log_densities, axis=0, b=1 / 1000), np.nanmean(draws.cdf(test.y), axis=0)
