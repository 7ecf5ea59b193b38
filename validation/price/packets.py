"""The coordinated tracker of a system with a payload: told who sent, and every sender's bits.

Its packets are then pilots of L + D symbols, and it is a Kalman filter.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Inexact, Int

from ...inference.beliefs.gaussian import Gaussian, acquire, correct, marginals, predict, receive
from ...models.acquisition import starting_point
from ...models.blocks import BlockModel, payload_turns
from ...models.dataset import unfolded
from ...models.nr.constant_pilots import with_constant_pilots
from ...models.support.arrays import adjoint
from ...models.variables import senders_name
from ..references.joint import received_symbols, with_runs


def told_packets(data: xr.Dataset) -> xr.Dataset:
    """`h_mean` and `h_mse` given the data's `q`, `bits`, and any `q_payload` and `outlier`."""
    data, system = with_constant_pilots(*starting_point(data, coordinated=True))
    states = np.dstack([with_runs(data, name) for name in ("q", "outlier") if name in data])
    packets = (with_runs(data, name) for name in (senders_name(data), "bits"))
    arrays = with_runs(data, "h0"), received_symbols(data), states, *packets
    with jax.enable_x64(True):
        found = dict(zip(("h_mean", "h_mse"), _filter(system.blocks, *arrays), strict=True))
    has_runs = "run" in data.dims
    return xr.Dataset({k: unfolded(k, np.asarray(x), system, has_runs) for k, x in found.items()})


def with_known_packets(
    model: BlockModel,
    belief: Gaussian,
    slot: Int[Array, ""],
    y: Inexact[Array, "M L+D"],
    state: Float[Array, " S"],
    q_payload: Int[Array, " K"],
    bits: Int[Array, "K B"],
) -> Gaussian:
    """Correct by a whole slot. Only the span of the devices' symbols says anything of h."""
    assert model.packets is not None
    K = model.devices
    pilots = jnp.ones((1, K)) if model.pilots is None else model.pilots
    payload = model.packets.modulate(bits, jnp.arange(K)) * payload_turns(model)
    span, symbols = jnp.linalg.qr(jnp.concatenate([pilots * state[:K], payload.T * q_payload]))
    pilot = receive(dataclasses.replace(model, pilots=symbols), (adjoint(span) @ y.T).T, slot)
    return correct(belief, pilot, state.at[:K].set(1))[0]


@jax.jit
def _filter(model: BlockModel, *runs: Array) -> tuple[Array, Array]:
    def step(belief: Gaussian, inputs: tuple[Array, ...]) -> tuple[Gaussian, tuple[Array, Array]]:
        slot, y, state, *packets = inputs
        belief = predict(model, belief, slot)
        belief = with_known_packets(model, belief, slot, y, state.astype(float), *packets)
        mean, cov = marginals(belief)
        error = model.layout[2] * jnp.einsum("gkdd->k", cov).real
        return belief, (model.join(mean.swapaxes(0, 1)), error)

    def one_run(run: tuple[Array, ...]) -> tuple[Array, Array]:
        h0, *slots = run
        return jax.lax.scan(step, acquire(model, h0), (jnp.arange(len(slots[0])), *slots))[1]

    return jax.lax.map(one_run, runs)
