"""The receiver that is told the system. It keeps one Gaussian a device, up to its phase."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.special import expit

from ....models.blocks import BlockModel, first_memory, next_memory, sending_chance, to_form
from ....models.support.arrays import adjoint
from ....models.support.parallel import single_threaded_blas
from ....models.system import System
from ...interface import Estimate
from ..evidence import CERTAIN, Heard, hear_packets, hear_pilots
from ..front import Front, Whitened, no_packets, odds_of, signal_of
from ..slabs import (
    Matrices,
    Posterior,
    Slabs,
    Vectors,
    diagonal,
    each,
    inner,
    outer,
    phase_spread,
    times,
    weigh,
)
from ..turbo import Slot
from ..unmixing import innovation

_DEVIATIONS = 5.0


class Tracks(NamedTuple):
    """Each device's last p channels are `phasor` times `mean` on average."""

    mean: Complex[np.ndarray, "G N pd m"]
    cov: Complex[np.ndarray, "G N pd pd"]
    phasor: Complex[np.ndarray, " N"]


class State(NamedTuple):
    """`sending` is the law of each device's state of activity, if that has a memory."""

    tracks: Tracks
    sending: Float[Any, "N n"] | None
    slot: int


class Told:
    """With no `memory`, every slot starts from the stationary prior. No `passes` is no decoding."""

    def __init__(self, system: System, memory: bool, passes: int) -> None:
        self.system, self.front, self.memory, self.passes = system, Front(system), memory, passes
        self.model: Any = system.blocks
        model = self.model
        blocks, rows, columns = model.layout
        mean = np.zeros((blocks, system.devices, rows, columns), complex)
        cov = np.array(model.channel_covariance, complex)
        self.stationary = Tracks(mean, cov, np.ones(system.devices, complex))

    def init(self, h0: Complex[np.ndarray, "N M"]) -> State:
        sending = None if self.model.memory_chain is None else np.asarray(first_memory(self.model))
        return State(acquire(self.model, h0), sending, 0)

    @single_threaded_blas()
    def step(self, state: State, seen: Any) -> tuple[State, Estimate]:
        model, (tracks, sending, slot), (signal, places) = self.model, state, signal_of(seen)
        tracks = predict(model, tracks, slot) if self.memory else self.stationary
        before = model.activity if sending is None else sending_chance(model, slot, sending)
        chance: Any = np.array(before if seen.q is None else seen.q, float)
        odds, jammed = odds_of(chance), model.outliers
        said = no_packets(self.system) if self.passes else {}
        said["innovation"] = np.zeros(np.shape(seen.y), complex)
        if signal is not None:
            white = self.front.whiten(signal, slot)
            prior = slabs_of(tracks, white.blocks, odds)
            heard = self._hear(white, places, prior)
            tracks = correct(tracks, white.blocks, prior, heard)
            odds, chance, jammed = heard.log_odds, expit(heard.log_odds), float(white.jammed)
            pilots = self.front.turned
            new = innovation(pilots, white.signal[:, : len(pilots)], prior, chance)
            said["innovation"] = (adjoint(self.front.to_modes) @ new).reshape(np.shape(seen.y))
            if heard.decoded is not None:
                said.update(decoded=heard.decoded, decoded_bits=heard.bits)
        if sending is not None:
            # With no memory, the law moves on as if nothing had been seen.
            sending = next_memory(model, slot, sending, chance if self.memory else before)
        mean, cov = marginals(tracks, model.layout[1])
        said.update(
            h_mean=model.join(mean.swapaxes(0, 1)),
            h_mse=np.maximum(model.layout[2] * diagonal(cov).sum(axis=(0, 2)), 0),
            h_cov=to_form(cov),  # pyright: ignore
            q_prob=chance,
            q_score=odds.clip(-CERTAIN, CERTAIN),
            outlier_prob=None if model.outliers is None else np.array(jammed, float),
        )
        return State(tracks, sending, slot + 1), Estimate(**said)

    def _hear(self, white: Whitened, places: Int[np.ndarray, " T"], prior: Slabs) -> Heard:
        front, signal = self.front, white.signal
        if front.packet is None or signal.shape[1] == len(front.pilots):
            return hear_pilots(signal, front.turned, prior, front.offsets)

        def forgetting(_: Slot) -> Iterator[Slabs]:
            """A track that has gone astray must not hide its device for good."""
            if self.memory:
                yield slabs_of(self.stationary, white.blocks, prior.log_odds)

        given = signal, places, front.pilots, prior, front.offsets, self.passes
        return hear_packets(front.packet, *given, forgetting)


def acquire(model: BlockModel, h0: Complex[np.ndarray, "N M"]) -> Tracks:
    acquired = np.asarray(model.split(h0)).swapaxes(0, 1)  # pyright: ignore
    mean = times(np.asarray(model.initial_gain), acquired).astype(complex)
    return Tracks(mean, np.array(model.initial_covariance, complex), np.ones(len(h0), complex))


def predict(model: BlockModel, tracks: Tracks, slot: int) -> Tracks:
    A, Q = (
        np.asarray(x)[slot if len(x) > 1 else 0] for x in (model.transition, model.process_noise)
    )
    G, N, lags, rows, _ = A.shape
    move = A.swapaxes(2, 3).reshape(G, N, rows, lags * rows)
    if lags > 1:
        shift = np.eye((lags - 1) * rows, lags * rows)
        move = np.concatenate([move, np.broadcast_to(shift, (G, N, *shift.shape))], axis=2)
    cov = times(times(move, tracks.cov), adjoint(move))
    cov[..., :rows, :rows] += Q
    kept = 1 if model.phase_noise is None else np.exp(-(model.phase_noise**2) / 2)
    return Tracks(times(move, tracks.mean), cov, kept * tracks.phasor)


def slabs_of(tracks: Tracks, whiten: Matrices, odds: Float[np.ndarray, " N"]) -> Slabs:
    rows = whiten.shape[-1]
    mean = times(whiten, tracks.mean[:, :, :rows])
    cov = times(times(whiten, tracks.cov[..., :rows, :rows]), adjoint(whiten))
    return Slabs(mean.astype(np.complex64), cov.astype(np.complex64), tracks.phasor, odds)


def correct(tracks: Tracks, whiten: Matrices, prior: Slabs, heard: Heard) -> Tracks:
    """Each track takes the moments of having sent or not, with both turned to one phase."""
    devices, rows = heard.devices, whiten.shape[-1]
    slabs, chance = prior.of(devices), expit(heard.log_odds[devices])
    old, width, found = tracks.mean[:, devices], tracks.cov[:, devices], weigh(slabs, heard.seen)
    if (
        heard.decoded is not None
        and ((factor := _astray(slabs, found, heard.decoded[devices])) > 1).any()
    ):
        width = width * factor[:, None, None]
        found = weigh(slabs._replace(cov=slabs.cov * each(factor)), heard.seen)
    link = times(width[..., :rows], adjoint(whiten))
    turn = np.exp(1j * np.angle(found.phasor))[:, None, None]
    step = (found.phasor[:, None, None] * old + times(link, found.pull)) / turn - old
    turning = (old - times(link, found.drag)) * each(phase_spread(found.phasor))
    p = chance[:, None, None]
    mean, cov, phasor = (x.copy() for x in tracks)
    mean[:, devices] += p * step
    change = outer(turning) + (1 - p) * outer(step) - times(times(link, found.loss), adjoint(link))
    cov[:, devices] = width + p * (change + adjoint(change)) / 2
    phasor[devices] += chance * (turn[:, 0, 0] - phasor[devices])
    return Tracks(mean, cov, phasor)


def _astray(
    slabs: Slabs, found: Posterior, decoded: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """How much wider each track must be, if its own packet contradicts it beyond chance."""
    gain, columns = times(found.loss, slabs.cov), slabs.mean.shape[-1]
    expected = columns * diagonal(gain).sum(axis=(0, 2)) + 1e-12
    scatter = np.sqrt(columns * abs(inner(adjoint(gain), gain))) / expected
    ratio = inner(found.pull, times(slabs.cov, found.pull)).real / expected
    return np.where(decoded & (ratio > 1 + _DEVIATIONS * scatter), ratio, 1)


def marginals(tracks: Tracks, rows: int) -> tuple[Vectors, Matrices]:
    mean = tracks.mean[:, :, :rows]
    spread = outer(mean * each(phase_spread(tracks.phasor)))
    return tracks.phasor[:, None, None] * mean, tracks.cov[..., :rows, :rows] + spread
