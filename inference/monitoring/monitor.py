"""The symptoms of a failing receiver, watched slot by slot in constant memory.

A signal is there and little decodes; a device is heard and never decoded; far more senders are
believed than explain the signal; pilots and payloads come apart, and the system does not say so.
With no payload to decode, the pilots are held against the book.
On a grant, what is left over is searched for the devices that never decoded, on every other port.
"""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Mapping

import numpy as np
from jaxtyping import Int
from scipy.special import bdtrc

from ...models.support.parallel import single_threaded_blas
from ...models.system import System
from ..plan import Plan
from .causes import UNSTATED_KINDS, other_causes, shown_causes, wrong_pilots
from .dmrs import wrong_ports
from .outages import ACQUIRING, WINDOW, Symptom
from .residual import Reading, readings
from .signals import Signals

# The chance of naming a device that is like the others, and the fewest tries to judge one by.
_BY_CHANCE, _TRIES = 1e-4, 5
# Under a wrong format, a receiver decodes less than this share of the senders.
_PROOF = 0.01
_NAMED = 10
# Senders of one pilot cancel each other, so up to this share of slots is lopsided by chance.
_LOPSIDED = 0.3
# Online, other ports are searched once in so many slots, since that takes up to two seconds.
_PROBING = 100

# What is wrong, and its likely causes.
Finding = tuple[str, list[str]]


class Monitor:
    """Watches one receiver over any number of runs. `acquired` says that it has an `h0`."""

    def __init__(self, name: str, plan: Plan, system: System, acquired: bool) -> None:
        self._name, self._system = name, system
        self._signals = Signals(system, plan.algorithm.adapting)
        self._adapting, self._decodes = plan.algorithm.adapting, "payload" in plan.tracker.needs
        # The beliefs of a prediction are of other slots than those received.
        self._unread = {"q_prob"} if plan.kind.ahead else set()
        self._cold = not plan.algorithm.no_memory and (self._adapting or not acquired)
        self._failing, self._phantoms = Symptom(self._cold), Symptom(self._cold)
        # The slots in which each device was believed or decoded, and in which it was decoded.
        self._heard, self._decoded = np.zeros((2, system.devices), int)
        self._runs = self._slots = self._missing = 0
        self._fed = False
        # For each kind, the slots that seemed to hold one, and those that could have shown it.
        self._lopsided = np.zeros((2, len(UNSTATED_KINDS)), int)
        self._latest, self._said = deque[Reading](maxlen=WINDOW), set()
        # The last slots that left a sender undecoded.
        self._unfinished = deque[Reading](maxlen=WINDOW)

    @staticmethod
    def applies(plan: Plan, system: System) -> bool:
        """The tiny code has no CRC to pass. On pilots alone, `adapt` has no other check."""
        if "payload" in plan.tracker.needs:
            return system.packets is not None and system.packets.code != "tiny"
        return plan.algorithm.name == "receiver" and plan.algorithm.adapting

    @single_threaded_blas()
    def add(
        self,
        run: int,
        first: int,
        inputs: Mapping[str, np.ndarray],
        outputs: Mapping[str, np.ndarray],
    ) -> None:
        """Take in the next slots of a run, from row `first` on."""
        if self._decodes and not {"decoded", "decoded_bits"} <= outputs.keys():
            return
        outputs = {name: x for name, x in outputs.items() if name not in self._unread}
        self._fed = True
        for reading in readings(self._system, self._signals, inputs, outputs, first):
            decoded, rank = int(reading.decoded.sum()), len(reading.left.excess)
            failing = self._decodes and reading.missing > decoded
            if decoded or failing:
                self._failing.add(run, reading, failing)
            if not failing:
                phantoms = rank <= reading.left.room / 2 and reading.unexplained > 2 * rank + 1
                self._phantoms.add(run, reading, phantoms)
            self._heard += self._decodes & (reading.believed | reading.decoded)
            self._decoded += reading.decoded
            self._runs, self._slots = max(self._runs, run + 1), self._slots + 1
            self._missing += reading.missing
            self._count_kinds(reading)
            self._latest.append(reading)
            self._unfinished.extend([reading] * (self._decodes and reading.missing > 0))

    def end(self, run: int) -> None:
        self._failing.end(run)
        self._phantoms.end(run)

    def warn(self, stacklevel: int = 3, so_far: bool = False) -> None:
        """Once of each symptom. `so_far` waits with those that more slots may still clear."""
        settled = not so_far or self._slots > ACQUIRING + WINDOW
        # A cold start decodes something, so there is no need to wait for one that decodes nothing.
        hopeless = bool(self._failing.outages) and not (self._cold and self._proven)
        one_sequence = bool(self._system.prbs) and not self._system.has_own_sequences
        due = {
            Monitor._other_ports: one_sequence and (not so_far or self._slots % _PROBING == 0),
            Monitor._little_decodes: self._failing.shows and (settled or hopeless),
            Monitor._too_many_believed: self._phantoms.shows and settled,
            Monitor._devices_never_decode: self._never_decoded().size > 0,
            Monitor._other_kinds: not self._failing.shows,
            Monitor._no_payload: self._decodes and self._fed and not (so_far or self._slots),
            Monitor._other_pilots: not self._decodes and (not so_far or self._slots == WINDOW),
        }
        for symptom in (x for x, shows in due.items() if shows and x not in self._said):
            what, causes = symptom(self)
            causes = [x for x in causes if not (self._adapting and x in UNSTATED_KINDS.values())]
            if causes:
                self._said.add(symptom)
                likely = f"Likely cause{'s' * (len(causes) > 1)}: {'; '.join(causes)}."
                warnings.warn(f"{self._name} is failing: {what}. {likely}", stacklevel=stacklevel)

    def _count_kinds(self, reading: Reading) -> None:
        believed, decoded, lopsided = reading.believed, reading.decoded, reading.lopsided
        if not self._adapting:
            self._lopsided += [lopsided == 1, lopsided >= 0]
        # `adapt` finds either kind by itself. But it may take packets whose pilots are not as
        # stated for packets with none, and then those pilots are left over.
        elif (decoded & ~believed).any() and not (believed & ~decoded).any():
            self._lopsided[:, 0] += [lopsided[0] >= 0, 1]

    @property
    def _proven(self) -> bool:
        return bool(self._decoded.sum() > _PROOF * self._missing)

    def _never_decoded(self) -> Int[np.ndarray, " n"]:
        """The devices whose every try failed, although most of the others' succeed."""
        ever = self._decoded > 0
        if not ever.any():
            # Senders too weak to stand out of the noise show in no other way.
            return np.flatnonzero((self._heard >= _TRIES) & (self._failing.bad < _TRIES))
        failure = (np.sum((self._heard - self._decoded)[ever]) + 1) / (self._heard[ever].sum() + 2)
        beyond_chance = len(ever) * failure**self._heard < _BY_CHANCE
        return np.flatnonzero(~ever & (self._heard >= _TRIES) & beyond_chance & (failure < 0.5))

    def _shown(self, symptom: Symptom) -> list[str]:
        system, (samples, noise) = self._system, symptom.samples()
        if not self._adapting:
            noise = 1.0 if system.noise.ndim else float(system.noise)
        return shown_causes(system, samples, None if system.outliers else noise)

    def _little_decodes(self) -> Finding:
        samples, where = self._failing.samples()[0], self._failing.where(self._runs > 1)
        start = ["a cold start"] * (self._cold and self._proven and samples[0].slot <= WINDOW)
        causes = self._shown(self._failing)
        causes = causes or other_causes(self._system, samples, self._proven) + start
        return f"a signal is there and most of it does not decode, {where}", causes

    def _too_many_believed(self) -> Finding:
        samples, where = self._phantoms.samples()[0], self._phantoms.where(self._runs > 1)
        believed = np.mean([(x.believed & ~x.decoded).sum() for x in samples])
        rank = np.mean([len(x.left.excess) for x in samples])
        what = f"it believes in {believed:.0f} undecoded senders where the signal shows {rank:.0f}"
        usual = ["interference or coloured noise", "other pilots than those sent"]
        return f"{what}, {where}", self._shown(self._phantoms) or usual

    def _devices_never_decode(self) -> Finding:
        devices = self._never_decoded()
        named, more = ", ".join(map(str, devices[:_NAMED])), len(devices) - _NAMED
        what = f"device{'s' * (len(devices) > 1)} {named}" + f" and {more} more" * (more > 0)
        what += f" (counting from 0) seemed to send {self._heard[devices].sum()} times"
        usual = ["another rnti or scrambling_id than given", "too weak a signal", "another cell"]
        usual[:0] = ["another dmrs_port or dmrs_id than given"] * bool(self._system.prbs)
        return f"{what}, and never decoded", shown_causes(self._system, self._latest, None) or usual

    def _other_ports(self) -> Finding:
        never, given = np.flatnonzero(self._decoded == 0), self._system.dmrs_port
        found = wrong_ports(self._signals, self._unfinished, never) if never.size else {}
        named = [f"device {k} sends on {port}, not {given[k]}" for k, port in found.items()]  # pyright: ignore
        named[_NAMED:] = [f"and {len(named) - _NAMED} more"] * (len(named) > _NAMED)
        what = "at least these devices send on other ports than the grant says (all count from 0)"
        return what, [f"a wrong dmrs_port: {', '.join(named)}"] * bool(found)

    def _other_kinds(self) -> Finding:
        seen, shown = self._lopsided
        chances = zip(UNSTATED_KINDS, bdtrc(seen - 1, shown, _LOPSIDED), strict=True)
        found = [x for x, chance in chances if chance < _BY_CHANCE]
        causes = [UNSTATED_KINDS[x] for x in found if not getattr(self._system, x).any()]
        if found and self._adapting:
            what = "it decodes packets as if they had no pilot, and pilots are left over"
            return what, shown_causes(self._system, self._latest, None)
        return "senders are left who are in the pilots or the payload, and not in both", causes

    def _no_payload(self) -> Finding:
        return "no slot has both its pilots and a payload", ["NaN in place of the samples"]

    def _other_pilots(self) -> Finding:
        return "the blocks do not fit the pilots", wrong_pilots(self._system, self._latest)
