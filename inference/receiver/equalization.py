"""The equaliser: LMMSE estimates of the likely senders' symbols, given the others' soft symbols."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...models.support.arrays import adjoint
from ..beliefs.factoring import whiten
from ..beliefs.gaussian import energy
from .slot import Equalized, Slot

# A device is tried if it sent with this chance. A false alarm costs only the decoder's time.
_WORTH_TRYING = 0.05


def worth_trying(slot: Slot) -> Bool[Array, " N"]:
    return (jax.nn.sigmoid(slot.detection.log_odds) > _WORTH_TRYING) & ~slot.packets.decoded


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

    # A flat channel has one matrix for all elements, and any other has one for each.
    shapes = link.shapes[:, L:] if link.modes > 1 else link.shapes[:, :1]
    H = jnp.einsum("krm,rp->pmk", found.channels[devices], shapes)

    def by_matrix(x: Array) -> Array:
        return x.reshape(len(x), len(H), -1).swapaxes(0, 1)

    residual = by_matrix(slot.left.signal[:, L:]) - H @ by_matrix(soft)
    # At 50 dB this covariance is beyond single precision.
    H, noise = H.astype(complex), slot.left.noise + found.error
    both = whiten((H * spread) @ adjoint(H) + noise, jnp.concatenate([H, residual], axis=-1))[0]
    H, residual = both[..., : len(devices)], both[..., len(devices) :]
    gain = jnp.maximum(energy(H).sum(axis=1), 1e-12)
    news = (adjoint(H) @ residual / gain[..., None]).swapaxes(0, 1).reshape(soft.shape)
    symbols = (soft + news.astype(soft.dtype)) * turns.conj() * slot.received.usable[L:]
    variance = jnp.maximum(1 / gain.T - spread[:, None], 1e-6).astype("float32")
    return Equalized(devices, tried, symbols, variance)
