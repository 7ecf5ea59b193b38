"""HDF5 files: plain ones, netCDF-4, MATLAB v7.3, and Octave's `save -hdf5`."""

from __future__ import annotations

import dataclasses
import importlib
import math
import posixpath
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...support.errors import InputError
from ..stored import Contents, Region, Stored, unreadable
from . import containers
from .containers import Excessive, Tree, gathered, records, struct
from .netcdf import default_fill, unpacked

_BOOKKEEPING = ("_", "MATLAB_", "Python.", "DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_ELSEWHERE = "is kept in other files, which are never opened. Save the values themselves."
_BROKEN_LINK = "is a link that leads to no array. Save the values themselves."
_OCTAVE = "OCTAVE_NEW_FORMAT"
_PLAIN_CLASSES = ("double", "single", "logical", "char", "cell", "struct", "int", "uint", "canon")


def open_hdf5(path: Path, stack: ExitStack, matlab: bool) -> Contents:
    try:
        file = stack.enter_context(h5py.File(path, "r"))
    except OSError as error:
        if isinstance(error, BlockingIOError) or "already open" in str(error):
            raise InputError(
                "Another program has it open for writing, or ended without closing it. Close it "
                "there, or read a copy."
            ) from None
        raise
    walk = _Walk(file, matlab)
    trees = [(name, walk.variable(name)) for name in map(str, file) if not name.startswith("#")]
    return Contents(containers.variables(trees), _attributes(file), walk.matlab, in_pieces=True)


class _Walk:
    """Goes through groups, references and links. It never leaves the file, and it ends."""

    def __init__(self, file: h5py.File, matlab: bool) -> None:
        self.file, self.matlab = file, matlab
        # Our own files have no unwritten values, and keep their integers.
        self.default_fills = "_NCProperties" in file.attrs and "format_version" not in file.attrs
        self.trees: dict[Any, Tree] = {}
        self.items = 0

    def variable(self, name: str) -> Tree:
        before = self.items
        try:
            return self._child(self.file, name, 0)
        except Excessive as excess:
            self.items = before
            return {"": unreadable(str(excess))}

    def _child(self, group: h5py.Group, name: str, depth: int) -> Tree:
        item = self._resolved(group, name)
        return {"": unreadable(item)} if isinstance(item, str) else self._tree(item, depth)

    def _resolved(self, group: Any, name: str) -> Any:
        """The object at a path, or else why not. HDF5 itself would open other files on the way."""
        steps, links = [name], 0
        while steps:
            step = steps.pop(0)
            link = group.get(step, getlink=True) if isinstance(group, h5py.Group) else None
            if isinstance(link, h5py.HardLink):
                group = group[step]
            elif isinstance(link, h5py.SoftLink) and (links := links + 1) <= containers.MOST_DEPTH:
                steps[:0] = [part for part in link.path.split("/") if part not in ("", ".")]
                group = self.file if link.path.startswith("/") else group
            else:
                return _ELSEWHERE if isinstance(link, h5py.ExternalLink) else _BROKEN_LINK
        return group

    def _part(self, group: h5py.Group, name: str) -> Any:
        """A member that a format's own bookkeeping requires."""
        item = self._resolved(group, name)
        if isinstance(item, str) or (isinstance(item, h5py.Dataset) and _is_elsewhere(item)):
            raise Excessive(item if isinstance(item, str) else _ELSEWHERE)
        return item

    def _small(self, group: h5py.Group, name: str) -> Any:
        if (dataset := self._part(group, name)).nbytes > 1000:
            raise Excessive(containers.TOO_MANY)
        return _plain(dataset[()])

    def _tree(self, item: Any, depth: int) -> Tree:
        if depth > containers.MOST_DEPTH:
            raise Excessive(containers.TOO_DEEP)
        if item.id not in self.trees:
            # A link back to an enclosing group adds nothing.
            self.trees[item.id] = {}
            try:
                self.trees[item.id] = self._described(item, depth + 1)
            except Excessive:
                del self.trees[item.id]
                raise
        tree = self.trees[item.id]
        # Links to one object can give it more names than the file has bytes.
        if depth or isinstance(item, h5py.Group):
            self.items += sum(len(array.cells) or 1 for array in tree.values())
            if self.items > containers.MOST_ITEMS:
                raise Excessive(containers.TOO_MANY)
        return tree

    def _described(self, item: Any, depth: int) -> Tree:
        kind = str(_plain(item.attrs.get("MATLAB_class", "")))
        if "MATLAB_object_decode" in item.attrs and kind not in ("char", "logical"):
            return {"": containers.matlab_object(kind)}
        if kind and not kind.startswith(_PLAIN_CLASSES):
            return {"": containers.matlab_object(kind)}
        if _plain(item.attrs.get("MATLAB_empty")) or "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return {"": containers.empty()}
        if isinstance(item, h5py.Dataset):
            return self._dataset(item, self.matlab or bool(kind), depth)
        if not isinstance(item, h5py.Group):
            return {}
        if "MATLAB_sparse" in item.attrs:
            shape = int(_plain(item.attrs["MATLAB_sparse"])), self._part(item, "jc").size - 1
            return self._sparse(item, shape, ("data", "ir", "jc"))
        if _OCTAVE in item.attrs:
            self.matlab = True
            return self._octave(str(self._small(item, "type")), self._part(item, "value"), depth)
        return struct((name, self._child(item, name, depth)) for name in map(str, item))

    def _octave(self, kind: str, value: Any, depth: int) -> Tree:
        if isinstance(value, h5py.Dataset):
            if "range" in kind and value.dtype.names and value.shape == ():
                return {"": containers.arithmetic_range(*value[()].tolist()[:3])}
            return (
                {"": _characters(value)} if "string" in kind else self._dataset(value, True, depth)
            )
        if "sparse" in kind:
            shape = self._small(value, "nr"), self._small(value, "nc")
            return self._sparse(value, shape, ("data", "ridx", "cidx"))
        if kind == "cell":
            shape = self._small(value, "dims")[::-1]
            cells = [self._child(value, name, depth) for name in sorted(value) if name != "dims"]
            order = np.arange(len(cells)).reshape(shape, order="F")
            return gathered([cells[index] for index in order.flat], shape)
        if "struct" in kind:
            return struct((name, self._child(value, name, depth)) for name in value)
        return {"": containers.matlab_object(kind)}

    def _sparse(self, group: h5py.Group, shape: tuple[int, int], names: tuple[str, ...]) -> Tree:
        # MATLAB saves no values for a matrix of zeros.
        if names[0] not in list(group):
            return {"": Stored(shape, np.dtype(float), lambda region: np.zeros(shape)[region])}
        parts = [records(_stored(self._part(group, name), False))[""] for name in names]
        matrix = containers.sparse(shape, parts[0].dtype, lambda: tuple(x.read(()) for x in parts))
        return {"": dataclasses.replace(matrix, source_bytes=sum(x.nbytes for x in parts))}

    def _dataset(self, dataset: h5py.Dataset, column_major: bool, depth: int) -> Tree:
        if str(_plain(dataset.attrs.get("NAME"))).startswith(_BARE_DIMENSION):
            return {}
        if dataset.shape is None:
            return {"": containers.empty()}
        if problem := _ELSEWHERE if _is_elsewhere(dataset) else _lacking_filter(dataset):
            return {"": unreadable(problem, dataset.shape)}
        if _plain(dataset.attrs.get("MATLAB_class")) == "char":
            return {"": _characters(dataset)}
        if h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
            if math.prod(dataset.shape) > containers.MOST_ITEMS:
                raise Excessive(containers.TOO_MANY)
            references = np.asarray(dataset[()]).T if column_major else np.asarray(dataset[()])
            cells = [
                self._tree(self.file[x], depth) if x else {"": containers.empty()}
                for x in references.flat
            ]
            return gathered(cells, references.shape)
        array, fill = _stored(dataset, column_major), {}
        if self.default_fills:
            fill = default_fill(_name(dataset), dataset.dtype)
        if "_FillValue" in dataset.attrs:
            fill = {"_FillValue": _plain(dataset.attrs["_FillValue"])}
        elif dataset.dtype.kind in "fc" and dataset.fillvalue != 0:
            fill = {"_FillValue": dataset.fillvalue}
        attrs = _attributes(dataset) | fill
        return {
            key: unpacked(dataclasses.replace(x, attrs=attrs)) for key, x in records(array).items()
        }


def _stored(dataset: h5py.Dataset, column_major: bool) -> Stored:
    if h5py.check_string_dtype(dataset.dtype):
        text = dataset.asstr(errors="replace")
        return Stored(
            dataset.shape,
            np.dtype(f"U{dataset.dtype.itemsize}"),
            lambda region: np.array(text[region], str),
            _dims(dataset),
        )
    if dataset.dtype.hasobject:
        return unreadable("has rows of different lengths. Save it as one numeric array.")
    order = slice(None, None, -1 if column_major else 1)

    def read(region: Region) -> np.ndarray:
        region += (slice(None),) * (dataset.ndim - len(region))
        values = np.asarray(dataset[region[order]])
        return values.T if column_major else values

    return Stored(dataset.shape[order], dataset.dtype, read, _dims(dataset))


def _characters(dataset: h5py.Dataset) -> Stored:
    def read(region: Region) -> np.ndarray:
        rows = [
            "".join(map(chr, row)).rstrip()
            for row in np.atleast_2d(dataset[()]).T % np.int32(65536)
        ]
        return np.array(rows)[(*region, ...)]

    return Stored(dataset.shape[1:], np.dtype(f"U{len(dataset)}"), read)


def _is_elsewhere(dataset: h5py.Dataset) -> bool:
    return bool(dataset.external or dataset.is_virtual)


def _lacking_filter(dataset: h5py.Dataset) -> str:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            # Importing it registers Zstandard, Blosc, LZ4 and others with HDF5.
            importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            return (
                f"is compressed by HDF5's filter {code} {_plain(name)[:40]!r}, which is not "
                "installed. Save it again with gzip."
            )
    return ""


def _name(item: h5py.HLObject) -> str:
    return posixpath.basename(item.name or "")


def _dims(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    """The names of the axes, with "" for one that has none."""
    if dataset.ndim == 1 and dataset.is_scale:
        return (_name(dataset),)
    names = tuple(_name(axis[0]) if len(axis) else axis.label or "" for axis in dataset.dims)
    return names if any(names) or not names else None


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    attrs = {}
    for key in item.attrs:
        # A note of a type that h5py cannot convert is no reason to refuse the values.
        with suppress(OSError, TypeError):
            attrs.update({} if key.startswith(_BOOKKEEPING) else {key: _plain(item.attrs[key])})
    return attrs


def _plain(value: Any) -> Any:
    """An attribute as Python's own numbers, text and lists."""
    if isinstance(value, h5py.Empty):
        return "" if value.dtype.kind == "S" else []
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
