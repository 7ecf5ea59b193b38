"""What our own files say beside their arrays: version, seed, attributes and names of axes."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..dataset import system_of, with_system
from ..parts.fields import PARTS
from ..support.errors import InputError
from ..support.origin import ORIGIN_KEYS
from .stored import Contents, Stored, require_within, reshaped

# The newest version of the layout that this code reads and writes.
FORMAT_VERSION = 4
# The version that brought each variable. An older reader would drop or misread it.
_SINCE = {x.name: max(part.version, x.version) for part in PARTS for x in part.fields}
_SINCE |= {"delay_basis": 2, "payload": 3, "h_grid": 4, "q_payload": 4, "beam": 4}
# .npz and .mat files have no attributes. These two become variables, and the rest one of JSON.
_SCALARS = ("format_version", "seed")
_REST = "metadata"
# Names the variables and attributes that only hold the system of a file's estimates.
_APART = "system_apart"


def version_of(data: xr.Dataset) -> int:
    """The oldest version that holds `data`, so that older installations open what they can."""
    wide_cell = "block" in data and "subcarrier" in data["block"].dims
    gaps = (data[x] for x in ("q", "h") if x in data and data[x].dtype.kind in "fc")
    is_newer = (
        {"subcarriers", "symbols"} & set(data.attrs)
        or "subcarrier" in data.dims
        or ("block" in data and "group" not in data)
        or data.attrs.get("kind", "filtered") != "filtered"
        or any(np.isnan(x.values).any() for x in gaps)
    )
    least = 3 if wide_cell else 2 if is_newer else 1
    return max([least, *(_SINCE.get(str(x), 1) for x in data.data_vars)])


def with_system_stored(data: xr.Dataset) -> xr.Dataset:
    """Estimates with the system that made them as variables, unless it no longer fits them."""
    if "A" in data or "system" not in data.encoding:
        return data
    try:
        stored = with_system(data, data.encoding["system"]).drop_encoding()
    except InputError:
        return data
    added = {*stored.variables, *stored.attrs} - {*data.variables, *data.attrs}
    return stored.assign_attrs({_APART: " ".join(sorted(map(str, added)))})


def with_system_apart(data: xr.Dataset) -> xr.Dataset:
    """The inverse of `with_system_stored`. What made the file is no part of the data either."""
    data.encoding.update({key: data.attrs.pop(key) for key in ORIGIN_KEYS if key in data.attrs})
    if not (added := str(data.attrs.pop(_APART, "")).split()):
        return data
    try:
        system = system_of(data)
    except InputError:
        return data
    data = data.drop_vars(added, errors="ignore")
    data.attrs = {key: x for key, x in data.attrs.items() if key not in added}
    data.encoding["system"] = system
    return data


def plain_attributes(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """`attrs` as what every format can hold: numbers, text, and flat lists of either."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if isinstance(value, str | int | float):
            return int(value) if isinstance(value, bool) else value
        if isinstance(value, list | tuple) and any(
            all(isinstance(item, kind) for item in value) for kind in (str, int | float)
        ):
            return [plain(item) for item in value]
        return json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))

    return {str(key): plain(value) for key, value in attrs.items() if value is not None}


def metadata_variables(data: xr.Dataset) -> dict[str, np.ndarray]:
    """The variables that stand in for netCDF's attributes and named axes."""
    attrs = dict(data.attrs)
    scalars = {
        key: np.asarray(attrs.pop(key))
        for key in _SCALARS
        if key in attrs and key not in data.variables
    }
    if labels := [str(name) for name in data.coords if name not in data.dims]:
        attrs["coordinates"] = " ".join(labels)
    described = {
        name: {
            "axes": dict(x.sizes),
            "attrs": x.attrs | ({"dtype": "bool"} if x.dtype == bool else {}),
        }
        for name, x in data.variables.items()
    }
    return {**scalars, _REST: np.asarray(json.dumps({"attrs": attrs, "variables": described}))}


def restore_metadata(contents: Contents, limit: float) -> bool:
    """Put those variables back in their places. Says whether the file is one of ours."""
    arrays = contents.arrays
    for name in list(arrays):
        key, array = name.rpartition(".")[2], arrays[name]
        if key in _SCALARS and array.dtype.kind in "iuf" and set(array.shape) <= {1}:
            value = arrays.pop(name).read(()).item()
            contents.attrs[key] = int(value) if float(value).is_integer() else value
    version = contents.attrs.pop("format_version", None)
    if version is None:
        return False
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"It has format version {version}, and this pilottrack reads up to {FORMAT_VERSION}. "
            "Upgrade pilottrack."
        )
    if _REST in arrays and arrays[_REST].dtype.kind == "U":
        require_within(arrays[_REST].nbytes, limit)
        metadata = json.loads(arrays.pop(_REST).read(()).item())
        contents.attrs.update(metadata["attrs"])
        for name, described in metadata["variables"].items():
            if name in arrays:
                arrays[name] = _with_axes(arrays[name], described, contents.matlab)
    return True


def _with_axes(array: Stored, described: dict[str, Any], matlab: bool) -> Stored:
    """`array` with its axes named, unless someone has changed its shape since."""
    dims, shape = tuple(described["axes"]), tuple(described["axes"].values())
    blurred = [n for n in array.shape if n != 1] == [n for n in shape if n != 1]
    if array.shape != shape and not (matlab and blurred):
        return array
    return dataclasses.replace(reshaped(array, shape), dims=dims, attrs=described["attrs"])
