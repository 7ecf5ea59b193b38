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
from jaxtyping import Complex
from scipy.special import logit

from ...models.system import System
from ..beliefs.gaussian import energy
from ..interface import Estimate, Tracker, as_estimate, observation_of, traceable
from ..wrappers.eager import SLOTS_BETWEEN_RESIZING, call
from .loop import receive
from .priors.told import Stated
from .slot import NEVER, Detection, Slot
from .tracker import State, compiled, told

# A tracker that states no error is taken to be wrong by this share of a channel's power.
_UNSTATED = 0.1


def fed(tracker: Tracker, system: System, passes: int) -> Tracker:
    """`tracker`, with the packets that it leads to."""
    built, step = told(system, Stated(system.blocks), passes, retries=0), tracker.step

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
        state, slot = carried
        if tracker.make_room and slot % SLOTS_BETWEEN_RESIZING == 0:
            state = tracker.make_room(state, SLOTS_BETWEEN_RESIZING)
        inputs = {name: getattr(seen, name) for name in ("y", *tracker.needs)}
        later, said = step(spare(state), observation_of(copy.deepcopy(inputs)))
        said = jax.tree.map(np.array, as_estimate(said))
        decoded = np.zeros(system.devices, bool)
        bits = np.zeros((system.devices, system.payload_bits), np.int8)
        # The driver reports an estimate that is not of this shape, or not finite.
        usable = np.shape(said.h_mean) == (system.devices, system.width)
        usable = usable and np.isfinite(said.h_mean).all()

        def ask(changes: dict[str, Any]) -> Estimate:
            again = {name: changes.get(name, x) for name, x in copy.deepcopy(inputs).items()}
            return as_estimate(step(spare(state), observation_of(again))[1])

        if usable:
            none, feed = State(None, None, np.int32(slot)), _Feed(seen, said, ask)  # pyright: ignore
            blocks = built.blocks(none, compiled)._replace(detector=feed.detect)
            ended = receive(
                blocks, built.slot(none, observation_of({"y": seen.y, "payload": seen.payload}))
            )
            decoded = np.asarray(ended.packets.decoded)
            guessed = decoded | np.asarray(ended.detection.log_odds > 0)
            bits = np.asarray(ended.packets.bits) * guessed[:, None]
        return (later, slot + 1), said._replace(decoded=decoded, decoded_bits=bits)

    needs = (*tracker.needs, "payload")
    return Tracker(start, advance, needs, supports=tracker.supports)


class _Feed:
    """One slot's detector, which asks a tracker. Its errors are taken as alike at all antennas."""

    def __init__(
        self, seen: Any, first: Estimate, ask: Callable[[dict[str, Any]], Estimate]
    ) -> None:
        self.seen, self.said, self.ask, self.cancelled = seen, first, ask, 0

    def detect(self, slot: Slot) -> Detection:
        slot = jax.device_get(slot)
        link, left, decoded, q = slot.link, slot.left, slot.packets.decoded, self.seen.q
        if decoded.sum() > self.cancelled:
            y = slot.received.colour @ left.signal[:, : len(link.pilots)]
            again = {
                "y": y.reshape(np.shape(self.seen.y)),
                "q": None if q is None else q * ~decoded,
            }
            self.said, self.cancelled = self.ask(again), decoded.sum()
        W, said, powers = slot.received.whitener, self.said, slot.prediction.covariance
        h = np.asarray(said.h_mean) @ W.T
        chance = said.q_prob if q is None else q
        chance = np.clip(np.asarray(h.any(axis=1) if chance is None else chance, float), 0, 1)
        variance = _UNSTATED * powers.sum(axis=1)
        if said.h_mse is not None:
            variance = energy(W).sum() / len(W) ** 2 * np.maximum(said.h_mse, 0)

        # The tracker knows h, which tells each mode only in part.
        shares = link.powers * energy(link.at_reference)
        channels = h[:, None] * (link.powers * link.at_reference.conj())[:, None]
        variance = variance[:, None] * link.powers * shares + powers * np.maximum(1 - shares, 0)
        heard = variance / (variance + left.variance * left.interference.diagonal().real.mean())
        channels += heard[..., None] * (left.channels - channels)
        error = (chance * ~decoded) @ (variance * (1 - heard)).sum(axis=1) * np.eye(len(W))
        return slot.detection._replace(
            log_odds=logit(chance).clip(-NEVER, NEVER).astype("float32"),
            channels=channels.astype("complex64"),
            error=error.astype("complex64"),
        )
