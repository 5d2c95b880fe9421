"""The netCDF file of a fit: ArviZ's groups, and the recipe as JSON with its arrays in a group of their own.

The JSON names the fields of the classes in `_RECORDS`. To change one of those is to change the format.
"""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_dpglm import shims
from pymc_dpglm.distributions.base_measure import Plateau
from pymc_dpglm.distributions.crm import Layout
from pymc_dpglm.distributions.fixed_atoms import FixedAtoms
from pymc_dpglm.formula import design_schema
from pymc_dpglm.formula.coefficients import Basis
from pymc_dpglm.formula.descriptions import BaselineRecipe, KernelRecipe, Prior
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.random_effects import EffectPrior
from pymc_dpglm.formula.rough_fit import Linearisation
from pymc_dpglm.formula.rows import Data
from pymc_dpglm.formula.specification import Choices, Specification
from pymc_dpglm.numerics.domains import Counts, HalfLine, Interval, Line

FORMAT = 1
_FORMAT_NAME, _GROUP = "pymc_dpglm_format", "pymc_dpglm"
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (
            Specification,
            Choices,
            Data,
            Link,
            Basis,
            Linearisation,
            EffectPrior,
        ),
        (Prior, KernelRecipe, BaselineRecipe, Plateau, Layout, FixedAtoms, Line, HalfLine, Interval, Counts),
    )
    for kind in kinds
}


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON in which every object has one key, which says what it is."""
    if isinstance(value, Design):
        return {"design": design_schema.to_json(value)}
    if isinstance(value, pd.Categorical):
        return {"labels": [_encode(value.codes, arrays), list(value.categories)]}
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict) or hasattr(value, "_asdict"):
        kind, fields = ("dict", value) if isinstance(value, dict) else (type(value).__name__, value._asdict())
        return {kind: {name: _encode(item, arrays) for name, item in fields.items()}}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: xr.Dataset) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind in ("design", "Design"):
        return design_schema.from_json(content) if kind == "design" else design_schema.from_format_1(value, arrays)
    if kind == "array":
        return arrays[content].values
    if kind == "labels":
        return pd.Categorical.from_codes(_decode(content[0], arrays), pd.Index(content[1], dtype=object))
    if kind == "tuple":
        return tuple(_decode(content, arrays))
    fields = {name: _decode(item, arrays) for name, item in content.items()}
    return (
        fields
        if kind == "dict"
        else _RECORDS[kind.replace("Recipe", "Specification") if kind == "Recipe" else kind](**fields)
    )


def _storable(group: xr.Dataset) -> xr.Dataset:
    """With checksums, and with any attribute that netCDF cannot hold as text."""
    group = group.drop_encoding()
    plain = (str, int, float, np.number)
    group.attrs = {
        name: value if isinstance(value, plain) and not isinstance(value, bool) else str(value)
        for name, value in group.attrs.items()
    }
    for variable in group.data_vars.values():
        if variable.dtype.kind in "iuf" and variable.ndim and variable.size:
            variable.encoding["fletcher32"] = True
    return group


def write(path: str | os.PathLike[str], recipe: Specification, idata: Any) -> None:
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_encode(recipe, arrays))
    own = xr.Dataset({name: ([f"{name}_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()})
    groups = {name: _storable(group) for name, group in (shims.trace_groups(idata) | {_GROUP: own}).items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={_FORMAT_NAME: FORMAT, "recipe": text}), **groups})

    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        tree.to_netcdf(draft, engine="h5netcdf")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Specification, Any]:
    with Path(path).expanduser().open("rb") as file:
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            raise ValueError(f"{path} is not a fit saved by pymc-dpglm: it is no netCDF-4 file.")
        file.seek(0)
        try:
            with xr.open_datatree(
                file, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="sort"
            ) as tree:
                version = tree.attrs.get(_FORMAT_NAME)
                if version == FORMAT:
                    groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                    recipe = _decode(json.loads(tree.attrs["recipe"]), groups.pop(_GROUP))
                    return recipe._replace(rough=Linearisation(*recipe.rough)), shims.trace_from(groups)
        except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is cut off or damaged ({error}). Copy it again, or restore it.") from error
    if version is None:
        raise ValueError(f"{path} is not a fit saved by pymc-dpglm. A plain trace opens with arviz.from_netcdf.")
    raise ValueError(f"{path} has format {version}, which is newer than this version's {FORMAT}. Upgrade pymc-dpglm.")
