"""Reading format 3, by rewriting its JSON as that of format 4.

Format 3 did not name the engine, and kept each fault of an approximation as one sentence. With `varying` it kept
twice the rows by which the jumps' coordinates are scaled.
"""

from pymc_dpglm.core.saved import Json


def _engine(old: Json) -> str:
    """Its two Hamiltonian samplers left no mark in the specification, and both get the name of the usual one."""
    if old.get("approximation") is not None:
        return "sandwich" if old.get("survey") else "normal"
    call, observations = old["call"], old["rows"]["observations"]
    is_truncated_grid = observations.get("truncation") is not None and call["options"]["baseline"] is None
    return "hamiltonian" if call["formulas"] or is_truncated_grid else "gibbs"


def _finding(sentence: str) -> Json:
    cause, _, way_out = sentence.rpartition(": ")
    return {"category": "SamplingWarning", "cause": f"{cause}.", "way_out": way_out.capitalize()}


def upgraded(old: Json) -> Json:
    if "center" in (family := old["family"]):
        grid = family["jumps"]["grid"]
        grid["expected_rows"] = grid["expected_rows"] / 2
    return old | {"engine": _engine(old), "findings": list(map(_finding, old.get("approximation") or ()))}
