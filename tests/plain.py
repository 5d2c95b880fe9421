"""The plain twin of the numerics: dense NumPy and SciPy, bisection for theta, and no shortcuts."""

import numpy as np
from scipy import special, stats

from pymc_dpglm import kernels
from pymc_dpglm.kernels.discrete import Binomial, Count


def kernel_distribution(kernel, z):
    """SciPy's form of K(. | z). A Gamma kernel below an upper bound has none: mirror the outcome instead."""
    scale, lower, upper = kernel.scale, kernel.lower, kernel.upper
    match kernel:
        case kernels.Poisson():
            return stats.poisson(z)
        case kernels.Normal():
            return stats.norm(z, scale)
        case kernels.Gamma():
            return stats.gamma(scale**-2, loc=lower, scale=(z - lower) * scale**2)
        case kernels.Beta():
            share = (z - lower) / (upper - lower)
            return stats.beta(share / scale**2, (1 - share) / scale**2, loc=lower, scale=upper - lower)
        case kernels.Uniform():
            return stats.uniform(z - scale, 2 * scale)
        case kernels.Triangular():
            return stats.triang(0.5, z - scale, 2 * scale)
        case kernels.Epanechnikov():
            return stats.beta(2, 2, loc=z - scale, scale=2 * scale)


def _mirrored(kernel):
    return isinstance(kernel, kernels.Gamma) and kernel.lower == -np.inf


def log_kernel(kernel, y, z):
    if _mirrored(kernel):
        return log_kernel(kernels.Gamma(kernel.scale, support=(-kernel.upper, None)), -y, -z)
    return kernel_distribution(kernel, z).logpdf(y)


def kernel_cdf(kernel, y, z):
    if _mirrored(kernel):
        return kernel_distribution(kernels.Gamma(kernel.scale, support=(-kernel.upper, None)), -z).sf(-y)
    return kernel_distribution(kernel, z).cdf(y)


def theta(atoms, log_weights, mu):
    """The tilt for each mean inside the atoms. Leading axes of the baseline broadcast against mu."""
    distances = atoms - np.asarray(mu)[..., None]
    unit = np.ptp(atoms, axis=-1)
    low, high = np.full(distances.shape[:-1], -40.0), np.full(distances.shape[:-1], 40.0)
    for _ in range(62):
        middle = (low + high) / 2
        probs = special.softmax(log_weights + (np.sinh(middle) / unit)[..., None] * distances, axis=-1)
        too_high = (probs * distances).sum(-1) > 0
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return np.sinh(middle) / unit


def latent(atoms, log_weights, mu):
    """The values of z and their log probabilities, each (..., H). Beyond the atoms every value is mu."""
    means = np.asarray(mu)[..., None]
    log_probs = special.log_softmax(log_weights + theta(atoms, log_weights, mu)[..., None] * (atoms - means), -1)
    beyond = (means <= atoms.min(-1, keepdims=True)) | (means >= atoms.max(-1, keepdims=True))
    return np.where(beyond, means, atoms), np.where(beyond, -np.log(atoms.shape[-1]), log_probs)


def log_density(atoms, log_weights, kernel, mu, y):
    z, log_probs = latent(atoms, log_weights, mu)
    with np.errstate(divide="ignore"):
        return special.logsumexp(log_probs + log_kernel(kernel, np.asarray(y)[..., None], z), axis=-1)


def cdf(atoms, log_weights, kernel, mu, y):
    z, log_probs = latent(atoms, log_weights, mu)
    return (np.exp(log_probs) * kernel_cdf(kernel, np.asarray(y)[..., None], z)).sum(-1)


def variance(atoms, log_weights, mu):
    z, log_probs = latent(atoms, log_weights, mu)
    return (np.exp(log_probs) * (z - np.asarray(mu)[..., None]) ** 2).sum(-1)


def _count_pmf(kernel, z):
    """The default count kernel at 0, 1, 2 and so on."""
    counts, wanted = np.arange(3000), max(kernel.scale**2 * np.dot(kernel.constants, [z, z**2]) - 0.5, 0)
    if abs(wanted / z - 1) <= 0.02:
        return stats.poisson.pmf(counts, z)
    if wanted > z:
        return stats.nbinom.pmf(counts, z**2 / (wanted - z), z / wanted)
    trials = max(np.ceil(z), np.floor(z**2 / (z - wanted))) + np.array([0, 1])
    narrow, wide = (stats.binom(n, z / n) for n in trials)
    share = np.interp(wanted, [narrow.var(), wide.var()], [0, 1])
    binomial = (1 - share) * narrow.pmf(counts) + share * wide.pmf(counts)
    return 0.9999 * binomial + 0.0001 * stats.poisson.pmf(counts, z)


def _record_given_z(kernel, points, y, side, z):
    relation = {-1: np.less_equal, 0: np.equal, 1: np.greater_equal, 2: np.greater}[side]
    if z in points or isinstance(kernel, kernels.Exact) or (isinstance(kernel, kernels.Poisson | Count) and z == 0):
        return float(relation(z, y))
    if isinstance(kernel, Binomial):
        return stats.binom.pmf(np.arange(3000), kernel.trials, z)[relation(np.arange(3000), y)].sum()
    if isinstance(kernel, kernels.Poisson | Count):
        pmf = _count_pmf(kernel, z) if isinstance(kernel, Count) else stats.poisson.pmf(np.arange(3000), z)
        return pmf[relation(np.arange(3000), y)].sum()
    if side == 0:
        return 0.0 if y in points else np.exp(log_kernel(kernel, y, z))
    return kernel_distribution(kernel, z).cdf(y) if side == -1 else kernel_distribution(kernel, z).sf(y)


def record(atoms, log_weights, kernel, points, mu, y, side=0):
    """The likelihood of one row of any kind: Y is at most, exactly, at least or above y for a side of -1, 0, 1 or 2."""
    z, log_probs = latent(atoms, log_weights, mu)
    return np.exp(log_probs) @ [_record_given_z(kernel, points, y, side, each) for each in z]
