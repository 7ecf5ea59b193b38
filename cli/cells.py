"""The flags that make a system a cell, shared by the commands that simulate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..models import System

_LENGTH = "Symbols in a pilot, L. It makes a cell."


def _flag(text: str, default: str | bool = False, **settings: Any) -> Any:
    return typer.Option(help=text, show_default=default, rich_help_panel="Cell", **settings)


PilotLength = Annotated[int | None, _flag(_LENGTH, "one shared pilot")]
PilotLengths = Annotated[list[int] | None, _flag(f"{_LENGTH} Give several to compare them.")]
PilotBook = Annotated[
    str | None,
    _flag("orthogonal, qpsk, gaussian or zadoff-chu.", "qpsk", parser=str.lower, metavar="NAME"),
]
PowerRange = Annotated[
    float | None, _flag("Weaken each device by a uniform draw from 0 to this.", metavar="DB")
]
CellRadius = Annotated[
    float | None, _flag("Powers from places on a disc, with 1 at its edge.", metavar="METRES")
]
PathLossExponent = Annotated[float | None, _flag("Of that disc.", "3.76")]
CellSeed = Annotated[int | None, _flag("Draws the pilots and the powers.", "0")]


def with_cell(system: System, given: str | None = None, **flags: Any) -> System:
    """`system` with the flags above, named as in `models.cell_system`.

    `given` names a flag that brought data, which have their own pilots and powers.
    """
    from .. import models

    used = [name for name, value in flags.items() if value is not None]
    if given is not None and used:
        flag = "--" + used[0].replace("_", "-")
        raise models.InputError(f"{flag} is for what is simulated. Leave it out, or {given}.")
    return models.cell_system(system, **flags)
