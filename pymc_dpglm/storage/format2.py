"""Reading format 2, by rewriting its JSON as that of format 3.

Format 2 had the mean's regression at the top of the JSON, and that of sigma apart, with other keys.
"""

import numpy as np

from pymc_dpglm.core.saved import Json

_NO_EFFECTS = {key: np.empty(0) for key in ("working_outcomes", "precisions", "effect_sds")}


def _picked(old: Json, *keys: str) -> Json:
    return {key: old[key] for key in keys}


def _block(old: Json) -> Json:
    likelihood = _picked(old, "rotation", "information", "score", "coupling", "initial_tau")
    return _picked(old, "prefix", "label", "tau") | {"likelihood": likelihood}


def _baseline(old: Json | None) -> Json | None:
    if old is None or "flat" not in old.get("base", ()):
        return old
    return old | {"base": old["base"] | dict(zip(("start", "stop"), old["base"]["flat"], strict=True))}


def _sigma(old: Json, design: Json) -> Json:
    blocks, n_slopes = list(map(_block, old["penalised"])), int(old["matrix"].shape[1] > 1)
    return {
        "parameter": "sigma",
        "design": design,
        "link": {"name": "log", "origin": 0.0, "width": 1.0},
        "coefficients": _picked(old, "matrix", "level") | {"slopes": blocks[:n_slopes]},
        "smooths": blocks[n_slopes:],
        "random_effects": [],
        "linearisation": _NO_EFFECTS,
    }


def upgraded(old: Json) -> Json:
    call, rows, sigma = old["call"], old["rows"], old["sigma"]
    mean = _picked(old, "design", "coefficients", "random_effects", "linearisation")
    mean |= {"parameter": "mu", "link": call["link"], "smooths": list(map(_block, old["smooths"]))}
    options = _picked(call, "kernel", "dispersion") | {"baseline": _baseline(call["baseline"])}
    formulas = [{"name": "sigma", "terms": call["sigma"]["formula"]}] if sigma else []
    columns = [{"name": column["name"], "values": column.get("values", column)} for column in rows["columns"]]
    family = {"baseline": _baseline(old["baseline"]), "kernel": old["kernel"]}
    return {
        "call": call | {"options": options, "formulas": formulas},
        "rows": {"columns": columns, "observations": rows | {"support": call["support"]}},
        "predictors": [mean, _sigma(sigma, call["sigma"]["design"])] if sigma else [mean],
        "family": _picked(sigma, "errors") if sigma else family,
        "selection": old["selection"],
    }
