"""What every format's reader gives: arrays that are described first and read later."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..support.errors import InputError

# Bytes that a file may declare before it is refused unread.
SIZE_LIMIT = 4e9

Region = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array in a file.

    Attributes:
        shape: as the program that saved it would print it.
        dtype: of what `read` gives. It is `object` for what is neither numbers nor text.
        read: gives the values in a region; the empty region is all of them.
        dims: the file's names for the axes, where it has any.
        attrs: the file's notes on it, such as units.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Region], np.ndarray]
    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    @property
    def nbytes(self) -> int:
        """The memory that it takes in double precision."""
        return math.prod(self.shape) * max(16 if self.dtype.kind == "c" else 8, self.dtype.itemsize)


@dataclasses.dataclass
class Contents:
    """A file's arrays, named `outer.inner` inside structs and groups.

    Attributes:
        matlab: whether the arrays have at least two axes, and lost trailing ones of length one.
        in_pieces: whether a region can be read without reading the whole array.
    """

    arrays: dict[str, Stored]
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    matlab: bool = False
    in_pieces: bool = False


def in_memory(array: np.ndarray) -> Stored:
    return Stored(array.shape, array.dtype, lambda region: array[(*region, ...)])


def as_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined = np.empty(np.shape(real), complex)
    joined.real, joined.imag = real, imaginary
    return joined


def require_within(size: float, limit: float) -> None:
    """Refuse a file that declares `size` bytes, if that is over `limit`."""
    if size > limit:
        raise InputError(
            f"It declares {size / 1e9:.3g} GB of data, over the limit of {limit / 1e9:.3g} GB. If "
            "that size is right, raise the limit with --max-size GB (limit= in Python, in bytes)."
        )
