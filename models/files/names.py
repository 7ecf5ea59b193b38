"""Which array of a file is which of our variables."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from ..dataset import AXES, SYSTEM_VARIABLES
from ..support.errors import InputError, suggestion
from ..system import SYMBOLS
from .stored import Stored, as_complex

VARIABLES = (*AXES, *SYSTEM_VARIABLES)
# How people name the real and the imaginary part of an array. The groups spell its name.
_PARTS = (
    (r"(.+?)[_.]?real", r"(.+?)[_.]?imag"),
    (r"(.+?)[_.]?re", r"(.+?)[_.]?im"),
    (r"(.+?)[_.]?r", r"(.+?)[_.]?i"),
    (r"(.+?)[_.]i", r"(.+?)[_.]q"),
    (r"(.*\.|)real_?(.+)", r"(.*\.|)imag_?(.+)"),
    (r"(.*\.|)re_?(.+)", r"(.*\.|)im_?(.+)"),
)


def with_parts_joined(arrays: Mapping[str, Stored]) -> dict[str, Stored]:
    """`arrays` with each pair such as `y_real` and `y_imag` replaced by one complex `y`."""
    joined = dict(arrays)
    for index, patterns in enumerate(_PARTS):
        real, imaginary = (
            {"".join(m.groups()): name for name in joined if (m := re.fullmatch(p, name, re.I))}
            for p in patterns
        )
        for stem in (real.keys() | imaginary.keys()) - joined.keys():
            if (
                stem in real
                and stem in imaginary
                and _fit(joined[real[stem]], joined[imaginary[stem]])
            ):
                joined[stem] = _complex(joined.pop(real[stem]), joined.pop(imaginary[stem]))
            # One letter is too little to tell a lone part from some other variable.
            elif index < 2 and any(_means(stem, ours) for ours in VARIABLES):
                raise InputError(
                    f"{real.get(stem) or imaginary[stem]} is one part of a complex array, and the "
                    "other is missing or has another shape. Save both parts, as real arrays."
                )
    return joined


def match_names(arrays: Mapping[str, Stored], names: Mapping[str, str]) -> dict[str, str]:
    """The file's name for each of our variables that it holds. `names` overrides."""
    found = {}
    for ours, theirs in names.items():
        ours = our_name(ours)
        source = theirs.replace("/", ".").lstrip(".")
        if source and source not in arrays and not (source := _search(arrays, source, ours)):
            raise InputError(f"It has no variable {theirs!r}. {suggestion(theirs, arrays)}")
        found[ours] = source
    free = {name: array for name, array in arrays.items() if name not in found.values()}
    for ours in VARIABLES:
        if ours not in found and (source := _search(free, ours, ours)):
            found[ours] = source
    return {ours: source for ours, source in found.items() if source}


def our_name(name: str) -> str:
    """The variable that a user means by `name`."""
    for ours in VARIABLES:
        if _means(SYMBOLS.get(name, name), ours):
            return ours
    raise InputError(f"Unknown variable {name!r}. {suggestion(name, VARIABLES)}")


def _means(name: str, wanted: str) -> bool:
    leaf = name.rpartition(".")[2]
    # q is the activity and Q the process noise.
    return leaf == wanted if wanted in ("q", "Q") else leaf.lower() == wanted.lower()


def _search(arrays: Mapping[str, Stored], wanted: str, ours: str) -> str | None:
    """The least nested array called `wanted`, in the exact letter case if there is a choice."""
    ranks = {
        name: (name.count("."), not name.endswith(wanted))
        for name, array in arrays.items()
        # MATLAB users write [] for what they do not have.
        if _means(name, wanted) and array.shape != (0, 0)
    }
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"{' and '.join(best)} could each be {ours}. Choose one with --var {ours}={best[0]} "
            "(names= in Python)."
        )
    return best[0] if best else None


def _fit(real: Stored, imaginary: Stored) -> bool:
    return real.shape == imaginary.shape and {real.dtype.kind, imaginary.dtype.kind} <= set("iuf")


def _complex(real: Stored, imaginary: Stored) -> Stored:
    return dataclasses.replace(
        real,
        dtype=np.dtype(complex),
        read=lambda region: as_complex(real.read(region), imaginary.read(region)),
    )
