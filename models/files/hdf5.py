"""HDF5 files: plain ones, netCDF-4, MATLAB v7.3, and Octave's `save -hdf5`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..support.errors import InputError
from .stored import Contents, Region, Stored, as_complex

_BOOKKEEPING = ("_", "MATLAB_", "Python.", "DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def open_hdf5(path: Path, stack: ExitStack, matlab: bool) -> Contents:
    file = stack.enter_context(h5py.File(path, "r"))
    contents = Contents({}, _attributes(file), matlab, in_pieces=True)

    def add(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        if str(_plain(item.attrs.get("NAME"))).startswith(_BARE_DIMENSION):
            return
        if item.external or item.is_virtual:
            raise InputError(f"Its {name} is kept in other files. Save the values themselves.")
        parts = name.split("/")
        # Octave wraps each variable, and each field of a struct, in a group of type and value.
        if octave := "OCTAVE_NEW_FORMAT" in item.parent.attrs:
            if parts[-1] != "value":
                return
            parts, contents.matlab = parts[::2], True
        column_major = matlab or octave or "MATLAB_class" in item.attrs
        contents.arrays[".".join(parts)] = _stored(item, column_major)

    # This follows no link to another file.
    file.visititems(add)
    return contents


def _stored(dataset: h5py.Dataset, column_major: bool) -> Stored:
    if _plain(dataset.attrs.get("MATLAB_empty")):
        return Stored((0, 0), np.dtype(float), lambda _: np.empty((0, 0)))
    order = slice(None, None, -1 if column_major else 1)
    if _plain(dataset.attrs.get("MATLAB_class")) == "char":
        return Stored(dataset.shape[1:], np.dtype(f"U{len(dataset)}"), lambda _: _chars(dataset))
    if h5py.check_string_dtype(dataset.dtype):
        text = dataset.asstr(errors="replace")
        return Stored(
            dataset.shape, np.dtype(str), lambda _: np.array(text[()], str), _dims(dataset)
        )
    fields = {name.lower(): name for name in dataset.dtype.names or ()}
    parts = next(([fields[x] for x in pair] for pair in _PARTS if set(pair) == set(fields)), None)
    packing = {key: _plain(dataset.attrs[key]) for key in _PACKING if key in dataset.attrs}
    dtype = np.dtype(complex) if parts else dataset.dtype
    if dtype.kind not in "iuf" or np.isnan(np.hstack([np.nan, *packing.values()])).all():
        packing = {}

    def read(region: Region) -> np.ndarray:
        values = np.asarray(dataset[region[order]])
        if parts:
            values = as_complex(values[parts[0]], values[parts[1]])
        if packing:
            values = _unpacked(values, packing)
        return values.T if column_major else values

    attrs = {key: value for key, value in _attributes(dataset).items() if key not in _PACKING}
    shape = dataset.shape[order]
    return Stored(shape, np.dtype(float) if packing else dtype, read, _dims(dataset), attrs)


def _chars(dataset: h5py.Dataset) -> np.ndarray:
    return np.array(["".join(map(chr, row)).rstrip() for row in dataset[()].T])


def _unpacked(values: np.ndarray, packing: dict[str, Any]) -> np.ndarray:
    """Undo netCDF's conventions for missing and for quantised values."""
    missing = np.isin(values, np.hstack([packing.get(key, []) for key in _PACKING[:2]]))
    scaled = values.astype(float) * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    return np.where(missing, np.nan, scaled)


def _dims(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (str(dataset.name).rpartition("/")[2],)
    paths = [(axis[0].name if len(axis) else axis.label) or "" for axis in dataset.dims]
    return tuple(path.rpartition("/")[2] for path in paths) if all(paths) else None


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    return {key: _plain(item.attrs[key]) for key in item.attrs if not key.startswith(_BOOKKEEPING)}


def _plain(value: Any) -> Any:
    """An attribute as Python's own numbers, text and lists."""
    if isinstance(value, h5py.Empty):
        return "" if value.dtype.kind == "S" else []
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
