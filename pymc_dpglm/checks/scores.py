"""Scores that cannot be compared or trusted, and importance sampling that leaves out a row unreliably."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning, SamplingWarning
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.kernels.discrete import Lattice
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.regression.specification import Specification

_HIGH_PARETO_K = 0.7
"""Above it importance sampling is unreliable (Vehtari, Gelman and Gabry 2017)."""


def of_scale(kind: str, outcome: Outcome, prediction: Prediction, rows: Observations) -> Iterator[Finding]:
    """A density and a distance change with the outcome's scale. A probability and a centile do not."""
    values = {"number": outcome.parts, "survival": outcome.parts[:1], "interval": outcome.parts}.get(outcome.kind, [])
    kernel = prediction.draws.kernel
    has_density = (isinstance(kernel, Lattice) or not kernel.discrete) and not rows.censored.all()
    if (kind == "crps" or (kind == "log" and has_density)) and (
        computed := [part for part in values if part.code not in ("_0", "I(_0)")]
    ):
        text, columns = computed[0].text, " and ".join(computed[0].columns)
        way_out = (
            "To compare them, add the log of the transformation's slope to each exact row's score: for log(y), "
            "subtract log(y)."
            if kind == "log"
            else "To compare models, give them the same outcome."
        )
        yield Finding(
            ModelWarning,
            f"These scores are on the scale of {text}, so they cannot be compared with those of a model for {columns} "
            f"on another scale.",
            way_out,
        )


def of_impossible_outcomes(scores: pd.Series, rows: Observations) -> Iterator[Finding]:
    if len(impossible := np.flatnonzero(~np.isfinite(scores))):
        yield Finding(
            DataWarning,
            f"{len(impossible)} row(s), such as row {scores.index[impossible[0]]} with the outcome "
            f"{rows.recorded[impossible[0]]:.12g}, have no finite score, as the fit cannot give their outcomes.",
            "Check whether they lie outside its support, or on a bound or a level that no fitted row had.",
        )


def of_unnamed_weights(spec: Specification) -> Iterator[Finding]:
    """The first saved format did not keep the column's name."""
    if spec.weighted_by is None and (spec.data.observations.weights != 1).any():
        cause = "This fit was saved without the name of its column of weights, so each new row counts once."
        yield Finding(DataWarning, cause, "To weight new rows, fit it again.")


def of_leaving_out_for_calibration(pareto_k: Floats) -> Iterator[Finding]:
    if (count := int((pareto_k > _HIGH_PARETO_K).sum())) > 0.05 * len(pareto_k):
        cause = f"Leaving out a row is unreliable for {count} rows (Pareto k above {_HIGH_PARETO_K})."
        yield Finding(SamplingWarning, cause, "Check calibration on held-out rows, by their z-scores from Fit.score.")


def of_leaving_out_for_choice(family: str, pareto_k: Floats, positions: Ints) -> Iterator[Finding]:
    if count := int((pareto_k > _HIGH_PARETO_K).sum()):
        yield Finding(
            SamplingWarning,
            f"Pareto k is above {_HIGH_PARETO_K} for {count} row(s) of the {family} model, such as row "
            f"{positions[np.nanargmax(pareto_k)]}, so its LOO score is too hopeful, and the choice made by "
            'sigma="auto" may be wrong.',
            "Check those rows, or compare the models on held-out rows with Fit.score.",
        )
