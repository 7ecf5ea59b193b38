"""Samples whose means bound the price of anarchy, for each run and slot.

Let m(q) be `jc-kf`'s estimate under history q. The price is the variance of m(q) given y.
A history includes which slots were jammed, and `jc-kf` is told that too. With a payload it
includes who sent one, and their bits. The only bound from below is then 0, since chains do not move
among codewords.

Above: any tracker's E|estimate - m(true q)|^2.
Below: E|m(q') - m(q'')|^2 / 2, for two independent Gibbs chains that start at the true q. By the
law of total variance it holds after any number of sweeps, and it is tight once the chains mix.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Inexact, Int

from ...inference import track
from ...inference.beliefs.gaussian import acquire, correct, energy, marginals, predict, receive
from ...inference.proposals.patterns import state_size
from ...inference.sampling.gibbs import chain_bytes, states_along, sweep
from ...models.blocks import BlockModel
from ...models.dataset import pilots_name, read
from ...models.measures import squared_error
from ...models.parts.payload import payload_law
from ...models.support.parallel import cores, in_parallel
from .packets import told_packets, with_known_packets

# A chain that has seen later pilots gives a looser bound, so chains stop at these shares of T.
_HORIZONS = (1 / 50, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
# A chain that mostly tries the exchanges in doubt forgets its start within so many sweeps.
_FOCUSED_BURN_IN = 10
_BATCH_BYTES = 2**25
_HISTORIES_PER_CALL = 64


class Samples(NamedTuple):
    """`control` has mean zero, and follows much of the chance variation of `price`."""

    price: Float[np.ndarray, "R T"]
    control: Float[np.ndarray, "R T"]


def squared_distance(left: xr.DataArray, right: xr.DataArray) -> Float[np.ndarray, "R T"]:
    return squared_error(left.values, right.values).sum(axis=tuple(range(2, left.ndim - 1)))


def told_everything(data: xr.Dataset) -> xr.Dataset:
    """The estimates of the coordinated tracker, which knows who sent what, and what was jammed."""
    if "payload" in data:
        return told_packets(data)
    return track(data, "jc-kf", check_fit=False, genie=True)


def upper_samples(data: xr.Dataset, linear: xr.Dataset, best: xr.Dataset) -> Samples:
    """From the `best` estimates. `linear` is `lmmse`'s, whose mean error is known exactly."""
    joint = told_everything(data)
    excess = (joint.h_mse - linear.h_mse).sum("device").values
    control = squared_distance(linear.h_mean, joint.h_mean) + excess
    return Samples(squared_distance(best.h_mean, joint.h_mean), control)


def true_states(data: xr.Dataset) -> Float[np.ndarray, "R T S"]:
    return np.dstack([read(data, name) for name in ("q", "outlier") if name in data]).astype(float)


def horizons(slots: int) -> list[int]:
    return sorted({max(round(share * slots), 1) for share in _HORIZONS})


def lower_samples(
    model: BlockModel,
    data: xr.Dataset,
    linear: xr.Dataset,
    sweeps: int,
    seed: int,
    pair_chances: Mapping[int, Float[np.ndarray, "R pair"]] | None = None,
) -> Samples:
    """From pairs of Gibbs chains: `sweeps` for the last slots, and a quarter of that before.

    `pair_chances` says for each horizon how often a sweep tries to exchange each two devices.
    """
    runs, slots = data.sizes["run"], data.sizes["slot"]
    if "payload" in data:
        return Samples(*np.zeros((2, runs, slots)))
    batch = int(np.clip(_BATCH_BYTES // (2 * chain_bytes(model, slots)), 1, 8))
    batch = min(batch, -(-runs // cores()))
    arrays = [data["run"].values, read(data, "h0"), read(data, pilots_name(data))]
    arrays += [true_states(data), read(linear, "h_mean")]
    samples = np.empty((2, runs, slots))

    def measure(first: int) -> None:
        rows = np.minimum(first + np.arange(batch), runs - 1)
        for horizon in reversed(horizons(slots)):
            count = sweeps if horizon == slots else -(-sweeps // 4)
            chances = None if pair_chances is None else pair_chances[horizon][rows]
            result = _chain_pairs(model, seed, horizon, count, *(x[rows] for x in arrays), chances)
            samples[:, rows, :horizon] = np.asarray(result)[..., :horizon]

    in_parallel(measure, range(0, runs, batch))
    return Samples(samples[0], samples[1] - linear.h_mse.sum("device").values)


@jax.jit
@partial(jax.vmap, in_axes=(None, None, None, None, 0, 0, 0, 0, 0, 0), out_axes=1)
def _chain_pairs(
    model: BlockModel,
    seed: int,
    horizon: int,
    sweeps: int,
    run: Int[Array, ""],
    h0: Inexact[Array, "K M"],
    y: Inexact[Array, "T M ..."],
    q: Float[Array, "T S"],
    linear: Inexact[Array, "T K M"],
    chances: Float[Array, " pair"] | None,
) -> Float[Array, "2 T"]:
    """The lower bound, and `lmmse`'s error, averaged over the later sweeps of two chains."""
    burn = sweeps // 2 if chances is None else jnp.minimum(sweeps // 2, _FOCUSED_BURN_IN)
    pairs = np.transpose(np.triu_indices(model.devices, 1))

    def chain(key: Array) -> tuple[Array, ...]:
        def advance(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            own, of_pair = (jax.random.fold_in(key, x) for x in (step, sweeps + step))
            pair = None if chances is None else jax.random.choice(of_pair, pairs, p=chances)
            drawn = sweep(model, h0, y, carry[0], own, horizon, pair=pair)
            apart = drawn.h_mean - linear
            terms = (apart, energy(apart).sum(axis=(1, 2)), drawn.h_mse)
            share = (step >= burn) / (sweeps - burn)
            return drawn.q, *(total + share * x for total, x in zip(carry[1:], terms, strict=True))

        start = (q, jnp.zeros_like(linear), jnp.zeros(len(y)), jnp.zeros(len(y)))
        return jax.lax.fori_loop(0, sweeps, advance, start)[1:]

    means, squares, errors = jax.vmap(chain)(jax.random.split(_key(seed, 1, run)))
    agreement = (means[0] * means[1].conj()).real.sum(axis=(1, 2))
    return jnp.stack([squares.mean(axis=0) - agreement, (squares + errors).mean(axis=0)])


def coordinated_samples(
    model: BlockModel, slots: int, histories: int, seed: int
) -> Float[np.ndarray, "R T"]:
    """The trace of `jc-kf`'s covariance under random histories. It needs no channels or pilots."""
    calls = range(-(-histories // _HISTORIES_PER_CALL))
    return np.concatenate(in_parallel(lambda i: np.asarray(_traces(model, slots, seed, i)), calls))


@partial(jax.jit, static_argnames="slots")
def _traces(model: BlockModel, slots: int, seed: int, call: int) -> Float[Array, "R T"]:
    start = acquire(model, jnp.zeros((model.devices, model.antennas)))
    symbols, packets = 1 if model.pilots is None else len(model.pilots), model.packets
    silence = jnp.zeros((model.antennas, symbols + (packets.symbols if packets else 0)))

    def step(cov: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        slot, q, key = inputs
        belief = predict(model, start._replace(cov=cov), slot)
        if packets is None:
            belief, _ = correct(belief, receive(model, silence, slot), q)
        else:
            bits = jax.random.bernoulli(key, shape=(model.devices, packets.bits))
            sent: Any = payload_law(model, q[: model.devices]).sample(jax.random.fold_in(key, 1))
            belief = with_known_packets(model, belief, slot, silence, q, sent, bits)
        return belief.cov, model.layout[2] * jnp.einsum("gkdd->", marginals(belief)[1]).real

    shape = (_HISTORIES_PER_CALL, slots, state_size(model))
    q = jax.vmap(partial(states_along, model))(jax.random.uniform(_key(seed, 2, call), shape))
    keys = jax.random.split(_key(seed, 4, call), shape[:2])
    return jax.vmap(lambda *x: jax.lax.scan(step, start.cov, (jnp.arange(slots), *x))[1])(q, keys)


def _key(seed: int, purpose: int, index: Int[Array, ""] | int) -> Array:
    """A stream apart from the simulation's, which folds in the run alone."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), 2**31 + purpose), index)
