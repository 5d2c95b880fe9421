"""The lack of fit as a term of a PyMC model."""

import hashlib
import pickle
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats, Ints, Recent
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import as_numbers, one_a_row
from pymc_dpglm.formula.curves import CovariateValues, CurveBasis
from pymc_dpglm.numerics.ops import NumPyOp
from pymc_dpglm.regression.lack_of_fit import tau_prior
from pymc_dpglm.regression.rough_fit import BlockLikelihood
from pymc_dpglm.regression.terms.penalised import Penalised
from pymc_dpglm.variable.term import as_tensor


class _Columns(NumPyOp):
    """From a matrix of covariates to the term's columns. New data go through the basis that the fitted rows set."""

    __props__ = ("digest",)

    def __init__(self, basis: CurveBasis, used: Ints) -> None:
        self.basis, self.used = basis, used
        self.digest = hashlib.sha256(pickle.dumps((basis, used))).hexdigest()
        self._kept: Recent[Floats] = Recent(2)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(inputs[0]).astype("float64")], [pt.dvector()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(arguments[-1][0][0] * self.basis.width,)]

    def compute(self, *inputs: Any) -> Floats:
        def columns(X: Floats) -> Floats:
            return self.basis.matrix(list(X.T[self.used]), np.insert(X, 0, 1.0, axis=1)).ravel()

        return self._kept.get(None, inputs, columns).copy()


def LackOfFit(name: str, X: Any, *, scale: float = 1.0, weights: Any = None) -> TensorVariable:
    """Curves and interactions of some covariates, whose size is learned, to add to a linear predictor.

    A learned distribution uses a wrong mean as evidence, which biases the coefficients. This term takes up what
    ``X @ beta`` misses. It is orthogonal to X and to a constant, so beta stays the best fit of X. It is the term that
    `fit` adds by default. The model gains ``{name}_tau``, the term's root mean square, and ``{name}_coefficients``.

    Parameters
    ----------
    name : str
    X : matrix of rows by columns
        An array or `pm.Data`. The curves are set by its present values. Past their range the term stays at its edge.
    scale : float, default 1
        The rough size of the residuals on the link's scale, which sets the prior of tau.
    weights : array_like, optional
        The rows' weights, under which the term is orthogonal to X.

    Returns
    -------
    TensorVariable
        One value a row.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            X = pm.Data("X", covariates)
            eta = pm.Normal("intercept", 0, 5) + X @ pm.Normal("beta", 0, 5, shape=3)
            dp.DPGLM("y", mu=eta + dp.LackOfFit("departure", X, scale=2.0), varying=X, observed=y)
    """
    tensor = as_tensor("covariates", X)
    values, size = known_value(tensor), known_value(validation.scalar("scale", scale, positive=True))
    if values is None or size is None:
        raise TypeError("X and scale must be data, but depend on a random variable.")
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ValueError(
            f"X must be a matrix of finite numbers, but has shape {values.shape}, or missing values. For one "
            "covariate x pass x[:, None]."
        )
    shares = (
        np.ones(len(values))
        if weights is None
        else one_a_row("The weights", as_numbers("The weights", weights), (len(values),))
    )
    if not (np.isfinite(shares) & (shares >= 0)).all() or not shares.any():
        raise ValueError("The weights must be finite and not negative, and some must be positive.")
    values, shares = values[shares > 0], shares[shares > 0]
    used = np.flatnonzero(np.ptp(values, axis=0) > 0)
    with_constant = np.insert(values, 0, 1.0, axis=1)
    basis = CurveBasis.of([CovariateValues(column) for column in values.T[used]], with_constant, shares)
    if basis is None:  # X has every curve and product already.
        return pt.zeros(tensor.shape[0], dtype="float64")

    # The coordinates suit a regression whose residuals have this scale, and whose outcomes are yet to be seen.
    columns = basis.matrix(list(values.T[used]), with_constant)
    information = shares @ columns**2 / shares.mean() / size**2
    rough = BlockLikelihood(
        np.eye(basis.width), information, np.zeros(basis.width), np.zeros((basis.width, 1)), float(size)
    )
    coefficients = Penalised(name, name, tau_prior(float(size)), rough).build(pt.zeros(1))
    return pt.dot(_Columns(basis, used)(tensor).reshape((tensor.shape[0], basis.width)), coefficients)
