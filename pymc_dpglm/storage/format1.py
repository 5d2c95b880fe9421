"""Reading format 1, by rewriting its JSON as that of format 2.

Format 1 wrapped every object in another with a single key, which named its class in version 0.1.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

from pymc_dpglm.core.saved import Json


def _unwrapped(value: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_unwrapped(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "array":
        return arrays[content]
    if kind == "tuple":
        return _unwrapped(content, arrays)
    if kind == "labels":
        return {"codes": _unwrapped(content[0], arrays), "levels": content[1], "ordered": False}
    if kind == "Counts":
        return "count"
    if kind == "HalfLine":
        return sorted([content["bound"], content["direction"] * math.inf])
    if kind in ("Line", "Interval"):
        return [content["lower"], content["upper"]]
    fields = {name: _unwrapped(item, arrays) for name, item in content.items()}
    if kind == "Expression":
        fields["learned"] = fields.pop("states")
    if kind == "Terms":
        return [[{"variable": part, "reduced": reduced} for part, reduced in block] for block in fields["blocks"]]
    return fields


def upgraded_design(saved: Json, arrays: Mapping[str, Any]) -> Json:
    """The columns are those that were fitted, since the file holds them resolved and the formula is not read again."""
    # In format 2 a design holds lists, where format 1 had arrays.
    old = json.loads(json.dumps(_unwrapped(saved, arrays), default=lambda array: array.tolist()))
    outcome = {"text": old["outcome"]["text"], "kind": "number", "parts": [old["outcome"]]}
    outcome |= {"labels": None, "event": 1, "censored": "right"}
    return old | {"outcome": outcome, "random_effects": old["effects"], "smooths": []}


def _base(old: Json) -> Json:
    if "family" in old:
        return old
    return {
        "family": "plateau",
        "support": old["domain"],
        "flat": [old["start"], old["stop"]],
        "decay_length": old["decay"],
        "decay_lengths": old["decays"],
        "initial_value": old["middle"],
    }


def _baseline(old: Json) -> Json:
    layout, fixed = old["layout"], old["layout"]["fixed"]
    return {
        "base": _base(old["base"]),
        "alpha": old["alpha"],
        "theta": old["theta"],
        "n_atoms": layout["n_atoms"],
        "center": {"support": layout["center"], "mean": old["center_mean"], "scale": old["center_scale"]},
        "fixed_atoms": {
            "values": fixed["values"],
            "base_probabilities": fixed["shares"],
            "masses": fixed["masses"],
            "log_scales": fixed["log_scales"],
            "is_point_mass": fixed["points"],
        },
    }


def _call(old: Json) -> Json:
    priors = [{"name": name, "prior": prior} for name, prior in old["priors"].items()]
    return old | {
        "priors": priors,
        "baseline": old["baseline"] and _baseline(old["baseline"]),
        "weights": None,
        "sigma": None,
    }


def _rows(old: Json) -> Json:
    columns = [
        {"name": name} | (column if isinstance(column, dict) else {"values": column})
        for name, column in old["columns"].items()
    ]
    kept = {key: old[key] for key in ("y", "weights", "positions")}
    return kept | {"columns": columns, "censoring": old["limits"], "trials": None, "intervals": None}


def _coefficients(old: Json) -> Json:
    normal = {"means": old["means"], "sds": old["sds"], "initial_values": old["start"]}
    return {key: old[key] for key in ("matrix", "unbounded", "whitening", "bounded")} | {"normal": normal}


def upgraded(saved: Json, arrays: Mapping[str, Any]) -> Json:
    """`saved` is the JSON of the attribute "recipe", and `arrays` are those that it refers to by name."""
    old = _unwrapped(saved, arrays)
    return {
        "call": _call(old["choices"]),
        "design": upgraded_design(saved["Recipe"]["design"], arrays),
        "rows": _rows(old["data"]),
        "coefficients": _coefficients(old["basis"]),
        "random_effects": [
            {"prefix": each["prefix"], "sds": each["sds"], "lkj_shape": each["shape"], "centers": each["middles"]}
            for each in old["effects"]
        ],
        "linearisation": dict(zip(("working_outcomes", "precisions", "effect_sds"), old["rough"], strict=True)),
        "baseline": _baseline(old["baseline"]),
        "kernel": old["kernel"],
        "smooths": [],
        "sigma": None,
        "selection": None,
    }
