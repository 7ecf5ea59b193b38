"""Which elements of a received grid are the pilots' block, and which the payload."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from ..support.errors import InputError
from .fields import FIELDS
from .grid import checked_masks

GRID_AXES = ("slot", "antenna", "ofdm_symbol", "subcarrier")
MASK_AXES = FIELDS["pilot_mask"].forms[0]


def elements_of(
    shape: tuple[int, ...], pilot_mask: ArrayLike, data_mask: ArrayLike | None
) -> tuple[dict[str, Bool[np.ndarray, "S F"]], dict[str, Int[np.ndarray, "2 _"]]]:
    """The masks, and the symbols and subcarriers of `block` and of any `payload`."""
    pilots, data = checked_masks(pilot_mask, data_mask)
    if len(shape) not in (4, 5) or shape[-2:] != pilots.shape or not pilots.any():
        raise InputError(
            f"grid has shape {shape}, and pilot_mask {pilots.shape} with {pilots.sum()} pilots. "
            f"Give grid as ({', '.join(GRID_AXES)}), after an optional run axis, and mark its "
            "pilots over the last two."
        )
    elements = {x: np.argwhere(m).T for x, m in (("block", pilots), ("payload", data)) if m.any()}
    return {"pilot_mask": pilots, "data_mask": data}, elements
