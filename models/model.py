"""The generative model, written once. Simulation draws from it and samplers condition on it."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact, Int

from .blocks import BlockModel, at_slot, to_blocks
from .system import System


def pilot_model(
    system: System | BlockModel,
    slots: int,
    *,
    h0: Inexact[Array, "K M"] | None = None,
    h: Inexact[Array, "T K M"] | None = None,
    q: Int[Array, "T K"] | None = None,
    y: Inexact[Array, "T M"] | None = None,
) -> None:
    """The NumPyro model of `slots` slots. Whatever is given is conditioned on; the rest is drawn.

    The channels come first, from standard normals. Given them the slots are independent, so a
    sampler can enumerate the sites `q_0` .. `q_{K-1}` in a plate. A row of NaN in `y` is a slot
    with no observation. Sites, in antenna coordinates: `h0` (K, M), `h` (T, K, M), `y` (T, M),
    and, unless `y` is given, the unused pilot's `y_idle` (T, M).
    """
    model = to_blocks(system) if isinstance(system, System) else system
    blocks, rows, columns = model.layout
    K = model.devices

    if h0 is None:
        white = _white("acquisition", (blocks, K, rows, columns), model)
        h0 = model.join((model.acquisition_root @ white).swapaxes(0, 1))
    numpyro.deterministic("h0", h0)
    if h is None:
        start = _white("start", (blocks, K, model.lags * rows, columns), model)
        drive = _white("drive", (slots, blocks, K, rows, columns), model)
        acquired = model.split(h0).swapaxes(0, 1)
        h = model.join(channel_path(model, acquired, start, drive).swapaxes(1, 2))
    numpyro.deterministic("h", h)

    observed = jnp.ones(slots, bool) if y is None else ~jnp.isnan(y).any(axis=-1)
    with numpyro.plate("slot", slots):
        signal = jnp.zeros((slots, model.antennas), model.dtype)
        for k in range(K):
            active = numpyro.sample(
                f"q_{k}",
                dist.Bernoulli(probs=model.activity[k]),
                obs=None if q is None else q[:, k],
                infer={"enumerate": "parallel"},
            )
            signal = signal + jnp.expand_dims(active, -1) * h[:, k]
        pilots = None if y is None else jnp.where(observed[:, None], y, 0)
        numpyro.sample("y", _Received(signal, model).mask(observed), obs=pilots)
        if y is None:
            numpyro.sample("y_idle", _Received(jnp.zeros_like(signal), model))


def channel_path(
    model: BlockModel,
    h0: Inexact[Array, "G K d m"],
    start: Inexact[Array, "G K pd m"],
    drive: Inexact[Array, "T G K d m"],
) -> Inexact[Array, "T G K d m"]:
    """The channels of slots 1 to T, a linear function of h0 and of white `start` and `drive`."""

    def advance(past: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, white = inputs
        h = _times(at_slot(model.transition, slot), past).sum(axis=2)
        h = h + _times(at_slot(model.process_root, slot), white)
        return jnp.concatenate([h[:, :, None], past[:, :, :-1]], axis=2), h

    past = model.initial_gain @ h0 + model.initial_root @ start
    past = past.reshape(*h0.shape[:2], model.lags, *h0.shape[2:]).astype(model.dtype)
    return jax.lax.scan(advance, past, (jnp.arange(len(drive)), drive))[1]


def _times(matrix: Array, columns: Array) -> Array:
    # XLA fuses a broadcast product, but not a batch of 1 x 1 matrix products.
    return matrix * columns if matrix.shape[-1] == 1 else matrix @ columns


def _white(name: str, shape: tuple[int, ...], model: BlockModel) -> Array:
    """A site of unit variance. Samplers move in real space, so a complex value is two reals."""
    shape = (2, *shape) if model.complex_valued else shape
    draw = jnp.asarray(numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape))))
    return (draw[0] + 1j * draw[1]) / math.sqrt(2) if model.complex_valued else draw


class _Received(dist.Distribution):
    """A signal (..., T, M) in the receiver's noise: N(signal, R[t]), real or circular complex."""

    support = dist.constraints.independent(dist.constraints.complex, 1)  # pyright: ignore
    pytree_data_fields = ("signal", "model")

    def __init__(self, signal: Inexact[Array, "*batch T M"], model: BlockModel) -> None:
        self.signal, self.model = signal, model
        super().__init__(signal.shape[:-1], signal.shape[-1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = (*sample_shape, *self.batch_shape, *self.model.layout)
        white = jax.random.normal(key, shape, self.model.dtype)
        return self.signal + self.model.join(_times(self.model.noise_root, white))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        root = jnp.linalg.cholesky(self.model.noise)
        identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
        whiten = solve_triangular(root, identity, lower=True)
        white = _times(whiten, self.model.split(value - self.signal))
        energy = (white * white.conj()).real.sum(axis=(-3, -2, -1))
        diagonal = jnp.diagonal(root, axis1=-2, axis2=-1).real
        log_det = 2 * self.model.layout[2] * jnp.log(diagonal).sum(axis=(-2, -1))
        if self.model.complex_valued:
            return -(energy + log_det + self.model.antennas * math.log(math.pi))
        return -(energy + log_det + self.model.antennas * math.log(2 * math.pi)) / 2
