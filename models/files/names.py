"""Which array of a file is which of our variables."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from ..dataset import AXES, CELL_VARIABLES, SYSTEM_VARIABLES
from ..parts.fields import FIELDS, GRANT_FIELDS, GRID_FIELDS, PAYLOAD_FIELDS
from ..support.errors import InputError, suggestion
from ..system import SYMBOLS
from .stored import Stored, as_complex, derived

VARIABLES = (
    *AXES,
    *SYSTEM_VARIABLES,
    *CELL_VARIABLES,
    *PAYLOAD_FIELDS,
    *GRID_FIELDS,
    *GRANT_FIELDS,
)
# Words that a user's file may use for something else. Such an array is ours only if it fits.
INCIDENTAL = frozenset(
    {*FIELDS, "outlier", "phase", "outlier_prob", "q_score", "delay_basis", "bits", "decoded"}
    - {*CELL_VARIABLES}
    | {"h_grid", "beam"}
)
# The standard's own names.
_ALIASES = {"n_id": "scrambling_id"}
CELL = ("block", *CELL_VARIABLES)
# Arrays that help to read a variable: the delays of paths, and which values are missing.
DELAYS, MASK = "delays", "mask"
# A received resource grid, which is read as a block and a payload.
GRID = "grid"
# How people name the real and the imaginary part of an array. The groups spell its name.
_PARTS = (
    (r"(.+?)[_.]?real", r"(.+?)[_.]?imag(?:inary)?"),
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
            parts = [joined[x[stem]] for x in (real, imaginary) if stem in x]
            shapes = [x.shape for x in parts if x.numeric and x.dtype.kind in "iuf"]
            if shapes == [parts[0].shape] * 2:
                del joined[real[stem]], joined[imaginary[stem]]
                joined[stem] = derived(as_complex, complex, *parts)
            # One letter is too little to tell a lone part from some other variable.
            elif index < 2 and any(_means(stem, x) for x in {*VARIABLES} - {*INCIDENTAL, *CELL}):
                raise InputError(
                    f"{real.get(stem) or imaginary[stem]} is one part of a complex array, and the "
                    "other is missing or has another shape. Save both parts, as real arrays."
                )
    return joined


def with_masks_applied(arrays: Mapping[str, Stored], doubts: list[str]) -> dict[str, Stored]:
    """`arrays` with NaN where a logical `y_mask` or `y.mask` is true, as NumPy means it."""
    masked = dict(arrays)
    for name, mask in arrays.items():
        stem = name[: -len(MASK) - 1]
        source = next((x for x in (stem, f"{name[: -len(MASK)]}data") if x in arrays), "")
        if not re.fullmatch(rf".+[._]{MASK}", name) or not source or not is_ours(stem):
            continue
        if mask.dtype.kind == "b" and arrays[source].numeric and mask.shape == arrays[source].shape:
            del masked[name]
            kind = np.result_type((array := masked.pop(source)).dtype, float)
            masked[stem] = derived(lambda x, gone: np.where(gone, np.nan, x), kind, array, mask)
            doubts.append(
                f"{stem} is taken as missing where {name} is true. If the mask means something "
                f"else, give --var {MASK}= (names= in Python)."
            )
    return masked


def match_names(arrays: Mapping[str, Stored], names: Mapping[str, str]) -> dict[str, str]:
    """The file's name for each of our variables that it holds. `names` overrides."""
    found = {ours: theirs and located(arrays, theirs, ours) for ours, theirs in names.items()}
    free = {name: array for name, array in arrays.items() if name not in found.values()}
    for ours in VARIABLES:
        if ours not in found and (source := search(free, ours, ours)):
            found[ours] = source
    return {ours: source for ours, source in found.items() if source}


def source_of(arrays: Mapping[str, Stored], names: Mapping[str, str], ours: str) -> str | None:
    """The file's name for one of our variables, if it has it. `names` overrides."""
    if ours in names:
        return located(arrays, names[ours], ours) if names[ours] else None
    return search({n: x for n, x in arrays.items() if n not in names.values()}, ours, ours)


def located(arrays: Mapping[str, Stored], theirs: str, ours: str) -> str:
    """The array that a user means by `theirs`."""
    source = theirs.replace("/", ".").lstrip(".")
    if source not in arrays and not (source := search(arrays, source, ours)):
        raise InputError(f"It has no variable {theirs!r}. {suggestion(theirs, arrays)}")
    return source


def is_ours(name: str) -> bool:
    return any(_means(name, ours) for ours in VARIABLES)


def is_part(word: str) -> bool:
    return word.lower() in ("real", "imag", "imaginary", "re", "im", "i")


def our_name(name: str) -> str:
    """The variable that a user means by `name`."""
    for ours in (*VARIABLES, DELAYS, MASK, GRID):
        if _means(SYMBOLS.get(name, name), ours):
            return ours
    raise InputError(f"Unknown variable {name!r}. {suggestion(name, VARIABLES)}")


def _means(name: str, wanted: str) -> bool:
    leaf = name.rpartition(".")[2]
    # q is the activity and Q the process noise.
    if wanted in ("q", "Q"):
        return leaf == wanted
    return wanted.lower() in (leaf.lower(), _ALIASES.get(leaf.lower()))


def search(arrays: Mapping[str, Stored], wanted: str, ours: str) -> str | None:
    """The array called `wanted`. Of several, the least nested that could be `ours` is taken."""
    needed = len(AXES.get(ours, ()))
    ranks = {
        name: (
            not array.numeric or (needed > 0 and array.size == 1),
            name.count("."),
            # DeepMIMO also writes the channels between base stations.
            ".basestation." in name,
            -min(array.rank, needed),
            not name.endswith(wanted),
        )
        for name, array in arrays.items()
        # MATLAB users write [] for what they do not have.
        if _means(name, wanted) and array.shape != (0, 0)
    }
    least = min(ranks.values(), default=None)
    # Links give one array several names.
    best = list({id(arrays[name]): name for name in ranks if ranks[name] == least}.values())
    if len(best) > 1:
        raise InputError(
            f"{' and '.join(best[:4])} could each be {ours}. Choose one with --var "
            f"{ours}={best[0]} (names= in Python)."
        )
    return best[0] if best else None
