"""Checksums of all that a saved fit holds. HDF5 keeps its own of numeric arrays, and the rest are in an attribute."""

import hashlib
import json

import xarray as xr

ATTRIBUTE = "checksums"


def is_checked_by_hdf5(group: xr.Dataset, name: str) -> bool:
    variable = group.variables[name]
    return name in group.data_vars and variable.dtype.kind in "iuf" and bool(variable.ndim and variable.size)


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _of_variable(group: xr.Dataset, name: str) -> str:
    variable = group.variables[name]
    values = [] if is_checked_by_hdf5(group, name) else variable.values.ravel().tolist()
    return _sha256(json.dumps([variable.dims, variable.shape, values], default=str))


def checksums(tree: xr.DataTree) -> dict[str, str]:
    """Of the specification, and of each variable by its path, in a file that has been opened."""
    found = {"specification": _sha256(tree.attrs["specification"])}
    for path, node in tree.children.items():
        group = node.to_dataset()
        found |= {f"{path}/{name}": _of_variable(group, name) for name in map(str, group.variables)}
    return found


def verify(tree: xr.DataTree) -> None:
    """Refuse a file that has lost or changed anything since it was written. It may have gained variables."""
    found = checksums(tree)
    for name, expected in json.loads(tree.attrs[ATTRIBUTE]).items():
        if found.get(name) != expected:
            raise ValueError(f"{name} {'does not match its checksum' if name in found else 'is missing'}")
