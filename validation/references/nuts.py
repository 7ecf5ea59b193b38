"""NUTS on the one NumPyro model, with q enumerated.

Given the channels, the slots' patterns are independent, so the sampler moves in h alone. It gives
the smoothing posterior, which meets a filter at the last slot only.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Inexact
from numpyro import handlers
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from ...models.acquisition import starting_point
from ...models.blocks import BlockModel, to_blocks
from ...models.dataset import AXES
from ...models.model import pilot_model
from ...models.support.draws import diagnose, to_arviz
from ...models.support.errors import InputError, require_count, require_memory
from ...models.support.parallel import Progress, in_parallel
from ...models.system import System
from .joint import real_parts, with_runs

# Chains advance by compiled segments, so any number of draws shares one program.
_SEGMENT = 250
_WARMUP = 2 * _SEGMENT
_MOST_DEVICES = 10
_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_DIVERGING = 1e-3

Problem = tuple[BlockModel, Inexact[Array, "K M"], Inexact[Array, "T M"]]


def sample_posterior(
    data: xr.Dataset,
    system: System | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
) -> Any:
    """Draws from the posterior of one run, for ArviZ. It shares no code with the trackers.

    Each chain starts from the prior and warms up for 500 steps. Data of one shape compile once.

    Returns:
        The group `posterior` holds `h` (slot, device, antenna), `q` (slot, device), and `q_prob`,
        the probability of q given that draw of h. Complex channels come as `h_real` and
        `h_imag`. Its attributes `r_hat` and `ess` are the worst over `q_prob` and the last slot's
        `h`, and `converged` is 1 if they and `divergences` are in order. Chains that all missed
        the same mode look converged.
    """
    data, system = starting_point(data, system)
    if data.sizes.get("run", 1) > 1:
        raise InputError("sample_posterior takes one run. Pick it with data.isel(run=0).")
    if system.devices > _MOST_DEVICES:
        raise InputError(
            f"NUTS would sum over 2^{system.devices} patterns in every slot. "
            f"Use at most {_MOST_DEVICES} devices."
        )
    draws, chains = require_count("draws", draws, least=4), require_count("chains", chains, least=2)
    seed, slots = require_count("seed", seed, least=0), data.sizes["slot"]
    require_memory(
        48 * chains * max(draws, _SEGMENT) * slots * system.devices * system.antennas,
        f"Keeping {chains} chains of {draws} draws",
        "Use fewer draws or slots.",
    )
    problem = to_blocks(system), with_runs(data, "h0")[0], with_runs(data, "y")[0]
    segments, done = -(-(_WARMUP + draws) // _SEGMENT), itertools.count(1)

    def advance(state: Any) -> tuple[Any, dict[str, Array]]:
        result = jax.block_until_ready(_segment(problem, state))
        if progress is not None:
            progress(next(done), chains * segments)
        return result

    def finish(state: Any) -> dict[str, np.ndarray]:
        pieces = []
        for _ in range(segments - 1):
            state, piece = advance(state)
            pieces.append(piece)
        kept = pieces[_WARMUP // _SEGMENT - 1 :]
        return {name: np.concatenate([piece[name] for piece in kept])[:draws] for name in kept[0]}

    # Tracing is not safe in threads, so the first segments, which compile, run in this one.
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.PRNGKey(seed), chains)
        states = [advance(_start(problem, key))[0] for key in keys]
    finished = in_parallel(finish, states)
    return _for_arviz({name: np.stack([x[name] for x in finished]) for name in finished[0]})


def _for_arviz(sites: dict[str, np.ndarray]) -> Any:
    h, activity = sites.pop("h"), {name: sites.pop(name) for name in ("q", "q_prob")}
    names = ("h_real", "h_imag") if np.iscomplexobj(h) else ("h",)
    channels = dict(zip(names, real_parts(h), strict=True))
    # R-hat works on ranks, which would magnify differences among negligible probabilities.
    watched = [activity["q_prob"].round(3), *(x[:, :, -1] for x in channels.values())]
    judged = [diagnose(x) for x in watched]
    # ArviZ gives NaN for chains that are each constant, and differ.
    r_hat = max(np.nan_to_num(x["r_hat"], nan=np.inf, posinf=np.inf).max() for x in judged)
    ess = min(np.nan_to_num(x["ess"]).min() for x in judged)
    diverging = sites["diverging"].mean()
    converged = r_hat <= _MOST_R_HAT and ess >= _LEAST_ESS and diverging <= _MOST_DIVERGING
    posterior, coords = channels | activity, {"slot": np.arange(1, h.shape[2] + 1)}
    axes = {name: AXES["h" if name in channels else name] for name in posterior}
    attrs = {"r_hat": float(r_hat), "ess": float(ess), "converged": int(converged)}
    attrs["divergences"] = int(sites["diverging"].sum())
    return to_arviz(posterior, axes, coords, sites, attrs)


def _conditioned(problem: Problem, **given: Any) -> Any:
    model, h0, y = problem
    return partial(pilot_model, model, len(y), h0=h0, y=y, **given)


def _kernel(problem: Problem, white: dict[str, Array], key: Array) -> tuple[NUTS, Any]:
    # Importing this sets funsor's backend, so it waits until NUTS is asked for.
    from numpyro.contrib.funsor import enum

    summed = enum(_conditioned(problem), first_available_dim=-2)
    kernel = NUTS(potential_fn=partial(potential_energy, summed, (), {}, enum=True))
    return kernel, kernel.init(key, _WARMUP, white, (), {})


@jax.jit
def _start(problem: Problem, key: Array) -> Any:
    prior, walk = jax.random.split(key)
    sites = handlers.trace(handlers.seed(_conditioned(problem), prior)).get_trace()
    state = _kernel(problem, {name: sites[name]["value"] for name in ("start", "drive")}, walk)[1]
    # Weak types would make the second segment compile again.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@jax.jit
def _segment(problem: Problem, state: Any) -> tuple[Any, dict[str, Array]]:
    kernel, _ = _kernel(problem, state.z, state.rng_key)

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        sites = _sites(problem, state.z, jax.random.fold_in(state.rng_key, 2**31))
        statistics = {"diverging": state.diverging, "n_steps": state.num_steps}
        return state, sites | statistics | {"energy": state.energy}

    return jax.lax.scan(step, state, length=_SEGMENT)


def _sites(problem: Problem, white: dict[str, Array], key: Array) -> dict[str, Array]:
    """The channels that `white` stands for, and the activity given them."""
    model, _, y = problem
    patterns = jnp.array(list(itertools.product((0, 1), repeat=model.devices)), jnp.int8)

    def weigh(pattern: Array) -> tuple[Float[Array, " T"], Array]:
        q = jnp.broadcast_to(pattern, (len(y), model.devices))
        sites = handlers.trace(handlers.substitute(_conditioned(problem, q=q), white)).get_trace()
        observed = [site for site in sites.values() if site["type"] == "sample"]
        terms = [site["fn"].log_prob(site["value"]) for site in observed if site["is_observed"]]
        return jnp.sum(jnp.stack(terms), axis=0), sites["h"]["value"]

    scores, h = jax.vmap(weigh, out_axes=(1, None))(patterns)
    q = patterns[jax.random.categorical(key, scores)]
    return {"h": h, "q": q, "q_prob": jax.nn.softmax(scores) @ patterns}
