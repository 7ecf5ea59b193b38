"""Who seems to have sent a payload, by the likelihood of its covariance.

A device's signature is the E h h^H that its pilot, its soft symbols or else its track gives.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...beliefs.factoring import positive_inverse
from ...beliefs.gaussian import energy
from ...proposals.matrix_sites import each
from ...proposals.sites import unit
from ..forms import DIAGONAL, ISOTROPIC, in_form, trace
from ..slot import Slot
from .kinds import sample_left
from .separation import LOADING, Covariance, Streams, matrix_of, squares, unanchored, white_shape

# The likelihood is climbed by so many multiplicative steps, each raised to this power.
_STEPS, _OVERRELAXED = 15, 1.5
# A device gets a stream if this share of its signature is there. At 0.4, a crowd loses four times
# as many packets.
_PRESENT = 0.15
# A track starts a stream if its mean holds this share of its power. ICA finds the other senders.
_KNOWN = 0.4
# It stays that stream's prior while they differ by less than so many times its error.
_WITHIN = 3.0
# Under this coherence, a phase may be off by an eighth of a turn.
_COHERENT = 0.7


def payload_chance(slot: Slot) -> Float[Array, " N"]:
    """Of each undecoded device, given the pilots."""
    pilot, prior = jax.nn.sigmoid(slot.detection.log_odds), slot.prediction
    return (pilot * (1 - prior.pilot_only) + (1 - pilot) * prior.data_only) * ~slot.packets.decoded


def first_streams(slot: Slot, piloted: Bool[Array, " N"]) -> tuple[Streams, Covariance]:
    """A stream for each likely sender, and the covariance that the other devices add."""
    link, found, prior, left = slot.link, slot.detection, slot.prediction, slot.left
    (N, _, M), chance = prior.mean.shape, payload_chance(slot)
    soft = jnp.isfinite(left.variance[:, 0]) & ~slot.packets.decoded
    soft &= piloted | (slot.pilot_odds < 0)
    track = each(unit(prior.coherence)) * prior.mean
    channels = jnp.where(each(piloted), found.channels, jnp.where(each(soft), left.channels, track))

    doubt = in_form(prior.covariance, ISOTROPIC, M) + 1e-6
    shape = in_form(prior.covariance.sum(axis=1)[:, None], max(prior.covariance.ndim, DIAGONAL), M)
    shape = (shape.reshape(N, -1) / doubt.sum(axis=1)[:, None]).astype("complex64")
    fitted = (trace(left.interference) / M).clip(min=1) * left.variance
    width = jnp.where(soft[:, None], 1 / (1 / doubt + 1 / fitted), doubt)
    by_pilot = trace(found.error) / M / jax.nn.sigmoid(found.log_odds).sum().clip(min=1)
    width = jnp.where(piloted[:, None], by_pilot * link.powers + 1e-6, width)
    errors = width.sum(axis=1)[:, None] * shape
    gains = _gains(slot, channels, errors, jnp.where(soft, 1, chance))

    known, unknown = energy(track).sum(axis=(1, 2)), M * doubt.sum(axis=1)
    tracked, sure = known > _KNOWN * (known + unknown), chance > 0.999
    # A neighbour's track can hold a stream astray. So each retry starts from other tracks than the
    # last: from none, and then from fewer than at first.
    present = gains > _PRESENT * (1 + slot.retry.astype("float32") / 3)
    live = (present & (piloted | soft | (tracked & (slot.retry % 2 == 0)))) | sure
    # Soft cancellation separates up to half as many senders again as there are antennas.
    places = min(link.capacity, 8 * -(-3 * M // 16))
    ranked, few = jax.lax.top_k(jnp.where(live, gains + 2 * piloted + sure, 0), places)
    others = (gains * ~piloted).at[few].multiply(ranked == 0)

    turning = (abs(prior.coherence) < _COHERENT) & ~piloted
    track *= each(jnp.where(turning, unit((track.conj() * channels).sum(axis=(1, 2))), 1))
    held = tracked & ~piloted & (energy(channels - track).sum(axis=(1, 2)) < _WITHIN * unknown)
    doubt = jnp.where(held[:, None], doubt, unanchored(slot, channels))
    doubt = jnp.where(piloted[:, None], width, doubt)
    everyone = Streams(
        jnp.arange(N, dtype="int32"),
        live,
        channels,
        jnp.where(each(held), track, channels),
        doubt,
        turning & held,
        jnp.minimum(width, doubt),
        jnp.where((held | piloted)[:, None], shape, white_shape(shape.shape[1], M)),
        slot.packets.symbols * soft[:, None],
        jnp.where(soft, slot.packets.variance, 1),
        turning & ~soft,
    )
    rest = squares(channels, others) + matrix_of(others @ errors, M)
    return jax.tree.map(lambda x: x[few], everyone), rest


def _gains(
    slot: Slot,
    channels: Complex[Array, "N R M"],
    errors: Complex[Array, "N entry"],
    start: Float[Array, " N"],
) -> Float[Array, " N"]:
    """The share of each signature that is in the payload: near 1 for a sender, and else near 0."""
    (N, _, M), L = channels.shape, len(slot.link.pilots)
    sample, rows = sample_left(slot, slice(L, None))[0], channels.reshape(-1, M)

    def step(_: Array, gains: Array) -> Array:
        model = squares(channels, gains) + matrix_of(gains @ errors, M)
        model += (1 + LOADING * trace(model)) * jnp.eye(M, dtype="complex64")
        inverse = positive_inverse(model)[0]
        both = jnp.stack([inverse @ sample @ inverse, inverse])
        entries = both.diagonal(0, 1, 2) if errors.shape[1] == M else both.reshape(2, -1)
        traces = ((rows.conj() @ both) * rows).real.reshape(2, N, -1).sum(axis=-1)
        seen, expected = traces + (entries.conj() @ errors.T).real
        return jnp.minimum(gains * (seen.clip(min=0) / (expected + 1e-20)) ** _OVERRELAXED, 2)

    return jax.lax.fori_loop(0, _STEPS, step, start)
