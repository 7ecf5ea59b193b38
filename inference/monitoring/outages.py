"""The slots that show a symptom: how many, and where they come in stretches."""

from __future__ import annotations

import dataclasses
import itertools
from collections import deque
from typing import NamedTuple

from .residual import Reading

# An outage is so many bad slots among so many in a row. If a tenth of all slots are bad by
# chance, one starts in two hundred million.
_BAD, WINDOW = 10, 12
# Slots that are bad more often than not draw a warning too, from this many on.
_FEWEST = 3
# A receiver that starts from nothing may fail for so many slots, if it then recovers.
ACQUIRING = 40
_NAMED = 5


class _Entry(NamedTuple):
    """`noise` is that of the run's last good slot, if it has had one."""

    reading: Reading
    bad: bool
    noise: float | None


@dataclasses.dataclass(eq=False)
class Outage:
    """A stretch that holds so many `bad` slots. `noise` is that of the last good one before it."""

    run: int
    last: int
    bad: int
    noise: float | None
    samples: list[Reading]

    @property
    def first(self) -> int:
        return self.samples[0].slot


class Symptom:
    """Counts the slots that could show it. `cold` says that the receiver starts with nothing."""

    def __init__(self, cold: bool) -> None:
        self.slots, self.bad, self.outages, self._cold = 0, 0, list[Outage](), cold
        self._latest: deque[tuple[int, Reading]] = deque(maxlen=WINDOW)
        self._recent: dict[int, deque[_Entry]] = {}
        self._open: dict[int, Outage] = {}

    def add(self, run: int, reading: Reading, bad: bool) -> None:
        recent = self._recent.setdefault(run, deque(maxlen=WINDOW))
        before = recent[-1].noise if recent else None
        recent.append(_Entry(reading, bad, before if bad else reading.left.noise))
        self.slots, self.bad = self.slots + 1, self.bad + bad
        self._latest.extend([(run, reading)] * bad)
        failed, outage = [x for x in recent if x.bad], self._open.get(run)
        if outage and bad:
            outage.last, outage.bad = reading.slot, outage.bad + 1
        elif outage and len(failed) <= WINDOW // 2:
            self._close(self._open.pop(run))
        elif not outage and len(failed) >= _BAD:
            samples = [x.reading for x in failed]
            self._open[run] = Outage(run, reading.slot, len(failed), failed[0].noise, samples)
            self.outages += [self._open[run]] * (len(self.outages) < _NAMED)

    def end(self, run: int) -> None:
        self._recent.pop(run, None)
        self._open.pop(run, None)

    @property
    def shows(self) -> bool:
        return bool(self.outages) or self.bad >= max(_FEWEST, self.slots / 2)

    def where(self, many_runs: bool) -> str:
        spans = [(x.run, f"{x.first} to {x.last}") for x in self.outages]
        spans = spans or [(run, f"{x.slot}") for run, x in self._latest][:_NAMED]
        by_run = itertools.groupby(sorted(spans, key=lambda x: x[0]), key=lambda x: x[0])
        named = "; ".join(
            ", ".join(x for _, x in slots) + f" of run {run}" * many_runs for run, slots in by_run
        )
        return f"in {self.bad} of {self.slots} slots (such as {named})"

    def samples(self) -> tuple[list[Reading], float | None]:
        """Some bad slots, of the longest outage if there is one, and the noise before them."""
        worst = max(self.outages, key=lambda x: x.bad, default=None)
        return (worst.samples, worst.noise) if worst else ([x for _, x in self._latest], None)

    def _close(self, outage: Outage) -> None:
        if self._cold and outage.first <= WINDOW and outage.last <= ACQUIRING:
            self.outages = [x for x in self.outages if x is not outage]
            self.slots, self.bad = self.slots - outage.bad, self.bad - outage.bad
