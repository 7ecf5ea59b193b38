"""The layout of every variable that was chosen from a file."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ..dataset import AXES
from ..support.errors import InputError, require_count
from .axes import Known, Misfit, Reading, parameter_layouts, settle_data, settle_parameter, sizes_of
from .choosing import Choice
from .layouts import layout_from_flag, layouts_from_dims, unknown_dims
from .names import INCIDENTAL
from .request import Request
from .stored import Contents, Stored


def settle(choice: Choice, request: Request, contents: Contents) -> tuple[Reading, int]:
    """The layouts, and the number of lags. A namesake that does not fit is skipped."""
    lags = _lags(choice.arrays.pop("lags", None))
    known = _known(choice, request, lags)
    arrays = dict(choice.arrays)
    data = {name: x for name, x in arrays.items() if name in AXES and name not in INCIDENTAL}
    # A matrix tells the sizes that a row or a column leaves open, so it goes first.
    others = sorted(
        arrays.keys() - data.keys(),
        key=lambda x: (x not in known, x != "delay_basis", x in INCIDENTAL, -arrays[x].nbytes, x),
    )
    required = [name for name in others if not choice.is_tentative(name, request)]

    def suits(sizes: dict[str, int]) -> bool:
        return all(parameter_layouts(x, arrays[x], sizes, lags, known) for x in required)

    reading = _settle_data(data, known, suits, choice, request, contents)
    sizes = sizes_of(reading)
    is_narrow = bool(data) and "subcarrier" not in sizes
    for name in others:
        try:
            limits = {"run": 1} | sizes | ({"subcarrier": 1} if is_narrow and name in known else {})
            layout = settle_parameter(name, arrays[name], limits, lags, known, contents.matlab)
            if name in AXES and layout.sizes["slot"] != sizes.get("slot"):
                raise InputError(f"{name} has other slots than the data.")
        except InputError:
            if name in required:
                raise
            _skip(choice, name)
        else:
            reading[name], sizes = layout, layout.sizes | sizes
    for name in reading.keys() - request.axes.keys():
        if guessed := unknown_dims(name, arrays[name], reading[name]):
            taken = ", ".join(f"{dim!r} as {axis}" for dim, axis in guessed.items())
            contents.doubts.append(
                f"Some axes of {name} have unknown names, and are taken: {taken}. To confirm or "
                f"change that, give {reading[name].flag(name)} (axes= in Python)."
            )
    return {name: reading[name] for name in choice.arrays}, lags


def _settle_data(
    data: dict[str, Stored],
    known: Known,
    suits: Callable[[dict[str, int]], bool],
    choice: Choice,
    request: Request,
    contents: Contents,
) -> Reading:
    """All the data if they fit together, and else all but one that is not needed."""
    try:
        return settle_data(data, known, contents, suits)
    except Misfit:
        for spare in (name for name in data if choice.is_spare(name, request)):
            with suppress(InputError):
                rest = {name: array for name, array in data.items() if name != spare}
                reading = settle_data(rest, known, contents, suits)
                _skip(choice, spare)
                return reading
        raise


def _skip(choice: Choice, name: str) -> None:
    shape = choice.arrays[name].shape
    choice.skip(name, f"has the shape {shape}, and does not fit the rest of the file as {name}.")


def _known(choice: Choice, request: Request, lags: int) -> Known:
    known = {}
    for name, array in list(choice.arrays.items()):
        try:
            if name in request.axes and name not in choice.origins:
                known[name] = [layout_from_flag(name, array, request.axes[name], lags)]
            elif layouts := layouts_from_dims(name, array, lags):
                known[name] = layouts
        except InputError:
            if not choice.is_tentative(name, request):
                raise
            choice.skip(name, f"has the axes {array.dims}, so it is not taken for {name}.")
    return known


def _lags(array: Stored | None) -> int:
    values: Any = 1 if array is None else array.read(()).squeeze().tolist()
    return require_count(
        "lags", int(values) if isinstance(values, float) and values.is_integer() else values
    )
