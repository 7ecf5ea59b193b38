"""Whom a study's downlink serves in each slot, and how long ago each of them last sent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models import System
from .beams import Beamformer, Channels
from .rates import folded_rates

_BY_DEVICE = ("h_mean", "h_cov", "beam")


class Downlink(NamedTuple):
    """Over runs of so many `slots`. `served` devices are drawn by `seed` in each; None is all."""

    beamformers: list[Beamformer]
    served: int | None
    seed: int
    slots: int

    @property
    def needs_covariance(self) -> bool:
        return any(beamformer.needs_covariance for beamformer in self.beamformers)

    @property
    def ages(self) -> list[int]:
        """Where each class of age begins: 0, 1, 2, 4, 8 and so on."""
        return [0, *(2**power for power in range(self.slots.bit_length()))]


class Served(NamedTuple):
    """The `devices`, or None for all, and each one's class of `age`: -1 in the first half."""

    devices: Int[np.ndarray, "R T n"] | None
    age: Int[np.ndarray, "R T n"]

    def rates(
        self,
        beamformer: Beamformer,
        place: tuple[slice, slice],
        h: Channels,
        outputs: Mapping[str, np.ndarray],
        system: System,
    ) -> Float[np.ndarray, "r t n"]:
        """In these runs and slots."""
        arrays = {"h": h} | {name: outputs[name] for name in _BY_DEVICE if name in outputs}
        if self.devices is not None:
            rows = (*np.indices((*h.shape[:2], 1), sparse=True)[:2], self.devices[place])
            arrays = {name: x[rows] for name, x in arrays.items()}
        return folded_rates(beamformer, arrays["h"], arrays, system)


class Schedule:
    """For some runs, from their first slot on. It does not depend on how they are batched."""

    def __init__(self, downlink: Downlink, runs: range) -> None:
        self.downlink, self._slot, self._last_sent = downlink, 0, np.zeros((), int)
        self._generators = [np.random.default_rng([downlink.seed, 6, run]) for run in runs]

    def advance(self, sent: Bool[np.ndarray, "R T K"]) -> Served:
        """Given who sent anything in the next slots. The acquisition counts as sending."""
        slots = self._slot + 1 + np.arange(sent.shape[1])[:, None]
        last = np.maximum.accumulate(np.where(sent, slots, self._last_sent), axis=1)
        self._slot, self._last_sent = self._slot + sent.shape[1], last[:, -1:]
        age = np.searchsorted(self.downlink.ages, slots - last, side="right") - 1
        age = np.where(slots > self.downlink.slots // 2, age, -1)
        if self.downlink.served is None:
            return Served(None, age)
        draws = np.stack([x.random(sent.shape[1:]) for x in self._generators])
        devices = np.argsort(draws)[..., : self.downlink.served]
        return Served(devices, np.take_along_axis(age, devices, axis=-1))
