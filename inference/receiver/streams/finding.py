"""The senders of a slot whose pilots do not tell who sent a payload.

Streams are found in the payload itself. Each then takes the name, and the quarter turn of its
phase, that its parity checks and its channel make likeliest. The CRC confirms it.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ....models.support.arrays import adjoint
from ...beliefs.gaussian import energy
from ...proposals.matrix_sites import each
from ..decoding import Likelihoods, decode, demap
from ..slot import CERTAIN, NEVER, Equalized, Slot
from .separation import Streams, separate
from .signatures import first_streams, payload_chance
from .syndromes import agreement

_QUARTERS = np.array([1, 1j, -1, -1j], "complex64")
# A channel is held against a track as if it had so many dimensions. It has more, but a track's
# errors have heavy tails. At 5, a crowd loses twice as many packets.
_DIMENSIONS = 3.0
# The nats in favour of the name that a stream had: with a pilot, and without.
_BY_PILOT, _BY_HABIT = 20.0, 1.0
# The decoder tries so many of a stream's names and phases, if they are within so many nats.
_CANDIDATES, _IN_DOUBT = 8, 8.0
# A word is an echo if a packet holds this share of its energy, and so many times what chance gives.
_ECHO, _BY_CHANCE = 0.25, 10


def find_streams(slot: Slot) -> dict[str, Any]:
    """The slot's parts for the equaliser, with the senders of payloads in place of the pilots'."""
    link, found, packets = slot.link, slot.detection, slot.packets
    assert link.packet is not None
    piloted = (found.log_odds > 0) & ~packets.decoded
    # The tiny code would pass under any name.
    naming = link.packet.code != "tiny"
    streams, rest = first_streams(slot, piloted)
    piloted = piloted[streams.device] & streams.live
    streams, words, rest = separate(slot, streams, rest, slot.prediction.data_only.any() & naming)
    names, turn = (
        jnp.where(streams.live, streams.device, link.devices),
        jnp.ones_like(piloted, "c8"),
    )
    if naming:
        names, turn = _named(_scores(slot, streams, words, piloted), streams.live)
    piloted &= (names == streams.device) & (turn == 1)
    piloted |= slot.prediction.data_only[names] == 0

    def put(others: Array, named: Array | float) -> Array:
        return others.at[names].set(named, mode="drop")

    known, certain = packets.decoded, jnp.full(link.devices, CERTAIN, "float32")
    return {
        "detection": found._replace(
            log_odds=put(-certain, CERTAIN / 2),
            channels=put(found.channels, streams.channels * each(turn)),
            error=streams.error + rest,
        ),
        "packets": packets._replace(
            symbols=put(packets.symbols * known[:, None], streams.symbols * turn.conj()[:, None]),
            variance=put(jnp.where(known, packets.variance, 1), streams.variance),
        ),
        "pilot_odds": put(
            jnp.where(known, slot.pilot_odds, certain), jnp.where(piloted, certain[0], -CERTAIN)
        ),
    }


def without_echoes(slot: Slot) -> Equalized:
    """The words, less those that repeat a decoded packet. They would take a part of its channel."""
    streams, (decoded, _, symbols, _) = slot.equalized, slot.packets
    D, words = symbols.shape[1], _directions(streams.symbols[:, None])
    overlap = energy(words @ adjoint(symbols * decoded[:, None])).max(axis=1) / D
    echoes = (overlap > max(_ECHO, _BY_CHANCE / D)) & ~decoded[streams.devices]
    return streams._replace(tried=streams.tried & ~echoes)


def _scores(
    slot: Slot, streams: Streams, words: Likelihoods, piloted: Bool[Array, " K"]
) -> Float[Array, "K 4 N"]:
    """The log likelihood of each stream under each quarter turn and name."""
    packet, prior, K, N = slot.link.packet, slot.prediction, len(piloted), slot.link.devices
    assert packet is not None
    llr = demap(
        packet, words.estimate[:, None] * _QUARTERS.conj()[:, None], words.variance[:, None]
    )
    llr *= slot.received.usable[-packet.symbols :].repeat(packet.order)
    h, tracks = (_directions(x) for x in (streams.channels, prior.mean))
    overlap = (h @ adjoint(tracks))[:, None]
    phases = (prior.coherence.conj() * overlap * _QUARTERS[:, None]).real
    scores = _DIMENSIONS * (phases - jnp.log1p(-0.98 * energy(overlap)))
    habit = jnp.where(piloted, jnp.float32(_BY_PILOT), _BY_HABIT)
    scores = scores.at[jnp.arange(K), 0, streams.device].add(habit)
    if packet.code == "nr":
        scores += agreement(packet, llr, N).clip(min=0) ** 2 / 2
    scores = jnp.where(payload_chance(slot) > 0, scores, -NEVER).reshape(K, -1)

    # Near the code's threshold, the checks alone leave a few candidates.
    best, places = jax.lax.top_k(scores, min(_CANDIDATES, 4 * N))
    wanted = best > best[:, :1] - _IN_DOUBT
    wanted &= (wanted[:, 1] & streams.live & (words.information > packet.bits))[:, None]
    tried = jnp.take_along_axis(llr, places[..., None] // N, 1).reshape(places.size, -1)
    passed = decode(packet, tried, (places % N).ravel(), wanted.ravel()).passed.reshape(K, -1)
    return (
        scores.at[jnp.arange(K)[:, None], places]
        .add(passed * jnp.float32(CERTAIN))
        .reshape(K, 4, N)
    )


def _named(
    scores: Float[Array, "K 4 N"], live: Bool[Array, " K"]
) -> tuple[Int[Array, " K"], Complex[Array, " K"]]:
    """Each stream's device, or N for none, and its turn. The surest stream chooses first."""
    K, _, N = scores.shape
    best = jnp.where(live[:, None], scores.max(axis=1), -NEVER)
    order = jnp.argsort(-best.max(axis=1))

    def choose(index: Array, names: Array) -> Array:
        free = best[order[index]].at[names].set(-NEVER, mode="drop")
        name = jnp.where(free.max() > -NEVER / 2, free.argmax(), N)
        return names.at[order[index]].set(name.astype("int32"))

    names = jax.lax.fori_loop(0, live.sum(), choose, jnp.full(K, N, "int32"))
    return names, jnp.asarray(_QUARTERS)[scores.argmax(axis=1)[jnp.arange(K), names]]


def _directions(channels: Complex[Array, "k R M"]) -> Complex[Array, "k RM"]:
    rows = channels.reshape(len(channels), -1)
    return rows * jax.lax.rsqrt(energy(rows).sum(axis=1, keepdims=True) + 1e-20)
