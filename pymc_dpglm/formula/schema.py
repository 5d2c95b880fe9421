"""A model specification as the JSON of a saved fit, and back. docs/saved-fits.md defines every key.

The keys are written out here, so that the classes can change while the format stays. Arrays are left as arrays, and
`files` stores them beside the JSON.
"""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.distributions.base_measure import Plateau
from pymc_dpglm.distributions.crm import Layout
from pymc_dpglm.distributions.fixed_atoms import FixedAtoms
from pymc_dpglm.distributions.grid import Grid
from pymc_dpglm.distributions.shifted_prior import ShiftedPrior
from pymc_dpglm.formula import design_schema
from pymc_dpglm.formula.coefficients import Basis
from pymc_dpglm.formula.columns import Column
from pymc_dpglm.formula.descriptions import BaselineDescription, KernelDescription, Prior, Scalar
from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.penalised import Penalised
from pymc_dpglm.formula.random_effects import EffectPrior
from pymc_dpglm.formula.rough_fit import Linearisation, Quadratic
from pymc_dpglm.formula.rows import Data
from pymc_dpglm.formula.selection import Selection
from pymc_dpglm.formula.sigma import SigmaModel
from pymc_dpglm.formula.specification import Choices, Specification
from pymc_dpglm.numerics.domains import Counts, Domain, domain_between

Json: TypeAlias = dict[str, Any]


def _prior_to_json(prior: Prior) -> Json:
    return {"family": prior.family, "arguments": prior.arguments}


def _prior_from_json(saved: Json) -> Prior:
    return Prior(saved["family"], saved["arguments"])


def _scalar_to_json(scalar: Scalar) -> Any:
    return _prior_to_json(scalar) if isinstance(scalar, Prior) else scalar


def _scalar_from_json(saved: Any) -> Scalar:
    return _prior_from_json(saved) if isinstance(saved, dict) else saved


def _domain_to_json(domain: Domain) -> Any:
    return "count" if isinstance(domain, Counts) else [domain.lower, domain.upper]


def _domain_from_json(saved: Any) -> Domain:
    return Counts() if saved == "count" else domain_between(*saved)


def _kernel_to_json(kernel: KernelDescription) -> Json:
    return {"family": kernel.family, "scale": _scalar_to_json(kernel.scale), "constants": kernel.constants}


def _kernel_from_json(saved: Json) -> KernelDescription:
    return KernelDescription(saved["family"], _scalar_from_json(saved["scale"]), tuple(saved["constants"]))


def _base_to_json(base: Plateau | Prior) -> Json:
    if isinstance(base, Prior):
        return _prior_to_json(base)
    return {
        "family": "plateau",
        "support": _domain_to_json(base.domain),
        "flat": [base.start, base.stop],
        "decay_length": base.decay,
        "decay_lengths": base.decays,
        "initial_value": base.middle,
    }


def _base_from_json(saved: Json) -> Plateau | Prior:
    if saved["family"] != "plateau":
        return _prior_from_json(saved)
    (start, stop), slopes = saved["flat"], (saved["decay_length"], saved["decay_lengths"])
    return Plateau(_domain_from_json(saved["support"]), start, stop, *slopes, saved["initial_value"])


_GRID_KEYS = {
    "atoms": "atoms",
    "shares": "base_probabilities",
    "masses": "masses",
    "log_center": "log_center",
    "curvatures": "curvatures",
    "places": "standardised_atoms",
    "rows": "expected_rows",
    "middle": "center_mean",
    "alpha_scale": "alpha_scale",
}


def _baseline_to_json(baseline: BaselineDescription | Grid) -> Json:
    if isinstance(baseline, Grid):
        return {"grid": {key: getattr(baseline, field) for field, key in _GRID_KEYS.items()}}
    n_atoms, center, fixed = baseline.layout
    return {
        "base": _base_to_json(baseline.base),
        "alpha": _scalar_to_json(baseline.alpha),
        "theta": _scalar_to_json(baseline.theta),
        "n_atoms": n_atoms,
        "center": {
            "support": center and _domain_to_json(center),
            "mean": baseline.center_mean,
            "scale": _scalar_to_json(baseline.center_scale),
        },
        "fixed_atoms": {
            "values": fixed.values,
            "base_probabilities": fixed.shares,
            "masses": fixed.masses,
            "log_scales": fixed.log_scales,
            "is_point_mass": fixed.points,
        },
    }


def _baseline_from_json(saved: Json) -> BaselineDescription | Grid:
    if "grid" in saved:
        return Grid(**{field: saved["grid"][key] for field, key in _GRID_KEYS.items()})
    center, atoms = saved["center"], saved["fixed_atoms"]
    fixed = FixedAtoms(
        *(atoms[key] for key in ("values", "base_probabilities", "masses", "log_scales", "is_point_mass"))
    )
    return BaselineDescription(
        base=_base_from_json(saved["base"]),
        alpha=_scalar_from_json(saved["alpha"]),
        theta=_scalar_from_json(saved["theta"]),
        center_scale=_scalar_from_json(center["scale"]),
        center_mean=center["mean"],
        layout=Layout(saved["n_atoms"], center["support"] and _domain_from_json(center["support"]), fixed),
    )


def _call_to_json(choices: Choices) -> Json:
    return {
        "formula": choices.formula,
        "link": {"name": choices.link.name, "origin": choices.link.origin, "width": choices.link.width},
        "support": choices.support,
        "priors": [{"name": name, "prior": _scalar_to_json(prior)} for name, prior in choices.priors.items()],
        "baseline": choices.baseline and _baseline_to_json(choices.baseline),
        "kernel": choices.kernel and _kernel_to_json(choices.kernel),
        "dispersion": choices.dispersion,
        "censoring": choices.censoring,
        "weights": choices.weights,
        "step": choices.step,
        "algorithm": choices.algorithm,
        "sigma": choices.sigma and {"formula": choices.sigma_formula, "design": design_schema.to_json(choices.sigma)},
    }


def _pair(saved: Any) -> Any:
    return tuple(saved) if isinstance(saved, list) else saved


def _call_from_json(saved: Json) -> Choices:
    return Choices(
        formula=saved["formula"],
        link=Link(saved["link"]["name"], saved["link"]["origin"], saved["link"]["width"]),
        support=_pair(saved["support"]),
        priors={entry["name"]: _scalar_from_json(entry["prior"]) for entry in saved["priors"]},
        baseline=saved["baseline"] and _baseline_from_json(saved["baseline"]),
        kernel=saved["kernel"] and _kernel_from_json(saved["kernel"]),
        dispersion=saved["dispersion"],
        censoring=_pair(saved["censoring"]),
        weights=saved["weights"],
        step=saved["step"],
        algorithm=saved["algorithm"],
        sigma=saved["sigma"] and design_schema.from_json(saved["sigma"]["design"]),
        sigma_formula=saved["sigma"] and saved["sigma"]["formula"],
    )


def _column_to_json(name: str, column: Column) -> Json:
    if isinstance(column, pd.Categorical):
        return {"name": name, "codes": column.codes, "levels": list(column.categories), "ordered": column.ordered}
    return {"name": name, "values": column}


def _column_from_json(saved: Json) -> Column:
    if "levels" in saved:
        return pd.Categorical.from_codes(saved["codes"], pd.Index(saved["levels"], dtype=object), saved["ordered"])
    return np.asarray(saved["values"])


def _rows_to_json(data: Data) -> Json:
    return {
        "columns": [_column_to_json(name, column) for name, column in data.columns.items()],
        "y": data.y,
        "weights": data.weights,
        "censoring": data.limits,
        "trials": data.trials,
        "intervals": data.intervals,
        "positions": data.positions,
    }


def _rows_from_json(saved: Json) -> Data:
    return Data(
        columns={entry["name"]: _column_from_json(entry) for entry in saved["columns"]},
        y=saved["y"],
        weights=saved["weights"],
        limits=_pair(saved["censoring"]),
        positions=saved["positions"],
        trials=saved["trials"],
        intervals=_pair(saved["intervals"]),
    )


def _coefficients_to_json(basis: Basis) -> Json:
    return {
        "matrix": basis.matrix,
        "normal": {"means": basis.means, "sds": basis.sds, "initial_values": basis.start},
        "unbounded": [_prior_to_json(prior) for prior in basis.unbounded],
        "whitening": basis.whitening,
        "bounded": [_prior_to_json(prior) for prior in basis.bounded],
    }


def _coefficients_from_json(saved: Json) -> Basis:
    return Basis(
        matrix=saved["matrix"],
        means=saved["normal"]["means"],
        sds=saved["normal"]["sds"],
        start=saved["normal"]["initial_values"],
        unbounded=[_prior_from_json(prior) for prior in saved["unbounded"]],
        whitening=saved["whitening"],
        bounded=[_prior_from_json(prior) for prior in saved["bounded"]],
    )


def _effects_to_json(prior: EffectPrior) -> Json:
    sds = [_prior_to_json(sd) for sd in prior.sds]
    return {"prefix": prior.prefix, "sds": sds, "lkj_shape": prior.shape, "centers": prior.middles}


def _effects_from_json(saved: Json) -> EffectPrior:
    sds = [_prior_from_json(sd) for sd in saved["sds"]]
    return EffectPrior(saved["prefix"], sds, saved["lkj_shape"], saved["centers"])


def _penalised_to_json(block: Penalised) -> Json:
    return {
        "prefix": block.prefix,
        "label": block.label,
        "tau": _prior_to_json(block.tau),
        "rotation": block.rough.rotation,
        "information": block.rough.information,
        "score": block.rough.score,
        "coupling": block.rough.coupling,
        "initial_tau": block.rough.tau,
    }


def _penalised_from_json(saved: Json) -> Penalised:
    rough = Quadratic(*(saved[key] for key in ("rotation", "information", "score", "coupling", "initial_tau")))
    return Penalised(saved["prefix"], saved["label"], _prior_from_json(saved["tau"]), rough)


_ERRORS_KEYS = ("spacing", "lowest", "highest", "tail_below", "tail_above", "n_rows", "furthest", "damping")


def _sigma_to_json(sigma: SigmaModel) -> Json:
    return {
        "matrix": sigma.matrix,
        "level": {
            "prior_mean": sigma.prior_mean,
            "prior_sd": sigma.prior_sd,
            "estimate": sigma.estimate,
            "standard_error": sigma.standard_error,
        },
        "penalised": [_penalised_to_json(block) for block in sigma.blocks],
        "errors": dict(zip(_ERRORS_KEYS, sigma.errors, strict=True)),
    }


def _sigma_from_json(saved: Json) -> SigmaModel:
    level = saved["level"]
    return SigmaModel(
        matrix=saved["matrix"],
        prior_mean=level["prior_mean"],
        prior_sd=level["prior_sd"],
        estimate=level["estimate"],
        standard_error=level["standard_error"],
        blocks=[_penalised_from_json(entry) for entry in saved["penalised"]],
        errors=ShiftedPrior(*(saved["errors"][key] for key in _ERRORS_KEYS if key in saved["errors"])),
    )


def _selection_to_json(selection: Selection) -> Json:
    kept, gain, standard_error, reason = selection
    return {"kept": kept, "elpd_gain": gain, "standard_error": standard_error, "reason": reason}


def _selection_from_json(saved: Json) -> Selection:
    return Selection(saved["kept"], saved["elpd_gain"], saved["standard_error"], saved["reason"])


def to_json(spec: Specification) -> Json:
    return {
        "call": _call_to_json(spec.choices),
        "design": design_schema.to_json(spec.design),
        "rows": _rows_to_json(spec.data),
        "coefficients": _coefficients_to_json(spec.basis),
        "random_effects": [_effects_to_json(prior) for prior in spec.effects],
        "linearisation": {
            "working_outcomes": spec.rough.working,
            "precisions": spec.rough.precisions,
            "effect_sds": spec.rough.spreads,
        },
        "baseline": spec.baseline and _baseline_to_json(spec.baseline),
        "kernel": spec.kernel and _kernel_to_json(spec.kernel),
        "smooths": [_penalised_to_json(block) for block in spec.smooths],
        "sigma": spec.sigma and _sigma_to_json(spec.sigma),
        "selection": spec.selection and _selection_to_json(spec.selection),
    }


def from_json(saved: Json) -> Specification:
    rough = saved["linearisation"]
    return Specification(
        choices=_call_from_json(saved["call"]),
        design=design_schema.from_json(saved["design"]),
        data=_rows_from_json(saved["rows"]),
        basis=_coefficients_from_json(saved["coefficients"]),
        effects=[_effects_from_json(entry) for entry in saved["random_effects"]],
        rough=Linearisation(rough["working_outcomes"], rough["precisions"], rough["effect_sds"]),
        baseline=saved["baseline"] and _baseline_from_json(saved["baseline"]),
        kernel=saved["kernel"] and _kernel_from_json(saved["kernel"]),
        smooths=[_penalised_from_json(entry) for entry in saved["smooths"]],
        sigma=saved["sigma"] and _sigma_from_json(saved["sigma"]),
        selection=saved["selection"] and _selection_from_json(saved["selection"]),
    )
