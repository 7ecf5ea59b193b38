"""Two-phase sampling: forecast the price of many runs cheaply, and measure it on a few.

With many antennas the price comes from the rare runs in which two devices collide for so long that
their labels could be exchanged. Given the true history, the chance p of such an exchange takes one
pass each way. If it moves the estimates by D, the run's price is about p (1 - p) D, and the best
tracker's distance from `jc-kf` about p^2 D.

Runs are drawn with known chances that grow with p, and weighed by their inverses (Horvitz and
Thompson). The forecast serves as a control variate. So a bad forecast costs precision, and each
bound keeps its mean.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Inexact, Int

from ...inference.beliefs.gaussian import Gaussian, acquire, correct, energy, predict, receive
from ...inference.beliefs.weighing import forecast, log_likelihoods
from ...inference.sampling.messages import Message, absorb, backward_pass
from ...models import System, simulate
from ...models.blocks import BlockModel
from ...models.dataset import pilots_name, read
from ...models.support.parallel import in_parallel
from ...models.support.uncertainty import Measured, mean_over_runs
from .bounds import horizons, true_states

# An exchange is the same anywhere within a collision, so it is tried only in every so many slots.
_STRIDE = 4
# Beyond this, trying every pair costs as much as the samplers.
_MOST_DEVICES = 16
# Runs screened for each one that is measured. At the most, screening takes a quarter of the time.
_MOST_SCREENED, _FEWEST_SCREENED = 32, 4
# The runs that decide that number lie apart from all that enter the result.
_PILOT_RUNS = range(2**31 - 4, 2**31)
# This share of the runs, and of the exchanges, is drawn blindly, for what the forecast misses.
_BLIND = 0.2


class Screen(NamedTuple):
    """The forecasts of the two bounds' samples, and how often one slot's senders are in doubt."""

    lower: Float[np.ndarray, "R T"]
    upper: Float[np.ndarray, "R T"]
    confusion: Float[np.ndarray, " R"]


class Drawn(NamedTuple):
    """A forecast for every run, and the price of those drawn, each with its chance to be drawn."""

    forecasts: Float[np.ndarray, "R T"]
    runs: Int[np.ndarray, " n"]
    chances: Float[np.ndarray, " n"]
    prices: Float[np.ndarray, "n T"]


def simulate_runs(system: System, slots: int, runs: Iterable[int], seed: int) -> xr.Dataset:
    each = [simulate(system, slots, 1, seed, first_run=int(run)) for run in runs]
    return xr.concat(each, "run", data_vars="minimal", coords="minimal", compat="override")


def screen(model: BlockModel, data: xr.Dataset) -> Screen:
    return Screen(*_each_run(model, data, true_states(data), data.sizes["slot"])[:3])


def pairs_in_doubt(
    model: BlockModel, data: xr.Dataset, estimates: xr.Dataset
) -> dict[int, Float[np.ndarray, "R pair"]]:
    """For each horizon, how often the Gibbs chains should try each exchange.

    A chain may depend on the pilots so far, but not on the truth. So a filter's decisions stand in.
    """
    beliefs = [read(estimates, x) for x in ("q_prob", "outlier_prob") if x in estimates]
    decided, found = (np.dstack(beliefs) > 0.5).astype(float), {}
    for horizon in horizons(data.sizes["slot"]):
        sizes = _each_run(model, data, decided, horizon)[3]
        found[horizon] = np.stack([_shares(x) for x in sizes])
    return found


def _each_run(
    model: BlockModel, data: xr.Dataset, states: Float[np.ndarray, "R T S"], horizon: int
) -> list[np.ndarray]:
    runs = zip(read(data, "h0"), read(data, pilots_name(data)), states, strict=True)
    found = in_parallel(lambda run: jax.device_get(_screen(model, *run, horizon)), runs)
    return [np.nan_to_num(np.stack(x), posinf=0) for x in zip(*found, strict=True)]


def _shares(sizes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    shares = _BLIND / len(sizes) + (1 - _BLIND) * sizes / max(sizes.sum(), np.finfo(float).tiny)
    return shares / shares.sum()


def oversampling(system: System, model: BlockModel, slots: int, seed: int) -> int:
    """How many runs to screen for each that is measured. It is 1 where every run is in doubt."""
    if {"payload", "activity_chain"} & set(system.parts) or not 2 <= model.devices <= _MOST_DEVICES:
        return 1
    pilot = screen(model, simulate_runs(system, slots, _PILOT_RUNS, seed))
    factor = int(min(1 / max(pilot.confusion.mean(), 1e-9), _MOST_SCREENED))
    return factor if factor >= _FEWEST_SCREENED else 1


def draw_runs(
    found: Screen, count: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """`count` distinct runs by systematic sampling, and the chance that each had."""
    # Neyman's allocation: what a forecast misses is a count of exchanges, and spreads as its root.
    shares = _shares(np.sqrt((found.lower + found.upper)[:, -1]))
    chances, certain = count * shares, np.zeros(len(shares), bool)
    while (chances > 1).any():
        certain |= chances >= 1
        rest = shares[~certain]
        chances[certain], chances[~certain] = 1, (count - certain.sum()) * rest / rest.sum()
    drawn = np.searchsorted(np.cumsum(chances)[:-1], rng.random() + np.arange(count))
    return drawn, chances[drawn]


def two_phase_mean(rounds: Sequence[Drawn]) -> Measured:
    """The mean forecast, plus the weighed mean of what it misses. The rounds are of one size."""
    forecasts = np.concatenate([x.forecasts for x in rounds])
    of_drawn = np.concatenate([x.forecasts[x.runs] for x in rounds])
    weights = len(of_drawn) / len(forecasts) / np.concatenate([x.chances for x in rounds])
    missed = weights[:, None] * (np.concatenate([x.prices for x in rounds]) - of_drawn)
    level, correction = mean_over_runs(forecasts), mean_over_runs(missed)
    covariance = (missed * (of_drawn - level.value)).mean(axis=0) / len(forecasts)
    variance = correction.error**2 + np.maximum(level.error**2 + 2 * covariance, 0)
    return Measured(level.value + correction.value, np.sqrt(variance))


@jax.jit
def _screen(
    model: BlockModel,
    h0: Inexact[Array, "K M"],
    y: Inexact[Array, "T M ..."],
    q: Float[Array, "T S"],
    horizon: int,
) -> tuple[Float[Array, " T"], Float[Array, " T"], Float[Array, ""], Float[Array, " pair"]]:
    """A run's `Screen`, and each pair's part in it at `horizon`, from the pilots up to there."""
    (slots, size), devices = q.shape, model.devices
    first, second = np.triu_indices(devices, 1)
    orders = np.tile(np.arange(size), (len(first), 1))
    orders[np.arange(len(first)), first], orders[np.arange(len(first)), second] = second, first

    def filter_slot(
        belief: Gaussian, slot: Array
    ) -> tuple[Gaussian, tuple[Gaussian, Array, Array]]:
        belief, pilot = predict(model, belief, slot), receive(model, y[slot], slot)
        near = jnp.concatenate([q[slot, None], abs(q[slot] - jnp.eye(size)), q[slot][orders]])
        fits = log_likelihoods(forecast(belief, pilot), near)
        is_new = (near != q[slot]).any(axis=1).at[0].set(True)
        confusion = 1 - jax.nn.softmax(fits, where=is_new)[0]
        belief, _ = correct(belief, pilot, q[slot])
        apart = energy(belief.mean[:, first, 0] - belief.mean[:, second, 0])
        return belief, (belief, 2 * apart.sum(axis=(0, 2, 3)), confusion)

    def exchanges(inputs: tuple[Gaussian, Message]) -> Float[Array, " pair"]:
        belief, message = inputs

        def fit(order: Array) -> Array:
            cov = belief.cov[:, order][:, :, :, :, order]
            return absorb(belief._replace(mean=belief.mean[:, order], cov=cov), message)[1]

        fits = jax.lax.map(fit, np.vstack([np.arange(devices), orders[:, :devices]]), batch_size=16)
        return jax.nn.sigmoid(fits[1:] - fits[0])

    _, (beliefs, moves, confusion) = jax.lax.scan(
        filter_slot, acquire(model, h0), jnp.arange(slots)
    )
    tried = jax.tree.map(lambda x: x[::_STRIDE], (beliefs, backward_pass(model, y, q, horizon)))
    chances = jnp.repeat(jax.lax.map(exchanges, tried), _STRIDE, axis=0)[:slots]
    chances *= (jnp.arange(slots) % _STRIDE == 0)[:, None]

    def likeliest(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        # An exchange changes nothing until the two devices next differ.
        (offered, in_effect), (chance, differ) = carry, inputs
        in_effect = jnp.where(differ, offered, in_effect)
        terms = jnp.stack([chance * (1 - chance), chance**2])
        return (jnp.maximum(offered, terms), in_effect), in_effect

    none = jnp.zeros((2, len(first)))
    shares = jax.lax.scan(likeliest, (none, none), (chances, q[:, first] != q[:, second]))[1]
    lower, upper = jnp.einsum("tbp,tp->bt", shares, moves)
    return lower, upper, confusion.mean(), (shares.sum(axis=1) * moves)[horizon - 1]
