"""How bad input, and jobs that cannot fit, are refused."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable

import psutil

from .limits import memory_left

# Asking for the free memory takes a millisecond, which is more than a job this small may take.
_TRIFLE = 2**22


class InputError(ValueError):
    """Bad input, or a job that cannot fit. The message names the cause and the cure."""


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def available_memory() -> int:
    """Bytes that a job may take, within `ulimit` and the limits of a container."""
    return max(min([psutil.virtual_memory().available, *memory_left()]), 0)


def require_memory(size: float, job: str, cure: str) -> None:
    """Refuse `job` if it needs more than the available memory; `size` is in bytes."""
    if size > _TRIFLE and size > (free := available_memory()):
        raise InputError(
            f"{job} needs about {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free. {cure}"
        )


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}."
