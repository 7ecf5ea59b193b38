"""Which packets came with a pilot, and which pilots with a packet."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ....models.support.arrays import adjoint
from ...beliefs.factoring import positive_inverse
from ...beliefs.gaussian import energy
from ..forms import trace
from ..noise import MARGIN, noise_edge
from ..slot import CERTAIN, NEVER, Prediction, Slot

# A sender's power is missing from one part of the slot if less than this share of it is there.
MISSING = 0.25
# With this share of pilots, the detector loses fewer packets of a cold crowd than streams do.
_MOST = 0.75
# The log odds from which a pilot with no packet to confirm it is believed. In a cell that is not
# known to have such pilots, it takes more: a false one would make it search for them.
_BELIEVED, _STRIKING = 2.0, 20.0
# Pilots that cancel each other look like none, so such a signal counts as this share of a packet.
_HINT = 0.1


def _prior_odds(prediction: Prediction) -> Float[Array, " N"]:
    """That a packet has a pilot."""
    odds = prediction.log_odds + jnp.log1p(-prediction.pilot_only).clip(min=-NEVER / 2)
    return jnp.where(prediction.data_only > 0, odds - jnp.log(prediction.data_only), NEVER)


def pilot_odds(slot: Slot) -> Float[Array, " N"]:
    """`slot.pilot_odds`, with each decoded packet's from the pilots that its channel would give.

    All pilots that may be there are fitted together, since they overlap.
    """
    link, received, decoded = slot.link, slot.received, slot.packets.decoded
    L = len(link.pilots)
    tried = jnp.zeros_like(decoded).at[slot.equalized.devices].set(slot.equalized.tried)
    there, devices = jax.lax.top_k(2.0 * decoded + tried * (slot.pilot_odds > 0), link.capacity)
    channels = jnp.where(tried[:, None, None], slot.detection.channels, slot.left.channels)[devices]
    pilots = received.pilots.T[devices] * link.turns(slot.left.offsets[devices], slice(L))
    sent = link.in_modes(pilots * received.usable[:L] * (there > 0)[:, None])
    each = (channels.swapaxes(1, 2) @ sent).reshape(len(devices), -1)
    gram, heard = (each @ adjoint(each)).real, (each.conj() @ received.signal[:, :L].ravel()).real
    # Whether a pilot is there has a mean of a half, and a variance of a quarter.
    inverse = positive_inverse(gram.astype(float) + 2 * jnp.eye(len(gram)))[0].astype("float32")
    fitted = 0.5 + inverse @ (heard - gram.sum(axis=1) / 2)
    level = energy(received.signal[:, :L].ravel() - fitted @ each).mean().clip(min=1)
    odds = _prior_odds(slot.prediction)[devices]
    odds += (2 * fitted - 1) / (level * inverse.diagonal())
    odds = jnp.where(decoded[devices], odds.clip(-CERTAIN, CERTAIN), slot.pilot_odds[devices])
    return slot.pilot_odds.at[devices].set(odds)


def piloted_streams(slot: Slot) -> dict[str, Any]:
    """The slot's parts without the streams that have no pilot, which the detector would misread."""
    packets, left, streams = slot.packets, slot.left, slot.equalized
    kept = (slot.pilot_odds > 0) | packets.decoded
    symbols, variance = packets.symbols * kept[:, None], jnp.where(kept, packets.variance, 1)
    return {
        "packets": packets._replace(symbols=symbols, variance=variance),
        "left": left._replace(variance=jnp.where(kept[:, None], left.variance, jnp.inf)),
        "equalized": streams._replace(tried=streams.tried & kept[streams.devices]),
        "pilot_odds": jnp.where(kept, slot.pilot_odds, CERTAIN),
    }


def is_mostly_piloted(slot: Slot) -> Bool[Array, ""]:
    """Whether, in a first search, the pilots that are left have nearly the payload's power."""
    L, first = len(slot.link.pilots), (slot.retry == 0) & ~slot.prediction.pilot_only.any()
    pilots, payload = (
        trace(sample_left(slot, x)[0]) / slot.link.antennas - 1 for x in (slice(L), slice(L, None))
    )
    return first & (pilots > _MOST * energy(slot.received.pilots).mean() * payload)


def pilots_alone(slot: Slot, log_odds: Float[Array, " N"]) -> Bool[Array, " N"]:
    """Whose pilot is there, while what is left of the payload has no power along its channel."""
    channels, L = slot.detection.channels, len(slot.link.pilots)
    sample, _ = sample_left(slot, slice(L, None))
    power = energy(channels).sum(axis=(1, 2))
    # The sum over the modes of h h^H is what the channel would add to the sample.
    shown = ((channels.conj() @ sample) * channels).real.sum(axis=(1, 2)) - power
    expected = energy(channels @ adjoint(channels)).sum(axis=(1, 2))
    least = jnp.where(slot.prediction.pilot_only > 0, _BELIEVED, _STRIKING)
    return (log_odds > least) & ~slot.packets.decoded & (shown < MISSING * expected)


def payloads_alone(slot: Slot) -> Float[Array, ""]:
    """The packets with no pilot: those decoded, and a little if what is left seems to hold one."""
    L = len(slot.link.pilots)
    (pilots, _), (payload, count) = sample_left(slot, slice(L)), sample_left(slot, slice(L, None))
    levels, axes = jnp.linalg.eigh(payload)
    usual = energy(slot.received.pilots).mean() * (levels[-1] - 1)
    lacking = jnp.vdot(axes[:, -1], pilots @ axes[:, -1]).real - 1 < MISSING * usual
    left = lacking & (levels[-1] > 2 * MARGIN * noise_edge(len(levels), count))
    left &= ~slot.received.jammed
    return (slot.packets.decoded & (slot.pilot_odds < 0)).sum() + _HINT * left


def is_a_packet_left(slot: Slot) -> Bool[Array, ""]:
    """Whether what is left has an eigenvalue above the noise's, which fails this factorisation.

    Where pilots may come alone, they say nothing of that.
    """
    usable, L = slot.received.usable, len(slot.link.pilots)
    usable &= (jnp.arange(len(usable)) >= L) | ~slot.prediction.pilot_only.any()
    signal, symbols = slot.left.signal * usable, jnp.maximum(usable.sum(dtype="float32"), 1)
    edge = MARGIN * noise_edge(len(signal), symbols) * jnp.eye(len(signal), dtype=signal.dtype)
    return jnp.isnan(jnp.linalg.cholesky(edge - signal @ adjoint(signal) / symbols)[-1, -1])


def sample_left(slot: Slot, elements: slice) -> tuple[Array, Float[Array, ""]]:
    """The covariance of what is left on these elements, and how many are usable."""
    signal = slot.left.signal[:, elements]
    count = jnp.maximum(slot.received.usable[elements].sum(dtype="float32"), 1)
    return signal @ adjoint(signal) / count, count
