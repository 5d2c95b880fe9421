"""The model with `varying`, row by row and over all atoms, from the equations in docs/varying.md."""

import numpy as np
from scipy import optimize, special


def orthonormal_polynomials(values):
    """With positive leading coefficients."""
    powers = np.vander(values - values.mean(), increasing=True)
    return powers @ np.linalg.inv(np.linalg.cholesky(powers.T @ powers / len(values))).T


def log_center(center, mu, own):
    shift, spread, *ends = own[:4]
    cosines, skew, nu = own[4:8], own[8], np.exp(own[9])
    t, is_point = center.transformation, np.zeros(len(center.atoms), bool)
    is_point[[0, -1]] = np.logical_and(center.regressed, center.apart)
    odds = np.exp(ends) * is_point[[0, -1]]
    lower, upper = t.domain.lower, t.domain.upper
    if not center.apart:
        rest = mu
    elif np.isfinite([lower, upper]).all():
        logit = special.logit((mu - lower) / (upper - lower)) + np.log1p(odds[0]) - np.log1p(odds[1])
        rest = lower + (upper - lower) * special.expit(logit)
    else:
        bound = lower if np.isfinite(lower) else upper
        rest = bound + (mu - bound) * (1 + odds.sum())
    r = (t(center.atoms[~is_point]) - t(np.array(rest)) - center.middle) / center.unit
    sd = np.hypot(np.exp(spread), center.floor)
    z = r / sd - shift
    x = z * (1 - np.tanh(skew) * z / np.sqrt(2 + z**2))
    is_heap = np.isin(np.arange(len(is_point)), center.heaps)[~is_point]
    values = -(nu + 1) / 2 * np.log1p(x**2 / nu) - 0.1 * (nu / (nu + 10)) ** 4 * x**2 / 2
    values[~is_heap] += np.log(np.gradient(r[~is_heap]))
    if center.few_values:
        values += orthonormal_polynomials(center.atoms)[:, 2:] @ cosines[: len(center.atoms) - 2]
    else:
        values += np.sqrt(2) * np.cos(np.pi * np.outer(center.centiles[~is_point], [1, 2, 3, 4])) @ cosines
    for side, start, growth in zip((-1, 1), center.walls, t.growths, strict=True):
        rate = max(growth * center.unit, 1e-4)
        values -= (np.expm1(rate * np.maximum(side * r - start, 0)) / rate / (0.4 * start)) ** 2 / 2
    whole = np.full(len(is_point), np.log(2.5 * sd))
    whole[~is_point] = values
    whole[[0, -1]] += np.multiply(ends, center.regressed)
    whole[list(center.heaps)] += own[10:]
    return whole


def log_probabilities(center, log_jumps, mu, own):
    log_weights, distances = log_jumps + log_center(center, mu, own), center.atoms - mu
    unit = np.sqrt(special.softmax(log_weights) @ distances**2)
    theta = optimize.brentq(
        lambda theta: special.softmax(log_weights + theta * distances / unit) @ distances, -300, 300, xtol=1e-14
    )
    return special.log_softmax(log_weights + theta * distances / unit)


def log_likelihood(center, kernel, records, log_jumps, means, parameters):
    latent = [log_probabilities(center, log_jumps, *row) for row in zip(means, parameters, strict=True)]
    return special.logsumexp(latent + kernel.log_probability(records, center.atoms[None]), axis=1)
