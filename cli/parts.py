"""The flags of the model's parts and of a scenario, made from their fields."""

from __future__ import annotations

import inspect
from typing import Annotated, Any

import typer

from ..models.parts.fields import FIELDS, IDENTITIES, names_of
from ..models.scenarios.scenario import OWN, SETTINGS, Scenario
from .parsing import count_for_each
from .shared import Command, in_place_of

# An argument `parts` or `scenario` becomes a flag for each field, and gets those that were given.
Parts = Annotated[dict[str, Any], "one value"]
PartLists = Annotated[dict[str, list[str]], "a list"]


_FIELDS = {name: FIELDS[name] for name in names_of(float, int, str)}
# For each argument, the title of its flags, and their kinds, texts and defaults.
_FLAGS = {
    "parts": (
        "Parts of the model",
        {k: (x.kind, x.help, x.unstated or x.off or "0") for k, x in _FIELDS.items()},
    ),
    "scenario": (
        "Scenario, in place of --rho",
        {k: (SETTINGS[k].kind, SETTINGS[k].help, str(getattr(Scenario, k))) for k in OWN},
    ),
}


def with_parts(command: Command) -> Command:
    """`command` with a flag for each field in place of its arguments `parts` and `scenario`."""
    for argument in _FLAGS:
        command = _expanded(command, argument)
    return command


def _expanded(command: Command, argument: str) -> Command:
    parameters = list(inspect.signature(command, eval_str=True).parameters.values())
    placeholder = next((x for x in parameters if x.name == argument), None)
    if placeholder is None:
        return command
    (title, flags), as_lists = _FLAGS[argument], placeholder.annotation is PartLists

    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in flags}
        command(**{argument: {name: x for name, x in given.items() if x is not None}}, **arguments)

    def flag(name: str, kind: type, text: str, default: str) -> Any:
        for_each = name in IDENTITIES and not as_lists
        option = typer.Option(
            help=text + " One for all, or a list or first:last for each." * for_each,
            show_default=default,
            parser=count_for_each if for_each else None,
            metavar="N,..." if for_each else "NAME" if kind is str and not as_lists else None,
            rich_help_panel=title + ": give a list to compare values" * as_lists,
        )
        return Annotated[(list[str] if as_lists else kind) | None, option]

    place = parameters.index(placeholder)
    parameters[place : place + 1] = [
        placeholder.replace(name=name, annotation=flag(name, *described), default=None)
        for name, described in flags.items()
    ]
    return in_place_of(command, run, parameters)
