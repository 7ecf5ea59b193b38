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


def with_cell(
    system: System,
    length: int | None,
    book: str | None,
    power_range: float | None,
    radius: float | None,
    exponent: float | None,
    seed: int | None,
) -> System:
    """`system` with the flags above, of which None is one that was not given."""
    from .. import models

    powers = {"power_range": power_range, "cell_radius": radius, "path_loss_exponent": exponent}
    return models.cell_system(system, length, book, **powers, cell_seed=seed)


def refuse_with(source: str | None, *values: Any) -> None:
    """Refuse any of these flags' `values` if the flag `source` brought data that settle them."""
    from ..models import InputError

    if source and any(value is not None for value in values):
        raise InputError(f"{source} already settles what a flag of the cell sets. Leave one out.")
