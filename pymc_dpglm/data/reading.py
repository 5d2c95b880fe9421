"""From the arguments of `fit` that describe the rows to designs and observations."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from pymc_dpglm.data.recording import Limits, limit_columns, limits_from, numbers_from, truncated
from pymc_dpglm.formula import reading
from pymc_dpglm.formula.expressions import Namespace


def checked_limits(argument: str, given: Any) -> Limits | None:
    limits = (None, None) if given is None else given
    if not (
        isinstance(limits, tuple | list)
        and len(limits) == 2
        and all(isinstance(limit, str | numbers.Real | None) for limit in limits)
    ):
        raise TypeError(f"{argument} must be a pair (lower, upper), each a number, the name of a column or None.")
    lower, upper = (limit if isinstance(limit, str | None) else float(limit) for limit in limits)
    return None if lower is None and upper is None else (lower, upper)


class Recording(NamedTuple):
    """How the rows were recorded and sampled. Each name is that of a column."""

    weights: str | None = None
    censoring: Limits | None = None
    truncation: Limits | None = None
    dropna: bool = False
    sampling_weights: str | None = None
    clusters: str | None = None
    strata: str | None = None
    replicate_weights: Sequence[str] | None = None
    replicate_scale: float | None = None
    subset: str | None = None
    id: str | None = None

    @property
    def is_survey(self) -> bool:
        return any(
            name is not None for name in (self.sampling_weights, self.clusters, self.strata, self.replicate_weights)
        )

    def named_columns(self) -> list[str]:
        names = {
            argument: getattr(self, argument)
            for argument in ("weights", "sampling_weights", "clusters", "strata", "id")
        }
        for argument, name in names.items():
            if not isinstance(name, str | None):
                raise TypeError(f"{argument} must be the name of a column, so that each value stays with its row.")
        if self.is_survey and self.weights is not None:
            raise ValueError(
                "weights= counts copies of rows, which a survey's design cannot have. Pass sampling_weights= alone."
            )
        self._check_replicates()
        return [*(name for name in names.values() if name is not None), *(self.replicate_weights or ())]

    def _check_replicates(self) -> None:
        names, scale = self.replicate_weights, self.replicate_scale
        if names is None and scale is None:
            return
        if not (isinstance(names, list | tuple) and len(names) > 1 and all(isinstance(name, str) for name in names)):
            raise TypeError("replicate_weights must be a list of the names of two or more columns.")
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < math.inf):
            raise ValueError(
                "replicate_weights needs replicate_scale, the factor on the sum of squares that the survey's "
                "documentation gives. For R replicates it is 1 / R for BRR or a bootstrap, (R - 1) / R for a "
                "jackknife, and 4 / R for successive differences."
            )
        if self.sampling_weights is None or self.clusters is not None or self.strata is not None:
            raise ValueError("replicate_weights go with sampling_weights=, and take the place of clusters and strata.")


def read_rows(
    formula: str, formulas: dict[str, str], table: Any, recording: Recording, namespace: Namespace
) -> reading.Reading:
    """With the observations as they were recorded. `formulas` has the right sides of other parameters than the mean."""
    weights, censoring, truncation = recording.weights, recording.censoring, recording.truncation
    found = reading.read(
        formula,
        table,
        namespace,
        others=formulas,
        required=recording.named_columns(),
        optional=[*limit_columns(censoring), *limit_columns(truncation)],
        codes=[name for name in (recording.clusters, recording.strata, recording.id) if name is not None],
        dropna=recording.dropna,
        subset=recording.subset,
    )
    outcome, n_rows = found.designs["mu"].outcome, found.data.observations.n_rows
    if censoring and outcome.kind not in ("number", "labels"):
        raise ValueError(f"censoring= cannot be combined with {outcome.text}. Leave censoring= out.")
    observations = found.data.observations.updated(
        weights=None if weights is None else numbers_from(weights, found.columns, n_rows),
        limits=limits_from(censoring, found.columns, n_rows),
    )
    return found._replace(data=found.data._replace(observations=truncated(observations, truncation, found.columns)))
