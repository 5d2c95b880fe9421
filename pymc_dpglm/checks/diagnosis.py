"""All the checks of a finished fit together, and their report."""

import functools
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pandas as pd
import pymc as pm

from pymc_dpglm.checks.baseline import of_baseline, of_truncation, typical_rows
from pymc_dpglm.checks.chains.failures import trapped
from pymc_dpglm.checks.chains.identified import of_chains
from pymc_dpglm.checks.chains.mixing import mixing_table
from pymc_dpglm.checks.residuals.advice import (
    Regression,
    advice,
    in_the_way_of_varying,
    of_missing_terms,
    search_the_mean,
)
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data
from pymc_dpglm.posterior.prediction import Prediction

T = TypeVar("T")


class _Deferred(Generic[T]):
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self._name)  # So a dataclass learns that the field has no default.
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: Any, value: T | Callable[[], T]) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`, which describes it."""

    findings: list[Finding]
    mixing: _Deferred[pd.DataFrame] = _Deferred()
    rows_beyond: float  # type: ignore[misc]
    advice: _Deferred[list[str]] = _Deferred()

    @property
    def problems(self) -> list[str]:
        """Each finding in words."""
        return [str(finding) for finding in self.findings]

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnosis, (self.findings, self.mixing, self.rows_beyond, self.advice)

    def __repr__(self) -> str:
        lines = [f"{len(self.problems)} problem(s):" if self.problems else "No problems found."]
        lines += map(_bullet, self.problems)
        if self.advice:
            lines += ["\nAdvice:", *map(_bullet, self.advice)]
        if len(self.mixing):
            worst = self.mixing.sort_values("ess_bulk").head(8).to_string(formatters=["{:.3f}".format, "{:.0f}".format])
            lines.append(f"\nThe slowest of {len(self.mixing)} quantities:\n{worst}")
        if self.rows_beyond:
            lines.append(f"\nRows whose mean lies beyond the baseline's atoms, on average: {self.rows_beyond:.2g}")
        return "\n".join(lines)


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  ")


def examine(
    idata: Any,
    model: pm.Model,
    fitted: Prediction,
    parameters: dict[str, Floats],
    regression: Regression,
    *,
    of_coefficients: Callable[[], Iterator[Finding]] | None = None,
    independent: bool = False,
    is_known_to_mix: bool = False,
) -> Diagnosis:
    """`parameters` has the (chain, draw) values whose mixing is judged, unless the draws are `independent`.

    Unless the chains are trapped, a formula's mean is judged by `of_coefficients`, and any other by the terms that it
    lacks. The advice and the whole table of mixing are computed when they are first read.
    """
    draws, observed = fitted.draws, fitted.observations
    if observed is None:
        raise ValueError(f"{draws.term.name} is not observed, so there is no fit to diagnose.")
    typical = typical_rows(draws, observed)
    if independent:
        findings, mixing = list[Finding](), lambda: mixing_table({})
    else:
        findings, mixing = of_chains(idata, model, parameters, draws, observed, typical, is_known_to_mix)
    evaluator = Evaluator(model, trace_group(idata, "posterior"), fitted_data(idata, model))
    of_atoms, rows_beyond = of_baseline(draws, observed, typical, evaluator)
    findings += [*of_atoms, *of_truncation(draws, observed)]
    regression = regression._replace(in_the_way=in_the_way_of_varying(draws.term))
    search = functools.cache(lambda: search_the_mean(draws, observed, regression))
    if independent or not any(trapped(parameters, idata)):
        findings += of_coefficients() if of_coefficients else of_missing_terms(search(), regression)
    return Diagnosis(findings, mixing, rows_beyond, lambda: advice(draws, observed, regression, search()))
