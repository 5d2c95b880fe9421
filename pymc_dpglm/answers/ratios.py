"""Coefficients as ratios: of rates, of odds, of hazards or of spreads."""

import ast

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula.expressions import called
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.regression.specification import Specification

_MULTIPLICATIVE = ("log", "logit", "cloglog")


def _is_logged(outcome: Outcome) -> bool:
    """Whether the outcome is a natural log, so that a difference in its means is the log of a ratio."""
    root = ast.parse(outcome.parts[0].code, mode="eval").body
    return isinstance(root, ast.Call) and called(root) == "log" and len(root.args) + len(root.keywords) == 1


def as_ratios(spec: Specification, parameters: dict[str, Floats]) -> dict[str, Floats]:
    """The rows of a summary, with the exponential of each coefficient that is the log of a ratio."""
    mean, *others = spec.predictors
    if not (mean.link.name in _MULTIPLICATIVE or (mean.link.name == "identity" and _is_logged(spec.outcome))):
        raise ValueError(
            f"Under the {mean.link.name} link the exponential of a coefficient is not a ratio. Fit with the log or the "
            "logit link, or use contrast(variable, ratio=True) for a ratio of means."
        )
    predictors = [mean, *(each for each in others if each.link.name in _MULTIPLICATIVE)]
    coefficients = {each.prefix + name for each in predictors for name in each.design.fixed.names}
    return {name: np.exp(values) if name in coefficients else values for name, values in parameters.items()}
