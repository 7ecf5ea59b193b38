"""What is left of a slot once its decoded packets are taken out.

It reads only the received signal and a receiver's outputs, so it judges a user's receiver too. A
sender adds an eigenvalue above the noise to the sample covariance, which counts those still there.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.linalg import solve_triangular

from ...models.coding import PacketFormat
from ...models.support.arrays import adjoint, power
from ...models.system import System
from ..receiver.noise import MARGIN, noise_edge, noise_floor
from ..receiver.streams.kinds import MISSING
from .signals import Signals, signal_of

# What the check reads of a receiver.
OUTPUTS = frozenset({"decoded", "decoded_bits", "q_prob", "h_mean"})
# Under this share of a decoded packet's power, a signal may be what an offset of a radian leaves.
_LEFTOVER = 0.1
# The encoder is compiled once, for so many words.
_WORDS = 128
# Rows may be more than the symbols, or alike. Their Gram matrix is loaded by this share.
_ROUNDING = 1e-12


class Spectrum(NamedTuple):
    """A signal's `noise`, and the power above it in each direction that stands out.

    A channel stands out if its energy is above `visible`, and at most `room` directions can.
    """

    noise: float
    excess: Float[np.ndarray, " rank"]
    visible: float
    room: int


class Reading(NamedTuple):
    """One slot, counted from 1.

    Attributes:
        signal: the pilots, then the payload's symbols that were not erased.
        believed: the devices that the receiver takes to have sent.
        remainder, left: the signal without the decoded packets, and its spectrum.
        missing: the senders that it still holds.
        unexplained: the undecoded believed ones that would show in it, if they had sent.
        erased: how many symbols were.
        lopsided: whether the strongest sender that is left lacks its payload, and whether it lacks
            its pilot. NaN where that part of the slot holds nobody.
    """

    slot: int
    signal: Complex[np.ndarray, "M T"]
    decoded: Bool[np.ndarray, " N"]
    believed: Bool[np.ndarray, " N"]
    remainder: Complex[np.ndarray, "M T"]
    left: Spectrum
    missing: int
    unexplained: int
    erased: int
    lopsided: Float[np.ndarray, " 2"]


def spectrum(signal: Complex[np.ndarray, "M T"], taken: int = 0) -> Spectrum:
    """`taken` dimensions of the symbols have been projected out."""
    antennas, symbols = signal.shape
    short, long = sorted((antennas, max(symbols - taken, 1)))
    gram = signal @ adjoint(signal) if antennas <= symbols else adjoint(signal) @ signal
    levels = np.linalg.eigvalsh(gram)[-short:] / long
    # A signal with no noise still has the rounding of single precision.
    levels = np.maximum(levels, 1e-13 * levels[-1] + np.finfo(float).tiny)
    noise = float(noise_floor(levels, long)[0])
    edge = MARGIN * noise_edge(short, long) * noise
    # In units of a channel's energy, whichever side is the longer.
    scale = long / max(symbols - taken, 1)
    return Spectrum(noise, scale * (levels[levels > edge] - noise), scale * (edge - noise), short)


def readings(
    system: System,
    signals: Signals,
    inputs: Mapping[str, np.ndarray],
    outputs: Mapping[str, np.ndarray],
    first: int,
) -> Iterator[Reading]:
    """The observed slots of a piece of one run, which starts at row `first`."""
    nobody = np.zeros((len(inputs["y"]), system.devices))
    decoded, believed = (outputs.get(name, nobody) > 0.5 for name in ("decoded", "q_prob"))
    piloted = believed if signals.decoupled and "q_prob" in outputs else decoded
    sent, L = _sent(system, signals, decoded, piloted, outputs, first), len(signals.pilots)
    energies = power(outputs["h_mean"]).sum(axis=-1)
    for row, symbols in enumerate(sent):
        signal, places = signal_of(inputs, row)
        if signal is None or ("payload" in inputs and len(places) == len(signals.pilots)):
            continue
        gain = 1.0
        if system.noise.ndim:
            whitener = signals.whitener(signal, first + row)
            signal, gain = whitener @ signal, power(whitener).sum() / len(signal)
        # A constant goes too, since it is no sender.
        modes = symbols[:, None, places] * np.asarray(signals.link.shapes)[:, places]
        rows = np.vstack([*modes, np.ones(len(places))])
        remainder, taken = _without(signal, rows)
        # Where pilots may come alone, only the payload tells whose packet is missing.
        alone = "payload" in inputs and system.pilot_only.any()
        left = spectrum(remainder[:, L * alone :], min(rows.shape))
        if alone:
            believed[row] &= decoded[row] | (len(left.excess) > 0)
        usual = power(taken[:-1]).sum() / len(places) / max(len(symbols), 1)
        strong = gain * energies[row] > 2 * left.visible
        unexplained = int(np.sum(believed[row] & ~decoded[row] & strong))
        missing = int(np.sum(left.excess > _LEFTOVER * usual))
        # Senders that fill every direction pass for noise, so only the receiver can count them.
        if (doubted := int(np.sum(believed[row] & ~decoded[row]))) >= left.room:
            missing = max(missing, doubted)
        found = remainder, left, missing, unexplained, symbols.shape[1] - len(places)
        lopsided = _lopsided(remainder[:, :L], remainder[:, L:], left.noise, signals)
        yield Reading(first + row + 1, signal, decoded[row], believed[row], *found, lopsided)


def _lopsided(
    pilots: Complex[np.ndarray, "M L"],
    payload: Complex[np.ndarray, "M D"],
    noise: float,
    signals: Signals,
) -> Float[np.ndarray, " 2"]:
    found, energies = np.full(2, np.nan), (power(signals.pilots).mean(), 1.0)
    for index, (part, other) in enumerate(
        [(pilots, payload), (payload, pilots)] * bool(payload.size)
    ):
        levels, axes = np.linalg.eigh(part @ adjoint(part) / part.shape[1] / noise)
        if levels[-1] > 2 * MARGIN * noise_edge(*part.shape):
            there = power(axes[:, -1].conj() @ other).mean() / noise - 1
            found[index] = (
                there / energies[1 - index] < MISSING * (levels[-1] - 1) / energies[index]
            )
    return found


def _without(
    signal: Complex[np.ndarray, "M T"], rows: Complex[np.ndarray, "k T"]
) -> tuple[Complex[np.ndarray, "M T"], Complex[np.ndarray, "k M"]]:
    """What lies outside the rows' span, and what each row takes beyond the earlier ones.

    On a wide band, Cholesky's factor of their Gram matrix is several times quicker than QR.
    """
    gram = rows @ adjoint(rows)
    root = np.linalg.cholesky(gram + _ROUNDING * np.diag(abs(gram.diagonal()) + 1e-300))
    taken = solve_triangular(root, rows @ adjoint(signal), lower=True)
    return signal - adjoint(solve_triangular(adjoint(root), taken)) @ rows, taken


def _sent(
    system: System,
    signals: Signals,
    decoded: Bool[np.ndarray, "T N"],
    piloted: Bool[np.ndarray, "T N"],
    outputs: Mapping[str, np.ndarray],
    first: int,
) -> list[Complex[np.ndarray, "k L+D"]]:
    """Each slot's decoded packets as they arrived, pilots first."""
    slots, devices = np.nonzero(decoded)
    length = signals.link.places.shape[1]
    symbols = np.zeros((len(slots), length), complex)
    pilots = signals.sent_pilots(first + slots, devices)
    symbols[:, : len(signals.pilots)] = pilots * piloted[slots, devices, None]
    for start in range(0, len(slots), _WORDS):
        some = np.arange(start, start + _WORDS).clip(max=len(slots) - 1)
        bits = outputs["decoded_bits"][slots[some], devices[some]].astype(np.int8)
        symbols[some, len(signals.pilots) :] = _modulate(system.packets, bits, devices[some])
    symbols *= signals.turns(devices)
    return np.split(symbols, decoded.sum(axis=1).cumsum()[:-1])


_modulate = jax.jit(PacketFormat.modulate, static_argnums=0)
