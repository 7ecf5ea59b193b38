"""The packet receiver as a tracker, which `auto` is on a payload. See docs/packets.md."""

from __future__ import annotations

from collections.abc import Sequence

from ...models.support.errors import InputError, require_count, require_memory
from ...models.system import System
from ..interface import Tracker
from . import feeding
from .evidence import PASSES
from .memory.learned import Learner
from .memory.told import Told


def decoding_passes(system: System, passes: int | None) -> int:
    """The most passes of the decoder in a slot. With none, the pilots are tracked alone."""
    if system.packets is None and passes:
        raise InputError("passes are the decoder's, and these data have no payload. Leave it out.")
    default = 0 if system.packets is None else PASSES
    return default if passes is None else require_count("passes", passes, least=0)


def receiver(
    system: System,
    *,
    memory: bool = True,
    adapt: bool = False,
    array: str | Sequence[int] | None = None,
    passes: int | None = None,
    genie: bool = False,
    coordinated: bool = False,
) -> Tracker:
    """Find the senders, decode their packets, and let those sharpen the tracks.

    Args:
        memory: if False, no device is known from earlier slots.
        adapt: learn the cell, in place of trusting `system`.
        array: the sides of the panel for `adapt`, as in "8x4". The default is a line.
        passes: the most passes of the decoder in a slot. 1 cancels nothing.
        genie: read the true channels and who sent.
        coordinated: read who sent.
    """
    passes = decoding_passes(system, passes)
    if not (memory or passes or adapt):
        raise InputError("No memory is for a payload, or for adapt. For pilots, use covariance-ml.")
    if genie:
        if adapt or not passes:
            raise InputError("The genie decodes a payload, and learns nothing. Leave out genie.")
        return feeding.genie(system, passes)
    blocks, rows, _ = (1, system.width, 1) if adapt else system.blocks.layout
    symbols = 1 if system.pilots is None else len(system.pilots)
    require_memory(
        100 * blocks * (system.devices * (system.lags * rows) ** 2 + (symbols * rows) ** 2),
        f"The receiver, with a covariance for each of {system.devices} devices,",
        "Use fewer antennas or subcarriers.",
    )
    needs = ("q",) * coordinated + ("payload",) * bool(passes)
    if not adapt:
        told = Told(system, memory, passes)
        return Tracker(told.init, told.step, needs)
    sides = Learner.sides(system, array)
    return Tracker(lambda h0: Learner(system, h0, sides, memory, passes), Learner.step, needs)
