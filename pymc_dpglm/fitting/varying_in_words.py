"""The sentence of a printed fit that says which terms change the spread, the shape or a point mass."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.varying import sums
from pymc_dpglm.families.varying.center import Center
from pymc_dpglm.families.varying.regressions import NAMES, CenterRegressions

_CLEAR = 0.05
"""A change is reported if zero lies outside the posterior's 95% ellipsoid."""

_STEP = 0.25
"""Of a central difference along a column, in its standardised units."""


def _is_clear(draws: Floats) -> bool:
    values = draws.reshape(len(draws), -1)
    if len(values) < 2 * values.shape[1] + 2:
        return False
    means = values.mean(axis=0) / (sds := values.std(axis=0) + 1e-300)
    distance = means @ np.linalg.pinv(np.atleast_2d(np.cov((values / sds).T))) @ means
    # Shrinkage leaves the slopes of a smooth far fewer degrees of freedom than columns, so this is cautious.
    return bool(special.chdtrc(len(means), distance) < _CLEAR)


def _changes(center: Center, matrix: Floats, draws: Floats, log_jumps: Floats, mean: float) -> Floats:
    """How each column changes the log probabilities of the outermost atoms, and the skewness: (draws, columns, 3).

    This is at the columns' means, with the outcome's mean held. The coefficients themselves would say much less,
    since the tilt lets all the center's parameters move those, and they trade off.
    """
    lengths = np.linalg.norm(matrix[:, 1:], axis=1, keepdims=True)
    steps = _STEP * draws / np.where(lengths > 0, lengths, np.inf)
    levels, means, changes = np.linalg.pinv(matrix)[:1] @ draws, np.full(2 * len(matrix), mean), []
    for parameters, jumps in zip(np.hstack([levels + steps, levels - steps]), log_jumps, strict=True):
        locations = center.locations(means, parameters)[0]
        table, distances = (
            sums.probabilities(center.cells, np.array(jumps), means, locations, parameters),
            center.atoms - mean,
        )
        # Unlike the third moment, this measure of skewness gives the far tail little say.
        lean = (table * np.tanh(2 * distances / (table @ np.abs(distances))[:, None])).sum(axis=1, keepdims=True)
        changes.append(np.subtract(*np.split(np.hstack([np.log(table[:, [0, -1]] + 1e-12), lean]), 2)))
    return np.array(changes, float).round(5)  # With two atoms the mean fixes both, and rounding errors are no change.


def describe_varying(
    center: Center,
    regressions: CenterRegressions,
    draws: Floats,
    log_jumps: Floats,
    terms: Mapping[str, list[int]],
    outcomes: Observations,
) -> str:
    """`draws` are of the coefficients, (draws, columns, parameters), and `terms` has the columns of each term."""
    shape = [sums.SHIFT, *range(sums.COSINES, len(NAMES))]
    aspects = {"the spread": draws[:, :, sums.SPREAD], "the shape": draws[:, :, shape]}
    mean = float(np.average(outcomes.y, weights=outcomes.weights))
    changes = _changes(center, regressions.matrix, draws, log_jumps, mean)
    for k, end in enumerate((outcomes.support.lower, outcomes.support.upper)):
        if center.regressed[k]:
            aspects[f"the share {'of zeros' if end == 0 else f'at {end:g}'}"] = changes[:, :, k]

    for k, place in enumerate(center.heaps):
        aspects[f"the share at {center.atoms[place]:g}"] = draws[:, :, sums.N_PARAMETERS + k]
    found = {aspect: [term for term in terms if _is_clear(own[:, terms[term]])] for aspect, own in aspects.items()}
    if not any(found.values()):  # A change in the spread or in a point mass would move the skewness too.
        found["the shape"] = [term for term in terms if _is_clear(changes[:, terms[term], 2])]
    others, together = [term for term in terms if not any(term in each for each in found.values())], regressions.sloped
    found["the spread or the shape"] = [term for term in others if _is_clear(draws[:, terms[term]][:, :, together])]
    clauses = [f"{aspect} changes with {', '.join(each)}" for aspect, each in found.items() if each]
    if others := [term for term in others if term not in found["the spread or the shape"]]:
        clauses.append(f"nothing clearly changes with {', '.join(others)}")
    return f"Beyond what follows from the mean, {'; '.join(clauses) or 'nothing changes'}."
