"""Tell a file's format from its first bytes, and list what it holds."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

from ...support.errors import InputError
from ..stored import Contents
from .hdf5 import open_hdf5
from .matlab import is_version_4, open_matlab, open_version_4
from .netcdf import open_classic_netcdf
from .npy import PICKLED, open_npy, open_npz
from .octave import open_octave_text
from .tables import is_text, open_table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"(dp", b"(lp", b"cnumpy"): (
        f"It {PICKLED}"
    ),
    (b"Octave-1-",): "It is in Octave's binary format. Save it again with `save -v7`.",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "It is a compressed archive. Unpack it first.",
    (b"version https://git-lfs",): "It is a Git LFS pointer. Fetch the data with `git lfs pull`.",
    (b"CDF\x05",): "It is in the CDF-5 format. Convert it with `nccopy -k netCDF-4`.",
    (b"\xd0\xcf\x11\xe0",): "It is a spreadsheet. Save its sheet as CSV.",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "It is a web page. Download the data again.",
}


def open_contents(path: Path, limit: float, stack: ExitStack) -> Contents:
    """What `path` holds, whatever its extension. It can be read until `stack` closes."""
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError("The file is empty. Save or copy it again.")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if head.startswith((b"PK\x03", b"PK\x05")):
        return open_npz(path, stack)
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return open_hdf5(path, stack, matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return open_classic_netcdf(path, stack)
    if head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return open_matlab(path, limit)
    if is_version_4(head):
        return open_version_4(path)
    if head.startswith((b"# Created by Octave", b"# name:")):
        return open_octave_text(path, limit)
    for starts, cause in _REFUSED.items():
        if head.startswith(starts):
            raise InputError(cause)
    if is_text(head):
        return open_table(path, limit)
    raise InputError("Its format is unknown. Give a .nc, .npz, .npy, HDF5, MATLAB or CSV file.")
