"""A user's NumPy function in the place of a block."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ...models.support.errors import InputError, suggestion
from ..registry import users_errors
from .forms import ISOTROPIC, WHOLE, in_form
from .loop import Blocks
from .slot import NEVER, Slot

# The part of a `Slot` that each block gives.
PARTS = dict(
    zip(
        Blocks._fields,
        ("received", "prediction", "detection", "equalized", "packets", "left"),
        strict=True,
    )
)
# The receiver's own bookkeeping.
_FIXED = ("view", "memory")


class Replacements:
    """One slot's blocks. A user's gets the slot with our answer in it, and gives what it changes.

    What a block gives as `memory` comes back to it in `slot.memory`, until it gives another.
    """

    def __init__(
        self, own: Mapping[str, Callable[[Slot], Any]], previous: Slot | None, memory: dict
    ) -> None:
        self.own, self.previous, self.memory = own, previous, dict(memory)

    def into(self, blocks: Blocks) -> Blocks:
        def replacing(name: str) -> Callable[[Slot], Any]:
            return lambda slot: self._run(name, slot, getattr(blocks, name)(slot))

        return blocks._replace(**{name: replacing(name) for name in self.own})

    def _run(self, name: str, slot: Slot, ours: Any) -> Any:
        # Copies, since NumPy code may work in place.
        shown = jax.tree.map(np.array, slot._replace(**{PARTS[name]: ours}))
        with users_errors(f"The {name}"):
            given = self.own[name](
                shown._replace(previous=self.previous, memory=self.memory.get(name))
            )
        fields = [x for x in ours._fields if x not in _FIXED]
        if isinstance(given, type(ours)):
            given = {x: getattr(given, x) for x in fields}
        if not isinstance(given, Mapping):
            raise InputError(f"The {name} must return a dict of some of: {', '.join(fields)}.")
        given = dict(given)
        if "memory" in given:
            self.memory[name] = given.pop("memory")
        for field in (x for x in given if x not in fields):
            raise InputError(f"The {name} gave {field!r}. {suggestion(str(field), fields)}")
        M = slot.link.antennas
        return ours._replace(**{x: _checked(name, x, given[x], getattr(ours, x), M) for x in given})


def _checked(block: str, field: str, value: Any, ours: Any, antennas: int) -> np.ndarray:
    """In the shape and the type of ours. A covariance may come in any of its forms."""
    label, array, shape = f"The {block}'s {field}", np.asarray(value), ours.shape
    if array.dtype.kind not in "biufc" or np.isnan(array).any():
        raise InputError(f"{label} must hold numbers, and no NaN.")
    if field == "log_odds":
        array = array.clip(-NEVER, NEVER)
    if np.isinf(array).any() and (block, field) != ("canceller", "variance"):
        raise InputError(f"{label} holds infinity. Give finite numbers.")
    if field == "covariance":
        form = int(np.clip(array.ndim, ISOTROPIC, WHOLE))
        shape = (*shape[:2], antennas, antennas)[:form]
    if array.ndim not in (0, len(shape)) or any(
        got not in (1, wanted) for got, wanted in zip(array.shape, shape, strict=False)
    ):
        raise InputError(f"{label} has shape {array.shape}. Give {shape}.")
    array = np.broadcast_to(array, shape)
    if field == "covariance":
        array = np.asarray(in_form(array if form == WHOLE else array.real, ours.ndim, antennas))  # pyright: ignore
    if np.iscomplexobj(array) and not np.iscomplexobj(ours):
        raise InputError(f"{label} is complex. Give real numbers.")
    return array.astype(ours.dtype)
