"""The equaliser: LMMSE estimates of the likely senders' symbols, given the others' soft symbols."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...models.support.arrays import adjoint
from ..beliefs.factoring import positive_solve
from ..beliefs.gaussian import energy
from .slot import Equalized, Slot

# A device is tried if it sent with this chance. A false alarm costs only the decoder's time.
WORTH_TRYING = 0.05


def worth_trying(slot: Slot) -> Bool[Array, " N"]:
    return (jax.nn.sigmoid(slot.detection.log_odds) > WORTH_TRYING) & ~slot.packets.decoded


def equalize(slot: Slot) -> Equalized:
    """Errors of estimation, and devices too faint to try, count as noise."""
    link, found, packets, L = slot.link, slot.detection, slot.packets, len(slot.link.pilots)
    chances = jax.nn.sigmoid(found.log_odds) * ~packets.decoded
    devices = jax.lax.top_k(chances, link.capacity)[1]
    tried, chance = worth_trying(slot)[devices], chances[devices]
    turns = link.turns(slot.left.offsets[devices], slice(L, None))
    soft = (chance * tried)[:, None] * packets.symbols[devices] * turns
    known = energy(packets.symbols[devices]).mean(axis=1)
    spread = chance * jnp.where(tried, packets.variance[devices] + (1 - chance) * known, 1)
    symbols, variance = lmmse(slot, found.channels[devices], found.error, soft, spread)
    return Equalized(devices, tried, symbols * turns.conj(), variance)


def lmmse(
    slot: Slot,
    channels: Complex[Array, "k R M"],
    error: Complex[Array, "M M"],
    soft: Complex[Array, "k D"],
    spread: Float[Array, " k"],
) -> tuple[Complex[Array, "k D"], Float[Array, "k D"]]:
    """Unbiased estimates, and their variances, of symbols that are `soft` give or take `spread`."""
    link, L = slot.link, len(slot.link.pilots)
    shapes, M = link.shapes[:, L:], link.antennas
    sent = (soft[:, None] * shapes).reshape(-1, soft.shape[1])
    residual = slot.left.signal[:, L:] - channels.reshape(-1, M).T @ sent

    # A tile has one filter, for its mean channel. At 50 dB that is beyond single precision.
    tiled = shapes[:, link.tiles]
    H = jnp.einsum("krm,rp->pmk", channels, tiled.mean(axis=-1)).astype(complex)
    W = positive_solve((H * spread) @ adjoint(H) + slot.left.noise + error, H)
    gain = jnp.maximum((W.conj() * H).real.sum(axis=1), 1e-12)
    W = (adjoint(W) / gain[..., None]).astype(soft.dtype)
    news = W @ residual[:, link.tiles].swapaxes(0, 1)
    variance = jnp.maximum(1 / gain - spread, 1e-6).astype("float32")[..., None]

    def by_element(x: Array) -> Array:
        return x.swapaxes(0, 1).reshape(len(soft), -1)[:, link.in_tiles]

    if link.modes > 1 and link.tiles.shape[1] > 1:
        # What a sender's own channel does within a tile is known, such as its turn.
        own = jnp.einsum("pkr,rpj->pkj", jnp.einsum("pkm,krm->pkr", W, channels), tiled)
        own = jnp.where(energy(own) > 1e-6, own, 1)
        news, variance = news / own, variance / energy(own)
    symbols = (soft + by_element(news)) * slot.received.usable[L:]
    return symbols, by_element(variance) if link.modes > 1 else variance[0]
