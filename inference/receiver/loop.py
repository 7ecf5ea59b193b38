"""The receiver's loop: detect, equalise, decode and cancel, until nothing new decodes.

It is one compiled program. With a block that is not JAX, the same lines run as Python.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...models.support.arrays import adjoint
from .detection import undetected
from .equalization import worth_trying
from .noise import MARGIN, noise_edge
from .slot import Slot, blank_parts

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


def receive(blocks: Blocks, slot: Slot) -> Slot:
    """The slot as it ends. Its detection is of the undecoded devices, by their pilots alone."""
    slot = slot._replace(received=blocks.front_end(slot))
    slot = slot._replace(prediction=(first := blocks.prior(slot)))
    slot, observed = _with_blanks(slot), slot.received.usable.any()
    if slot.link.packet is None:
        return _when(observed, lambda slot: slot._replace(detection=blocks.detector(slot)), slot)

    def decode(slot: Slot) -> Slot:
        slot = slot._replace(equalized=blocks.equalizer(slot))
        slot = slot._replace(packets=blocks.decoder(slot), passes=slot.passes + 1)
        return slot._replace(left=blocks.canceller(slot))

    def one_pass(slot: Slot, idle: Any, last: Any) -> tuple[Slot, Any, Any]:
        slot, before = slot._replace(detection=blocks.detector(slot)), slot.packets.decoded.sum()
        slot = _when(worth_trying(slot).any() & ~last, decode, slot)
        news = slot.packets.decoded.sum() > before
        hope = (jax.nn.sigmoid(slot.detection.log_odds) * worth_trying(slot)).sum()
        idle = jnp.where(news, 0, idle + 1)
        going = news | ((hope > 0) & (idle < jnp.minimum(_PATIENCE, 1 + hope + 6 * slot.retry)))
        return slot._replace(fresh=news), idle, going & (slot.passes < slot.link.passes)

    def search(slot: Slot, last: Any, _: Any) -> tuple[Slot, Any, Any]:
        slot = _repeat(lambda slot, idle, _: one_pass(slot, idle, last), slot, 0, True)[0]
        left = ~_is_noise(slot)
        again = left & (slot.retry < slot.link.retries) & (slot.passes < slot.link.passes) & ~last
        # Soft symbols that led nowhere may be wrong, so a last search goes without them.
        going = again | (~last & (left | slot.fresh | worth_trying(slot).any()))
        slot = slot._replace(retry=(slot.retry + 1) * again)
        return _when(going, lambda slot: _restarted(blocks, slot, first), slot), ~again, going

    return _repeat(search, slot, jnp.array(False), observed)[0]._replace(prediction=first)


@jax.jit
def _with_blanks(slot: Slot) -> Slot:
    parts = blank_parts(slot.link, slot.received, slot.prediction)
    counts = dict.fromkeys(("retry", "passes"), jnp.zeros((), "int32"))
    return slot._replace(**parts, **counts, fresh=jnp.array(True), detection=undetected(slot))


def _restarted(blocks: Blocks, slot: Slot, first: Any) -> Slot:
    """Ready for another search: under the prior of its retry, and with no soft symbols."""
    slot = slot._replace(prediction=first)
    slot = _when(slot.retry > 0, lambda x: x._replace(prediction=blocks.prior(x)), slot)
    packets, known = slot.packets, slot.packets.decoded[:, None]
    packets = packets._replace(
        symbols=packets.symbols * known, variance=jnp.where(known[:, 0], packets.variance, 1)
    )
    left = slot.left._replace(variance=jnp.where(known, slot.left.variance, jnp.inf))
    detection = slot.detection._replace(log_odds=slot.prediction.log_odds)
    return slot._replace(packets=packets, left=left, detection=detection, fresh=jnp.array(True))


@jax.jit
def _is_noise(slot: Slot) -> Bool[Array, ""]:
    """Whether no eigenvalue of what is left stands out. A factorisation fails if one does."""
    signal, symbols = slot.left.signal, jnp.maximum(slot.received.usable.sum(dtype="float32"), 1)
    edge = MARGIN * noise_edge(len(signal), symbols) * jnp.eye(len(signal), dtype=signal.dtype)
    return jnp.isfinite(jnp.linalg.cholesky(edge - signal @ adjoint(signal) / symbols)[-1, -1])


def _when(condition: Any, change: Callable[[Slot], Slot], slot: Slot) -> Slot:
    if isinstance(slot.signal, jax.core.Tracer):
        return jax.lax.cond(condition, change, lambda x: x, slot)
    return change(slot) if condition else slot


def _repeat(body: Callable[..., tuple], *state: Any) -> tuple:
    """Apply `body` to the state while its last entry is true."""
    if isinstance(state[0].signal, jax.core.Tracer):
        return jax.lax.while_loop(lambda x: x[-1], lambda x: body(*x), state)
    while state[-1]:
        state = body(*state)
    return state
