"""MATLAB files of versions 5 to 7. Version 7.3 is HDF5."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .stored import Contents, Stored, in_memory, require_within

_HEADER_BYTES = 128
_COMPRESSED = 15


def open_matlab(path: Path, limit: float) -> Contents:
    require_within(sum(_declared_sizes(path)), limit)
    with path.open("rb") as file:
        variables = scipy.io.loadmat(file)
    arrays: dict[str, Stored] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            arrays.update(_flattened(name, value))
    return Contents(arrays, matlab=True)


def _declared_sizes(path: Path) -> Iterator[int]:
    """The unpacked size of each variable, from its tag. SciPy tells none for a struct."""
    end = path.stat().st_size
    if end < _HEADER_BYTES:
        raise EOFError("the header is incomplete")
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        while file.tell() < end:
            kind, size = tag.unpack(file.read(tag.size))
            following = file.tell() + size
            if following > end:
                raise EOFError(f"a variable ends at byte {following:,} of {end:,}")
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
            yield size
            file.seek(following)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if scipy.sparse.issparse(value):
        yield name, Stored(value.shape, value.dtype, lambda region: value.toarray()[region])
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}.{field}", value[field].item())
    else:
        # Text fills a matrix, so shorter rows are padded.
        yield name, in_memory(np.strings.rstrip(value) if value.dtype.kind == "U" else value)
