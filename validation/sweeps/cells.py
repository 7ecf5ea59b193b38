"""A cell is the least that a sweep computes and saves: one tracker, or the price, at one point."""

from __future__ import annotations

import dataclasses
import itertools
import threading
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import xarray as xr

from ...inference.registry import tracker_name
from ...models import Code, InputError
from ...models.simulation import run_bytes
from ...models.support.errors import require_memory
from ...models.support.intervals import ENDS
from ...models.support.parallel import Progress, cores
from ...models.support.version import VERSION
from ..price.anarchy import price_of_anarchy
from ..studies.events import EVENTS
from ..studies.fingerprints import OUR_CODE, digest, tracker_code
from ..studies.measures import WITH_INTERVALS
from ..studies.methods import DESCRIPTIONS
from ..studies.sources import is_long
from ..studies.stepped import PIECE
from ..studies.study import study
from .entrants import spelled
from .settings import OF_A_STUDY, Point, Settings, in_brief, is_cell
from .shipping import Parcel, unpacked

_STUDY_RUNS = 100
_ERRORS = ("nmse", "mse", "reported_mse", "error_db")
# What a study holds at once: copies of a run and of jc-kf's covariance, and a number for each run.
_RUN_COPIES, _COVARIANCE_COPIES, _BYTES_PER_RUN = 3, 4, 48
# The measures that are kept by slot.
_BYTES_PER_SLOT = 200
# A cell takes every core and counts on the free memory. It also sets what all threads share: the
# filters of warnings, the number of BLAS threads, and the user's modules.
_ONE_CELL_AT_A_TIME = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Cell:
    """`tracker` labels `entry`; both are None for the price.

    `name` is that of the cell's file, and `code` is a digest of what `entry` and any channel code
    of the user's compute. On its way to a worker, `entry` is a parcel of it and those codes.
    """

    point: Point
    tracker: str | None
    entry: Any
    name: str
    code: str

    def __str__(self) -> str:
        where = ", ".join(f"{axis} {in_brief(value)}" for axis, value in self.point.items())
        return f"{self.tracker or 'the price'} at {where}"


class Outcome(NamedTuple):
    """A cell's numbers, or else why it failed."""

    numbers: xr.Dataset | None
    failure: str = ""


def cells_of(settings: Settings) -> list[Cell]:
    jobs: list[tuple[str | None, Any, str]] = [
        (label, entry, tracker_code(*entry)) for label, entry in settings.trackers.items()
    ]
    jobs += [(None, None, "")] * ("price" in settings.measures)
    names = {label: _unlabelled(*entry) for label, entry in settings.trackers.items()}
    cells = []
    for point, (label, entry, code) in itertools.product(settings.points(), jobs):
        # A new label keeps its cells. It is only needed to tell apart trackers of one name.
        own = names.get(label or "")
        own = own if [*names.values()].count(own or "") == 1 else label
        asked = [own, _studied(settings), settings.beams, settings.errors]
        identity = digest([point, "price" if label is None else asked])
        name = f"K{point['devices']}-M{point['antennas']}-{identity}"
        cells.append(Cell(point, label, entry, name, code + _own_code(point, settings)))
    return cells


def _own_code(point: Point, settings: Settings) -> str:
    model = settings.base.model
    code = settings.codes.get(point["code"]) if "code" in point else model and model.code
    functions = (code.encode, code.decode) if isinstance(code, Code) else ()
    return "".join(tracker_code(function, {}) for function in functions)


def _unlabelled(tracker: Any, options: dict[str, Any]) -> str:
    return spelled(tracker_name(tracker), options)


def _studied(settings: Settings) -> list[str]:
    """The measures of each cell's study. Rates need the errors, and in a cell detection is free."""
    asked = set(settings.measures) - {"price"}
    if asked & {"error", "rate"}:
        asked = (asked - {"rate"}) | {"error", *["detection"] * is_cell(settings.grid)}
    return sorted(asked)


def require_room(cell: Cell, settings: Settings) -> None:
    """Refuse a cell that this machine could not hold, whatever its tracker."""
    system, runs = settings.system(cell.point), settings.runs or _STUDY_RUNS
    covariance = (16 if system.complex_valued else 8) * system.devices**2
    stepped = cell.point.get("retries") or (
        is_long(system, settings.slots) and settings.base.record is None
    )
    held = (
        run_bytes(system, PIECE if stepped else settings.slots) + _BYTES_PER_SLOT * settings.slots
    )
    each = _RUN_COPIES * held + _COVARIANCE_COPIES * covariance
    require_memory(
        min(cores(), runs) * each + _BYTES_PER_RUN * runs,
        f"{cell}, over {runs} runs of {settings.slots} slots,",
        "Ask for fewer devices, antennas, slots or runs.",
    )


def shared_settings(settings: Settings) -> dict[str, Any]:
    """What all the cells of one folder have in common."""
    return {
        "slots": settings.slots,
        "runs": settings.runs or "the default",
        "seed": settings.seed,
        "complex": settings.complex_valued,
        **settings.base.digest(),
        "version": VERSION,
    }


def compute(
    cell: Cell, settings: Settings, code: dict[str, str], progress: Progress | None = None
) -> Outcome:
    """Work out a cell, here or on a worker. Its warnings are kept with its numbers.

    `code` is `OUR_CODE` of the process that will save them.
    """
    here = nullcontext((cell.entry, settings.codes))
    try:
        with _ONE_CELL_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            _compare(code)
            with unpacked(cell.entry) if isinstance(cell.entry, Parcel) else here as (entry, codes):
                settings = dataclasses.replace(settings, codes=codes)
                require_room(cell, settings)
                if cell.tracker is None:
                    numbers = _price(cell, settings, progress)
                else:
                    numbers = _study(cell, entry, settings, progress)
    except Exception as error:  # Whatever one cell raises, the others go on.
        return failed(error)
    # The sweep warns once of all the cells that have few events, which is a category of its own.
    said = dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning)
    return Outcome(numbers.assign_attrs(cell=str(cell), warnings=" ".join(said)))


def failed(error: BaseException) -> Outcome:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return Outcome(None, f"{kind}{error}")


def _compare(code: dict[str, str]) -> None:
    if code["pilottrack"] != OUR_CODE["pilottrack"]:
        raise InputError(
            "A worker's source of pilottrack is not this one. Install the same on every machine, "
            "and restart the workers."
        )
    for name, ours in OUR_CODE.items():
        if ours != code[name]:
            warnings.warn(f"The worker had {name} {ours}, not {code[name]}.", stacklevel=2)


def _study(cell: Cell, entry: Any, settings: Settings, progress: Progress | None) -> xr.Dataset:
    result = study(
        settings.system(cell.point),
        {str(cell.tracker): entry},
        settings.slots,
        settings.runs or _STUDY_RUNS,
        settings.seed,
        beams=settings.beams,
        channels=settings.base.channels(cell.point, settings.slots),
        scenario=settings.scenario(cell.point),
        measures=_studied(settings),
        errors=settings.errors,
        progress=progress,
        **{axis: cell.point[axis] for axis in OF_A_STUDY if axis in cell.point},
    ).isel(tracker=0, drop=True)
    names = [f"{name}{end}" for name in (*_ERRORS, "rate") for end in ("", "_error")]
    steady = {name: result[f"steady_{name}"] for name in names if f"steady_{name}" in result}
    counted = [name + end for name in (*WITH_INTERVALS, "misses") for end in ENDS]
    counted += ["packets", *EVENTS, *DESCRIPTIONS]
    found = steady | {name: result[name] for name in counted if name in result}
    return xr.Dataset(found | {"runs_done": result.attrs["runs"]})


def _price(cell: Cell, settings: Settings, progress: Progress | None) -> xr.Dataset:
    system = settings.system(cell.point)
    price = price_of_anarchy(
        system, settings.slots, settings.runs, settings.seed, progress=progress
    )
    last = price.isel(slot=-1)
    names = [f"{name}{end}" for name in ("lower", "upper") for end in ("", "_error")]
    return xr.Dataset({f"price_{name}": last[name].item() for name in names})
