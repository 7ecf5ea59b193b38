"""What is learned of the cell as a whole: its noise, its directions, and how often devices send."""

from __future__ import annotations

import numpy as np
from jaxtyping import Complex, Float

from ....models.support.arrays import adjoint
from ..evidence import noise_level
from ..front import DYNAMIC_RANGE
from ..slabs import power

# The noise, the cell's other averages, and each device's activity are over about so many slots.
_NOISE_SLOTS, _CELL_SLOTS, _ACTIVITY_SLOTS = 10, 50, 300
# After a long silence, it still expects so many senders in a slot.
_FEWEST = 0.05


class Cell:
    """Powers are in a `unit` that the first slot sets, so that single precision suits any scale.

    `directions` is the covariance of a typical channel, of unit power, and `typical` is its power.
    """

    def __init__(self, activity: Float[np.ndarray, " N"], antennas: int) -> None:
        self.activity = max(float(activity.mean()), _FEWEST / len(activity))
        self.sent = np.array(activity)
        self.unit, self.noise, self.typical, self.slots = 1.0, 1.0, 1.0, 0
        self.received = np.zeros((antennas, antennas), np.complex64)
        self.directions = np.eye(antennas, dtype=np.complex64)

    def assume(self, noise: float, cov: Complex[np.ndarray, "N M M"]) -> None:
        """Start as if a few slots had shown this noise and these channels."""
        self.unit, self.slots = noise, _NOISE_SLOTS
        self.received += np.tensordot(self.sent, cov, 1) / noise + np.eye(len(self.received))

    def take(self, signal: Complex[np.ndarray, "M T"], gain: float) -> Complex[np.ndarray, "M T"]:
        """A slot's signal in units of the noise. `gain` is a sent symbol's mean energy."""
        symbols, first = signal.shape[1], not self.slots
        if first:
            self.unit = float(power(signal).mean())
        signal = (signal / self.unit**0.5).astype(np.complex64)
        self.slots += 1
        sample = signal @ adjoint(signal) / symbols
        self.received += (sample - self.received) / min(self.slots, _CELL_SLOTS)
        levels, axes = np.linalg.eigh(self.received)
        if first:
            self.noise = noise_level(levels, symbols) if symbols > len(levels) else 0.1
        self.noise = max(self.noise, DYNAMIC_RANGE * float(power(signal).mean()))
        levels = np.maximum(levels - self.noise, 0.01 * self.noise)
        self.directions = (axes * levels) @ adjoint(axes) / levels.mean()
        self.typical = float(levels.mean() / (gain * self.activity * len(self.sent)))
        return signal / np.float32(self.noise**0.5)

    def chances(self, own: bool = True) -> Float[np.ndarray, " N"]:
        """Each device's own rate counts as far as the rates differ by more than chance."""
        slots = min(max(self.slots - 1, 1), 2 * _ACTIVITY_SLOTS)
        by_chance = self.activity * (1 - self.activity) / slots
        trust = own * max(1 - by_chance / (self.sent.var() + 1e-12), 0) * slots / (slots + 10)
        return np.clip(self.activity + trust * (self.sent - self.activity), 1e-6, 0.99)

    def learn(self, chances: Float[np.ndarray, " N"], noise_ratio: float) -> None:
        self.sent += (chances - self.sent) / min(self.slots, _ACTIVITY_SLOTS)
        share = 1 / min(self.slots + 2, _CELL_SLOTS)
        least = _FEWEST / len(chances)
        self.activity += share * (max(float(chances.mean()), least) - self.activity)
        self.noise *= float(np.clip(noise_ratio, 0.1, 2)) ** (1 / min(self.slots, _NOISE_SLOTS))
