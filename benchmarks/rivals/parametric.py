"""The parametric rivals: least squares, the gamma GLM, Beta regression with modelled precision, and their kin.

Each has the DPGLM's link and design. Its predictions average over a Normal approximation to its posterior, so
that it too accounts for the uncertainty of its parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

from benchmarks.cases.designs import Case, inverse_link
from benchmarks.scoring import Prediction, log_scores

Family = Callable[[np.ndarray, np.ndarray], Any]
"""From the means and the log of a spread parameter to a frozen SciPy distribution."""

FAMILIES: dict[str, Family] = {
    "least squares": lambda mu, spread: stats.norm(mu, np.exp(spread)),
    "gamma": lambda mu, spread: stats.gamma(np.exp(-2 * spread), scale=mu * np.exp(2 * spread)),
    "Beta": lambda mu, spread: stats.beta(mu * np.exp(-2 * spread), (1 - mu) * np.exp(-2 * spread)),
    "Poisson": lambda mu, spread: stats.poisson(mu),
    "negative binomial": lambda mu, spread: stats.nbinom(np.exp(-2 * spread), 1 / (1 + mu * np.exp(2 * spread))),
}
_DRAWS = 1000


def applicable(case: Case) -> list[str]:
    if case.options.get("support") == "count":
        return ["Poisson", "negative binomial"]
    if case.link == "logit" and case.y.max() == 1:
        return ["one-inflated Beta"]
    return list(FAMILIES)[: 1 + (case.y.min() > 0) + (case.y.min() > 0 and case.y.max() < 1)]


def _log_density(distribution: Any, y: np.ndarray) -> np.ndarray:
    return distribution.logpmf(y) if hasattr(distribution.dist, "logpmf") else distribution.logpdf(y)


def approximate_posterior(
    loss: Callable[[np.ndarray], float], start: np.ndarray, rng: np.random.Generator | int = 0
) -> np.ndarray:
    """Draws from the Normal approximation at the least loss."""
    mode = optimize.minimize(loss, start, method="BFGS").x
    # A parameter that the data do not bound, such as a dispersion near zero, gets a standard deviation of one.
    values, vectors = np.linalg.eigh(approx_hess(mode, loss))
    noise = np.random.default_rng(rng).standard_normal((_DRAWS, len(mode)))
    return mode + noise @ (vectors / np.sqrt(values.clip(1))).T


def _one_inflated(train: Case, test: Case) -> Prediction:
    """A logistic regression for the ones, and a Beta regression for the rest."""

    def loss(beta: np.ndarray) -> float:
        return -stats.bernoulli.logpmf(train.y == 1, special.expit(train.X @ beta)).sum()

    one = special.expit(approximate_posterior(loss, np.zeros(train.X.shape[1])) @ test.X.T).mean(axis=0)
    log_density, below, _ = predict("Beta", train.rows(train.y < 1), test._replace(y=np.where(test.y < 1, test.y, 0.5)))
    below = (1 - one) * np.where(test.y < 1, below, 1.0)
    scores = np.where(test.y < 1, np.log1p(-one) + log_density, np.log(one))
    return Prediction(scores, below, np.where(test.y < 1, below, 1.0))


@np.errstate(all="ignore")
def predict(name: str, train: Case, test: Case) -> Prediction:
    if name == "one-inflated Beta":
        return _one_inflated(train, test)
    p, counts = train.X.shape[1], train.options.get("support") == "count"
    unit = train.y.std() if train.link == "identity" else 1.0

    def distribution(parameters: np.ndarray, X: np.ndarray) -> Any:
        spread = parameters[..., p:] @ X.T if name == "Beta" else parameters[..., p:]
        return FAMILIES[name](inverse_link(train.link, unit * parameters[..., :p] @ X.T), spread)

    def loss(parameters: np.ndarray) -> float:
        return -np.nan_to_num(_log_density(distribution(parameters, train.X), train.y).sum(), nan=-1e12, neginf=-1e12)

    linked = {"identity": lambda y: y / unit, "log": np.log, "logit": special.logit}[train.link](train.y + counts / 2)
    beta = np.linalg.lstsq(train.X, linked)[0]
    residuals = train.y - inverse_link(train.link, unit * train.X @ beta)
    spread = np.log(residuals.std() / (1.0 if name == "least squares" else train.y.mean()))
    start = np.concatenate([beta, [spread], np.zeros(p - 1 if name == "Beta" else 0)])
    draws = distribution(approximate_posterior(loss, start), test.X)
    log_densities = np.nan_to_num(_log_density(draws, test.y), nan=-np.inf)
    below, at = (np.nanmean(draws.cdf(y), axis=0) for y in (test.y - counts, test.y))
    return Prediction(log_scores(log_densities), below, at)
