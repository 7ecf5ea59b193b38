"""Settle which axis is which, from the sizes that a file's arrays must share."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Mapping

from ..support.errors import InputError
from .layouts import PARTS, UNUSED, Layout, forms_of, layouts_in_order
from .stored import Stored

Reading = dict[str, Layout]
_SIGNALS = ("y", "h0", "h", "y_idle", "h_mean")


def settle_data(arrays: Mapping[str, Stored], known: Reading, matlab: bool) -> Reading:
    """The layout of each array of data or estimates, given the `known` ones.

    Axes keep their order unless they are named. Of the readings whose sizes agree, the one that
    assumes the least wins; a tie is refused.
    """
    choices = {
        name: [known[name]] if name in known else _choices(name, x) for name, x in arrays.items()
    }
    readings = [r for r in _agreeing(choices, {}) if _credible(r, known)]
    if not readings:
        raise InputError(_misfit(arrays, known))
    least = min(_assumptions(reading, matlab) for reading in readings)
    tied = [reading for reading in readings if _assumptions(reading, matlab) == least]
    # Length-one axes are dropped; but a run axis stays if every array has it as documented.
    tied.sort(key=lambda r: (sizes_of(r).get("run", 1) > 1, not _exact(r), "run" in sizes_of(r)))
    best = tied[0]
    rival = next((r for r in tied if _meaning(r) != _meaning(best)), None)
    alone = len(arrays) == 1 and not known
    if rival and not (alone and sizes_of(rival).get("run", 1) > 1):
        raise InputError(
            f"The axes are ambiguous: {_shapes(arrays)} could be {_told(best)}, or {_told(rival)}. "
            f"Say which with {_flags(best, known)} or {_flags(rival, known)} (axes= in Python)."
        )
    sizes = sizes_of(best)
    # With nothing to hold it against, a lone array is only taken on trust if it looks usual.
    may_be_parts = "run" in sizes and sizes.get("antenna") == 2
    T, K, M = (sizes.get(axis, 0) for axis in ("slot", "device", "antenna"))
    doubtful = may_be_parts or min(T, M) < K or M > 2 * T
    if alone and "h" in best and (doubtful or not _exact(best)):
        warnings.warn(
            f"The axes are ambiguous: {_shapes(arrays)} is taken as {_told(best)}. If its order "
            f"is another, name the axes in that order, as in {_flags(best, known)}.",
            stacklevel=4,
        )
    return best


def settle_parameter(
    name: str, array: Stored, sizes: Mapping[str, int], lags: int, matlab: bool
) -> Layout:
    """The layout of A, Q, P0, R, activity or basis. `sizes` holds those that are known.

    Rank tells the forms apart. Where MATLAB has blurred it, only forms that mean the same can
    have the same lengths above one, so the first that fits is right.
    """
    fits = [
        layout
        for form in forms_of(name, lags)
        for layout in layouts_in_order(form, array.shape)
        if parameter_fits(layout, {**sizes, "lag": lags})
    ]
    if not fits:
        allowed = ", ".join(
            f"({', '.join(str(sizes.get(axis.rstrip('2'), axis)) for axis in form)})"
            if form
            else "a scalar"
            for form in forms_of(name, lags)
        )
        raise InputError(
            f"{name} has shape {array.shape}, which does not fit the data. Give one of: {allowed}; "
            f"or name its axes with --axes {name}=... (axes= in Python)."
            + (" If it says who sent, give --var q=Q." if name == "Q" else "")
        )
    return fits[0] if matlab else min(fits, key=lambda layout: layout.stored != layout.form)


def parameter_fits(layout: Layout, sizes: Mapping[str, int]) -> bool:
    """Whether a parameter has the known sizes. It may cover more slots than the data."""
    own = layout.sizes
    return own.get("antenna2") in (None, own.get("antenna")) and all(
        length >= sizes.get(axis, 1) if axis == "slot" else length == sizes.get(axis, length)
        for axis, length in own.items()
    )


def sizes_of(reading: Reading) -> dict[str, int]:
    return {axis: size for layout in reading.values() for axis, size in layout.sizes.items()}


def _choices(name: str, array: Stored, any_order: bool = False) -> list[Layout]:
    forms = list(forms_of(name))
    if name in _SIGNALS and array.dtype.kind != "c" and array.shape[-1:] == (2,):
        forms += [(*form, PARTS) for form in forms]
    choices = [
        layout
        for form in forms
        for layout in layouts_in_order(form, array.shape)
        if PARTS not in form or layout.stored[-1] == PARTS
    ]
    if any_order:
        choices = [
            Layout(layout.form, order, array.shape)
            for form in forms[:2]
            for permuted in itertools.permutations(form)
            for layout in layouts_in_order(permuted, array.shape)
            if not layout.missing and (order := layout.stored)
        ]
    return list(dict.fromkeys(choices))


def _agreeing(choices: Mapping[str, list[Layout]], sizes: dict[str, int]) -> Iterator[Reading]:
    """Every choice of one layout for each array in which they agree on the sizes."""
    if not choices:
        yield {}
        return
    (name, layouts), *rest = choices.items()
    for layout in layouts:
        if all(sizes.get(axis, size) == size for axis, size in layout.sizes.items()):
            for reading in _agreeing(dict(rest), {**sizes, **layout.sizes}):
                yield {name: layout, **reading}


def _credible(reading: Reading, known: Reading) -> bool:
    """Rule out readings that would fit arrays whose axes are merely in another order."""
    guessed = [layout for name, layout in reading.items() if name not in known]
    parted = {PARTS in x.stored for name, x in reading.items() if name in _SIGNALS}
    if len(parted) > 1 and any(PARTS in layout.stored for layout in guessed):
        return False
    if not any("run" in layout.form and layout.missing for layout in guessed):
        return True
    witness = any("run" in x.form and (n in known or not x.missing) for n, x in reading.items())
    return witness and not _shares_runs(reading)


def _assumptions(reading: Reading, matlab: bool) -> tuple[int, ...]:
    """What a reading takes for granted, the boldest first."""
    added = trailing = 0
    for layout in reading.values():
        if matlab and layout.form[len(layout.form) - len(layout.missing) :] == layout.missing:
            trailing += len(layout.missing)
        else:
            added += len(layout.missing)
    return added, sum(PARTS in x.stored for x in reading.values()), _shares_runs(reading), trailing


def _shares_runs(reading: Reading) -> bool:
    return len({"run" in layout.form for layout in reading.values()}) > 1


def _exact(reading: Reading) -> bool:
    return all(layout.stored == layout.form for layout in reading.values())


def _meaning(reading: Reading) -> list[tuple[str, ...]]:
    return [
        tuple(axis for axis, length in zip(x.stored, x.shape, strict=True) if length > 1)
        for x in reading.values()
    ]


def _misfit(arrays: Mapping[str, Stored], known: Reading) -> str:
    choices = {n: [known[n]] if n in known else _choices(n, x, True) for n, x in arrays.items()}

    def moved(reading: Reading) -> Reading:
        return {
            name: layout
            for name, layout in reading.items()
            if name not in known
            and tuple(a for a in layout.stored if a != UNUSED)
            != forms_of(name)["run" in layout.form]
        }

    if others := [moved(r) for r in itertools.islice(_agreeing(choices, {}), 1000)]:
        return (
            f"The axes do not fit in the usual order: {_shapes(arrays)}. They fit with "
            f"{_flags(min(others, key=len), known)}; give that if it is right (axes= in Python)."
        )
    usual = ", ".join(f"{name} ({', '.join(forms_of(name)[0])})" for name in arrays)
    return (
        f"The shapes do not fit: {_shapes(arrays)}. Give {usual}, after an optional run axis; "
        "or name the axes with --axes NAME=AXIS,AXIS (axes= in Python)."
    )


def _shapes(arrays: Mapping[str, Stored]) -> str:
    return ", ".join(f"{name} {array.shape}" for name, array in arrays.items())


def _told(reading: Reading) -> str:
    return ", ".join(f"{size} {axis}{'s' * (size > 1)}" for axis, size in sizes_of(reading).items())


def _flags(reading: Reading, known: Reading) -> str:
    return " ".join(layout.flag(name) for name, layout in reading.items() if name not in known)
