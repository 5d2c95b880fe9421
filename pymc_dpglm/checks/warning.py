"""The one place that warns."""

import inspect
import warnings
from collections.abc import Iterable

from pymc_dpglm.core.findings import Finding


def warn(findings: Iterable[Finding], *, heading: str | None = None) -> None:
    """Warn at the nearest caller outside this package. Under a `heading`, the findings of a class share a warning."""
    messages = [(finding.category, str(finding)) for finding in findings]
    if heading is not None:
        lists: dict[type[UserWarning], list[str]] = {}
        for category, message in messages:
            lists.setdefault(category, [heading]).append(message)
        messages = [(category, "\n- ".join(lines)) for category, lines in lists.items()]
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_dpglm."):
        frame, level = frame.f_back, level + 1
    for category, message in messages:
        warnings.warn(message, category, stacklevel=level)
