"""The netCDF file of a fit: ArviZ's groups, and the model specification as JSON with its arrays in a group."""

import contextlib
import io
import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

import h5netcdf
import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpglm.core import shims
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.storage import checksums, format1, format2, format3, schema

FORMAT = 4
_FIRST_WITH_CHECKSUMS = 3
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
    if version <= 2:
        entries = format2.upgraded(entries)
    if version <= 3:
        entries = format3.upgraded(entries)
    return schema.from_json(entries)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """With checksums, and with any attribute that netCDF cannot hold as text."""
    group = group.drop_encoding()
    plain = (str, int, float, np.number)
    group.attrs = {
        name: value if isinstance(value, plain) and not isinstance(value, bool) else str(value)
        for name, value in group.attrs.items()
    }
    for name, variable in group.data_vars.items():
        if checksums.is_checked_by_hdf5(group, str(name)):
            variable.encoding["fletcher32"] = True
    return group


def _opened(file: IO[bytes]) -> xr.DataTree:
    file.seek(0)
    return xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="sort")


def _in_memory(spec: Specification, idata: Any) -> io.BytesIO:
    """The whole file. HDF5 is kept away from the disk, since it crashes Python when a write fails."""
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(_strict_json(schema.to_json(spec), (), arrays), allow_nan=False)
    own = xr.Dataset({name: ([f"{name}_dim_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()})
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs.update({_FORMAT_NAME: FORMAT, "specification": text})
        for name, group in (shims.trace_groups(idata) | {_GROUP: own}).items():
            _storable(group).dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name)))
    # The checksums are of the values as they are read, which for labels and dates is not quite as they were given.
    with _opened(image) as tree:
        found = checksums.checksums(tree)
    with h5netcdf.File(image, "r+") as file:
        file.attrs[checksums.ATTRIBUTE] = json.dumps(found)
    return image


def write(path: str | os.PathLike[str], spec: Specification, idata: Any) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    image, draft = _in_memory(spec, idata), target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            file.write(image.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        reason = f"{error.strerror}. The fit was not saved, and any old file is as it was"
        raise OSError(error.errno, reason, os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):  # There is none after a success, or on a read-only disk.
            draft.unlink()


def _damaged(path: str | os.PathLike[str], evidence: object) -> ValueError:
    return ValueError(f"{path} is cut off or damaged ({evidence}). Copy it again, or restore it.")


def _contents(version: Any, tree: xr.DataTree) -> tuple[Specification, Any]:
    groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    for name in (_GROUP, "posterior", *["sample_stats"] * int(version < _FIRST_WITH_CHECKSUMS)):
        if name not in groups:
            raise ValueError(f"the group {name} is missing")
    if version >= _FIRST_WITH_CHECKSUMS:
        checksums.verify(tree)
    return _specification(version, tree.attrs, groups.pop(_GROUP)), shims.trace_from(groups)


def read(path: str | os.PathLike[str]) -> tuple[Specification, Any]:
    with Path(path).expanduser().open("rb") as file:
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            raise ValueError(f"{path} is not a fit saved by pymc-dpglm: it is no netCDF-4 file.")
        try:
            with _opened(file) as tree:
                version = tree.attrs.get(_FORMAT_NAME)
                if version in range(1, FORMAT + 1):
                    return _contents(version, tree)
        except (OSError, LookupError, AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise _damaged(path, error) from error
    if version is None:
        raise ValueError(f"{path} is not a fit saved by pymc-dpglm. A plain trace opens with arviz.from_netcdf.")
    raise ValueError(f"{path} has format {version}, which is newer than this version's {FORMAT}. Upgrade pymc-dpglm.")


def check_posterior(path: str | os.PathLike[str], model: pm.Model, idata: Any) -> None:
    """Refuse a file that lacks some draws of the model which it describes. An older format has no list of its own."""
    posterior = shims.trace_group(idata, "posterior")
    needed = ["chain", "draw", *(var.name for var in (*model.free_RVs, *model.deterministics))]
    if missing := [name for name in needed if name not in posterior.variables]:
        raise _damaged(path, f"posterior/{missing[0]} is missing")
