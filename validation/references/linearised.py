"""The joint Gaussian of a user's model, from its derivatives under each history.

Nothing is assumed to be independent but the slots' noise, so the matrices are dense and real.
The result is held against the model's own log density and channels at random points.
"""

from __future__ import annotations

import functools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from ...models.model import Generative
from ...models.support.arrays import adjoint
from ...models.system import System
from .conditioning import Conditional, log_normal, project
from .histories import Layout, named, space_of
from .program import (
    NotEnumerableError,
    Program,
    as_reals,
    bind,
    from_reals,
    log_density,
    total_density,
    unknowns,
)

_PER_CALL = 16
# The sizes of the random points, in standard deviations, and the misfit that they may show.
_PROBES = (0.1, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0, 30.0)
_TOLERANCE = 1e-8


class _Linear(NamedTuple):
    """Under one history, as functions of W white inputs. A slot's pilot is e real numbers."""

    h_slope: Float[Array, "T K M parts W"]
    y_slope: Float[Array, "T e W"]
    noise_root: Float[Array, "T e e"]
    h_mean: Float[Array, "R T K M parts"]
    y_mean: Float[Array, "R T e"]
    misfit: Float[Array, ""]


class Linearised(NamedTuple):
    """The `Gaussians` of a user's model."""

    program: Program
    discrete: Layout
    continuous: Layout
    h0: Inexact[np.ndarray, "R K M"]
    y: Inexact[np.ndarray, "R T M ..."]

    def of_runs(self, runs: Int[np.ndarray, " R"]) -> Linearised:
        return self._replace(h0=self.h0[runs], y=self.y[runs])

    def entries(self, seen: int, targets: int) -> int:
        rows = self.program.slots * (self.h0[0].size + self.y[0, 0].size)
        return rows * (rows + len(self.y))

    def channels(self, shift: np.ndarray, targets: np.ndarray) -> Inexact[np.ndarray, "R H U K M"]:
        return np.moveaxis(shift[0, ..., 0], -1, 0)

    def condition(
        self, values: np.ndarray, seen: np.ndarray, targets: np.ndarray, counts: np.ndarray
    ) -> Conditional:
        linear = self.under(values)
        H, _, K, M, parts, W = linear.h_slope.shape
        R, n, U, e = len(self.y), len(seen), len(targets), linear.y_slope.shape[2]
        noise = np.einsum("hsab,st->hsatb", linear.noise_root[:, seen], np.eye(n))
        pilots = linear.y_slope[:, seen].reshape(H, n * e, W), noise.reshape(H, n * e, n * e)
        channels = linear.h_slope[:, targets].reshape(H, U * K * M * parts, W)
        root, gain, left = project(
            np.concatenate(pilots, axis=-1),
            np.pad(channels, [(0, 0), (0, 0), (0, n * e)]),
            np.arange(n * e)[:, None] < np.repeat(counts * e, K * M * parts),
        )
        y = np.stack([np.real(self.y), np.imag(self.y)][:parts], axis=-1)[:, seen].reshape(R, n, e)
        residual = (y - linear.y_mean[:, :, seen]).reshape(H, R, n * e)
        white = residual @ np.linalg.inv(adjoint(root))
        mean = linear.h_mean[:, :, targets] + (white @ gain).reshape(H, R, U, K, M, parts)
        distance = white**2 + 2 * np.log(abs(np.einsum("hss->hs", root)))[:, None]
        return Conditional(
            np.moveaxis(from_reals(mean), 1, -1)[None, ..., None],
            left.reshape(H, U, K, M * parts).sum(axis=-1),
            log_normal(distance.reshape(H, R, n, e).sum(axis=-1).swapaxes(1, 2), e, False),
        )

    def under(self, values: Int[np.ndarray, "H V"]) -> _Linear:
        """The model's linear form under each history, which is refused if it does not hold."""
        pieces, H = [], len(values)
        with jax.enable_x64(True):
            for first in range(0, H, _PER_CALL):
                batch = values[np.arange(first, first + _PER_CALL) % H]
                pieces.append(_linear(self.program, self.discrete, self.continuous, self.h0, batch))
            linear = _Linear(*(np.concatenate(x)[:H] for x in zip(*pieces, strict=True)))  # pyright: ignore
        if not np.all(linear.misfit <= _TOLERANCE):
            raise NotEnumerableError(
                f"{self.program.name} is not linear and Gaussian given its discrete sites, so it "
                "cannot be enumerated. Use NUTS: sample_posterior or reference_posterior."
            )
        return linear


def linearised(system: System, model: Generative, h0: np.ndarray, y: np.ndarray) -> Linearised:
    slots, dtype = y.shape[1], complex if system.complex_valued else float
    layouts = space_of(system, slots, model).layout, continuous_sites(system, slots, model)
    return Linearised(bind(system, slots, model), *layouts, h0.astype(dtype), y.astype(dtype))


@functools.lru_cache(maxsize=16)
def continuous_sites(system: System, slots: int, model: Generative) -> Layout:
    sites = {name: x for name, x in unknowns(system, slots, model).items() if x.values is None}
    if bounded := [name for name, site in sites.items() if site.constrained]:
        raise NotEnumerableError(
            f"The site {bounded[0]!r} is not Gaussian, so {bind(system, slots, model).name} cannot "
            "be enumerated. Use NUTS: sample_posterior or reference_posterior."
        )
    return tuple((name, site.shape) for name, site in sites.items())


@partial(jax.jit, static_argnums=(1, 2))
def _linear(
    program: Program, discrete: Layout, continuous: Layout, h0: Array, histories: Array
) -> _Linear:
    origin, unravel = ravel_pytree({name: jnp.zeros(shape) for name, shape in continuous})
    silence = as_reals(program.zeros()["y"])
    T, e, W = program.slots, silence[0].size, len(origin)
    zero = silence.reshape(T, e)

    def terms(history: Array, h0: Array, z: Array, y: Array) -> tuple[Array, ...]:
        """The log densities of z, of y and of the other sites, and the channels."""
        values = named(discrete, history) | unravel(z)
        sites = program.run(values, h0=h0, y=from_reals(y.reshape(silence.shape)))
        latent = dict(continuous)
        rest = [x for x in sites if sites[x]["type"] == "sample" and x not in (*latent, "y")]
        h = as_reals(sites["h"]["value"].astype(program.blocks.dtype))
        densities = total_density(sites, latent), log_density(sites["y"]).sum()
        return *densities, total_density(sites, rest), h

    def one(history: Array) -> _Linear:
        prior_slope = jax.grad(lambda z, h0: terms(history, h0, z, zero)[0])
        noise_slope = jax.grad(lambda y, h0, z: terms(history, h0, z, y)[1])
        factor = jnp.linalg.cholesky(-jax.jacfwd(prior_slope)(origin, h0[0]))
        spread = solve_triangular(factor, jnp.eye(W), lower=True).T
        precision = -jax.jacfwd(lambda shift: noise_slope(zero + shift, h0[0], origin))(zero[0])
        noise = jnp.linalg.inv(precision)
        noise_root = jnp.linalg.cholesky(noise)

        def means(white: Array, h0: Array) -> tuple[Array, Array, Array]:
            z = cho_solve((factor, True), prior_slope(origin, h0)) + spread @ white
            y = jnp.einsum("tab,tb->ta", noise, noise_slope(zero, h0, z))
            return terms(history, h0, z, zero)[3], y, z

        h_slope, y_slope, _ = jax.jacfwd(means)(origin, h0[0])
        h_mean, y_mean, z_mean = jax.vmap(means, (None, 0))(origin, h0)

        def misfit(probe: Array, size: Array) -> Array:
            run, keys = probe % len(h0), jax.random.split(jax.random.key(probe))
            white = size * jax.random.normal(keys[0], (W,))
            shake = size * jax.random.normal(keys[1], (T, e))
            y = y_mean[run] + y_slope @ white + jnp.einsum("tab,tb->ta", noise_root, shake)
            found = terms(history, h0[run], z_mean[run] + spread @ white, y)
            roots = jnp.log(jnp.diag(factor)).sum(), -jnp.log(jnp.einsum("taa->ta", noise_root))
            claimed = (
                roots[0] - (white @ white + W * math.log(2 * math.pi)) / 2,
                (roots[1] - (shake**2 + math.log(2 * math.pi)) / 2).sum(),
                # The prior of a history was read at zero h0 and y, and may depend on neither.
                terms(history, 0 * h0[run], origin, zero)[2],
                h_mean[run] + h_slope @ white,
            )
            # Rounding y moves its log density the more, the smaller the noise is beside it.
            sharp = 1e-6 * abs(y).max() * jnp.exp(roots[1].max()) * abs(shake).sum()
            scales = W + 1, T * e + sharp, 1, abs(claimed[3]).max() + 1e-300
            apart = zip(found, claimed, scales, strict=True)
            return jnp.max(
                jnp.stack([jnp.where(a == b, 0, abs(a - b)).max() / s for a, b, s in apart])
            )

        probes = jnp.arange(max(len(h0), len(_PROBES)))
        worst = jax.vmap(misfit)(probes, jnp.array(_PROBES)[probes % len(_PROBES)]).max()
        return _Linear(h_slope, y_slope, noise_root, h_mean, y_mean, worst)

    # A loop, not vmap: batched LAPACK calls can deadlock, and derivatives take much memory.
    return jax.lax.map(one, histories)
