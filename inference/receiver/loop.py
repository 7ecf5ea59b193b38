"""The receiver's loop: detect, equalise, decode and cancel, until nothing new decodes.

Under `jax.jit` it is one program, which `jax.vmap` gives a leading axis of independent cells.
Otherwise the same lines run as Python, and a block may then be any function.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

from .detection import undetected
from .equalization import worth_trying
from .naming import rename
from .slot import Slot, blank_parts
from .streams.finding import find_streams, without_echoes
from .streams.kinds import is_a_packet_left, is_mostly_piloted, pilot_odds, piloted_streams

# The most passes in a row with no new packet. Soft symbols gain from each other, so a search
# with few senders left gets fewer.
_PATIENCE = 6


class Blocks(NamedTuple):
    """Each takes the `Slot` so far, and gives its own part of it."""

    front_end: Callable[[Slot], Any]
    prior: Callable[[Slot], Any]
    detector: Callable[[Slot], Any]
    equalizer: Callable[[Slot], Any]
    decoder: Callable[[Slot], Any]
    canceller: Callable[[Slot], Any]


def receive(blocks: Blocks, slot: Slot, coupled: bool = False) -> Slot:
    """The slot as it ends. Its detection is of the undecoded devices, by their pilots alone.

    `coupled` says that the prior never parts pilots from payloads, which keeps a program smaller.
    """
    slot = slot._replace(received=blocks.front_end(slot))
    slot = slot._replace(prediction=(first := blocks.prior(slot)))
    blanks, observed, decoupled = _blanks(slot)
    slot, decoupled = slot._replace(**blanks), not coupled and decoupled
    if slot.link.packet is None:
        return _when(observed, lambda slot: slot._replace(detection=blocks.detector(slot)), slot)

    def decode(slot: Slot) -> Slot:
        slot = slot._replace(equalized=blocks.equalizer(slot))
        slot = slot._replace(packets=blocks.decoder(slot))
        if slot.link.shares_ports:
            slot = slot._replace(**_renamed(slot))
        slot = _when(decoupled, lambda slot: slot._replace(**_before_cancelling(slot)), slot)
        return slot._replace(left=blocks.canceller(slot))

    def with_senders(slot: Slot, last: Any) -> Slot:
        """Those of the payload. The pilots find a crowd better, if nearly all of it has one."""
        needless = _mostly_piloted(slot) | last
        slot = _when(needless, _without_unpiloted_streams, slot)
        return _when(~needless, lambda slot: slot._replace(**_streams(slot)), slot)

    def one_pass(slot: Slot, last: Any, idle: Any, _: Any) -> tuple[Slot, Any, Any, Any]:
        by_pilots = blocks.detector(_when(decoupled, _without_unpiloted_streams, slot))
        slot = slot._replace(detection=by_pilots)
        slot = _when(decoupled, lambda slot: with_senders(slot, last), slot)
        trying, before = _is_worth_decoding(slot, last), slot.packets.decoded
        slot = _when(trying, decode, slot)
        slot = _when(decoupled, lambda slot: slot._replace(detection=by_pilots), slot)
        counts, idle, going = _after_a_pass(slot, before, trying, idle)
        return slot._replace(**counts), last, idle, going

    def restart(slot: Slot) -> Slot:
        slot = slot._replace(prediction=first)
        slot = _when(slot.retry, lambda slot: slot._replace(prediction=blocks.prior(slot)), slot)
        return slot._replace(**_without_soft_symbols(slot))

    def search(slot: Slot, last: Any, _: Any) -> tuple[Slot, Any, Any]:
        slot = _repeat(one_pass, slot, last, np.int32(0), np.True_)[0]
        retry, last, going = _after_a_search(slot, last)
        return _when(going, restart, slot._replace(retry=retry)), last, going

    return _repeat(search, slot, np.False_, observed)[0]._replace(prediction=first)


def _without_unpiloted_streams(slot: Slot) -> Slot:
    return slot._replace(**_piloted(slot))


_renamed, _streams, _piloted, _mostly_piloted = map(
    jax.jit, (rename, find_streams, piloted_streams, is_mostly_piloted)
)


@jax.jit
def _before_cancelling(slot: Slot) -> dict[str, Any]:
    slot = slot._replace(equalized=without_echoes(slot))
    return {"equalized": slot.equalized, "pilot_odds": pilot_odds(slot)}


@jax.jit
def _blanks(slot: Slot) -> tuple[dict[str, Any], Bool[Array, ""], Bool[Array, ""]]:
    """The first parts, whether the slot was observed, and if pilots and data may come apart."""
    parts = blank_parts(slot.link, slot.received, slot.prediction)
    parts |= dict.fromkeys(("retry", "passes"), jnp.zeros((), "int32"))
    parts |= {"fresh": jnp.array(True), "detection": undetected(slot)}
    decoupled = slot.prediction.pilot_only.any() | slot.prediction.data_only.any()
    return parts, slot.received.usable.any(), decoupled


@jax.jit
def _is_worth_decoding(slot: Slot, last: Bool[Array, ""]) -> Bool[Array, ""]:
    return worth_trying(slot).any() & ~last


@jax.jit
def _after_a_pass(
    slot: Slot, before: Array, tried: Array, idle: Array
) -> tuple[dict, Array, Array]:
    """The slot's counts, the passes in a row with no new packet, and whether to go on."""
    news, passes = (slot.packets.decoded & ~before).any(), slot.passes + tried
    hope = (jax.nn.sigmoid(slot.detection.log_odds) * worth_trying(slot)).sum()
    # The pilots do not count the senders that have none.
    uncounted = (slot.retry > 0) | slot.prediction.data_only.any()
    patience = jnp.where(uncounted, _PATIENCE, jnp.minimum(_PATIENCE, 1 + hope))
    idle = jnp.where(news, 0, idle + 1)
    going = tried & (idle < patience) & (passes < slot.link.passes) & (news | _is_anyone_left(slot))
    return {"fresh": news, "passes": passes}, idle, going


@jax.jit
def _after_a_search(slot: Slot, last: Bool[Array, ""]) -> tuple[Array, Array, Array]:
    """The next search's retry, whether it is the last, and whether there is one."""
    left = is_a_packet_left(slot)
    again = left & (slot.retry < slot.link.retries) & (slot.passes < slot.link.passes) & ~last
    # Soft symbols that led nowhere may be wrong, so the last search goes without them.
    going = ~last & (slot.fresh | _is_anyone_left(slot))
    return (slot.retry + 1) * again, ~again, going


@jax.jit
def _without_soft_symbols(slot: Slot) -> dict[str, Any]:
    packets, known = slot.packets, slot.packets.decoded[:, None]
    variance = jnp.where(packets.decoded, packets.variance, 1)
    return {
        "packets": packets._replace(symbols=packets.symbols * known, variance=variance),
        "left": slot.left._replace(variance=jnp.where(known, slot.left.variance, jnp.inf)),
        "detection": undetected(slot),
        "fresh": jnp.array(True),
    }


def _is_anyone_left(slot: Slot) -> Bool[Array, ""]:
    return is_a_packet_left(slot) | ((slot.detection.log_odds > 0) & ~slot.packets.decoded).any()


def _when(condition: Any, change: Callable[[Slot], Slot], slot: Slot) -> Slot:
    if isinstance(slot.signal, Tracer) and condition is not False:
        return jax.lax.cond(condition > 0, change, lambda x: x, slot)
    return change(slot) if condition else slot


def _repeat(body: Callable[..., tuple], *state: Any) -> tuple:
    """Apply `body` to the state while its last entry is true."""
    if isinstance(state[0].signal, Tracer):
        return jax.lax.while_loop(lambda x: x[-1], lambda x: body(*x), state)
    while state[-1]:
        state = body(*state)
    return state
