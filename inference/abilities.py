"""Which of the model's parts each tracker uses. One that is not named here gets them all."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from ..models.support.errors import InputError
from ..models.system import System

_MEMORY = ("persistence", "activity_law")
_HIDDEN = ("outliers", "phase_noise")
_DISCARDING = ("gnn-discard", "mht-discard", "pdaf-discard")
_TOLD = ("jc-kf", "ci-kf", "bp-kf", "ergodic")
# The paper's trackers keep their formulas, and take the prior of q only where they have one.
_IGNORED = {
    **dict.fromkeys((*_TOLD, *_DISCARDING, "gnn", "mht", "pdaf", "pdaf-fast", "map"), _HIDDEN),
    **dict.fromkeys(("soft-ls", "hard-ls", "ml"), _MEMORY + _HIDDEN),
    "lmmse": ("phase_noise",),
}
# These rest on one pilot that every sender shares.
_ONE_PILOT = ("ci-kf", "ergodic", "soft-ls", "hard-ls", *_DISCARDING)


def usable_system(name: str, system: System, options: Mapping[str, Any]) -> System:
    """`system` as our tracker `name` takes it, with a warning of any part that it ignores."""
    if system.pilots is not None and name in _ONE_PILOT:
        raise InputError(f"{name} is for one shared pilot, and this cell's overlap. Use auto.")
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
