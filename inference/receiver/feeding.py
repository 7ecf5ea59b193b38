"""Any tracker or detector as the receiver's source of senders and channels.

It takes each slot's pilots once, as it would with no payload, and those are its estimates. Whenever
packets have been cancelled, it is asked again from the same state about what is left.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Int

from ...models.support.arrays import adjoint
from ...models.support.parallel import single_threaded_blas
from ...models.system import System
from ..interface import Estimate, Observation, Tracker, as_estimate, observation_of, traceable
from ..wrappers.eager import SLOTS_BETWEEN_RESIZING, call
from .activity import Candidates, Remainder
from .front import Front, Whitened, no_packets, signal_of
from .slabs import diagonal, power, times
from .turbo import Slot

# A tracker that states no error is taken to be wrong by this share of a channel's power.
_UNSTATED = 0.1


def fed(tracker: Tracker, system: System, passes: int, exact: bool = False) -> Tracker:
    """`tracker`, with the packets that it leads to. If `exact`, its channels are never revised."""
    front, step = Front(system), tracker.step

    def start(h0: Complex[np.ndarray, "N M"]) -> tuple[Any, int]:
        nonlocal step
        if not tracker.jit:
            return tracker.init(h0), 0
        # Only now is the precision known at which the model is handed over.
        step = partial(call, jax.device_put(traceable(tracker.step)))
        return call(traceable(tracker.init), h0), 0

    # A NumPy tracker may work in place.
    spare = (lambda state: state) if tracker.jit else copy.deepcopy

    def advance(carried: tuple[Any, int], seen: Any) -> tuple[tuple[Any, int], Estimate]:
        (state, slot), (signal, places) = carried, signal_of(seen)
        if tracker.make_room and slot % SLOTS_BETWEEN_RESIZING == 0:
            state = tracker.make_room(state, SLOTS_BETWEEN_RESIZING)
        inputs = {name: getattr(seen, name) for name in ("y", *tracker.needs)}
        later, said = step(spare(state), observation_of(copy.deepcopy(inputs)))
        said, packets = jax.tree.map(np.array, as_estimate(said)), no_packets(system)
        # The driver reports an estimate that is not of this shape, or not finite.
        usable = np.shape(said.h_mean) == (system.devices, system.width)
        usable = usable and np.isfinite(said.h_mean).all()

        def ask(changes: dict[str, Any]) -> Estimate:
            again = {name: changes.get(name, x) for name, x in copy.deepcopy(inputs).items()}
            return as_estimate(step(spare(state), observation_of(again))[1])

        if usable and signal is not None and signal.shape[1] > len(front.pilots):
            feed = _Feed(front, front.whiten(signal, slot), seen, said, ask)
            packets = feed.packets(places, passes, exact)
        return (later, slot + 1), said._replace(**packets)

    needs = (*tracker.needs, "payload")
    return Tracker(start, advance, needs, supports=tracker.supports)


def genie(system: System, passes: int) -> Tracker:
    """Told the channels and who sent."""

    def step(state: None, seen: Any) -> tuple[None, Estimate]:
        return state, Estimate(seen.h, 0 * seen.q, seen.q)

    return fed(Tracker(lambda _: None, step, ("q", "h")), system, passes, exact=True)


class _Feed:
    """One slot's search, by asking a tracker. Its errors are taken as alike at all antennas."""

    def __init__(
        self,
        front: Front,
        white: Whitened,
        seen: Observation,
        first: Estimate,
        ask: Callable[[dict[str, Any]], Estimate],
    ) -> None:
        self.front, self.white, self.seen, self.first, self.ask = front, white, seen, first, ask
        cov = times(
            times(white.blocks, np.asarray(front.model.channel_covariance)), adjoint(white.blocks)
        )
        self.powers = diagonal(cov).mean(axis=(0, 2))

    @single_threaded_blas()
    def packets(self, places: Int[np.ndarray, " T"], passes: int, exact: bool) -> dict[str, Any]:
        front, (chance, channels, variance) = self.front, self._read(self.first)
        assert front.packet is not None
        prior = (channels, variance) if exact else (0 * channels, self.powers)
        slot = Slot(front.packet, self.white.signal, places, front.pilots, prior, front.offsets)
        slot.run(self, passes, patient=True)
        guessed = slot.decoded | (chance > 0.5)
        return {"decoded": slot.decoded, "decoded_bits": slot.bits * guessed[:, None]}

    def survey(self, left: Remainder) -> Candidates:
        said = self.first
        if left.decoded.any():
            y = np.linalg.solve(self.white.matrix, left.signal[:, : len(self.front.pilots)])
            q = None if self.seen.q is None else self.seen.q * ~left.decoded
            said = self.ask({"y": y.reshape(np.shape(self.seen.y)), "q": q})
        self.latest = self._read(said)
        return self.refine(left)

    def refine(self, left: Remainder) -> Candidates:
        chance, channels, variance = (x.copy() for x in self.latest)
        if (soft := left.soft) is not None:
            heard = variance[soft.devices] * soft.weight / diagonal(soft.noise).mean()
            channels[soft.devices] += (heard / (1 + heard))[:, None] * (
                soft.estimate - channels[soft.devices]
            )
            variance[soft.devices] /= 1 + heard
        devices = np.flatnonzero(~left.decoded & (chance > 0))
        error = (chance * variance)[devices].sum() * np.eye(channels.shape[1])
        return Candidates(devices, chance[devices], channels[devices], error)

    def _read(self, said: Estimate) -> tuple[np.ndarray, Complex[np.ndarray, "N M"], np.ndarray]:
        """Each device's chance of having sent, and its channel's mean and variance."""
        matrix, antennas = self.white.matrix, len(self.white.matrix)
        channels = (np.asarray(said.h_mean) @ matrix.T).astype(np.complex64)
        chance = said.q_prob if self.seen.q is None else self.seen.q
        chance = channels.any(axis=1) if chance is None else chance
        gain = power(matrix).sum() / antennas**2
        variance = (
            _UNSTATED * self.powers if said.h_mse is None else gain * np.maximum(said.h_mse, 0)
        )
        return np.clip(np.asarray(chance, float), 0, 1), channels, variance
