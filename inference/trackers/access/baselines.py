"""The field's detectors as trackers: each takes a slot alone, and reads neither h0 nor the past.

As in their papers, they take the antennas as alike, here once the noise is whitened. All four then
estimate the channels of the devices that they declare, by LMMSE under the stationary prior. Any
other device keeps that prior, whose mean is zero. `h_mse` takes the declared set as right.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Inexact, Int

from ....models.blocks import BlockModel, at_slot, first_memory, next_memory, sending_chance
from ....models.support.arrays import adjoint, product
from ....models.support.errors import InputError, require_count
from ...beliefs.gaussian import report
from ...beliefs.unmixing import pilots_of, stacked, unmix, unpaired, whitened
from ...interface import Estimate, Observation, Tracker, bind
from . import detectors

_ORDERS = 32
# The slot, and the law of each device's state of activity in it, given nothing that was received.
State = tuple[Int[Array, ""], Float[Array, "N n"]]


def covariance_ml(
    model: BlockModel, *, sweeps: int = 15, threshold: float = 0.5, known_powers: bool = False
) -> Tracker:
    """Haghighatshoar, Jung and Caire (2018): the devices' powers of greatest likelihood.

    The score is the estimated power, and a device is declared above `threshold` of its own, which
    is 0.25 by default where a decoder follows. With `known_powers` no estimate exceeds the device's
    own, and the score is their ratio (Fengler, Haghighatshoar, Jung and Caire, 2021).
    """
    # Every slot takes the devices in the same random orders.
    orders = np.tile(np.arange(model.devices), (min(require_count("sweeps", sweeps), _ORDERS), 1))
    settings = sweeps, np.random.default_rng(0).permuted(orders, axis=1), _checked(threshold)
    return _tracker(model, bind(detectors.covariance_ml, *settings, known=bool(known_powers)))


def m_sbl(model: BlockModel, *, rounds: int = 500, threshold: float = 0.5) -> Tracker:
    """Wipf and Rao (2007): the same likelihood by EM, with `covariance-ml`'s score and rule."""
    settings = require_count("rounds", rounds), _checked(threshold)
    return _tracker(model, bind(detectors.m_sbl, *settings))


def amp(model: BlockModel, *, rounds: int = 50, damping: float = 0.7) -> Tracker:
    """Liu and Yu (2018): approximate message passing with the vector MMSE denoiser.

    The score is the log odds of sending. `damping` is the share of the last round that is kept.
    """
    if not 0 <= damping < 1:
        raise InputError(f"damping must lie in [0, 1), not {damping}.")
    return _tracker(model, bind(detectors.amp, require_count("rounds", rounds), float(damping)))


def somp(model: BlockModel) -> Tracker:
    """Tropp, Gilbert and Strauss (2006): simultaneous orthogonal matching pursuit.

    It picks devices until only noise is left, and so fewer than the pilots have symbols.
    """
    return _tracker(model, bind(detectors.somp))


def _checked(threshold: float) -> float:
    if not 0 <= threshold < math.inf:
        raise InputError(f"threshold is a share of a device's power, and cannot be {threshold}.")
    return float(threshold)


def _tracker(model: BlockModel, detect: Callable[..., Any]) -> Tracker:
    return Tracker(bind(_init, model), bind(_step, model, detect), jit=True)


def _init(model: BlockModel, h0: Inexact[Array, "N M"]) -> State:
    return jnp.array(0), first_memory(model)


def _step(
    model: BlockModel, detect: Callable[..., Any], state: State, seen: Observation
) -> tuple[State, Estimate]:
    slot, law = state
    chance = sending_chance(model, slot, law)
    # Runs go one by one, so that a detector's loops and branches stay lazy.
    estimate = sequential_vmap(_estimate)(model, detect, slot, chance, seen.y)
    return (slot + 1, next_memory(model, slot, law, chance)), estimate


def _estimate(
    model: BlockModel,
    detect: Callable[..., Any],
    slot: Int[Array, ""],
    chance: Float[Array, " N"],
    y: Inexact[Array, "M ..."],
) -> Estimate:
    R, A, (_, rows, columns) = at_slot(model.noise, slot), pilots_of(model), model.layout
    block = whitened(model, y, R)
    W = block.whiten[:, None]
    prior = product(product(W, model.channel_covariance), adjoint(W))
    powers = jnp.einsum("gndd->gn", prior).real / rows
    by_symbol = block.y.swapaxes(0, 1).reshape(len(A), -1)
    score, declared = detect(detectors.Slot(A, by_symbol, powers.mean(axis=0), chance))
    declared &= block.observed

    found = unmix(stacked(A), block.y, declared * powers)
    # In a dense block, each device has one variance for all its whitened antennas.
    white = (declared * powers)[..., None] * unpaired(found.pull, A)
    mean = product(product(R[:, None], adjoint(W)), white.reshape(*powers.shape, rows, columns))
    left = jnp.maximum(1 - declared * powers * found.precision, 0)
    log_lik = jnp.where(block.observed, found.log_lik + block.log_volume, 0)
    cov = left[..., None, None] * model.channel_covariance
    return report(model, mean, cov, declared.astype(float), log_lik)._replace(q_score=score)
