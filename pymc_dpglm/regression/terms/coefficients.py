"""The fixed coefficients: sampled in a basis where their posterior is round, and reported in the user's.

Those with no prior of their own get independent Normals on orthogonal columns. That prior is the same whatever
the covariates' units, origins and correlations.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.core.priors import PRIOR, Prior
from pymc_dpglm.regression.rough_fit import PRIOR_WIDTH, Level, RoughFit, orthogonal


class _Whitening(Transform):
    name = "whitened"

    def __init__(self, root: Floats) -> None:
        self.root = root

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(self.root, value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(np.linalg.inv(self.root), value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) - np.linalg.slogdet(self.root)[1] / len(self.root)


class Basis(NamedTuple):
    """beta is `matrix` times: the Normal coordinates, the coefficients with `unbounded` priors, and the `bounded`.

    `whitening` makes the second group round. `start` is near the first group's posterior mean.
    """

    matrix: Floats
    means: Floats
    sds: Floats
    start: Floats
    unbounded: list[Prior]
    whitening: Floats
    bounded: list[Prior]

    @classmethod
    def of(cls, X: Floats, weights: Floats, priors: list[Prior | None], level: Level, rough: RoughFit) -> "Basis":
        unbounded = {k: prior for k, prior in enumerate(priors) if prior and prior.unbounded}
        bounded = {k: prior for k, prior in enumerate(priors) if prior and not prior.unbounded}
        plain, identity = [k for k, prior in enumerate(priors) if prior is None], np.eye(len(priors))
        to_rough = np.linalg.inv(orthogonal(X, weights))

        def information(columns: Floats) -> Floats:
            return (to_rough @ columns).T @ rough.information @ (to_rough @ columns)

        # Any rotation of orthogonal columns keeps the prior, so take the one that also suits the likelihood.
        normal, sd = identity[:, plain] @ orthogonal(X[:, plain], weights), PRIOR_WIDTH * level.scale
        values, rotation = np.linalg.eigh(information(normal))
        normal, units = normal @ rotation, (values.clip(min=0) + sd**-2) ** -0.5
        project = (X @ normal).T * weights / weights.sum()
        own = identity[:, [*unbounded, *bounded]]
        own = own - normal @ (project @ (X @ own))

        widths = np.array([[*prior.arguments.values()][-1] for prior in unbounded.values()])  # Each ends in its scale.
        precision = information(own[:, : len(unbounded)]) + np.diag(widths**-2.0)
        scales = np.sqrt(np.diag(precision))
        whitening = np.linalg.cholesky(precision / np.outer(scales, scales) + 1e-12 * np.eye(len(scales))).T * scales
        means, start = level.middle * project.sum(axis=1) / units, project @ rough.fixed / units
        matrix = np.hstack([normal * units, own])
        return cls(matrix, means, sd / units, start, list(unbounded.values()), whitening, list(bounded.values()))

    @property
    def at_initial_point(self) -> Floats:
        """beta at the model's initial point, where each prior is at its centre."""
        centers = [support_point(prior.dist()).eval(mode=UNCOMPILED) for prior in (*self.unbounded, *self.bounded)]
        return self.matrix @ np.append(self.means, centers)

    def initial_values(self, prefix: str) -> dict[str, Any]:
        return {f"{prefix}beta_rotated": self.start} if len(self.start) else {}

    def build(self, prefix: str, name: str, dim: str) -> tuple[TensorVariable, list[TensorVariable]]:
        """The coefficients, and the same as the vector on which the coordinates of later blocks depend."""
        parts = [pm.Normal(f"{prefix}beta_rotated", self.means, self.sds)] if len(self.means) else []
        if priors := self.unbounded:
            vector = pm.CustomDist(
                f"{prefix}beta_given",
                dist=lambda size: pt.stack([prior.dist() for prior in priors]),
                support_point=lambda rv, size: pt.stack([support_point(prior.dist()) for prior in priors]),
                shape=len(priors),
                default_transform=_Whitening(self.whitening),
            )
            parts.append(vector)
        parts += [prior.variable(f"{prefix}beta_bounded_{k}")[None] for k, prior in enumerate(self.bounded)]
        beta = pm.Deterministic(name, pt.dot(self.matrix, pt.concatenate(parts)), dims=dim)
        return beta, [beta]


BASIS = saved.record(
    Basis,
    "matrix",
    "whitening",
    means="normal.means",
    sds="normal.sds",
    start="normal.initial_values",
    unbounded=saved.many(PRIOR),
    bounded=saved.many(PRIOR),
)
