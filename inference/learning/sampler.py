"""NUTS for a few parameters whose likelihood is costly.

The chains run in coordinates that the curvature at the mode makes white. That replaces the long
warm-up in which NUTS would learn a mass matrix, and leaves the distribution that it samples as is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from ...models.support.errors import InputError
from ...models.support.parallel import Progress, in_parallel

# Chains advance by compiled segments, so any number of draws shares one program.
_SEGMENT = 25
_WARMUP = 4 * _SEGMENT
_TREE_DEPTH = 6
_DIFFERENCE = 1e-2
# Chains start this many standard deviations out, so that R-hat can tell if they fail to meet.
_OVERDISPERSION = 1.5

Vector = Float[Array, " D"]
# Minus the log density. It is a `jax.tree_util.Partial`, so that new data reuse compiled code.
Potential = Callable[[Vector], Array]


class _Target(NamedTuple):
    potential: Potential
    mode: Float[np.ndarray, " D"]
    root: Float[np.ndarray, "D D"]

    def position(self, white: Any) -> Any:
        return self.mode + self.root @ white


def sample(
    potential: Potential,
    start: Float[np.ndarray, " D"],
    draws: int,
    chains: int,
    seed: int,
    progress: Progress | None = None,
) -> tuple[Float[np.ndarray, "chain draw D"], dict[str, np.ndarray]]:
    """Draws from exp(-potential), and the sampler's statistics under ArviZ's names."""
    target = _Target(potential, *_laplace(potential, start))
    states = []
    for chain, white in enumerate(np.random.default_rng(seed).normal(size=(chains, len(start)))):
        white *= _OVERDISPERSION
        value, gradient = _evaluate(potential, target.position(white))
        key = jax.random.fold_in(jax.random.PRNGKey(seed), chain)
        states.append(_start(target, ParamInfo(white, value, gradient @ target.root), key))

    def advance(state: Any) -> tuple[Any, dict[str, Array]]:
        return jax.block_until_ready(_segment(target, state))

    segments, pieces = -(-(_WARMUP + draws) // _SEGMENT), []
    for done in range(segments):
        # Tracing is not safe in threads, so the first segment, which compiles, runs in this one.
        states, outputs = zip(*in_parallel(advance, states, None if done else 1), strict=True)
        pieces.append(outputs)
        if progress is not None:
            progress(done + 1, segments)
    kept = {
        name: np.hstack([[chain[name] for chain in piece] for piece in pieces])[:, _WARMUP:]
        for name in pieces[0][0]
    }
    return kept.pop("position")[:, :draws], {name: x[:, :draws] for name, x in kept.items()}


def _laplace(
    potential: Potential, start: Float[np.ndarray, " D"]
) -> tuple[Float[np.ndarray, " D"], Float[np.ndarray, "D D"]]:
    """The mode, and a root of the covariance that the curvature there implies."""
    from scipy.optimize import minimize  # Here, so that tracking does not wait for the import.

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.array, _evaluate(potential, position))
        usable = np.isfinite(value + gradient.sum())
        return (float(value), gradient) if usable else (np.inf, np.zeros_like(gradient))

    best = minimize(evaluate, start, jac=True, method="BFGS", options={"gtol": 1e-2})
    if not np.isfinite(best.fun):
        raise InputError("The likelihood of these pilots is not finite. Check y and h0.")
    steps = _DIFFERENCE * np.eye(len(start))
    slopes = np.array([evaluate(best.x + step)[1] - evaluate(best.x - step)[1] for step in steps])
    values, vectors = np.linalg.eigh((slopes + slopes.T) / (4 * _DIFFERENCE))
    # No direction is wider than the widest prior.
    return best.x, vectors / np.sqrt(np.maximum(np.abs(values), 0.1))


@jax.jit
def _evaluate(potential: Potential, position: Vector) -> tuple[Array, Vector]:
    return jax.value_and_grad(potential)(position)


def _kernel(target: _Target, first: ParamInfo, key: Array) -> tuple[NUTS, Any]:
    kernel = NUTS(
        potential_fn=partial(_white_potential, target),
        step_size=0.5,
        adapt_mass_matrix=False,
        max_tree_depth=_TREE_DEPTH,
    )
    return kernel, kernel.init(key, _WARMUP, first, (), {})


def _white_potential(target: _Target, white: Vector) -> Array:
    return target.potential(target.position(white))


@jax.jit
def _start(target: _Target, first: ParamInfo, key: Array) -> Any:
    # Weak types would make the second segment compile again.
    return jax.tree.map(
        lambda x: jnp.asarray(x, jnp.result_type(x)), _kernel(target, first, key)[1]
    )


@jax.jit
def _segment(target: _Target, state: Any) -> tuple[Any, dict[str, Array]]:
    first = ParamInfo(state.z, state.potential_energy, state.z_grad)
    kernel, _ = _kernel(target, first, state.rng_key)

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, {
            "position": target.position(state.z),
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "energy": state.energy,
        }

    return jax.lax.scan(step, state, length=_SEGMENT)
