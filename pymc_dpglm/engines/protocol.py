"""The one signature of an engine."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from pymc_dpglm.core.findings import Finding
from pymc_dpglm.regression.specification import Problem


class Result(NamedTuple):
    """The trace, and what the engine found of its own work.

    If the chains can go on, `more(draws)` gives the result after so many more draws of each. `has_mixed` says
    that they stopped because they had passed the checks of mixing.
    """

    idata: Any
    findings: list[Finding] = []
    more: "Callable[[int], Result] | None" = None
    has_mixed: bool = False


Engine: TypeAlias = Callable[[Problem, dict[str, Any]], Result]
"""The second argument holds `checked_options`, under the names that `pm.sample` gives them."""
