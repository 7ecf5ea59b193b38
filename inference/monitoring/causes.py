"""Why slots fail, from a few of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from ...models.coding import PacketFormat
from ...models.support.arrays import adjoint, power
from ...models.system import System
from ..receiver.link import pilots_of
from ..receiver.noise import DYNAMIC_RANGE
from .dmrs import wrong_sequence
from .residual import Reading, Spectrum, spectrum
from .signals import Signals

# Powers that differ by less than 3 dB cost a receiver little, and noise is read to about 6 dB.
_PILOT_GAP, _NOISE_GAP = 2.0, 4.0
# The right pilots leave less than this share of what random ones leave outside the signal's span.
_FITS = 0.4
# Wrong ones leave more than this many times what noise would. In a crowd, the noise is read high.
_CLEAR = 3.0
# A short code needs about twice its bits in capacity, under interference that is not cancelled.
_CAPACITY = 2.0
# With senders in this share of the directions, the weakest are read as noise.
_CROWDED = 0.75
# Even at one antenna, a mean has this many times its usual power only once in e^20.
_BEYOND_CHANCE = 20
UNSTATED_KINDS = {
    "pilot_only": "pilots with no payload, for which give pilot_only or --adapt",
    "data_only": "packets with no pilot, for which give data_only or --adapt",
}


def shown_causes(system: System, slots: Sequence[Reading], usual_noise: float | None) -> list[str]:
    """The faults that the signal itself shows. `usual_noise` is the level that is expected."""
    spectra, pilots = [spectrum(x.signal) for x in slots], pilots_of(system)
    payloads = [x.signal[:, len(pilots) :] for x in slots]
    if all(x.size and not x.any() for x in payloads):
        return ["a payload of zeros"]
    return [
        *_dynamic_range(slots, spectra),
        *_constant(slots, len(pilots)),
        *_gain(spectra, usual_noise, _crowded(slots) or _senders(slots) > len(pilots)),
        # These two take every sender to have both a pilot and a payload.
        *([] if system.blocks.kinds_of_slot else _pilot_power(slots, pilots)),
        *([] if system.blocks.kinds_of_slot else wrong_pilots(system, slots)),
    ]


def other_causes(system: System, slots: Sequence[Reading], proven: bool) -> list[str]:
    """What else may keep packets from decoding, the likeliest first.

    `proven` says that some do pass their CRC, so that the format is right.
    """
    spectra, packet, L = [spectrum(x.signal) for x in slots], system.packets, len(pilots_of(system))
    assert packet is not None
    senders, crowded, causes = _senders(slots), _crowded(slots), []
    snr = np.median([np.median(x.excess) / x.noise for x in spectra if len(x.excess)] or [np.inf])
    if not crowded and packet.symbols * np.log2(1 + snr) < _CAPACITY * packet.bits:
        causes.append(f"too low an SNR for this code, {_decibels(snr)} over all antennas")
    if (erased := slots[0].erased) > packet.symbols / 4:
        causes.append(f"erasures, of {erased} symbols in {packet.symbols}")
    if not proven and packet.redundancy_version in (1, 2):
        causes.append(f"redundancy version {packet.redundancy_version}, which seldom decodes alone")
    # A code of the user's may pass a wrong word often.
    if not (proven and packet.code == "nr"):
        if system.prbs:
            causes += ["the default rnti, n + 1 for device n"] * (packet.rnti is None)
            causes += ["a wrong dmrs_port", _layout(system)]
        causes += [_format(packet, system.mcs_index), "a phase that steps within a packet"]
        causes += ["other pilots than those sent, or in another order"] * (
            L > 1 and not system.prbs
        )
    # A grant's DMRS tells only its ports apart, and a sender fills several directions.
    if system.pilots is not None and system.prbs:
        ports, believed = system.pilots.shape[1], np.median([x.believed.sum() for x in slots])
        load = f"overload of {ports} DMRS port{'s' * (ports > 1)} and {system.antennas} antennas"
        causes += [load] * bool(believed > min(ports, system.antennas) / 2)
    # Up to half of the dimensions, a receiver has room to spare. Beyond all, it may decode nothing.
    elif crowded or senders > max(min(L, system.antennas) / (1 + proven), 1):
        counts = f"{L} pilot symbol{'s' * (L > 1)} and {system.antennas} antennas"
        causes.insert(0 if crowded or senders > 2 * L else len(causes), f"overload of {counts}")
    light = ["too low an SNR", "interference", "a phase that changes within a packet"]
    return causes or [*light, "poor estimates of the channels"]


def _senders(slots: Sequence[Reading]) -> float:
    """Channels in few directions hide each other in the spectrum, so beliefs count too."""
    return float(np.median([max(x.missing + x.decoded.sum(), x.believed.sum()) for x in slots]))


def _crowded(slots: Sequence[Reading]) -> bool:
    return _senders(slots) >= _CROWDED * min(slots[0].signal.shape)


def _layout(system: System) -> str:
    """The first DMRS symbol fits whatever these are, and the payload is then read out of place."""
    names = ("dmrs_additional", "dmrs_length", "dmrs_cdm_groups", "ofdm_symbols")
    return "a wrong layout: " + ", ".join(f"{x} ({getattr(system, x)})" for x in names)


def _format(packet: PacketFormat, mcs: int | None) -> str:
    def brief(value: int | tuple[int, ...]) -> str:
        return str(value) if isinstance(value, int) else f"{value[0]} for device 0"

    rnti = "n + 1 for device n" if packet.rnti is None else brief(packet.rnti)
    names = f"payload_bits ({packet.bits}), modulation ({packet.modulation})"
    names = names if mcs is None else f"mcs_index ({mcs}), mcs_table"
    names += f", rnti ({rnti}), scrambling_id ({brief(packet.scrambling_id)}"
    names += ")" if mcs is None else ", by default the cell_id)"
    if packet.code != "nr":
        return f"a wrong format: {names} or code"
    block = packet.transport_block
    rate = f"{block.rate:.3f}, {'scheduled' if packet.code_rate else 'the effective one'}"
    names += f", redundancy_version ({packet.redundancy_version})"
    return (
        f"a wrong format: {names} or code_rate ({rate}, which picks base graph {block.ldpc.graph})"
    )


def _dynamic_range(slots: Sequence[Reading], spectra: Sequence[Spectrum]) -> list[str]:
    ratios = [power(x.signal).mean() / found.noise for x, found in zip(slots, spectra, strict=True)]
    if (ratio := np.median(ratios)) * DYNAMIC_RANGE < 1:
        return []
    return [
        f"a signal {_decibels(ratio)} above its noise, or antennas that copy others. The receiver "
        f"spans {_decibels(1 / DYNAMIC_RANGE)}, so add noise"
    ]


def _constant(slots: Sequence[Reading], length: int) -> list[str]:
    """Scrambled symbols have no mean, but for chance."""
    payloads = [x.signal[:, length:] if x.signal.shape[1] > length else x.signal for x in slots]
    means = np.array([x.mean(axis=1) for x in payloads])
    by_chance = np.mean([power(x).sum() / x.shape[1] ** 2 for x in payloads]) / len(slots)
    found = len(slots) > 1 and power(means.mean(axis=0)).sum() > _BEYOND_CHANCE * by_chance
    return ["a constant at the antennas (DC). Subtract its mean"] * bool(found)


def _gain(spectra: Sequence[Spectrum], usual: float | None, crowded: bool) -> list[str]:
    ratio = np.median([x.noise for x in spectra]) / usual if usual else 1.0
    if 1 / _NOISE_GAP < ratio < (np.inf if crowded else _NOISE_GAP):
        return []
    side = "under" if ratio < 1 else "over"
    return [f"a change of gain: the noise is {_decibels(max(ratio, 1 / ratio))} {side} its level"]


def _pilot_power(slots: Sequence[Reading], pilots: Complex[np.ndarray, "L N"]) -> list[str]:
    """The pilots' power over the payload's, in the directions that the payload fills."""
    (L, _), energy, rows = pilots.shape, power(pilots).mean(), []
    for signal in (x.signal for x in slots if x.signal.shape[1] > L + 1):
        # Half of the payload finds the directions, so the other half is not flattered by them.
        found = spectrum(half := signal[:, L::2])
        axes = np.linalg.svd(half, full_matrices=False)[0][:, : max(len(found.excess), 1)]
        block, payload = (
            power(adjoint(axes) @ x).mean() for x in (signal[:, :L], signal[:, L + 1 :: 2])
        )
        rows.append([block, payload, min(found.noise, payload)])
    if not rows:
        return []
    block, payload, noise = np.transpose(rows)
    # In a crowd, most of what is read as noise is signal, so the block may lie anywhere between.
    expected = np.array([energy * payload, noise + energy * (payload - noise)])
    gap = np.median(block / (block.clip(expected.min(axis=0), expected.max(axis=0)) + 1e-300))
    if 1 / _PILOT_GAP < gap < _PILOT_GAP:
        return []
    ratio = np.sum(block - noise) / max(energy * np.sum(payload - noise), 1e-300)
    side = "weaker" if gap < 1 else "stronger"
    size = f"about {_decibels(max(ratio, 1 / ratio))} " if ratio > 0 else ""
    return [
        f"rescaled pilots: beside the payload, they arrive {size}{side} than "
        "`pilots` says. A payload's symbol has the mean energy 1",
        UNSTATED_KINDS["data_only" if gap < 1 else "pilot_only"],
    ]


def wrong_pilots(system: System, slots: Sequence[Reading]) -> list[str]:
    """With fewer senders than symbols, their pilots lie in the span of the block's rows (MUSIC)."""
    if system.prbs:
        return wrong_sequence(system, slots)
    signals, spectra = Signals(system), [spectrum(x.signal) for x in slots]
    L = len(signals.pilots)
    pilots = signals.pilots * signals.turns(slice(None))[:, :L].T
    books = {
        "given": pilots,
        "conjugated": pilots.conj(),
        "shifted by a symbol": np.roll(pilots, 1, axis=0),
        "shifted back by a symbol": np.roll(pilots, -1, axis=0),
        "reversed": pilots[::-1],
        "random": np.exp(2j * np.pi * np.random.default_rng(0).random(pilots.shape)),
    }
    units = np.stack([x / np.linalg.norm(x, axis=0) for x in books.values()])
    outside, by_noise, ranks = np.zeros(len(books)), 0.0, []
    for reading, found in zip(slots, spectra, strict=True):
        if 0 < (rank := len(found.excess)) < L:
            axes = np.linalg.svd(reading.signal, full_matrices=False)[0][:, :rank]
            rest = np.linalg.svd(adjoint(axes) @ reading.signal[:, :L])[2][rank:]
            # Weak senders blur the span, so only the better half of the fits count.
            leaks = np.sort(power(rest.conj() @ units).sum(axis=1))
            outside += leaks[:, : -(-rank // 2)].mean(axis=1)
            by_noise += (1 - rank / L) * found.noise / (found.excess.min() * power(pilots).mean())
            ranks.append(rank)
    if len(ranks) < 3 or outside[0] < _FITS * outside[-1]:
        return []
    if outside.min() < _FITS * outside[[0, -1]].min():
        return [f"wrong pilots: those that arrive are `pilots`, {list(books)[outside.argmin()]}"]
    clear = np.median(ranks) <= min(L, system.width) / 2 and outside[0] > _CLEAR * by_noise
    return ["wrong pilots: those that arrive are not among `pilots`"] * bool(clear)


def _decibels(ratio: float) -> str:
    return f"{10 * np.log10(ratio):.0f} dB"
