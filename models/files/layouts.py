"""The ways in which an array's axes can stand for one of a variable's forms."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..dataset import AXES
from ..support.errors import InputError, suggestion
from ..system import FORMS, SYMBOLS
from .stored import Region, Stored, as_complex

# An axis of length two that holds the real and the imaginary part, and one that is not used.
PARTS, UNUSED = "complex", "_"
_SYNONYMS = {
    "run": ("batch", "trial", "realization", "realisation"),
    "slot": ("time", "t", "step", "snapshot"),
    "device": ("user", "ue", "k"),
    "antenna": ("ant", "m"),
    "antenna2": (),
    "lag": (),
    PARTS: ("ri", "reim", "re_im", "real_imag", "part"),
    UNUSED: ("1",),
}
OUR_AXES = frozenset(_SYNONYMS)
_AXIS = {word: axis for axis, words in _SYNONYMS.items() for word in (axis, *words)}


@dataclasses.dataclass(frozen=True)
class Layout:
    """One reading of an array.

    Attributes:
        form: the variable's axes, in our order. Those that the file lacks have length one.
        stored: the meaning of each axis in the file.
        shape: the length of each axis in the file.
    """

    form: tuple[str, ...]
    stored: tuple[str, ...]
    shape: tuple[int, ...]

    @property
    def sizes(self) -> dict[str, int]:
        lengths = dict(zip(self.stored, self.shape, strict=True))
        return {axis: lengths.get(axis, 1) for axis in self.form}

    @property
    def missing(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.form if axis not in self.stored)

    def flag(self, name: str) -> str:
        return f"--axes {name}={','.join(self.stored)}"

    def read(self, array: Stored, region: Region = ()) -> np.ndarray:
        """The values in a region of the form's axes, which spans all of any that is missing."""
        wanted = dict(zip(self.form, region, strict=False))
        values = array.read(tuple(wanted.get(axis, slice(None)) for axis in self.stored))
        axes = [axis for axis in self.stored if axis != UNUSED] + list(self.missing)
        values = values[(*(0 if axis == UNUSED else slice(None) for axis in self.stored), ...)]
        values = values.reshape(values.shape + (1,) * len(self.missing))
        order = (PARTS,) * (PARTS in axes) + self.form
        values = values.transpose([axes.index(axis) for axis in order])
        return as_complex(*values) if PARTS in axes else values


def forms_of(name: str, lags: int = 1) -> tuple[tuple[str, ...], ...]:
    """The axes that one of our variables may have, the fewest first."""
    if name in AXES:
        return AXES[name], ("run", *AXES[name])
    if name == "basis":
        return (("antenna", "antenna2"),)
    leading = ("lag",) if name == "A" and lags > 1 else ()
    parameter = next(word for word, symbol in SYMBOLS.items() if symbol == name)
    return tuple(leading + form for form in FORMS[parameter])


def layouts_in_order(form: Sequence[str], shape: tuple[int, ...]) -> Iterator[Layout]:
    """Every reading that keeps the order of the axes, if those of length one may come and go."""
    ours = tuple(axis for axis in form if axis != PARTS)
    if len(form) == len(shape):
        yield Layout(ours, tuple(form), shape)
    for chosen in itertools.combinations(form, sum(length != 1 for length in shape)):
        names = iter(chosen)
        stored = [UNUSED if length == 1 else next(names) for length in shape]
        # An axis of length one that lies where one of ours belongs is that axis.
        start = 0
        for axis in form:
            if axis in stored:
                start = stored.index(axis) + 1
            elif stored[start : start + 1] == [UNUSED]:
                stored[start], start = axis, start + 1
        yield Layout(ours, tuple(stored), shape)


def layout_from_dims(name: str, array: Stored, lags: int = 1) -> Layout | None:
    """The reading that the file's own names for the axes give, if they say enough."""
    if array.dims is None:
        return None
    stored = [_axis(dim) for dim in array.dims]
    unknown = [i for i, axis in enumerate(stored) if axis is None and array.shape[i] > 1]
    for form in forms_of(name, lags):
        # One unknown name is the one axis that is left.
        left = [axis for axis in form if axis not in stored]
        if len(unknown) == len(left) == 1 and name in AXES and "run" not in left:
            stored[unknown[0]] = left[0]
    return _named(name, [axis or UNUSED for axis in stored], array, lags)


def layout_from_flag(name: str, array: Stored, axes: str | Sequence[str], lags: int = 1) -> Layout:
    """The reading that a user gave. Axes of length one may be named, or left out."""
    words = re.findall(r"[^\s,()]+", axes) if isinstance(axes, str) else list(axes)
    stored = []
    for word in words:
        if (axis := _axis(word)) is None:
            raise InputError(f"Unknown axis {word!r}. {suggestion(word, _SYNONYMS)}")
        stored.append(axis)
    readings = {
        tuple(layout.sizes.values()): layout
        for placed in layouts_in_order(stored, array.shape)
        if (layout := _named(name, placed.stored, array, lags))
        and set(stored) <= {*layout.form, *layout.stored, UNUSED}
    }
    exact = _named(name, stored, array, lags) if len(stored) == len(array.shape) else None
    if exact or len(readings) == 1:
        return exact or readings.popitem()[1]
    raise InputError(
        f"The axes ({', '.join(words)}) do not fit {name}, of shape {array.shape}. Name each axis "
        f"once, in the file's order, from: {', '.join(forms_of(name, lags)[-1])}; with {UNUSED} "
        f"for one of length one, and {PARTS} for one that holds real and imaginary parts."
    )


def _axis(word: str) -> str | None:
    word = re.sub(r"^(n|num)_", "", word.lower())
    return _AXIS.get(word) or _AXIS.get(word.removesuffix("s"))


def _named(name: str, stored: Sequence[str], array: Stored, lags: int) -> Layout | None:
    used = [axis for axis in stored if axis != UNUSED]
    required = {UNUSED: 1, PARTS: 2 if array.dtype.kind != "c" else None}
    if len(set(used)) < len(used) or any(
        required.get(axis, length) != length
        for axis, length in zip(stored, array.shape, strict=True)
    ):
        return None
    for form in forms_of(name, lags):
        if set(used) - {PARTS} <= set(form):
            return Layout(form, tuple(stored), array.shape)
    return None
