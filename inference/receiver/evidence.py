"""What one slot says: the packets, who else may have sent, and a likelihood for each channel."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...models.coding import PacketFormat
from ...models.support.arrays import adjoint
from .activity import CAREFUL, THOROUGH, Detector, Remainder, noise_edge
from .slabs import Likelihood, Slabs, block_part, diagonal, each, flat, in_blocks, power, times
from .turbo import Offsets, Slot

PASSES = 60
# The log odds of a device whose packet passed its checks, and the most for any other.
CERTAIN = 1e3


class Heard(NamedTuple):
    """`seen` is for the `devices` that may have sent. `noise` is the measured over the assumed."""

    log_odds: Float[np.ndarray, " N"]
    devices: Int[np.ndarray, " n"]
    seen: Likelihood
    offsets: Offsets
    noise: float
    decoded: Bool[np.ndarray, " N"] | None = None
    bits: Int[np.ndarray, "N B"] | None = None


def hear_pilots(
    signal: Complex[np.ndarray, "M L"],
    pilots: Complex[np.ndarray, "L N"],
    prior: Slabs,
    offsets: Offsets,
) -> Heard:
    """`pilots` are as received: turned by the `offsets`."""
    detector, nobody = Detector(prior, pilots, THOROUGH), np.zeros(pilots.shape[1], bool)
    left = Remainder(signal, np.eye(len(signal), dtype=np.complex64), nobody)
    detector.survey(left)
    log_odds = detector.log_odds.clip(-CERTAIN, CERTAIN)
    return Heard(log_odds, *detector.likelihood(), offsets, detector.noise_ratio)


def hear_in_beams(
    signal: Complex[np.ndarray, "M L"],
    pilots: Complex[np.ndarray, "L N"],
    prior: Slabs,
    offsets: Offsets,
    beams: Complex[np.ndarray, "M M"],
) -> Heard:
    """`hear_pilots` with whole covariances taken as diagonal in `beams`, which is far quicker."""
    mean = (prior.mean[0, :, :, 0] @ beams.conj()).T[..., None, None]
    powers = np.einsum("nab,ab->bn", prior.cov[0] @ beams, beams.conj()).real[..., None, None]
    by_beam = prior._replace(
        mean=np.ascontiguousarray(mean), cov=powers.astype(np.complex64, order="C")
    )
    heard = hear_pilots(adjoint(beams) @ signal, pilots, by_beam, offsets)
    precision, shift = (flat(x) for x in heard.seen)
    seen = (beams * precision[:, None]) @ adjoint(beams), (shift @ beams.T)[..., None]
    return heard._replace(seen=Likelihood(*(x[None] for x in seen)))


def hear_packets(
    packet: PacketFormat,
    signal: Complex[np.ndarray, "M T"],
    places: Int[np.ndarray, " T"],
    pilots: Complex[np.ndarray, "L N"],
    prior: Slabs,
    offsets: Offsets,
    passes: int,
    fallbacks: Callable[[Slot], Iterable[Slabs]],
) -> Heard:
    """While a signal is left that nothing explains, the search is repeated under `fallbacks`."""
    slot = Slot(packet, signal, places, pilots, prior.spherical(), offsets)
    turned = offsets.turned(pilots, len(pilots) + packet.symbols)
    detector = Detector(prior, turned)
    slot.run(detector, passes)
    quiet = slot.quiet()
    for other in () if quiet or slot.passes == passes else fallbacks(slot):
        slot.run(detector := Detector(other, turned, CAREFUL), passes, patient=True)
        if (quiet := slot.quiet()) or slot.passes == passes:
            break
    if not quiet or (detector.log_odds[~slot.decoded] > 0).any():
        # Soft symbols that led nowhere may be wrong, so the pilots alone speak for those senders.
        detector = Detector(prior, turned, THOROUGH)
        detector.survey(slot.left._replace(soft=None))
    doubted, theirs = detector.likelihood()
    still = ~slot.decoded[doubted]
    doubted, theirs = doubted[still], _discounted(theirs.of(still), pilots[:, doubted[still]])
    known, ours, noise = _of_packets(slot, (len(prior.mean), *prior.mean.shape[2:]))
    seen = Likelihood(*(np.concatenate(x, axis=1) for x in zip(ours, theirs, strict=True)))
    log_odds = np.where(slot.decoded, CERTAIN, detector.log_odds.clip(-CERTAIN, CERTAIN / 2))
    bits = slot.bits * (log_odds > 0)[:, None]
    return Heard(
        log_odds, np.concatenate([known, doubted]), seen, slot.offsets, noise, slot.decoded, bits
    )


def _discounted(seen: Likelihood, pilots: Complex[np.ndarray, "L n"]) -> Likelihood:
    """Count the interference on a pilot twice. Unlike noise, it comes back in later slots.

    Pilots stay the same and channels change slowly, so tracks that took it as fresh in every slot
    would grow sure of each other's errors, and never find their devices.
    """
    clean = diagonal(seen.precision).mean(axis=(0, 2)) / power(pilots).sum(axis=0)
    return Likelihood(*(x / each(2 - clean.clip(0, 1)) for x in seen))


def _of_packets(
    slot: Slot, layout: tuple[int, ...]
) -> tuple[Int[np.ndarray, " k"], Likelihood, float]:
    """The decoded devices, their channels' likelihood, and the level of the noise."""
    known, signal = np.flatnonzero(slot.decoded), slot.left.signal
    interference = slot.interference if len(known) else signal @ adjoint(signal) / signal.shape[1]
    levels, axes = np.linalg.eigh(interference)
    symbols = max(signal.shape[1] - len(known), 1)
    noise = noise_level(levels, symbols)
    levels = np.where(levels > noise_edge(len(levels), symbols), levels, 1)
    inverse = np.linalg.inv(block_part((axes * levels) @ adjoint(axes), layout))
    # The fit's own prior is taken out of it.
    width, mean = slot.widths[known], slot.prior_mean[known]
    kept = np.maximum(1 - width / (slot.prior_variance[known] + 1e-9), 1e-6)
    estimate = (mean + (slot.channels[known] - mean) / kept[:, None]).astype(np.complex64)
    precision = (each(slot.level * kept / width) * inverse).astype(np.complex64)
    return known, Likelihood(precision, times(precision, in_blocks(estimate, layout))), noise


def noise_level(levels: Float[np.ndarray, " M"], symbols: int) -> float:
    """The noise in a sample covariance: the mean of the ascending eigenvalues that it explains."""
    antennas = len(levels)
    for count in range(antennas, max(antennas - symbols, 0), -1):
        # Each direction of signal takes one symbol's worth of noise with it.
        free = symbols - (antennas - count)
        level = levels[:count].mean() * symbols / free
        if levels[count - 1] <= level * noise_edge(count, free) * free / symbols:
            return float(level)
    return float(levels[-1])
