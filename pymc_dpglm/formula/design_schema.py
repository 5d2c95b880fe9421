"""A design as JSON, with the keys that docs/saved-fits.md describes.

Keys may be added, with a default for the files that lack them, but never changed.
"""

import copy
from typing import Any, TypeAlias

import numpy as np

from pymc_dpglm.formula.design import Design, Effects, Terms
from pymc_dpglm.formula.expressions import Expression
from pymc_dpglm.formula.factors import Factor
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.formula.smooths import Smooth

Json: TypeAlias = dict[str, Any]


def _write_expression(part: Expression) -> Json:
    fields = {"text": part.text, "code": part.code, "columns": part.columns, "constants": part.constants}
    return fields | {"learned": part.states}


def _read_expression(json: Json) -> Expression:
    return Expression(json["text"], json["code"], json["columns"], json["constants"], json["learned"])


def _write_variable(factor: Factor) -> Json:
    contrasts = factor.contrasts and [{"name": name, "values": values} for name, values in factor.contrasts.items()]
    return {
        "expression": _write_expression(factor.expression),
        "levels": factor.levels,
        "width": factor.width,
        "boolean": bool(factor.boolean),
        "contrasts": contrasts,
    }


def _read_variable(json: Json) -> Factor:
    contrasts = json.get("contrasts") and {column["name"]: column["values"] for column in json["contrasts"]}
    expression = _read_expression(json["expression"])
    return Factor(expression, json["levels"], json["width"], json.get("boolean", False), contrasts)


def _write_matrix(terms: Terms) -> list[list[Json]]:
    return [
        [{"variable": _write_variable(factor), "reduced": bool(reduced)} for factor, reduced in block]
        for block in terms.blocks
    ]


def _read_matrix(json: list[list[Json]]) -> Terms:
    return Terms([[(_read_variable(part["variable"]), part["reduced"]) for part in block] for block in json])


def _write_smooth(smooth: Smooth) -> Json:
    return {
        "term": smooth.term,
        "x": _write_expression(smooth.x),
        "by": smooth.by and _write_variable(smooth.by),
        "level": smooth.level,
        "knots": smooth.knots.tolist(),
        "heights": smooth.heights.tolist(),
    }


def _read_smooth(json: Json) -> Smooth:
    x, by = _read_expression(json["x"]), json["by"] and _read_variable(json["by"])
    return Smooth(json["term"], x, by, json["level"], np.array(json["knots"]), np.array(json["heights"]))


def to_json(design: Design) -> Json:
    outcome = design.outcome
    return copy.deepcopy(
        {
            "outcome": {
                "text": outcome.text,
                "kind": outcome.kind,
                "parts": [_write_expression(part) for part in outcome.parts],
                "labels": outcome.labels,
                "event": outcome.event,
                "censored": outcome.censored,
            },
            "fixed": _write_matrix(design.fixed),
            "offsets": [_write_expression(part) for part in design.offsets],
            "random_effects": [
                {
                    "terms": _write_matrix(effects.terms),
                    "by": [_write_expression(part) for part in effects.by],
                    "correlated": effects.correlated,
                }
                for effects in design.effects
            ],
            "smooths": [_write_smooth(smooth) for smooth in design.smooths],
        }
    )


def from_json(json: Json) -> Design:
    left = json["outcome"]
    parts = [_read_expression(part) for part in left["parts"]]
    return Design(
        Outcome(left["text"], left["kind"], parts, left["labels"], left["event"], left["censored"]),
        _read_matrix(json["fixed"]),
        [_read_expression(part) for part in json["offsets"]],
        [
            Effects(_read_matrix(each["terms"]), [_read_expression(part) for part in each["by"]], each["correlated"])
            for each in json["random_effects"]
        ],
        [_read_smooth(smooth) for smooth in json["smooths"]],
    )
