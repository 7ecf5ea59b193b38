"""Which of the model's parts each tracker uses. One that is not named here gets them all."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from ..models.support.errors import InputError, require_memory
from ..models.system import System

_MEMORY = ("persistence", "activity_law")
_HIDDEN = ("outliers", "phase_noise")
_DISCARDING = ("gnn-discard", "mht-discard", "pdaf-discard")
_TOLD = ("jc-kf", "ci-kf", "bp-kf", "ergodic")
DETECTORS = ("covariance-ml", "m-sbl", "amp", "somp")
# These take a cell's block whole, at a cost linear in the number of devices.
OF_A_WHOLE_CELL = (*DETECTORS, "ep")
# The paper's trackers keep their formulas, and take the prior of q only where they have one.
_IGNORED = {
    **dict.fromkeys((*_TOLD, *_DISCARDING, "gnn", "mht", "pdaf", "pdaf-fast", "map"), _HIDDEN),
    **dict.fromkeys(("soft-ls", "hard-ls", "ml"), _MEMORY + _HIDDEN),
    "lmmse": ("phase_noise",),
    # Within one slot, neither bursts nor a turn of the phase can be seen.
    **dict.fromkeys(DETECTORS, ("outliers",)),
}
# These rest on one pilot that every sender shares.
_ONE_PILOT = ("ci-kf", "ergodic", "soft-ls", "hard-ls", *_DISCARDING)


def check_cell(name: str, system: System) -> None:
    """Refuse a tracker that cannot take a cell whose groups do not stand alone."""
    if system.pilots is None or name in OF_A_WHOLE_CELL:
        return
    if name in _ONE_PILOT:
        raise InputError(f"{name} is for one shared pilot, and this cell's overlap. Use auto.")
    blocks, rows, _ = system.blocks.layout
    require_memory(
        100 * blocks * (system.devices * system.lags * rows) ** 2,
        f"{name}, with one covariance over {system.devices} devices,",
        "Use auto or ep, which --coordinated (coordinated=True) tells q.",
    )


def usable_system(name: str, system: System, options: Mapping[str, Any]) -> System:
    """`system` as our tracker `name` takes it, with a warning of any part that it ignores."""
    ignored = [x for x in system.parts if x in _IGNORED.get(name, ()) and not options.get("genie")]
    if ignored:
        cure = "auto" + " with --coordinated (coordinated=True)" * (name in _TOLD)
        warnings.warn(
            f"{name} ignores the system's {' and '.join(ignored)}, so its reported errors may be "
            f"wrong. The tracker {cure} uses every part.",
            stacklevel=5,
        )
    # Given q, its law does not matter.
    return system.without(*ignored, *_MEMORY * (name in _TOLD))
