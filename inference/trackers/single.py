"""The state of the trackers that hold one Gaussian, and the start of their slot."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from ...models.blocks import BlockModel
from ..core.gaussian import Gaussian, Pilot, acquire, marginals, predict, receive, report
from ..core.interface import Estimate, Observation, Tracker, bind


class Single(NamedTuple):
    belief: Gaussian
    slot: Int[Array, ""]


# Takes the predicted belief to the corrected one, the activity it settled on, and log p(y).
Update = Callable[..., tuple[Gaussian, Array, Array]]


def single_tracker(
    model: BlockModel, update: Update, needs: tuple[str, ...] = (), **settings: Any
) -> Tracker:
    """A tracker that predicts, then calls `update(model, belief, pilot, observation)`."""
    return Tracker(bind(init, model), bind(step, model, update=update, **settings), needs, jit=True)


def init(model: BlockModel, h0: Inexact[Array, "K M"]) -> Single:
    return Single(acquire(model, h0), jnp.array(0))


def step(
    model: BlockModel, state: Single, observation: Observation, *, update: Update, **settings: Any
) -> tuple[Single, Estimate]:
    pilot: Pilot = receive(model, observation.y, state.slot)
    predicted = predict(model, state.belief, state.slot)
    belief, q_prob, log_lik = update(model, predicted, pilot, observation, **settings)
    return Single(belief, state.slot + 1), report(model, *marginals(belief), q_prob, log_lik)
