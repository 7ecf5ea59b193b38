"""Tell a file's format from its first bytes, and list what it holds."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from ..support.errors import InputError
from .hdf5 import open_hdf5
from .matlab import open_matlab
from .stored import Contents, Region, Stored

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PICKLED = "It is pickled, and unpickling can run code. Save plain arrays with numpy.savez."
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(dp", b"(lp", b"cnumpy"): _PICKLED,
    (b"# Created by Octave", b"# name:", b"Octave-1-"): (
        "It is in Octave's own format. Save it again with `save -v7`."
    ),
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "It is a compressed archive. Unpack it first.",
    (b"version https://git-lfs",): "It is a Git LFS pointer. Fetch the data with `git lfs pull`.",
    (b"CDF\x05",): "It is in the CDF-5 format. Convert it with `nccopy -k netCDF-4`.",
}


def open_contents(path: Path, limit: float, stack: ExitStack) -> Contents:
    """What `path` holds, whatever its extension. It can be read until `stack` closes."""
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError("The file is empty. Save or copy it again.")
    if head.startswith(b"\x93NUMPY"):
        return Contents({"array": _npy(partial(path.open, "rb"), path.stat().st_size)})
    if head.startswith(b"PK"):
        return _npz(stack.enter_context(zipfile.ZipFile(path)))
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return open_hdf5(path, stack, matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return _classic_netcdf(path, stack)
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return open_matlab(path, limit)
    for starts, cause in _REFUSED.items():
        if head.startswith(starts):
            raise InputError(cause)
    raise InputError(
        "Its format is unknown. Give a .nc, .npz, .npy, HDF5 or MATLAB (v5 to v7.3) file."
    )


def _npz(archive: zipfile.ZipFile) -> Contents:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members and any(name.endswith(".pkl") for name in archive.namelist()):
        raise InputError(_PICKLED)
    return Contents(
        {
            member.filename.removesuffix(".npy").replace("/", "."): _npy(
                partial(archive.open, member), member.file_size
            )
            for member in members
        }
    )


def _npy(opener: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Stored:
    npy = np.lib.format
    with opener() as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        held = size - file.tell()
    if dtype.hasobject:
        raise InputError(_PICKLED)
    if (declared := math.prod(shape) * dtype.itemsize) > held:
        raise EOFError(f"an array declares {declared:,} bytes and holds {held:,}")

    def read(region: Region) -> np.ndarray:
        with opener() as file:
            return npy.read_array(file, allow_pickle=False)[(*region, ...)]

    return Stored(shape, dtype, read)


def _classic_netcdf(path: Path, stack: ExitStack) -> Contents:
    data = stack.enter_context(
        xr.open_dataset(path, engine="scipy", decode_times=False, decode_timedelta=False)
    )

    def stored(variable: xr.Variable) -> Stored:
        dims = tuple(map(str, variable.dims))
        return Stored(variable.shape, variable.dtype, lambda region: variable[region].values, dims)

    return Contents({str(name): stored(x) for name, x in data.variables.items()}, dict(data.attrs))
