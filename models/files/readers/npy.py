"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ...support.errors import InputError
from ..stored import Contents, Region, Stored, unreadable
from .containers import Tree, records, variables

PICKLED = "is pickled, and unpickling can run code. Save plain arrays with numpy.savez."


def open_npy(path: Path) -> Contents:
    return Contents(variables([("array", _array(partial(path.open, "rb"), path.stat().st_size))]))


def open_npz(path: Path, stack: ExitStack) -> Contents:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = archive.namelist()
    if not any(name.endswith(".npy") for name in names):
        if any(name.endswith(".pkl") for name in names):
            raise InputError(f"It {PICKLED} For a PyTorch tensor, save x.cpu().numpy().")
        if "xl/workbook.xml" in names or "content.xml" in names:
            raise InputError("It is a spreadsheet. Save its sheet as CSV.")
        raise InputError("It is an archive that holds no NumPy array. Unpack it first.")

    def tree(member: zipfile.ZipInfo) -> Tree:
        if not member.filename.endswith(".npy"):
            return {"": unreadable("is no NumPy array. Save it with numpy.savez.")}
        return _array(partial(archive.open, member), member.file_size)

    return Contents(
        variables(
            (member.filename.removesuffix(".npy").replace("/", "."), tree(member))
            for member in archive.infolist()
            if not member.is_dir()
        )
    )


def _array(opener: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Tree:
    npy = np.lib.format
    with opener() as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        held = size - file.tell()
    if dtype.hasobject:
        return {"": unreadable(PICKLED, shape)}
    if (declared := math.prod(shape) * dtype.itemsize) > held:
        raise EOFError(f"an array declares {declared:,} bytes and holds {held:,}")

    def read(region: Region) -> np.ndarray:
        with opener() as file:
            return npy.read_array(file, allow_pickle=False)[(*region, ...)]

    return records(Stored(shape, dtype, read))
