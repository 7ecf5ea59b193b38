"""`lmmse`, the best linear tracker: q is multiplicative noise around its mean.

    y = sum_k a[k] h[k] + v,    cov(v) = R + sum_k a[k] (1 - a[k]) E[h[k] h[k]^H]

v is white and uncorrelated with h, so a Kalman filter is the best linear estimate, and its
covariance is its true error, averaged over channels. It costs what `jc-kf` costs.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from ...models.blocks import BlockModel
from ..core.gaussian import (
    Gaussian,
    acquire,
    adjoint,
    correct,
    energy,
    independent_devices,
    marginals,
    predict,
    receive,
    report,
)
from ..core.interface import Estimate, Observation, Tracker, bind


class Linear(NamedTuple):
    belief: Gaussian
    # The channels' law before any acquisition or pilot. Its mean is zero.
    prior: Gaussian
    slot: Int[Array, ""]


def lmmse(model: BlockModel) -> Tracker:
    return Tracker(bind(init, model), bind(_step, model), jit=True)


def init(model: BlockModel, h0: Inexact[Array, "K M"]) -> Linear:
    belief = acquire(model, h0)
    blocks, devices, lags, rows, _ = belief.mean.shape
    # With no stationary law, only h0 says how strong a device is.
    acquired = jnp.where(
        jnp.asarray(model.stationary)[:, None, None],
        model.acquisition_root @ adjoint(model.acquisition_root),
        energy(jnp.asarray(h0)).mean(axis=-1)[:, None, None] * jnp.eye(rows),
    )
    spread = model.initial_gain @ acquired @ adjoint(model.initial_gain)
    cov = belief.cov + independent_devices(spread.reshape(blocks, devices, lags, rows, lags, rows))
    return Linear(belief, Gaussian(jnp.zeros_like(belief.mean[..., :1]), cov), jnp.array(0))


def advance(model: BlockModel, state: Linear, y: Inexact[Array, " M"]) -> tuple[Linear, Array]:
    """One slot. Returns the new state and the Gaussian approximation of log p(y)."""
    prior = predict(model, state.prior, state.slot)
    flicker = jnp.einsum("k,gkde->gde", model.activity * (1 - model.activity), marginals(prior)[1])
    pilot = receive(model, y, state.slot)
    pilot = pilot._replace(noise=pilot.noise + flicker)
    belief, log_lik = correct(predict(model, state.belief, state.slot), pilot, model.activity)
    return Linear(belief, prior, state.slot + 1), log_lik


def _step(model: BlockModel, state: Linear, observation: Observation) -> tuple[Linear, Estimate]:
    state, log_lik = advance(model, state, observation.y)
    return state, report(model, *marginals(state.belief), jnp.asarray(model.activity), log_lik)
