"""The packet measures with their 95% intervals, from counts that are summed as pieces come."""

from __future__ import annotations

import threading

import numpy as np

from ...models.measures import SCORED, SENT, Counts, lost
from ...models.support.intervals import (
    LEAST_RUNS,
    Interval,
    Units,
    clustered_rate,
    independent_events,
)

PACKET_MEASURES = ("throughput", "packet_error", "false_packets", "bit_error")


class PacketTally:
    """One receiver's counts over at most `runs` runs of `slots` slots, in constant memory."""

    def __init__(self, runs: int, slots: int, devices: int, bits: int) -> None:
        self._units, self._devices, self._bits = Units(runs, slots), devices, bits
        self._sums, self._lock = np.zeros((self._units.size, 5), int), threading.Lock()
        # Over the slots, the sums of products of the packets lost and sent.
        self._products = np.zeros((2, 2), int)

    def add(self, counts: Counts, first_run: int = 0, first_slot: int = 0) -> None:
        """Take in a piece. Pieces may come in any order, from any thread."""
        runs, slots = map(np.arange, counts.shape[:2])
        by_slot = np.stack([lost(counts), counts[..., SENT]]).reshape(2, -1)
        with self._lock:
            self._products += by_slot @ by_slot.T
            np.add.at(self._sums, self._units.of(first_run + runs, first_slot + slots), counts)

    @property
    def sent(self) -> int:
        return int(self._sums[:, SENT].sum())

    @property
    def events(self) -> float:
        """The independent losses that `packet_error` rests on."""
        sums = self._sums[self._sums[:, SCORED] > 0].astype(float)
        rate = lost(sums).sum() / max(self.sent, 1)
        # A few units may agree by chance, but their slots show the bursts all the same.
        between_slots = float(np.array([1, -rate]) @ self._products @ np.array([1, -rate]))
        events = independent_events(lost(sums), sums[:, SENT], between_slots)
        # A receiver that has lost its tracks stays lost, and then a run's stretches are one event.
        stuck = self._units.runs < LEAST_RUNS and rate > 0.5
        return min(events, self._units.runs) if stuck else events

    def result(self) -> dict[str, Interval]:
        """The `PACKET_MEASURES`. One with nothing to count is NaN."""
        slots, sent, right, false, wrong_bits = self._sums[self._sums[:, SCORED] > 0].T
        chances = slots * self._devices
        # An overloaded slot is lost whole. This is the load of the slot that a packet finds.
        burst = self._products[1, 1] / max(self.sent, 1)
        # Bits go wrong a packet at a time, so seeing none says little of each bit.
        bits = self._bits if wrong_bits.any() else 1
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = (
                clustered_rate(right, chances) * self._devices,
                clustered_rate(sent - right, sent, burst),
                clustered_rate(false, chances) * self._devices,
                clustered_rate(wrong_bits, sent * bits, burst * max(bits / 2, 1)),
            )
        return {k: Interval(*x.tolist()) for k, x in zip(PACKET_MEASURES, rates, strict=True)}
