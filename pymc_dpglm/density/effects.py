"""Random effects and their prior in NumPy, with gradients by hand. `random_effects.build` is the plain twin."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.density.priors import of_log_spread
from pymc_dpglm.numerics.differentiated import Differentiated
from pymc_dpglm.regression.rough_fit import Linearisation
from pymc_dpglm.regression.terms.random_effects import EffectPrior, rough_conditionals


def _covariance_root(prior: EffectPrior, point: Point) -> Differentiated:
    """The lower Cholesky factor, from the log standard deviations and the log odds of the partial correlations.

    Any axis of the points comes last in it.
    """
    size, log_prior, gradients, partials = len(prior.sds), 0.0, dict[str, Floats](), []
    names = [f"{prior.prefix}_spread_{k}_log__" for k in range(size)]
    root = np.zeros((size, size, *np.shape(point[names[0]])))
    for k, name in enumerate(names):
        density, gradients[name] = of_log_spread(prior.sds[k], point[name])
        left, log_prior = np.exp(point[name]), log_prior + density
        for j in range(k) if prior.shape is not None else ():
            of_partial, shape = f"{prior.prefix}_partial_{k}_{j}_logodds__", (prior.shape or 0.0) + (size - 2 - j) / 2
            partial, rest = np.tanh(point[of_partial] / 2), 1 / np.cosh(point[of_partial] / 2)
            partials.append((of_partial, k, j, partial, left * rest**2 / 2))
            root[k, j], left = left * partial, left * rest
            log_prior, gradients[of_partial] = log_prior + 2 * shape * np.log(rest), -shape * partial
        root[k, k] = left

    def pullback(cotangent: Floats) -> Point:
        in_logs = cotangent * root
        found = {name: gradients[name] + in_logs[k].sum(axis=0) for k, name in enumerate(names)}
        for name, k, j, partial, slope in partials:
            found[name] = gradients[name] + cotangent[k, j] * slope - partial / 2 * in_logs[k, j + 1 :].sum(axis=0)
        return found

    return Differentiated(root, log_prior, pullback)


def _times(matrix: sparse.csr_array, vectors: Floats) -> Floats:
    return (matrix @ vectors.T).T


def in_numpy(
    priors: list[EffectPrior], matrices: Matrices, rough: Linearisation
) -> Callable[[Point, Floats], Differentiated]:
    """The function from a point and the dense coefficients to the random part of the linear predictor.

    The pullback gives the gradient in those coefficients under the name "earlier".
    """
    conditionals = rough_conditionals(priors, matrices, rough)
    names = [f"{priors[each.place].prefix}_raw_{each.k}" for each in conditionals]
    transposes = [[matrix.T.tocsr() for matrix in (each.design, *each.couplings)] for each in conditionals]

    def at(point: Point, coefficients: Floats) -> Differentiated:
        roots = [_covariance_root(prior, point) for prior in priors]
        log_prior = sum(root.log_prior for root in roots)
        effects, innovations, kept = list[Floats](), list[Floats](), []
        for index, (place, k, _, information, score, coupling, couplings) in enumerate(conditionals):
            row = roots[place].values[k, ..., None]
            expected = sum(row[j] * innovations[index - k + j] for j in range(k))
            pull = score - coefficients @ coupling.T - information * expected
            pull = pull - sum(_times(matrix, values) for matrix, values in zip(couplings, effects, strict=True))
            shares = 1 / (1 + information * row[k] ** 2)
            own = point[names[index]] * np.sqrt(shares)
            innovations.append(innovation := own + row[k] * pull * shares)
            effects.append(expected + row[k] * innovation)
            kept.append((shares, own, pull))
            log_prior = log_prior + (np.log(shares) - innovation**2).sum(axis=-1) / 2

        def pullback(cotangent: Floats) -> Point:
            in_effects, in_innovations = (
                [_times(each[0], cotangent) for each in transposes],
                [-each for each in innovations],
            )
            in_roots, gradients = [0 * root.values for root in roots], {"earlier": 0 * coefficients}
            for index, (place, k, _, information, _, coupling, _) in reversed(list(enumerate(conditionals))):
                (shares, own, pull), row, in_effect = kept[index], roots[place].values[k, ..., None], in_effects[index]
                total, in_log_gains = in_innovations[index] + row[k] * in_effect, information * row[k] * shares
                gradients[names[index]], in_pull = total * np.sqrt(shares), total * row[k] * shares
                through_innovation = total * (pull * shares * (2 * shares - 1) - own * in_log_gains)
                in_roots[place][k, k] = (in_effect * innovations[index] + through_innovation - in_log_gains).sum(
                    axis=-1
                )
                in_expected = in_effect - information * in_pull
                for j in range(k):
                    in_roots[place][k, j] = np.vecdot(in_expected, innovations[index - k + j])
                    in_innovations[index - k + j] += row[j] * in_expected
                for earlier, matrix in enumerate(transposes[index][1:]):
                    in_effects[earlier] -= _times(matrix, in_pull)
                gradients["earlier"] = gradients["earlier"] - in_pull @ coupling
            for root, in_root in zip(roots, in_roots, strict=True):
                gradients |= root.pullback(in_root)
            return gradients

        eta: Floats = np.sum(
            [_times(each.design, values) for each, values in zip(conditionals, effects, strict=True)], axis=0
        )
        return Differentiated(eta, log_prior, pullback)

    return at
