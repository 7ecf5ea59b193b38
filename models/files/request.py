"""What a user says about how to read a file."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .links import grid_of
from .names import our_name
from .stored import SIZE_LIMIT
from .tools import tool_named

Axes = str | Sequence[str]


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `load`, checked and in our names.

    Attributes:
        lone: what one unnamed array may be. The first that has enough axes is taken.
        whole_slots: whether a slot that is partly missing is dropped.
    """

    names: Mapping[str, str]
    axes: Mapping[str, Axes]
    tool: str | None
    frequencies: np.ndarray | None
    limit: float
    lone: tuple[str, ...]
    whole_slots: bool = True


def make_request(
    *,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, Axes] | None = None,
    layout: str | None = None,
    frequencies: Any = None,
    limit: float = SIZE_LIMIT,
    lone: Sequence[str] = (),
) -> Request:
    return Request(
        {our_name(ours): theirs for ours, theirs in (names or {}).items()},
        {our_name(name): order for name, order in (axes or {}).items()},
        None if layout is None else tool_named(layout),
        None if frequencies is None else grid_of(frequencies),
        limit,
        tuple(map(our_name, lone)),
    )
