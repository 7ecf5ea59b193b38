"""The text that Octave's `save` writes by default."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from ...support.errors import InputError
from ..stored import Contents, Stored, as_complex, in_memory
from . import containers
from .containers import Excessive, Tree
from .tables import read_text


@dataclasses.dataclass(frozen=True)
class _Entry:
    """A variable, field or cell: its lines `# key: value`, and the rest."""

    keys: dict[str, str]
    body: str

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, self.body.split(maxsplit=64)[: int(self.keys["ndims"])]))
        return int(self.keys.get("rows", 1)), int(self.keys.get("columns", 1))

    def numbers(self) -> np.ndarray:
        words = re.sub(r"[(),]", " ", self.body).replace("NA", "NaN").split()
        return np.array(words[int(self.keys.get("ndims", 0)) :], float)


def open_octave_text(path: Path, limit: float) -> Contents:
    entries = map(_entry, re.split(r"^(?=# name: )", read_text(path, limit), flags=re.M)[1:])
    trees = []
    for entry in entries:
        try:
            trees.append((entry.keys["name"], _tree(entry, entries, 0)))
        except Excessive as excess:
            # Where that variable ends is not known, so nothing after it can be trusted.
            raise InputError(f"{entry.keys['name']} {excess}") from None
    return Contents(containers.variables(trees), matlab=True)


def _entry(text: str) -> _Entry:
    keys = dict(re.findall(r"^# (\w+): (.*)$", text, re.M))
    return _Entry(keys, re.sub(r"^#.*$", "", text, flags=re.M))


def _tree(entry: _Entry, entries: Iterator[_Entry], depth: int) -> Tree:
    def inner(count: int) -> list[tuple[str, Tree]]:
        if depth >= containers.MOST_DEPTH or count > containers.MOST_ITEMS:
            raise Excessive(containers.TOO_DEEP if count <= 1 else containers.TOO_MANY)
        taken = zip(range(count), entries, strict=False)
        return [(x.keys["name"], _tree(x, entries, depth + 1)) for _, x in taken]

    kind = entry.keys["type"].removeprefix("global ")
    if kind == "cell":
        cells, shape = inner(math.prod(entry.shape())), entry.shape()
        order = np.arange(len(cells)).reshape(shape, order="F")
        return containers.gathered([cells[index][1] for index in order.flat], shape)
    if kind.endswith("struct"):
        return containers.struct(inner(int(entry.keys["length"])))
    if kind.endswith("string"):
        return {"": in_memory(np.array([line for line in entry.body.splitlines() if line], str))}
    if kind.endswith("range"):
        return {"": containers.arithmetic_range(*entry.numbers()[:3])}
    if kind.endswith(("scalar", "matrix", "bool")) and "permutation" not in kind:
        return {"": _numeric(entry, kind)}
    # What a function handle captured, or an old class's fields, follow it.
    inner(int(entry.keys.get("length", 0)))
    return {"": containers.matlab_object(kind)}


def _numeric(entry: _Entry, kind: str) -> Stored:
    shape, indices = entry.shape(), 2 * ("sparse" in kind)
    table = entry.numbers().reshape(-1, indices + 1 + ("complex" in kind)).T
    values = as_complex(*table[indices:]) if "complex" in kind else table[indices]
    if not indices and "diagonal" not in kind:
        return in_memory(values.reshape(shape, order="F" if "ndims" in entry.keys else "C"))
    places = table[:2].astype(int) - 1 if indices else np.tile(np.arange(len(values)), (2, 1))
    matrix = scipy.sparse.coo_array((values, tuple(places)), shape)
    return Stored(shape, values.dtype, lambda region: matrix.toarray()[(*region, ...)])
