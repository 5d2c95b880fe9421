"""Samplers that will mix slowly, and studies whose replicates failed."""

from collections.abc import Iterable, Iterator

from pymc_dpglm.core.findings import Finding, SamplingWarning


def of_hidden_terms(baselines: Iterable[str]) -> Iterator[Finding]:
    """For the baselines whose likelihood `CRMStep` can evaluate, but not take apart into rows."""
    for name in baselines:
        yield Finding(
            SamplingWarning,
            f"{name} has a DPGLM likelihood inside another distribution or a potential. The sampler stays exact, but "
            "cannot steer by those rows and may mix very slowly.",
            "Check R-hat on several chains.",
        )


def of_failed_replicates(tracebacks: list[str], n_replicates: int) -> Iterator[Finding]:
    if tracebacks:
        yield Finding(
            SamplingWarning,
            f"{len(tracebacks)} of {n_replicates} replicates failed, and the table describes the others. The first "
            f"ended in {tracebacks[0].strip().splitlines()[-1]}",
            "The table of failures has each traceback.",
        )
