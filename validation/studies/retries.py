"""Packets that queue at their devices and are sent again, and how long they take to arrive."""

from __future__ import annotations

from collections import Counter, deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...inference.running.packet_counts import PacketTally
from ...models.measures import RIGHT, SCORED, SENT, Counts
from ...models.online import Sent
from ...models.support.intervals import Interval, Units, clustered_rate, ratio_of_sums

DELIVERY_MEASURES: tuple[str, ...] = ("undelivered", "delay", "delay_p99")
BACKOFF = 4
_TAIL = 0.01


class Retries(NamedTuple):
    """A packet is sent again up to `most` times, each after 1 to `backoff` slots."""

    most: int
    backoff: int


class Deliveries(NamedTuple):
    """Of one run's packets that have left their queues, by the slot in which they did.

    In `counts`, all of those are `SENT`. `delays` holds the row and the delay of each `RIGHT` one,
    and `waiting` the packets that are queued at the end, or None if there are no queues.
    """

    counts: Counts
    delays: Int[np.ndarray, "packet 2"]
    waiting: int | None

    @classmethod
    def at_once(cls, counts: Counts) -> Deliveries:
        """With no retries, a packet is decoded in the slot that it arrives in, or never."""
        rows = np.arange(counts.shape[1]).repeat(counts[0, :, RIGHT])
        return cls(counts, np.stack([rows, np.ones_like(rows)], axis=1), None)


class Queues:
    """Each device sends its oldest packet, with the pilot that it came with, or else without."""

    def __init__(
        self, devices: int, retries: Retries, slots: int, rng: np.random.Generator
    ) -> None:
        self._queues = [deque[tuple[int, bool, np.ndarray]]() for _ in range(devices)]
        self._retries, self._rng, self._row = retries, rng, 0
        self._failures, self._due = np.zeros((2, devices), int)
        self._counts, self._delays = np.zeros((1, slots, 5), int), []
        self._counts[..., SCORED] = 1

    def send(self, arrivals: Sent) -> Sent:
        """What goes on the air in the slot of these `arrivals`. A lone pilot goes at once."""
        q, new, bits = arrivals
        assert new is not None and bits is not None
        for k in np.flatnonzero(new):
            self._queues[k].append((self._row, q[k], bits[k].copy()))
        sending = np.array(list(map(bool, self._queues))) & (self._due <= self._row)
        q, bits = q & ~new, bits.copy()
        for k in np.flatnonzero(sending):
            _, piloted, bits[k] = self._queues[k][0]
            q[k] |= piloted
        return Sent(q, sending, bits)

    def acknowledge(self, sent: Sent, decoded: Bool[np.ndarray, " K"], bits: np.ndarray) -> None:
        """End the slot. A false packet is acknowledged too, and so never delivered."""
        assert sent.q_payload is not None and sent.bits is not None
        pauses = self._rng.integers(1, self._retries.backoff + 1, len(decoded))
        for k in np.flatnonzero(sent.q_payload):
            if not decoded[k] and self._failures[k] < self._retries.most:
                self._failures[k], self._due[k] = self._failures[k] + 1, self._row + pauses[k]
                continue
            arrival, self._failures[k] = self._queues[k].popleft()[0], 0
            self._counts[0, self._row, SENT] += 1
            if decoded[k] and np.array_equal(bits[k], sent.bits[k]):
                self._counts[0, self._row, RIGHT] += 1
                self._delays.append((self._row, self._row - arrival + 1))
        self._row += 1

    def deliveries(self) -> Deliveries:
        delays = np.array(self._delays, int).reshape(-1, 2)
        return Deliveries(self._counts, delays, sum(map(len, self._queues)))


class DeliveryTally:
    """The `DELIVERY_MEASURES` of at most so many `runs`, but for their first `skip` slots."""

    def __init__(self, runs: int, slots: int, skip: int, devices: int) -> None:
        self._units, self._skip, self._runs = Units(runs, slots - skip), skip, 0
        self.given_up, self.waiting = PacketTally(runs, slots - skip, devices, 1), 0
        # How many packets there are of each unit and delay.
        self._histogram = Counter[tuple[int, int]]()

    def add(self, run: Deliveries) -> None:
        self.given_up.add(run.counts[:, self._skip :], self._runs)
        rows, delays = run.delays[run.delays[:, 0] >= self._skip].T
        units = self._units.of(np.array([self._runs]), rows - self._skip)[0]
        self._histogram.update(zip(units.tolist(), delays.tolist(), strict=True))
        self._runs, self.waiting = self._runs + 1, self.waiting + (run.waiting or 0)
        self._queued = run.waiting is not None

    def result(self) -> dict[str, Interval]:
        """The percentile's interval holds every delay whose tail may be 1%. It may have no end."""
        found = dict.fromkeys(DELIVERY_MEASURES, Interval(np.nan, np.nan, np.nan))
        found["undelivered"] = self.given_up.result()["packet_error"]
        if not self._histogram:
            return found
        units, delays = np.array(list(self._histogram)).T
        counts = np.zeros((delays.max() + 1, Units(self._runs, self._units.slots).size))
        counts[delays, units] = list(self._histogram.values())
        if not self._queued:
            return found | dict.fromkeys(DELIVERY_MEASURES[1:], Interval(1.0, 1.0, 1.0))
        delivered = counts.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, half = ratio_of_sums(np.arange(len(counts)) @ counts, delivered)
            tails = clustered_rate(delivered - counts.cumsum(axis=0), delivered)
        found["delay"] = Interval(
            float(mean), float(np.maximum(mean - half, 1)), float(mean + half)
        )
        ends = (float((x <= _TAIL).argmax()) if (x <= _TAIL).any() else np.inf for x in tails)
        return found | {"delay_p99": Interval(*ends)}
