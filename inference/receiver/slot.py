"""One slot on its way through the blocks. Each block reads it, and gives one of its parts.

Past the front end, everything is in units of the noise. The letters are those of `Link`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .link import Link

# The log odds of a device whose packet passed its checks. Any other's are at most half of it.
CERTAIN = 1e3
NEVER = 1e9


class Received(NamedTuple):
    """The front end's part.

    Attributes:
        signal: under white noise of unit power. It is zero where an element is not `usable`.
        pilots: as they arrive, relative to the payload.
        whitener, colour: take a channel to the signal's coordinates, and back to the antennas.
        gain: the amplitude that the radio gives to a channel, in whatever unit.
        jammed: whether this slot's noise is far above the usual.
        renewed: whether the noise has just been found to be other than was thought.
        memory: whatever the front end keeps of this slot.
    """

    signal: Complex[Array, "M T"]
    usable: Bool[Array, " T"]
    pilots: Complex[Array, "L N"]
    whitener: Complex[Array, "M M"]
    colour: Complex[Array, "M M"]
    gain: Float[Array, ""]
    jammed: Bool[Array, ""]
    renewed: Bool[Array, ""]
    memory: Any = None


class Prediction(NamedTuple):
    """The prior's part: each device's odds of sending, and its channel in each mode if it does.

    Attributes:
        covariance: (N, R) times the identity, (N, R, M) diagonal or (N, R, M, M).
        coherence: E exp(i phase) of a turn common to the modes: 1 if it is known, 0 if fresh.
        offsets, offset_variance: the turn over a slot and over the band, in radians.
        pilot_only, data_only: as in `System`. `log_odds` are those of a pilot.
    """

    log_odds: Float[Array, " N"]
    mean: Complex[Array, "N R M"]
    covariance: Complex[Array, "N R ..."]
    coherence: Complex[Array, " N"]
    offsets: Float[Array, "N 2"]
    offset_variance: Float[Array, "N 2"]
    pilot_only: Float[Array, " N"]
    data_only: Float[Array, " N"]


class View(NamedTuple):
    """What pilots say of some devices' channels: `mean`, give or take noise of `covariance`.

    Both are along the columns of `axes`, and may be along the first few only. A detector that
    picks one of several like devices gives here the `log_odds` of each, which the tracks then take.
    """

    devices: Int[Array, " K"]
    axes: Complex[Array, "M M"] | None
    mean: Complex[Array, "K R M"]
    covariance: Complex[Array, "K R ..."]
    log_odds: Float[Array, " N"] | None = None


class Detection(NamedTuple):
    """The detector's part: each undecoded device's odds, and its channel if it sent.

    Attributes:
        error: the covariance that the likely senders' errors of estimation add to a symbol.
        noise_ratio: the noise that the pilots show, over the assumed.
    """

    log_odds: Float[Array, " N"]
    channels: Complex[Array, "N R M"]
    error: Complex[Array, "M M"]
    view: View
    noise_ratio: Float[Array, ""]


class Equalized(NamedTuple):
    """The equaliser's part: unbiased `symbols` of K `devices`, of which the `tried` ones count.

    On a flat channel, `variance` has one column for all elements.
    """

    devices: Int[Array, " K"]
    tried: Bool[Array, " K"]
    symbols: Complex[Array, "K D"]
    variance: Float[Array, "K D"]


class Packets(NamedTuple):
    """The decoder's part. `symbols` are exact if `decoded`, and else extrinsic, of `variance`."""

    decoded: Bool[Array, " N"]
    bits: Int[Array, "N B"]
    symbols: Complex[Array, "N D"]
    variance: Float[Array, " N"]


class Remainder(NamedTuple):
    """The canceller's part.

    Attributes:
        signal: less the decoded packets.
        noise: its covariance, with the errors of cancelling.
        channels, variance: estimates from whole packets, and their errors at an antenna. For an
            undecoded device they rest on its soft symbols, or else the variance is infinite.
        interference: the covariance of what no symbol explains. Those errors are shaped like it.
        offsets, offset_variance: as in `Prediction`, given the packets.
        free: the fitted elements' degrees of freedom that the fit has left.
    """

    signal: Complex[Array, "M T"]
    noise: Complex[Array, "M M"]
    channels: Complex[Array, "N R M"]
    variance: Float[Array, "N R"]
    interference: Complex[Array, "M M"]
    offsets: Float[Array, "N 2"]
    offset_variance: Float[Array, "N 2"]
    free: Float[Array, ""]


class Slot(NamedTuple):
    """All that is known so far. A part that no block has given yet is blank.

    Attributes:
        signal: as it came from the antennas, with NaN where it was erased.
        number: of the slot, from 0.
        retry: 0 at first. While a signal is left, the slot is searched again under a wider prior.
        passes: of the decoder, so far.
        fresh: whether the search has just begun, or a packet has just been cancelled.
        q, h, q_payload: the truth, if the receiver is told. h may be on the whole grid.
        pilot_odds: the log odds that a device's packet, decoded or tried, came with a pilot.
        previous, memory: the last slot as it ended, and what a block has kept. Only a block of
            the user's gets these.
    """

    link: Link
    signal: Complex[Array, "M T"]
    number: Int[Array, ""]
    q: Float[Array, " N"] | None = None
    h: Complex[Array, "N M *grid"] | None = None
    q_payload: Float[Array, " N"] | None = None
    retry: Any = 0
    passes: Any = 0
    fresh: Any = True
    received: Received = None  # pyright: ignore
    prediction: Prediction = None  # pyright: ignore
    detection: Detection = None  # pyright: ignore
    equalized: Equalized = None  # pyright: ignore
    packets: Packets = None  # pyright: ignore
    left: Remainder = None  # pyright: ignore
    pilot_odds: Float[Array, " N"] = None  # pyright: ignore
    previous: Slot | None = None
    memory: Any = None


def odds_of(chance: Float[Array, " N"]) -> Float[Array, " N"]:
    """Log odds that no evidence overturns where the chance is 0 or 1."""
    return jnp.clip(jax.scipy.special.logit(chance), -NEVER, NEVER).astype("float32")


def blank_parts(link: Link, received: Received, prediction: Prediction) -> dict[str, Any]:
    """The parts after the prior's, before anything is detected."""
    (N, R, M), K = prediction.mean.shape, link.capacity
    B, D = (0, 0) if link.packet is None else (link.packet.bits, link.packet.symbols)
    identity, channels = jnp.eye(M, dtype="complex64"), jnp.zeros((N, R, M), "complex64")
    devices, ones = jnp.arange(K, dtype="int32"), jnp.ones(N, "float32")
    symbols = jnp.zeros((N, D), "complex64")
    unseen = jnp.full((N, R), jnp.inf, "float32")
    free = received.usable[link.fitted].sum(dtype="float32")
    return {
        "equalized": Equalized(
            devices, devices < 0, symbols[:K], jnp.ones((K, 1 if R == 1 else D), "float32")
        ),
        "pilot_odds": CERTAIN * ones,
        "packets": Packets(ones < 0, jnp.zeros((N, B), "int8"), symbols, ones),
        "left": Remainder(
            received.signal, identity, channels, unseen, identity, *prediction[4:6], free
        ),
    }
