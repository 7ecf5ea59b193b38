"""The receiver that is told nothing. It predicts each channel from the last one heard, up to a
phase, with a covariance made of that device's earlier channels and the cell's."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.special import expit

from ....models.blocks import structure_of, to_blocks
from ....models.support.arrays import adjoint
from ....models.support.parallel import single_threaded_blas
from ....models.system import System
from ...interface import Estimate
from ...learning.bases import array_shape, beams
from ..evidence import CERTAIN, Heard, hear_in_beams, hear_packets
from ..front import no_packets, odds_of, pilots_of, signal_of
from ..slabs import (
    Likelihood,
    Matrices,
    Slabs,
    Vectors,
    diagonal,
    each,
    outer,
    phase_spread,
    power,
    weigh,
)
from ..turbo import Offsets, Slot
from .cell import Cell
from .directions import ERROR, LAST, Blend, Directions
from .motion import Oscillators, Phases, Speeds

# With no packets to go by, a device is learned from if it sent with this chance.
_LIKELY = 0.3
# The change of a channel that has all but forgotten its last value.
_FORGOTTEN = 0.8
# A given system counts as so many packets of each device.
_GIVEN = 4.0
# How often a slot is tried again with beams of its own, and the share of the cell's that stays.
_BEAM_ROUNDS, _OPEN = 3, 0.2


class Learner:
    """The state of `adapt`, which steps change in place.

    With no `memory` it learns the cell, but nothing of any one device.
    """

    def __init__(
        self,
        system: System,
        h0: Complex[np.ndarray, "N M"],
        sides: tuple[int, ...],
        memory: bool,
        passes: int,
    ) -> None:
        N, M = h0.shape
        self.given, self.memory, self.passes = system, memory, passes
        self.pilots, self.cell = pilots_of(system), Cell(np.asarray(system.blocks.activity), M)
        self.directions, self.speeds, self.phases = Directions(N, sides), Speeds(N), Phases(N)
        self.oscillators = Oscillators(np.broadcast_to(system.frequency_offset, N))
        self.beams = beams(sides, system.complex_valued).astype(np.complex64)
        self.last, self.age = np.zeros((N, M), np.complex64), np.zeros(N)
        if memory and (h0.any() or structure_of(system) != "isotropic"):
            self._warm_up(h0)

    @staticmethod
    def sides(system: System, array: str | Sequence[int] | None) -> tuple[int, ...]:
        """Evenly spaced subcarriers are one more side of the array."""
        return array_shape(array, system.antennas) + system.channel_shape[1:]

    @single_threaded_blas()
    def step(self, seen: Any) -> tuple[Self, Estimate]:
        vars(self).pop("system", None)
        (signal, places), cell, L = signal_of(seen), self.cell, len(self.pilots)
        if signal is not None and signal.any():
            symbols = signal.shape[1]
            signal = cell.take(signal, (L * power(self.pilots).mean() + symbols - L) / symbols)
            self.directions.share(cell.directions, cell.typical)
        else:
            signal = None
        self.age += 1
        odds = odds_of(cell.chances(self.memory) if seen.q is None else seen.q)
        change = self.speeds.predict(self.age)
        blend = self.directions.blend(self.directions.count, change)
        real = not self.given.complex_valued
        phasor = np.ones(len(odds)) if real else self.phases.predict(self.age, change)
        prior = self._slabs(blend, phasor, odds)._replace(real=real)
        packets, unit = no_packets(self.given) if self.passes else {}, cell.noise * cell.unit
        mean = each(prior.phasor) * prior.mean
        # The likeliest covariance errs on the wide side, but no error exceeds the channel's power.
        most = len(self.beams) * self.directions.power / cell.noise
        spread = np.maximum(diagonal(prior.cov[0]).sum(axis=1), most)
        cov = outer(prior.mean * each(phase_spread(prior.phasor)))
        cov += each(most / spread) * prior.cov
        if signal is not None:
            heard = self._hear(signal, places, prior, change)
            devices, chance, *sent = self._learn(prior, blend, change, heard)
            p, gap = each(chance), sent[0] - mean[:, devices]
            cov[:, devices] += p * (sent[1] + (1 - p) * outer(gap) - cov[:, devices])
            mean[:, devices] += p * gap
            odds = heard.log_odds
            if heard.decoded is not None:
                packets = {"decoded": heard.decoded, "decoded_bits": heard.bits}
        mean, cov = (np.real(mean), np.real(cov)) if real else (mean, cov)
        basis, scale = self.given.basis, np.float64(unit)
        in_basis = (
            cov[0] if basis is None or self.given.subcarriers else adjoint(basis) @ cov[0] @ basis
        )
        fields: dict[str, Any] = {
            "h_mean": scale**0.5 * mean[0, :, :, 0],
            "h_mse": scale * np.maximum(diagonal(cov[0]).sum(axis=1), 0),
            "h_cov": np.float32(unit) * in_basis,
            "q_prob": expit(odds),
            "q_score": odds.clip(-CERTAIN, CERTAIN),
        }
        return self, Estimate(**fields, **packets)

    @functools.cached_property
    def system(self) -> System:
        """The nearest autoregression: it forgets as much as a device does between two packets."""
        cell, count, activity = self.cell, self.directions.count, self.cell.chances(self.memory)
        blend = self.directions.blend(count, np.full(len(count), _FORGOTTEN))
        cov = self.directions.covariance(blend.weights).astype(complex)
        cov += blend.kept[:, None, None] ** 2 * self.directions.own[:, LAST]
        cov = cell.unit * (cov + adjoint(cov)) / 2
        cov += 1e-5 * diagonal(cov).mean(axis=1)[:, None, None] * np.eye(cov.shape[-1])
        rho = (1 - self.speeds.expected(1 / activity)) ** (activity / 2) * (count > 0)
        survives, rate = self.phases.likeliest()
        within = self.oscillators.predict().mean
        # The turn from slot to slot is the more precise, and that within a packet tells its alias.
        offset = np.where(
            survives, rate + 2 * np.pi * np.round((within - rate) / (2 * np.pi)), within
        )
        if not self.given.complex_valued:
            cov, survives, offset = cov.real, True, 0.0
        drive = (1 - rho**2)[:, None, None] * cov
        return self.given.without(
            *(x for x in self.given.parts if x not in ("pilots", "payload"))
        ).replace(
            transition=rho,
            lags=1,
            basis=None,
            delay_basis=None,
            process_noise=diagonal(drive).mean(axis=1) if self.given.subcarriers else drive,
            initial_covariance=0.0,
            noise=cell.noise * cell.unit,
            activity=activity,
            phase_noise=np.where(survives, 0.0, np.inf),
            frequency_offset=offset,
        )

    def _warm_up(self, h0: Complex[np.ndarray, "N M"]) -> None:
        model: Any = to_blocks(self.given, "dense")
        N, M = h0.shape
        modes = model.join(np.eye(M).reshape(M, *model.layout))
        cov, error = (
            modes.T @ np.asarray(x)[0, :, :M, :M] @ modes.conj()
            for x in (model.channel_covariance, model.initial_covariance)
        )
        self.cell.assume(float(diagonal(np.asarray(model.noise)).mean()), cov)
        everyone, weights, unit = np.arange(N), np.full(N, _GIVEN), self.cell.unit
        self.directions.add(everyone, weights, (cov / unit).astype(np.complex64), np.ones(N))
        self.last[:] = h0 / unit**0.5
        self.directions.own[:, ERROR] = (error if h0.any() else cov) / unit
        self.directions.own[:, LAST] = outer(self.last[..., None])
        fresh = diagonal(np.asarray(model.process_noise)[0, 0]).sum(axis=1) / (
            diagonal(cov).sum(axis=1) + 1e-300
        )
        gap = 1 / self.cell.chances()
        self.speeds.learn(
            everyone,
            weights / 2,
            gap,
            1 - (1 - fresh.clip(0, 1)) ** gap,
            np.full(N, 1e-3),
            np.zeros(N),
        )

    def _slabs(
        self, blend: Blend, phasor: Complex[np.ndarray, " N"], odds: Float[np.ndarray, " N"]
    ) -> Slabs:
        mean = each(blend.kept / self.cell.noise**0.5) * self.last[..., None]
        return Slabs(
            mean[None],
            self.directions.covariance(blend.weights / self.cell.noise)[None],
            phasor,
            odds,
        )

    def _hear(
        self,
        signal: Complex[np.ndarray, "M T"],
        places: Int[np.ndarray, " T"],
        prior: Slabs,
        change: Float[np.ndarray, " N"],
    ) -> Heard:
        offsets, packet, L = self.oscillators.predict(), self.given.packets, len(self.pilots)
        if packet is None or signal.shape[1] == L:
            turned = offsets.turned(self.pilots, L + self.given.payload_symbols)
            known = Offsets(offsets.mean, 0 * offsets.variance)
            return hear_in_beams(signal, turned, prior, known, self.beams)

        def forgetting(slot: Slot) -> Iterator[Slabs]:
            """If the past misleads: as if all moved fast, then as if none had been heard."""
            count = self.directions.count
            for counts in (count, 0 * count) if count.any() else ():
                blend = self.directions.blend(counts, np.maximum(change, _FORGOTTEN))
                yield self._slabs(blend, np.zeros(len(count), complex), prior.log_odds)
            for _ in range(_BEAM_ROUNDS):
                if not (tried := (count == 0) & (slot.variance < 1) & ~slot.decoded).any():
                    return
                yield self._beamed(prior, tried, slot.channels[tried])

        given = signal, places, self.pilots, prior, offsets, self.passes
        heard = hear_packets(packet, *given, forgetting)
        if heard.decoded is not None and heard.decoded.any():
            self.oscillators.learn(
                np.flatnonzero(heard.decoded), offsets, heard.offsets, self.memory
            )
        return heard

    def _beamed(
        self, prior: Slabs, tried: Bool[np.ndarray, " N"], channels: Complex[np.ndarray, "k M"]
    ) -> Slabs:
        """Devices never heard before lean towards the beams that this slot has shown for them."""
        cov = prior.cov.copy()
        cov[0, tried] = _OPEN * cov[0, tried] + self.directions.widened(outer(channels[..., None]))
        return prior._replace(cov=cov)

    def _learn(
        self, prior: Slabs, blend: Blend, change: Float[np.ndarray, " N"], heard: Heard
    ) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, " k"], Vectors, Matrices]:
        """Take the slot in. Give who may have sent, with what chance, and their channels if so."""
        chances = expit(heard.log_odds)
        some = chances[heard.devices] > 0.01
        devices = heard.devices[some]
        slabs, seen, chance = prior.of(devices), heard.seen.of(some), chances[devices]
        found = weigh(slabs, seen)
        mean, cov = found.moments(slabs)
        # An error in the offset turns the channel at the slot's first symbol.
        cov += outer(mean * each(np.sqrt(heard.offsets.variance[devices]) / 2))

        sure: Bool[np.ndarray, " k"] = (
            chance > _LIKELY if heard.decoded is None else heard.decoded[devices]
        )
        if sure.any():
            who = devices[sure], chance[sure]
            self.directions.climb(*who, blend, found.of(sure), slabs.mean[0, sure, :, 0])
            if self.memory:
                sent = mean[0, sure, :, 0], cov[0, sure]
                self._compare(*who, seen.of(sure), *sent, change[who[0]])
                self._remember(*who, slabs.of(sure), *sent)
        self.cell.learn(chances, heard.noise)
        return devices, chance, mean, cov

    def _compare(
        self,
        devices: Int[np.ndarray, " k"],
        chance: Float[np.ndarray, " k"],
        seen: Likelihood,
        mean: Complex[np.ndarray, "k M"],
        cov: Complex[np.ndarray, "k M M"],
        expected: Float[np.ndarray, " k"],
    ) -> None:
        """Learn speeds and phases from how these senders' channels differ from their last ones.

        The overlap is read from the likelihood. A posterior would repeat what was predicted.
        """
        if not (old := self.last[devices].any(axis=1)).any():
            return
        devices, last = devices[old], self.last[devices[old]]
        before, now = power(last).sum(axis=1), (power(mean) + diagonal(cov))[old].sum(axis=1)
        ridge = 1e-3 / now[:, None, None] * np.eye(last.shape[1])
        weighed = np.linalg.solve(seen.precision[0, old] + ridge, last[..., None])[..., 0]
        overlap = np.vecdot(weighed, seen.shift[0, old, :, 0])
        noise = abs(np.vecdot(last, weighed)) / (before * now)
        error = diagonal(self.directions.own[devices, ERROR]).sum(axis=1)
        stale, scatter = error / (before + error) + 1e-4, 2 * np.sqrt(noise)
        change = 1 - abs(overlap) ** 2 / (before * now) + noise
        who = devices, chance[old], self.age[devices]
        self.speeds.learn(*who, np.maximum(change + scatter, 0), stale, scatter)
        self.phases.learn(*who, expected[old] + stale + noise, np.angle(overlap))

    def _remember(
        self,
        devices: Int[np.ndarray, " k"],
        chance: Float[np.ndarray, " k"],
        slabs: Slabs,
        mean: Complex[np.ndarray, "k M"],
        cov: Complex[np.ndarray, "k M M"],
    ) -> None:
        """The last channel becomes the moments of having sent or not, turned to one phase."""
        scale, own, p = np.float32(self.cell.noise**0.5), self.directions.own, each(chance)
        turn = np.exp(1j * np.angle(np.vecdot(self.last[devices], mean)))
        mean, cov = scale * mean[..., None], scale**2 * cov
        square = outer(mean) + cov
        known = 1 - diagonal(cov).sum(axis=1) / diagonal(square).sum(axis=1)
        self.directions.add(devices, chance, square, np.maximum(known, 1e-3))
        gap = scale * slabs.mean[0] * each(turn) - mean
        self.last[devices], self.age[devices] = (mean + (1 - p) * gap)[..., 0], 0
        own[devices, ERROR] = p * cov + (1 - p) * (scale**2 * slabs.cov[0] + p * outer(gap))
        own[devices, LAST] = outer(self.last[devices, :, None])
