"""Settle which axis is which, from the sizes that a file's arrays must share."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping

from ..dataset import WIDE
from ..support.errors import InputError
from .layouts import PARTS, UNUSED, Layout, forms_of, layouts_in_order
from .links import needs_merging
from .stored import Contents, Stored

Reading = dict[str, Layout]
# The readings that flags or the file's names for the axes leave, for the arrays that have any.
Known = Mapping[str, list[Layout]]
# What the cells of a cell array stand for, the likeliest first.
_CELL_AXES = ("device", "slot", "run", "subcarrier", "antenna")
_FEW_SLOTS = 16


class Misfit(InputError):
    """The arrays share no sizes, in any order of their axes."""


def settle_data(
    arrays: Mapping[str, Stored],
    known: Known,
    contents: Contents,
    suits: Callable[[dict[str, int]], bool],
) -> Reading:
    """The layout of each array of data or estimates. `suits` holds sizes against the parameters.

    Axes keep their order unless they are named. Of the readings whose sizes agree, the one that
    assumes the least wins, and a tie is refused. Where an axis could be runs, subcarriers or
    complex parts, the most usual sizes decide, and the user is told.
    """
    fixed = {name for name in arrays if len(known.get(name, ())) == 1}
    choices = {name: known.get(name) or _choices(name, x) for name, x in arrays.items()}
    readings = [r for r in _agreeing(choices, {}) if _credible(r, arrays, fixed)]
    if not readings:
        raise _misfit(arrays, known, fixed)
    least = min(_assumptions(reading, contents.matlab)[0] for reading in readings)
    readings = [r for r in readings if _assumptions(r, contents.matlab)[0] == least]
    suited = functools.cache(lambda sizes: suits(dict(sizes)))
    readings = [r for r in readings if suited(tuple(sizes_of(r).items()))] or readings
    readings = [r for r in readings if not _shares_runs(r)] or readings
    families: dict[tuple, list[Reading]] = {}
    for reading in readings:
        families.setdefault(_family(reading, arrays), []).append(reading)
    ranked = [_least_bold(families[key], contents.matlab) for key in sorted(families)]
    usual = ranked[0][0]
    ranked.sort(
        key=lambda tied: (
            not _may_replace(tied[0], usual, arrays),
            _oddness(tied[0], arrays),
            not _exact(tied[0], any_order=True),
        )
    )
    best, sizes = ranked[0][0], sizes_of(ranked[0][0])
    rival = next((r for r in ranked[0] if _meaning(r) != _meaning(best)), None)
    alone = len(arrays) == 1 and not fixed
    if rival and not (alone and sizes_of(rival).get("run", 1) > 1):
        raise InputError(
            f"The axes are ambiguous: {_shapes(arrays)} could be {told(best)}, or {told(rival)}. "
            f"Say which with {_flags(best, fixed)} or {_flags(rival, fixed)} (axes= in Python)."
        )
    taken = f"The axes are ambiguous: {_shapes(arrays)} is taken as {told(best)}."
    others = [tied[0] for tied in ranked[1:] if sizes_of(tied[0]).get("slot") != 1]
    # With nothing to hold it against, a lone array is only taken on trust if it looks usual.
    T, K, M = (sizes.get(axis, 0) for axis in ("slot", "device", "antenna"))
    doubtful = alone and "h" in best and (min(T, M) < K or M > 2 * T or not _exact(best, True))
    if others:
        plain = best is usual and _oddness(others[0], arrays) > _oddness(best, arrays)
        (contents.notes if plain and not doubtful else contents.doubts).append(
            f"{taken} For {told(others[0])}, give {_flags(others[0], fixed)}; to confirm, give "
            f"{_flags(best, fixed)} (axes= in Python)."
            + " For another tool's order, give --layout."
            * doubtful
        )
    elif doubtful:
        contents.doubts.append(
            f"{taken} If its order is another, name the axes in that order, as in "
            f"{_flags(best, fixed)}, or name the tool that made it with --layout."
        )
    return best


def parameter_layouts(
    name: str, array: Stored, sizes: Mapping[str, int], lags: int, known: Known
) -> list[Layout]:
    """The readings of an array that fit the `sizes` that are known."""
    # A file of parameters alone is wideband only where it names that axis.
    forms = forms_of(name, lags, "subcarrier" in sizes)
    layouts = known.get(name) or [x for form in forms for x in layouts_in_order(form, array.shape)]
    return [layout for layout in layouts if _fits(layout, {**sizes, "lag": lags, "sent": 2})]


def settle_parameter(
    name: str, array: Stored, sizes: Mapping[str, int], lags: int, known: Known, matlab: bool
) -> Layout:
    """The layout of a parameter of the system. `sizes` holds those that are known.

    Rank tells the forms apart. Where MATLAB has blurred it, only forms that mean the same can
    have the same lengths above one, so the first that fits is right.
    """
    if fits := parameter_layouts(name, array, sizes, lags, known):
        return fits[0] if matlab else min(fits, key=lambda layout: layout.stored != layout.form)
    if name in known:
        raise InputError(
            f"{name} has the sizes {known[name][0].sizes}, and the rest of the file {dict(sizes)}. "
            "Give parameters of the data's size."
        )
    allowed = ", ".join(
        f"({', '.join(str(sizes.get(axis.rstrip('2'), axis)) for axis in form)})"
        if form
        else "a scalar"
        for form in forms_of(name, lags, "subcarrier" in sizes)
    )
    raise InputError(
        f"{name} has shape {array.shape}, which does not fit the data. Give one of: {allowed}; "
        f"or name its axes with --axes {name}=... (axes= in Python)."
        + (" If it says who sent, give --var q=Q." if name == "Q" else "")
    )


def sizes_of(reading: Reading) -> dict[str, int]:
    return {axis: size for layout in reading.values() for axis, size in layout.sizes.items()}


def told(reading: Reading) -> str:
    parted = any(PARTS in layout.stored for layout in reading.values())
    counts = (f"{size} {axis}{'s' * (size > 1)}" for axis, size in sizes_of(reading).items())
    return ", ".join(counts) + " with real and imaginary parts" * parted


def _fits(layout: Layout, sizes: Mapping[str, int]) -> bool:
    """Whether a parameter has the known sizes. It may cover more slots than the data."""
    own = layout.sizes
    return all(
        length >= sizes.get(axis, 1)
        if axis == "slot"
        else length == own[axis.rstrip("2")] == sizes.get(axis, length)
        for axis, length in own.items()
    )


def _choices(name: str, array: Stored, any_order: bool = False) -> list[Layout]:
    forms = list(forms_of(name))
    if any_order:
        return [
            Layout(form, layout.stored, array.shape)
            for form in forms
            for permuted in itertools.permutations(form)
            for layout in layouts_in_order(permuted, array.shape)
            if not layout.missing and layout.sizes.get("subcarrier") != 1
        ]
    if name in WIDE and array.dtype.kind != "c" and array.shape[-1:] == (2,):
        forms += [(*form, PARTS) for form in forms]
    # The cells of a cell array may stand for any axis. Inside them, the others keep their order.
    cells = len(array.grid)
    choices = [
        Layout(tuple(axis for axis in form if axis != PARTS), outer + inner.stored, array.shape)
        for form in forms
        for outer in itertools.permutations([x for x in form if x in _CELL_AXES], cells)
        for inner in layouts_in_order([x for x in form if x not in outer], array.shape[cells:])
        if PARTS not in form or inner.stored[-1:] == (PARTS,)
    ]
    return [
        layout
        for layout in dict.fromkeys(choices)
        if "subcarrier" not in layout.form
        or (layout.sizes["subcarrier"] > 1 and not layout.missing)
    ]


def _grids(name: str, array: Stored) -> list[Layout]:
    """The readings of an array that has one of its axes as two, such as symbols on a grid."""
    return [
        Layout(form, form[: place + 1] + form[place:], array.shape)
        for form in forms_of(name)
        if len(form) + 1 == len(array.shape)
        for place in range(len(form))
    ]


def _agreeing(choices: Mapping[str, list[Layout]], sizes: dict[str, int]) -> Iterator[Reading]:
    """Every choice of one layout for each array in which they agree on the sizes."""
    if not choices:
        yield {}
        return
    (name, layouts), *rest = choices.items()
    for layout in layouts:
        own = ({"subcarrier": 1} if name in WIDE else {}) | layout.sizes
        if all(sizes.get(axis, size) == size for axis, size in own.items()):
            for reading in _agreeing(dict(rest), sizes | own):
                yield {name: layout, **reading}


def _credible(reading: Reading, arrays: Mapping[str, Stored], fixed: set[str]) -> bool:
    """Rule out readings that would fit arrays whose axes are merely in another order."""
    guessed = [layout for name, layout in reading.items() if name not in fixed]
    if _mixes_real_and_complex(reading, arrays) and any(PARTS in x.stored for x in guessed):
        return False
    if not any("run" in layout.form and layout.missing for layout in guessed):
        return True
    witness = any("run" in x.form and (n in fixed or not x.missing) for n, x in reading.items())
    return witness and not _shares_runs(reading)


def _family(reading: Reading, arrays: Mapping[str, Stored]) -> tuple:
    """What a reading takes its optional axes for. Families sort from the most usual."""
    cells = [axis for name, x in reading.items() for axis in x.stored[: len(arrays[name].grid)]]
    return (
        "subcarrier" in sizes_of(reading),
        any(PARTS in layout.stored for layout in reading.values()),
        tuple(_CELL_AXES.index(axis) for axis in cells if axis in _CELL_AXES),
    )


def _may_replace(reading: Reading, usual: Reading, arrays: Mapping[str, Stored]) -> bool:
    """Runs give way to subcarriers or parts only for a long record, whose sizes can tell."""
    wide, parted, _ = _family(reading, arrays)
    if (wide, parted) == _family(usual, arrays)[:2]:
        return True
    is_long = sizes_of(reading).get("slot", 0) >= _FEW_SLOTS
    return is_long and "h_mean" not in reading and ("h" in reading or not wide)


def _least_bold(readings: list[Reading], matlab: bool) -> list[Reading]:
    least = min(_assumptions(reading, matlab) for reading in readings)
    tied = [reading for reading in readings if _assumptions(reading, matlab) == least]
    # Length-one axes are dropped; but a run axis stays if every array has it as documented.
    tied.sort(key=lambda r: (sizes_of(r).get("run", 1) > 1, not _exact(r), "run" in sizes_of(r)))
    return tied


def _assumptions(reading: Reading, matlab: bool) -> tuple[int, ...]:
    """What a reading takes for granted, the boldest first."""
    added = trailing = 0
    for layout in reading.values():
        if matlab and layout.form[len(layout.form) - len(layout.missing) :] == layout.missing:
            trailing += len(layout.missing)
        else:
            added += len(layout.missing)
    return added, sum(PARTS in x.stored for x in reading.values()), _shares_runs(reading), trailing


def _oddness(reading: Reading, arrays: Mapping[str, Stored]) -> int:
    """How far the sizes are from the usual: few devices, more antennas, and many slots."""
    sizes = sizes_of(reading)
    R, K, M = (sizes.get(axis, 0) for axis in ("run", "device", "antenna"))
    T = sizes.get("slot", math.inf)
    return (
        2 * (T - ("subcarrier" in sizes) < K or T == 1)
        + 2 * (K > M > 0)
        + (M > 2 * T)
        + (not K and min(R, _FEW_SLOTS) > T)
        + 2 * _mixes_real_and_complex(reading, arrays)
        + any(layout.missing for layout in reading.values())
        + (sizes.get("subcarrier") == 2 and all(x.dtype.kind != "c" for x in arrays.values()))
    )


def _mixes_real_and_complex(reading: Reading, arrays: Mapping[str, Stored]) -> bool:
    signals = [name for name in reading if name in WIDE]
    return len({arrays[x].dtype.kind == "c" or PARTS in reading[x].stored for x in signals}) > 1


def _shares_runs(reading: Reading) -> bool:
    return len({"run" in layout.form for layout in reading.values()}) > 1


def _exact(reading: Reading, any_order: bool = False) -> bool:
    if any_order:
        return not any(UNUSED in x.stored or x.missing for x in reading.values())
    return all(layout.stored == layout.form for layout in reading.values())


def _meaning(reading: Reading) -> list[tuple[str, ...]]:
    return [
        tuple(axis for axis, length in zip(x.stored, x.shape, strict=True) if length > 1)
        for x in reading.values()
    ]


def _misfit(arrays: Mapping[str, Stored], known: Known, fixed: set[str]) -> InputError:
    choices = {name: known.get(name) or _choices(name, x, True) for name, x in arrays.items()}

    def moved(reading: Reading) -> Reading:
        return {
            name: layout
            for name, layout in reading.items()
            if name not in known and tuple(a for a in layout.stored if a != UNUSED) != layout.form
        }

    grids = {
        name: known.get(name) or _choices(name, x) + _grids(name, x) for name, x in arrays.items()
    }
    for reading in itertools.islice(_agreeing(grids, {}), 1000):
        merged = {name: x for name, x in reading.items() if needs_merging(x.stored)}
        if merged and _credible(reading, arrays, fixed) and not _shares_runs(reading):
            return InputError(
                f"There is an axis too many: {_shapes(arrays)}. They fit if two are one, of which "
                f"the later runs fastest. If so, give {_flags(merged, fixed)} (axes= in Python)."
            )
    others = [moved(r) for r in itertools.islice(_agreeing(choices, {}), 1000)]
    if others := [reading for reading in others if reading]:
        return InputError(
            f"The axes do not fit in the usual order: {_shapes(arrays)}. They fit with "
            f"{_flags(min(others, key=len), fixed)}; give that if it is right (axes= in Python)."
        )
    usual = ", ".join(f"{name} ({', '.join(forms_of(name)[0])})" for name in arrays)
    return Misfit(
        f"The shapes do not fit: {_shapes(arrays)}. Give {usual}, with an optional first axis of "
        "runs and last axis of subcarriers. Or name the axes with --axes NAME=AXIS,AXIS, name the "
        "tool that made the file with --layout, or leave a variable out with --var NAME= (axes=, "
        "layout= and names= in Python)."
    )


def _shapes(arrays: Mapping[str, Stored]) -> str:
    return ", ".join(f"{name} {array.shape}" for name, array in arrays.items())


def _flags(reading: Reading, fixed: set[str]) -> str:
    return " ".join(layout.flag(name) for name, layout in reading.items() if name not in fixed)
