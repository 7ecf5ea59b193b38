"""One sweep of the collapsed Gibbs sampler over q, with h integrated out. It is linear in T.

Going forwards, slot t's pattern is drawn given the filter up to t - 1 and a backward message
from the later slots (Gerlach, Carter and Kohn). One slot at a time cannot exchange two devices'
labels, so each sweep picks a pair, and draws with each pattern whether the pair is exchanged in
all later slots. That is a Gibbs step over both versions of the tail, and two exchanges relabel
the stretch between them.

A slot's state is its pattern and, if the system has outliers, whether it was jammed. The two are
drawn together, and `q` holds both: it has S = K + 1 columns then.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpyro import handlers

from ...models.blocks import BlockModel
from ...models.model import pilot_model
from ...models.support.errors import InputError
from ...models.support.sites import traced
from ..beliefs.gaussian import Gaussian, acquire, correct, marginals, predict, receive, report
from ..beliefs.modes import Mode, expect, first_mode, future_of, settle
from ..beliefs.weighing import forecast, log_likelihoods
from ..proposals.patterns import all_patterns, log_prior, state_size
from .messages import absorb, backward_pass

# A sweep redraws this many devices jointly, picked at random if there are more.
_JOINTLY = 6


class Sweep(NamedTuple):
    """A history, and `jc-kf`'s estimates and mean squared error under it."""

    q: Float[Array, "T S"]
    h_mean: Inexact[Array, "T K M"]
    h_mse: Float[Array, " T"]


def sweep(
    model: BlockModel,
    h0: Inexact[Array, "K M"],
    y: Inexact[Array, "T M ..."],
    q: Float[Array, "T S"],
    key: Array,
    horizon: Int[Array, ""] | int,
    look_ahead: Bool[Array, ""] | bool = True,
    pair: Int[Array, " 2"] | None = None,
) -> Sweep:
    """Redraw the first `horizon` rows of q, leaving p(q | y[:horizon]) invariant.

    Without `look_ahead` each slot sees only the past, which gives a chain a likely start. The
    `pair` to exchange is random by default. Its choice may depend on y[:horizon], but not on q.
    """
    slots, devices, size = len(q), model.devices, state_size(model)
    order_key, choice_key = jax.random.split(key)
    order = jax.random.permutation(order_key, devices)
    pair = order[:2] if pair is None else pair
    tails = jnp.stack([q, q.at[:, pair].set(q[:, pair[::-1]])])
    messages = jax.vmap(lambda tail: backward_pass(model, y, tail, horizon), out_axes=1)(tails)

    # A tail's prior is a function of the states of activity that it starts from.
    within = (jnp.arange(slots) < horizon)[:, None]
    futures, later_priors = jax.vmap(future_of, (None, None, 0), 1)(
        model, jnp.arange(slots), jnp.where(within, tails[..., :devices], 0.5)
    )
    chosen = jax.nn.one_hot(jnp.append(order[:_JOINTLY], jnp.arange(devices, size)), size)
    uniforms = jax.random.uniform(choice_key, (slots,))

    def redraw(slot: Array, carry: tuple[Gaussian, Mode, Sweep]) -> tuple:
        belief, last, drawn = carry
        belief, pilot = predict(model, belief, slot), receive(model, y[slot], slot)
        patterns = all_patterns(len(chosen))
        if devices > _JOINTLY:
            patterns = patterns @ chosen + q[slot] * (1 - chosen.sum(axis=0))
        message = jax.tree.map(lambda x: x[slot] * look_ahead, messages)
        informed, later = jax.vmap(absorb, (None, 0))(belief, message)
        fits = jax.vmap(lambda one: log_likelihoods(forecast(one, pilot), patterns))(informed)
        prior, onward = expect(model, last, slot), later_priors[slot, :, None]
        if prior.memory is not None:
            memories: Any = jax.vmap(lambda x: settle(model, prior, slot, x).memory)(patterns)
            onward += jnp.log((memories * futures[slot, :, None]).sum(axis=-1)).sum(axis=-1)
        scores = fits + later[:, None] + jnp.where(look_ahead, onward, 0)
        scores += log_prior(prior.state, patterns)
        reach = jnp.cumsum(jnp.exp(scores - scores.max()).sum(axis=0))
        pattern = patterns[jnp.sum(reach <= uniforms[slot] * reach[-1])]
        belief, _ = correct(belief, pilot, pattern)
        estimate = report(model, *marginals(belief), pattern, jnp.zeros(()))
        row = Sweep(pattern, estimate.h_mean, jnp.sum(jnp.asarray(estimate.h_mse)))
        drawn = jax.tree.map(lambda xs, x: xs.at[slot].set(x), drawn, row)
        return belief, settle(model, prior, slot, pattern), drawn

    empty = Sweep(q, jnp.zeros((slots, *h0.shape), model.dtype), jnp.zeros(slots))
    return jax.lax.fori_loop(0, horizon, redraw, (acquire(model, h0), first_mode(model), empty))[2]


def draw_channels(
    model: BlockModel,
    h0: Inexact[Array, "K M"],
    y: Inexact[Array, "T M ..."],
    q: Float[Array, "T S"],
    key: Array,
) -> Inexact[Array, "T K M"]:
    """h given q and all of y: a draw from the model, moved by the smoothed difference of pilots."""
    jammed = handlers.substitute(pilot_model, {"outlier": q[:, -1].astype(int)})
    sites = traced(jammed, key, model, len(y), h0=h0, q=q[:, : model.devices])
    gap = y - sites["y"]["value"]

    def smooth(belief: Gaussian, inputs: tuple) -> tuple[Gaussian, Array]:
        slot, message = inputs
        pilot = receive(model, gap[slot], slot)
        belief, _ = correct(predict(model, belief, slot), pilot, q[slot])
        return belief, model.join(marginals(absorb(belief, message)[0])[0].swapaxes(0, 1))

    inputs = (jnp.arange(len(y)), backward_pass(model, gap, q, len(y)))
    return sites["h"]["value"] + jax.lax.scan(smooth, acquire(model, 0 * h0), inputs)[1]


def states_along(model: BlockModel, uniforms: Float[Array, "T S"]) -> Float[Array, "T S"]:
    """A history from the prior. Uniforms of one half give the likelier value at every step."""

    def advance(last: Mode, inputs: tuple[Array, Array]) -> tuple[Mode, Array]:
        prior = expect(model, last, inputs[0])
        state = (inputs[1] < prior.state).astype(float)
        return settle(model, prior, inputs[0], state), state

    return jax.lax.scan(advance, first_mode(model), (jnp.arange(len(uniforms)), uniforms))[1]


def chain_bytes(model: BlockModel, slots: int) -> int:
    """Roughly the memory that a sweep takes."""
    blocks, rows, columns = model.layout
    size = model.devices * model.lags * rows
    return (16 if model.complex_valued else 8) * slots * blocks * size * (4 * size + 8 * columns)


def require_histories(name: str, model: BlockModel) -> None:
    """Refuse a system whose pilots depend on more than h and a discrete history."""
    if model.shapes is not None:
        raise InputError(
            f"{name} takes no delay_spread or doppler. Leave them out, or use the tracker auto."
        )
    if model.phase_noise is not None:
        raise InputError(
            f"{name} weighs discrete histories, and phase noise is continuous. Use the tracker "
            "auto, or sample the posterior with validation.sample_posterior."
        )
