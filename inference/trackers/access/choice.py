"""Where `auto` is `ep`: in a cell with too many devices for particles, or with phase noise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ....models.support.errors import require_count
from ....models.system import System
from .ep import ROUNDS

# Measured in docs/grant-free.md.
_MOST_FOR_PARTICLES = 12
# Told q, particles are exact, and only their covariance over all devices limits them.
_MOST_IF_TOLD = 256


def as_ep(system: System, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """The options of `ep` for these of `auto`, or None if `auto` keeps its particles."""
    rest = dict(options)
    effort, told = rest.pop("effort", 1.0), rest.pop("coordinated", False)
    require_count("seed", rest.pop("seed", 0), least=0)
    few = system.devices <= (_MOST_IF_TOLD if told else _MOST_FOR_PARTICLES)
    few &= not system.phase_noise.any()
    if system.pilots is None or few or any(rest.values()) or not 0 < effort < math.inf:
        return None
    return {"rounds": math.ceil(effort * ROUNDS), "coordinated": told}
