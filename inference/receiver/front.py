"""The link as the receiver takes it: one signal a slot, in the system's basis, under unit noise."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.special import logit

from ...models.support.arrays import adjoint
from ...models.system import System
from .evidence import CERTAIN, noise_level
from .slabs import Matrices, diagonal, power, whole
from .turbo import Offsets

# Single precision cannot cancel a signal further than this, so noise is added up to it.
DYNAMIC_RANGE = 1e-5


class Whitened(NamedTuple):
    """`signal` is `matrix` times the received one. `blocks` do that in the system's basis."""

    signal: Complex[np.ndarray, "M T"]
    matrix: Complex[np.ndarray, "M M"]
    blocks: Matrices
    jammed: bool


class Front:
    def __init__(self, system: System) -> None:
        self.model: Any = system.blocks
        self.packet = system.packets
        self.pilots = pilots_of(system)
        turn = np.broadcast_to(system.frequency_offset, system.devices).astype(float)
        self.offsets = Offsets(turn, np.zeros(system.devices))
        self.turned = self.offsets.turned(self.pilots, len(self.pilots) + system.payload_symbols)
        self.to_modes = self.model.join(np.eye(system.width).reshape(-1, *self.model.layout)).conj()

    def whiten(self, signal: Complex[np.ndarray, "M T"], slot: int) -> Whitened:
        model = self.model
        noise = np.asarray(model.noise[slot if len(model.noise) > 1 else 0])
        identity = np.eye(noise.shape[-1])
        if (lacking := DYNAMIC_RANGE * power(signal).mean() - diagonal(noise).min()) > 0:
            # With the noise truly there, reported errors and innovations stay right.
            dither = np.random.default_rng(slot).normal(size=(*signal.shape, 2)) @ [1, 1j]
            noise, signal = noise + identity * lacking, signal + (lacking / 2) ** 0.5 * dither
        calm = self._under(noise, signal, False)
        if model.outliers is None:
            return calm
        # Senders fill few directions, and a jammer all of them.
        jammed, symbols = noise + identity * model.outlier_noise, signal.shape[1]
        level = noise_level(
            np.linalg.eigvalsh(calm.signal @ adjoint(calm.signal) / symbols), symbols
        )
        between = (1 + (diagonal(jammed) / diagonal(noise)).mean()) / 2
        return self._under(jammed, signal, True) if level > between else calm

    def _under(self, noise: np.ndarray, signal: np.ndarray, jammed: bool) -> Whitened:
        blocks = np.linalg.inv(np.linalg.cholesky(noise))
        matrix = whole(blocks, self.model.layout[2]) @ self.to_modes
        return Whitened((matrix @ signal).astype(np.complex64), matrix, blocks[:, None], jammed)


def pilots_of(system: System) -> Complex[np.ndarray, "L N"]:
    """Each device's pilot. The paper's is one symbol."""
    if system.pilots is None:
        return np.ones((1, system.devices), np.complex64)
    return system.pilots[:, system.group].astype(np.complex64)


def signal_of(seen: Any) -> tuple[Complex[np.ndarray, "M T"] | None, Int[np.ndarray, " T"]]:
    """The pilots, then the payload's symbols that were not erased, and their places in the slot.

    The signal is None with no observation.
    """
    y, payload = np.asarray(seen.y), getattr(seen, "payload", None)
    signal = y.reshape(len(y), -1)
    signal = signal if payload is None else np.hstack([signal, payload])
    places = np.flatnonzero(~np.isnan(signal).any(axis=0))
    if np.isnan(y).any():
        return None, places
    return signal.take(places, axis=1), places


def odds_of(chance: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """Log odds that no evidence overturns where the chance is 0 or 1."""
    return np.clip(logit(chance), -1e4 * CERTAIN, 1e4 * CERTAIN)


def no_packets(system: System) -> dict[str, Any]:
    """The fields of an estimate in a slot where nothing was decoded."""
    bits = np.zeros((system.devices, system.payload_bits), np.int8)
    return {"decoded": np.zeros(system.devices, bool), "decoded_bits": bits}
