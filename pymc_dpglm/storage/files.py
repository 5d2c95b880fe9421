"""The netCDF file of a fit: ArviZ's groups, and the model specification as JSON with its arrays in a group."""

import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_dpglm.core import shims
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.storage import format1, format2, schema

FORMAT = 3
_FORMAT_NAME, _GROUP = "pymc_dpglm_format", "pymc_dpglm"
_ARRAY, _NUMBER = "$array", "$number"


def _strict_json(value: Any, place: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    """Arrays are moved to `arrays`, under the name of their place. JSON has no infinity, so that is spelled out."""
    if isinstance(value, np.ndarray):
        arrays[name := ".".join(place)] = value
        return {_ARRAY: name}
    if isinstance(value, dict):
        return {key: _strict_json(item, (*place, key), arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item, (*place, str(k)), arrays) for k, item in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    return {_NUMBER: str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _specification(version: Any, attributes: dict[Any, Any], group: xr.Dataset) -> Specification:
    arrays = {str(name): variable.values for name, variable in group.items()}

    def restore(entry: dict[str, Any]) -> Any:
        return arrays[entry[_ARRAY]] if _ARRAY in entry else float(entry[_NUMBER]) if _NUMBER in entry else entry

    if version == 1:
        entries = format1.upgraded(json.loads(attributes["recipe"]), arrays)
    else:
        entries = json.loads(attributes["specification"], object_hook=restore)
    return schema.from_json(format2.upgraded(entries) if version <= 2 else entries)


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


def write(path: str | os.PathLike[str], spec: Specification, idata: Any) -> None:
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_strict_json(schema.to_json(spec), (), arrays), allow_nan=False)
    own = xr.Dataset({name: ([f"{name}_dim_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()})
    groups = {name: _storable(group) for name, group in (shims.trace_groups(idata) | {_GROUP: own}).items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={_FORMAT_NAME: FORMAT, "specification": text}), **groups})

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
                if version in range(1, FORMAT + 1):
                    groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                    return _specification(version, tree.attrs, groups.pop(_GROUP)), shims.trace_from(groups)
        except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is cut off or damaged ({error}). Copy it again, or restore it.") from error
    if version is None:
        raise ValueError(f"{path} is not a fit saved by pymc-dpglm. A plain trace opens with arviz.from_netcdf.")
    raise ValueError(f"{path} has format {version}, which is newer than this version's {FORMAT}. Upgrade pymc-dpglm.")
