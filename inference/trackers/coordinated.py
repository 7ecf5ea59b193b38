"""Kalman filters that are told who transmitted (the paper's section III).

On an isotropic system a slot costs O(K^2 + K M).
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array

from ...models.blocks import BlockModel
from ..core.gaussian import Gaussian, Pilot, correct, device_covariances, independent_devices
from ..core.interface import Observation, Tracker
from .single import single_tracker


def jc_kf(model: BlockModel) -> Tracker:
    """The joint Kalman filter over all devices: the exact posterior given q."""
    return single_tracker(model, _joint, needs=("q",))


def ci_kf(model: BlockModel) -> Tracker:
    """Independent filters that correct only in a slot where one device sent alone."""
    return single_tracker(model, _collisions_discarded, needs=("q",))


def bp_kf(model: BlockModel) -> Tracker:
    """Belief propagation: the joint correction, after which devices are taken as independent."""
    return single_tracker(model, _decoupled, needs=("q",))


def _joint(
    model: BlockModel, belief: Gaussian, pilot: Pilot, observation: Observation
) -> tuple[Gaussian, Array, Array]:
    q = jnp.asarray(observation.q, float)
    belief, log_lik = correct(belief, pilot, q)
    return belief, q, log_lik


def _collisions_discarded(
    model: BlockModel, belief: Gaussian, pilot: Pilot, observation: Observation
) -> tuple[Gaussian, Array, Array]:
    alone = jnp.asarray(observation.q).sum() <= 1
    return _joint(model, belief, pilot._replace(observed=pilot.observed & alone), observation)


def _decoupled(
    model: BlockModel, belief: Gaussian, pilot: Pilot, observation: Observation
) -> tuple[Gaussian, Array, Array]:
    belief, q, log_lik = _joint(model, belief, pilot, observation)
    return belief._replace(cov=independent_devices(device_covariances(belief))), q, log_lik
