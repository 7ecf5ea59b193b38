"""The public interface, one line an item. At a release, keep it:

python tests/interface.py > tests/releases/VERSION.txt
"""

import importlib
import inspect
import json

import typer

from pilottrack import inference
from pilottrack.cli.app import app
from pilottrack.inference.registry import tracker_options
from pilottrack.models.coding import PacketFormat
from pilottrack.models.files.names import VARIABLES
from pilottrack.validation.studies.measures import WITH_INTERVALS
from pilottrack.validation.sweeps.settings import AXES

PACKAGES = ("models", "inference", "validation", "cli")
MARKS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": ":"}


def parameters(function):
    """Each as `name=default`, after a colon if it goes by keyword alone."""

    def default(value):
        plain = isinstance(value, bool | int | float | str | tuple | None)
        return "" if value is inspect.Parameter.empty else f"={value!r}" if plain else "=..."

    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [MARKS.get(x.kind.name, "") + x.name + default(x.default) for x in found]


def interface():
    items = {}
    for package in PACKAGES:
        module = importlib.import_module(f"pilottrack.{package}")
        for name in module.__all__:
            items[f"{package}.{name}"] = parameters(value := getattr(module, name))
            bases = value.__mro__ if inspect.isclass(value) else ()
            for base in (x for x in bases if x.__module__.startswith("pilottrack")):
                for member in (
                    x for x in [*vars(base), *inspect.get_annotations(base)] if x[0] != "_"
                ):
                    method = getattr(value, member, None)
                    items[f"{package}.{name}.{member}"] = (
                        parameters(method) if inspect.isroutine(method) else []
                    )
    for name in inference.TRACKERS:
        items[f"tracker {name}"] = sorted(tracker_options(name))
    items["members of System.packets"] = sorted(
        x for x in {*vars(PacketFormat), *inspect.get_annotations(PacketFormat)} if x[0] != "_"
    )
    items["variables of files"] = sorted(VARIABLES)
    items["measures with intervals"] = sorted(WITH_INTERVALS)
    items["axes of sweeps"] = sorted(AXES)
    for name, command in typer.main.get_command(app).commands.items():
        items[f"command {name}"] = sorted(
            flag + "=" * (not x.is_flag)
            for x in command.params
            for flag in x.opts + x.secondary_opts
            if flag.startswith("-")
        )
    return items


if __name__ == "__main__":
    for key, value in sorted(interface().items()):
        print(f"{key}\t{json.dumps(value)}")
