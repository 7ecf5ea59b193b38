"""What a sweep is asked to do, from keywords or a TOML file, checked before it starts."""

from __future__ import annotations

import dataclasses
import itertools
import json
import numbers
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...models import Code, InputError, Scenario, System, cell_system
from ...models.nr.fields import UNSUPPORTED
from ...models.nr.grant import refuse_unsupported
from ...models.parts.fields import FIELDS, IDENTITIES, ONE_IDENTITY, names_of
from ...models.physical.books import BOOKS
from ...models.scenarios.reception import told_system
from ...models.scenarios.scenario import OWN, SETTINGS, checked, scenario_of
from ...models.scenarios.setups import SETUPS, activity_at, with_setup
from ...models.support.errors import require_count, suggestion
from ..studies.beams import BEAMS
from ..studies.study import split_entry
from .bases import Base, base_of
from .entrants import Entrants, entrants
from .ranges import expanded

PAPER_AXES = ("devices", "antennas", "rho", "activity", "noise")
_OF_A_CELL = (
    *("pilot_length", "pilot_book", "power_range"),
    *("cell_radius", "path_loss_exponent", "cell_seed"),
)
# Arguments of `study`.
OF_A_STUDY = ("delay", "served", "retries", "backoff")
# The others are axes only if they are given.
AXES = (
    *PAPER_AXES,
    "setup",
    "snr_db",
    "load",
    *names_of(float, int, str),
    "acquisition_error",
    "subcarriers",
    *_OF_A_CELL,
    *OWN,
    *OF_A_STUDY,
)
MEASURES = ("error", "detection", "packets", "rate", "price")
# The axes and settings that are whole numbers, with their least values.
_COUNTS: dict[str, int] = {
    "delay": 0,
    "served": 1,
    "retries": 0,
    "backoff": 1,
    "errors": 0,
    "cell_seed": 0,
}
_COUNTS |= dict.fromkeys(names_of(int), 0)
_COUNTS |= {name: x.allowed[0] for name, x in SETTINGS.items() if x.kind is int}
_COUNTS |= dict.fromkeys(("devices", "antennas", "subcarriers", "pilot_length", "slots", "runs"), 1)
_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(AXES),
    "devices": 6,
    "antennas": 16,
    "rho": 0.95,
    "noise": 1.0,
    "trackers": ("jc-kf", "auto"),
    "measures": None,
    "beams": None,
    "slots": 200,
    "runs": None,
    "errors": None,
    "seed": 0,
    "complex": False,
    "model": None,
    "channels": None,
}
_SYNONYMS = {
    **{"k": "devices", "m": "antennas", "t": "slots", "complex_valued": "complex"},
    **{
        "tracker": "trackers",
        "measure": "measures",
        "beam": "beams",
        "poa": "price",
        "snr": "snr_db",
        "n_id": "scrambling_id",
    },
}
# Each pair sets one thing in two ways.
_ALTERNATIVES = (("noise", "snr_db"), ("activity", "load"))
# A cell of packets alone stops at this many independent losses, which give its rate to a tenth.
_ENOUGH_ERRORS = 100
_TABLES = ("sweep", "grid")
_LARGEST_FILE = 2**20

# A value for each of the axes that were given.
Point = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Settings:
    """A sweep. `grid` lacks the activity where that follows the number of devices."""

    grid: dict[str, list[Any]]
    trackers: Entrants
    measures: list[str]
    beams: list[str]
    slots: int
    runs: int | None
    seed: int
    complex_valued: bool
    base: Base
    errors: int
    # The user's own codes, by their labels on the axis `code`.
    codes: dict[str, Code]

    def points(self) -> list[Point]:
        return [
            dict(zip(self.grid, x, strict=True)) for x in itertools.product(*self.grid.values())
        ]

    def scenario(self, point: Point) -> Scenario | None:
        return scenario_of(self._completed(point))

    def system(self, point: Point) -> System:
        settings = self._completed(point)
        scenario_of(settings)
        if settings.get("code") in self.codes:
            settings["code"] = self.codes[settings["code"]]
        if (load := settings.pop("load", None)) is not None:
            settings["activity"] = activity_at(load, point["devices"])
        cell = {axis: settings.pop(axis) for axis in _OF_A_CELL if axis in settings}
        return cell_system(self.base.system(settings, self.slots, self.complex_valued), **cell)

    def _completed(self, point: Point) -> dict[str, Any]:
        """The settings of a point's system and scenario, with those that its set-up adds."""
        settings = {axis: value for axis, value in point.items() if axis not in OF_A_STUDY}
        if "slot_number" in settings:
            settings["slot_number"] = list(map(int, settings["slot_number"].split()))
        if (setup := settings.pop("setup", None)) is None:
            return settings
        return with_setup(setup, settings, self.base.model is not None)


def in_brief(value: Any) -> str:
    """A value of an axis, which is a number or a name."""
    return value if isinstance(value, str) else f"{value:g}"


def is_cell(grid: Mapping[str, Any]) -> bool:
    return bool(grid.keys() & {"pilot_length", "prbs", "setup"})


def make_settings(*layers: Mapping[str, Any]) -> Settings:
    """The defaults, overridden by each layer in turn. None leaves a setting as it is."""
    asked = [{_key(key, x): x for key, x in layer.items() if x is not None} for layer in layers]
    asked = [{key: x for key, x in layer.items() if key not in UNSUPPORTED} for layer in asked]
    files = {key: x for layer in asked for key, x in layer.items()}
    base = base_of(files.get("model"), files.get("channels"))
    given = _DEFAULTS | base.defaults()
    usual = {}
    if "setup" in files:
        usual = with_setup(_values("setup", files["setup"])[0], {}, base.model is not None)
        given |= {x: usual[x] for x in ("devices", "antennas", "load") if x in usual}
    if in_scenario := bool(usual or files.keys() & set(OWN)):
        first: Point = {
            x: _values(x, files[x])[0] for x in ("array", "access_points") if x in files
        }
        first = {"array": usual["array"]} | first if "antennas" in usual else first
        given |= {"rho": None, "antennas": Scenario(**first).antennas or given["antennas"]}
    for layer in asked:
        for pair in _ALTERNATIVES:
            if len(named := layer.keys() & pair) > 1:
                raise InputError(f"{' and '.join(pair)} set the same thing. Give one of them.")
            given |= dict.fromkeys(pair) if named else {}
        given |= layer
    labels, codes = _codes(given["code"])
    grid = {
        axis: labels if axis == "code" else _values(axis, given[axis])
        for axis in AXES
        if given[axis] is not None
    }
    has_packets = bool({"payload_bits", "mcs_index"} & {*grid, *usual})
    has_packets = has_packets or bool(base.model and base.model.packets)
    natural = ["packets"] if has_packets else ["error"] + ["detection"] * is_cell(grid)
    measures = _chosen(
        "measure", natural if given["measures"] is None else given["measures"], MEASURES
    )
    beams = _chosen("beam", "mrt" if given["beams"] is None else given["beams"], BEAMS)
    if (given["beams"] is not None or "served" in grid) and "rate" not in measures:
        measures.append("rate")
    if not isinstance(given["complex"], bool):
        raise InputError(f"complex must be true or false, not {given['complex']!r}.")
    if "delay" in grid and "price" in measures:
        raise InputError("The price is that of the filter, without a delay. Sweep it by itself.")
    if "retries" in grid and (
        "delay" in grid or "packets" not in measures or base.record is not None
    ):
        raise InputError(
            "retries needs the measure packets on channels that are simulated, and no axis delay, "
            "since it measures one."
        )
    if "backoff" in grid and "retries" not in grid:
        raise InputError("backoff is the wait before a retry. Give retries too.")
    if base.record is not None and "price" in measures:
        raise InputError("The price is a property of a model. Sweep it without the channels.")
    if in_scenario and (base.record is not None or "price" in measures):
        raise InputError("A scenario has its own channels, and no price. Leave those out.")
    errors = _ENOUGH_ERRORS * (measures == ["packets"])
    errors = errors if given["errors"] is None else int(_number("errors", given["errors"]))
    if ("packets" in measures or errors) and not has_packets:
        raise InputError(
            "There are no packets to count. Give payload_bits, or a grant's mcs_index."
        )
    if errors and "packets" not in measures:
        raise InputError("errors counts lost packets. Add the measure packets, or leave it out.")
    trackers = _trackers(given["trackers"])
    settings = Settings(
        grid,
        {} if measures == ["price"] else trackers,
        measures,
        beams if "rate" in measures else [],
        int(_number("slots", given["slots"])),
        None if given["runs"] is None else int(_number("runs", given["runs"])),
        require_count("seed", given["seed"], least=0),
        given["complex"],
        base,
        errors,
        codes,
    )
    for point in settings.points():
        system = settings.system(point)
        if scenario := settings.scenario(point):
            told_system(scenario, system)
    return settings


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a TOML file, at its top or under [sweep] or [grid]."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    try:
        if len(raw) > _LARGEST_FILE:
            raise InputError("It is too large to be a sweep's settings. Give a TOML file.")
        # Windows editors add a byte-order mark or write UTF-16, which JSON's rule tells apart.
        # A legacy code page can touch only comments and the names of files.
        text = raw.decode(json.detect_encoding(raw), errors="replace").rstrip("\x1a\0")
        text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff")).replace("\xa0", " ")
        settings: dict[str, Any] = {}
        for key, value in _flattened(tomllib.loads(text)):
            if (name := _key(key, value)) in settings:
                raise InputError(f"{name} is given twice. Keep one.")
            settings[name] = value
        for key in settings.keys() & {"model", "channels"}:
            settings[key] = Path(path).parent / str(settings[key])
        if not settings:
            raise InputError("It holds no setting. Add some, such as antennas = [16, 64].")
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write lines such as rho = [0.9, 0.99] and "
            'trackers = ["gnn", "mht"], with straight quotes.'
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return settings


def _flattened(table: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
    for key, value in table.items():
        if not isinstance(value, dict):
            yield key, value
        elif key.lower() in _TABLES:
            yield from _flattened(value)
        else:
            raise InputError(f"Unknown table [{key}]. {suggestion(key, _TABLES)}")


def _key(word: str, value: Any) -> str:
    key = _SYNONYMS.get(word.lower(), word.lower().replace("-", "_"))
    if key in UNSUPPORTED:
        refuse_unsupported(key, value)
    elif key not in _DEFAULTS:
        raise InputError(f"Unknown key {word!r}. {suggestion(word, _DEFAULTS)}")
    return key


def listed(name: str, value: Any) -> list[Any]:
    """One value or many, as a list. Text is split at commas, but not inside parentheses, or a
    formula's braces.
    """
    if isinstance(value, Mapping):
        raise InputError(f"{name} cannot be a dict. Give one value or a list.")
    values = []
    for item in value if isinstance(value, Iterable) and not isinstance(value, str) else [value]:
        words = (
            re.split(r",(?![^(]*\))(?![^${]*\}[^$]*\$)", item) if isinstance(item, str) else None
        )
        values += [item] if words is None else [word.strip() for word in words if word.strip()]
    if not values:
        raise InputError(f"{name} is empty. Give at least one value, or leave it out.")
    return values


def _values(axis: str, given: Any) -> list[Any]:
    if axis in names_of(str):
        return _chosen(axis, given, FIELDS[axis].choices)
    if axis in SETTINGS and SETTINGS[axis].kind is str:
        return list(dict.fromkeys(checked(axis, word) for word in listed(axis, given)))
    if axis == "setup":
        if len(names := _chosen(axis, given, tuple(SETUPS))) > 1:
            raise InputError("A sweep has one setup, whose parts it varies. Give one.")
        return names
    if axis == "slot_number":
        # The list is one value: the numbers that repeat.
        numbers = (_number(axis, x) for value in listed(axis, given) for x in expanded(value))
        return [" ".join(map(str, numbers))]
    if axis in IDENTITIES:
        first, *others = listed(axis, given)
        if others or ":" in str(first):
            raise InputError(ONE_IDENTITY.format(axis))
        return [
            _number(
                axis, int(first, 16) if re.fullmatch(r"0[xX][\da-fA-F]+", str(first)) else first
            )
        ]
    if axis == "pilot_book":
        return _chosen("pilot book", given, BOOKS)
    return sorted({_number(axis, x) for value in listed(axis, given) for x in expanded(value)})


def _codes(given: Any) -> tuple[list[str], dict[str, Code]]:
    """The labels of the axis `code`, and the user's codes, which may come as (label, Code)."""
    names, own = [], {}
    for x in () if given is None else listed("code", given):
        label, code = x if isinstance(x, tuple) and len(x) == 2 else ("own", x)
        if not isinstance(code, Code):
            names += _values("code", code)
        elif label in FIELDS["code"].choices or own.setdefault(label, code) != code:
            raise InputError(f"Two codes are called {label!r}. Give each as (label, code).")
    return [*dict.fromkeys(names), *own], own


def _number(axis: str, value: Any) -> int | float:
    try:
        number = float(value) if isinstance(value, str) else value
    except ValueError:
        number = value
    if axis in _COUNTS:
        # 1e3 is a float to Python and to TOML.
        whole = isinstance(number, float) and number.is_integer()
        return require_count(axis, int(number) if whole else number, least=_COUNTS[axis])
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise InputError(f"{axis} must be a number or a list of numbers, not {value!r}.")
    return float(number)


def _chosen(kind: str, value: Any, known: tuple[str, ...]) -> list[str]:
    words = [str(word).lower() for word in listed(f"{kind}s", value)]
    words = [_SYNONYMS.get(word, word) for word in words]
    for word in words:
        if word not in known:
            raise InputError(f"Unknown {kind} {word!r}. {suggestion(word, known)}")
    return [word for word in known if word in words]


def _trackers(value: Any) -> Entrants:
    if isinstance(value, Mapping):
        return entrants(listed("trackers", [(str(label), x) for label, x in value.items()]))
    # A tracker that is built, or paired with its options, is a tuple too.
    single = hasattr(value, "step") or split_entry(value)[0] is not value
    return entrants(("", x) for x in ([value] if single else listed("trackers", value)))
