"""A cell is the least that a sweep computes and saves: one tracker, or the price, at one point."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import itertools
import json
import secrets
import warnings
from importlib.metadata import version
from typing import Any, NamedTuple

import xarray as xr

from ...models import InputError
from ..price.anarchy import price_of_anarchy
from ..studies.study import study
from .settings import Point, Settings

_STUDY_RUNS = 100
_ERRORS = ("nmse", "mse", "reported_mse")


@dataclasses.dataclass(frozen=True)
class Cell:
    """`tracker` labels `entry`; both are None for the price. `name` is that of the cell's file."""

    point: Point
    tracker: str | None
    entry: Any
    name: str

    def __str__(self) -> str:
        where = ", ".join(f"{axis} {value:g}" for axis, value in self.point.items())
        return f"{self.tracker or 'the price'} at {where}"


class Outcome(NamedTuple):
    """A cell's numbers, or else why it failed."""

    numbers: xr.Dataset | None
    failure: str = ""


def cells_of(settings: Settings) -> list[Cell]:
    jobs: list[tuple[str | None, Any, Any]] = [
        (label, entry, [label, _code(*entry), settings.beams])
        for label, entry in settings.trackers.items()
    ]
    jobs += [(None, None, "price")] * ("price" in settings.measures)
    cells = []
    for point, (label, entry, identity) in itertools.product(settings.points(), jobs):
        digest = hashlib.sha256(json.dumps([point, identity]).encode()).hexdigest()[:16]
        cells.append(
            Cell(point, label, entry, f"K{point['devices']}-M{point['antennas']}-{digest}")
        )
    return cells


def shared_settings(settings: Settings) -> dict[str, Any]:
    """What all the cells of one folder have in common."""
    return {
        "slots": settings.slots,
        "runs": settings.runs or "the default",
        "seed": settings.seed,
        "complex": settings.complex_valued,
        "version": version("pilottrack"),
    }


def compute(cell: Cell, settings: Settings, shared: dict[str, Any]) -> Outcome:
    """Work out a cell, here or on a worker. Its warnings are kept with its numbers."""
    try:
        if shared_settings(settings) != shared:
            raise InputError(
                f"A worker has pilottrack {version('pilottrack')}. Give it {shared['version']}."
            )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            numbers = _price(cell, settings) if cell.tracker is None else _study(cell, settings)
    except Exception as error:  # Whatever one cell raises, the others go on.
        return failed(error)
    said = dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning)
    return Outcome(numbers.assign_attrs(cell=str(cell), warnings=" ".join(said)))


def failed(error: BaseException) -> Outcome:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return Outcome(None, f"{kind}{error}")


def _study(cell: Cell, settings: Settings) -> xr.Dataset:
    result = study(
        settings.system(cell.point),
        {"only": cell.entry},
        settings.slots,
        settings.runs or _STUDY_RUNS,
        settings.seed,
        beams=settings.beams,
    ).isel(tracker=0, drop=True)
    names = [f"{name}{end}" for name in (*_ERRORS, "rate") for end in ("", "_error")]
    steady = {name: result[f"steady_{name}"] for name in names if f"steady_{name}" in result}
    return xr.Dataset(steady)


def _price(cell: Cell, settings: Settings) -> xr.Dataset:
    system = settings.system(cell.point)
    last = price_of_anarchy(system, settings.slots, settings.runs, settings.seed).isel(slot=-1)
    names = [f"{name}{end}" for name in ("lower", "upper") for end in ("", "_error")]
    return xr.Dataset({f"price_{name}": last[name].item() for name in names})


def _code(tracker: Any, options: dict[str, Any]) -> str:
    """What must be unchanged for a user's tracker to reuse a cell: the text of its module."""
    if isinstance(tracker, str):
        return ""
    try:
        json.dumps(options)  # A label spells out only plain values in full.
        if not getattr(tracker, "__closure__", None):
            return inspect.getsource(tracker) + inspect.getsource(
                inspect.getmodule(tracker) or tracker
            )
    except (OSError, TypeError):
        pass
    # Its text does not tell what it computes, so its cells are never reused.
    return secrets.token_hex(8)
