"""One sweep of the collapsed Gibbs sampler over q, with h integrated out. It is linear in T.

Going forwards, slot t's pattern is drawn given the filter up to t - 1 and a backward message
from the later slots (Gerlach, Carter and Kohn). One slot at a time cannot exchange two devices'
labels, so each sweep picks a pair, and draws with each pattern whether the pair is exchanged in
all later slots. That is a Gibbs step over both versions of the tail, and two exchanges relabel
the stretch between them.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from ...models.blocks import BlockModel
from ...models.model import pilot_model
from ...models.support.sites import traced
from ..core.gaussian import Gaussian, acquire, correct, marginals, predict, receive, report
from ..core.patterns import all_patterns, log_prior
from ..core.weighing import forecast, log_likelihoods
from .messages import absorb, backward_pass

# A sweep redraws this many devices jointly, picked at random if there are more.
_JOINTLY = 6


class Sweep(NamedTuple):
    """A history, and `jc-kf`'s estimates and mean squared error under it."""

    q: Float[Array, "T K"]
    h_mean: Inexact[Array, "T K M"]
    h_mse: Float[Array, " T"]


def sweep(
    model: BlockModel,
    h0: Inexact[Array, "K M"],
    y: Inexact[Array, "T M"],
    q: Float[Array, "T K"],
    key: Array,
    horizon: Int[Array, ""] | int,
    look_ahead: Bool[Array, ""] | bool = True,
) -> Sweep:
    """Redraw the first `horizon` rows of q, leaving p(q | y[:horizon]) invariant.

    Without `look_ahead` each slot sees only the past, which gives a chain a likely start.
    """
    slots, devices = q.shape
    order_key, choice_key = jax.random.split(key)
    order = jax.random.permutation(order_key, devices)
    pair = order[:2]
    tails = jnp.stack([q, q.at[:, pair].set(q[:, pair[::-1]])])
    messages = jax.vmap(lambda tail: backward_pass(model, y, tail, horizon), out_axes=1)(tails)
    priors = jnp.where(jnp.arange(slots) < horizon, log_prior(model.activity, tails), 0)
    later_priors = jnp.pad(jax.lax.cumsum(priors[:, 1:], axis=1, reverse=True), ((0, 0), (0, 1)))
    chosen = jax.nn.one_hot(order[:_JOINTLY], devices)
    uniforms = jax.random.uniform(choice_key, (slots,))

    def redraw(slot: Array, carry: tuple[Gaussian, Sweep]) -> tuple[Gaussian, Sweep]:
        belief, drawn = carry
        belief, pilot = predict(model, belief, slot), receive(model, y[slot], slot)
        patterns = all_patterns(len(chosen))
        if devices > _JOINTLY:
            patterns = patterns @ chosen + q[slot] * (1 - chosen.sum(axis=0))
        message = jax.tree.map(lambda x: x[slot] * look_ahead, messages)
        informed, later = jax.vmap(absorb, (None, 0))(belief, message)
        fits = jax.vmap(lambda one: log_likelihoods(forecast(one, pilot), patterns))(informed)
        later = later + jnp.where(look_ahead, later_priors[:, slot], 0)
        scores = fits + later[:, None] + log_prior(model.activity, patterns)
        reach = jnp.cumsum(jnp.exp(scores - scores.max()).sum(axis=0))
        pattern = patterns[jnp.sum(reach <= uniforms[slot] * reach[-1])]
        belief, _ = correct(belief, pilot, pattern)
        estimate = report(model, *marginals(belief), pattern, jnp.zeros(()))
        row = Sweep(pattern, estimate.h_mean, jnp.sum(jnp.asarray(estimate.h_mse)))
        return belief, jax.tree.map(lambda xs, x: xs.at[slot].set(x), drawn, row)

    empty = Sweep(q, jnp.zeros((slots, *h0.shape), model.dtype), jnp.zeros(slots))
    return jax.lax.fori_loop(0, horizon, redraw, (acquire(model, h0), empty))[1]


def draw_channels(
    model: BlockModel,
    h0: Inexact[Array, "K M"],
    y: Inexact[Array, "T M"],
    q: Float[Array, "T K"],
    key: Array,
) -> Inexact[Array, "T K M"]:
    """h given q and all of y: a draw from the model, moved by the smoothed difference of pilots."""
    sites = traced(pilot_model, key, model, len(y), h0=h0, q=q)
    gap = y - sites["y"]["value"]

    def smooth(belief: Gaussian, inputs: tuple) -> tuple[Gaussian, Array]:
        slot, message = inputs
        pilot = receive(model, gap[slot], slot)
        belief, _ = correct(predict(model, belief, slot), pilot, q[slot])
        return belief, model.join(marginals(absorb(belief, message)[0])[0].swapaxes(0, 1))

    inputs = (jnp.arange(len(y)), backward_pass(model, gap, q, len(y)))
    return sites["h"]["value"] + jax.lax.scan(smooth, acquire(model, 0 * h0), inputs)[1]


def chain_bytes(model: BlockModel, slots: int) -> int:
    """Roughly the memory that a sweep takes."""
    blocks, rows, columns = model.layout
    size = model.devices * model.lags * rows
    return (16 if model.complex_valued else 8) * slots * blocks * size * (4 * size + 8 * columns)
