"""What a finished slot says of each device: the odds that it sent, and a view of its channel."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ...models.support.arrays import adjoint
from ..beliefs.gaussian import energy
from ..proposals.matrix_sites import Moments
from .forms import ISOTROPIC, WHOLE, in_blocks, in_form, transformed
from .noise import noise_edge
from .slot import CERTAIN, Slot
from .streams.kinds import pilots_alone

# A device that sent with less chance than this moves its track by nothing that matters.
_NEGLIGIBLE = 1e-2
# A track remembers about so many of its pilots, in each of which another sender may come back.
_MEETINGS = 3


class Evidence(NamedTuple):
    """`devices` are those that were seen, likeliest first, and `chance` is zero past the last.

    `log_odds` are those of a pilot, and `chance` is that of a pilot or a decoded packet.
    `interference` is the noise, with whatever stands out of it that no packet explains.
    `pilot_only` marks those that clearly sent a pilot and no payload.
    """

    log_odds: Float[Array, " N"]
    devices: Int[Array, " K"]
    chance: Float[Array, " K"]
    interference: Complex[Array, "M M"]
    pilot_only: Bool[Array, " N"]


def evidence_of(slot: Slot) -> Evidence:
    link, decoded, found = slot.link, slot.packets.decoded, slot.detection
    odds = found.log_odds if found.view.log_odds is None else found.view.log_odds
    odds = jnp.where(decoded, slot.pilot_odds, odds.clip(-CERTAIN, CERTAIN / 2))
    seen = jnp.zeros_like(decoded).at[found.view.devices].set(True, mode="drop")
    ranked = jnp.where(decoded, CERTAIN, jnp.where(seen, odds, -jnp.inf))
    ranked, devices = jax.lax.top_k(ranked, link.capacity)
    chance, interference = jax.nn.sigmoid(ranked), slot.left.interference
    if link.packet is not None:
        levels, axes = jnp.linalg.eigh(interference)
        levels = jnp.where(
            levels > noise_edge(len(axes), jnp.maximum(slot.left.free, 1)), levels, 1
        )
        interference = (axes * levels) @ adjoint(axes)
    alone = decoded if link.packet is None else pilots_alone(slot, odds)
    return Evidence(odds, devices, chance * (chance > _NEGLIGIBLE), interference, alone)


def views(slot: Slot, evidence: Evidence, devices: Int[Array, " k"], form: int) -> Moments:
    """Of these devices' channels, in blocks: by their packets, or else by their pilots."""
    link, view, left, M = slot.link, slot.detection.view, slot.left, slot.link.antennas
    matches = devices[:, None] == view.devices
    rows = matches.argmax(axis=1)
    mean, covariance = view.mean[rows], view.covariance[rows]
    if view.axes is not None:
        mean, covariance = mean @ view.axes.T, transformed(view.axes, in_form(covariance, WHOLE, M))
    covariance = in_form(covariance, form, M)

    def spread(values: Array) -> Array:
        return values.reshape(*values.shape, *(1,) * (form - values.ndim))

    if link.packet is not None:
        # Unlike noise, interference on a pilot comes back in later slots. Counted once, it would
        # make tracks sure of each other's errors, so that they never find their devices.
        alone = 1 / energy(slot.received.pilots[:, devices]).sum(axis=0)[:, None]
        interfering = 1 - jnp.clip(alone / in_form(covariance, ISOTROPIC, M), 0, 1)
        # Senders that fail together are alike. Pilots that came alone meet again only by chance.
        activity = jax.nn.sigmoid(slot.prediction.log_odds[evidence.devices])
        again = _MEETINGS * (activity @ evidence.chance) / evidence.chance.sum().clip(min=1)
        again = jnp.where(evidence.pilot_only[devices, None], again.clip(max=1), 1)
        covariance *= spread(1 + again * interfering)
    identity = in_form(jnp.ones((1, 1), "float32"), form, M)
    covariance = jnp.where(spread(matches.any(axis=1)), covariance, identity)
    known = slot.packets.decoded[devices]
    fitted = spread(left.variance[devices]) * in_form(evidence.interference[None, None], form, M)
    mean = jnp.where(known[:, None, None], left.channels[devices], mean)
    return in_blocks(mean, jnp.where(spread(known), fitted, covariance))


def decisions(slot: Slot, evidence: Evidence) -> dict[str, Any]:
    """The fields of an estimate that are not of channels."""
    odds = evidence.log_odds.astype(float)
    prior = jax.nn.sigmoid(slot.prediction.log_odds.astype(float))
    chance = jnp.where(abs(slot.prediction.log_odds) > CERTAIN, prior, jax.nn.sigmoid(odds))
    said = {"q_prob": chance, "q_score": odds}
    if slot.link.packet is None:
        return said
    bits = slot.packets.bits * ((odds > 0) | slot.packets.decoded)[:, None]
    return said | {"decoded": slot.packets.decoded, "decoded_bits": bits}
