"""Calibrating a sample's weights to known totals (Deville and Särndal 1992, JASA 87)."""

import numpy as np

from pymc_dpglm.core.arrays import Floats

_HALVINGS = 30


@np.errstate(over="ignore", invalid="ignore")
def raked(weights: Floats, own: Floats, features: Floats, gap: Floats, ridge: float, steps: int) -> Floats:
    """Weights under which the totals of the `features`, (rows, totals), rise by `gap`, after some steps of Newton.

    Each row keeps its `own` weight, and only the part that stands for other rows changes. The `ridge` spares the totals
    that the sample can hardly move (Rao and Singh 1997).
    """
    others, multipliers = weights - own, np.zeros(len(gap))
    wanted = others @ features + gap

    def dual(multipliers: Floats) -> Floats:
        return others @ np.exp(features @ multipliers) - multipliers @ (wanted - ridge * multipliers / 2)

    for _ in range(steps):
        now, level = others * np.exp(features @ multipliers), dual(multipliers)
        curvature = (features.T * now) @ features + ridge * np.eye(len(gap))
        step = np.linalg.solve(curvature, wanted - now @ features - ridge * multipliers)
        trials = (multipliers + step / 2**k for k in range(_HALVINGS))
        multipliers = next((trial for trial in trials if dual(trial) < level), multipliers)
    return own + others * np.exp(features @ multipliers)
