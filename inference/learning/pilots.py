"""`fit_pilots`: a posterior over the paper's parameters, from the pilots alone."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Inexact
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from ...models.blocks import BlockModel, to_blocks
from ...models.dataset import check_values, read
from ...models.priors import system_prior
from ...models.support.draws import diagnose, to_arviz
from ...models.support.errors import InputError, require_count, require_memory, suggestion
from ...models.support.parallel import Progress, cores
from ...models.system import System
from ..core.gaussian import energy
from ..core.interface import Observation, bind
from ..trackers.coordinated import jc_kf
from ..trackers.linear import lmmse
from ..trackers.pdaf import pdaf_fast
from .link import pilot_template
from .sampler import sample

_LIKELIHOODS = {"jc-kf": jc_kf, "pdaf-fast": pdaf_fast, "lmmse": lmmse}
# pdaf-fast weighs 2^K patterns a slot.
_MOST_ENUMERATED = 8
_MOST_R_HAT = 1.05
_LEAST_ESS = 100
_MOST_DIVERGING = 0.01

Sites = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class PilotFit:
    """A posterior over a system's parameters.

    Attributes:
        system: the system at the posterior's medians.
        draws: for ArviZ. The group `posterior` holds `noise`, and for each device `rho`, `power`
            and `activity`. Complex channels have A = rho exp(i `doppler`).
        likelihood: the tracker whose likelihood was used.
        exact: whether that is the model's own. If not, the intervals may miss the truth.
        converged: whether R-hat, the effective sample size and the divergences are in order.
        summary: each parameter's `median`, 90% interval `lower` to `upper`, `r_hat` and `ess`.
    """

    system: System
    draws: Any = dataclasses.field(repr=False)
    likelihood: str
    exact: bool
    converged: bool
    summary: pd.DataFrame = dataclasses.field(repr=False)


class _Problem(NamedTuple):
    """All in units of the pilots' mean power. `fixed` holds the parameters that were given."""

    like: BlockModel
    y: Inexact[Array, "R T M"]
    q: Float[Array, "R T K"] | None
    h0: Inexact[Array, "R K M"] | None
    fixed: Sites


def fit_pilots(
    data: xr.Dataset,
    likelihood: str | None = None,
    *,
    devices: int | None = None,
    noise: float | None = None,
    activity: ArrayLike | None = None,
    draws: int = 250,
    chains: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
) -> PilotFit:
    """Sample each device's correlation, power and activity, and the noise, by NUTS.

    The system is isotropic AR(1), with the priors of `models.priors`. A tracker integrates the
    channels out. Of the system that the data carry, only P0 is read. One shape compiles once.

    Args:
        data: `y`, and `h0` and `q` if they are known. All runs share the parameters.
        likelihood: "jc-kf", which reads q and is exact, or the approximate "pdaf-fast" or
            "lmmse". The default is the first that the data and the number of devices allow.
        devices: K, if the data do not tell it.
        noise: hold the noise variance at this value.
        activity: hold the activity at this value, a scalar or (K).
        draws: kept by each of the `chains`, after 100 of warm-up.
        progress: called with the work done and the work in all.
    """
    draws, chains = require_count("draws", draws, least=4), require_count("chains", chains, least=2)
    if require_count("seed", seed, least=0) >= 2**63:
        raise InputError(f"seed must be below 2^63, not {seed}.")
    template = pilot_template(data, devices, noise, activity)
    likelihood = _choose_likelihood(likelihood, data, template.devices)
    given = [name for name, x in (("noise", noise), ("activity", activity)) if x is not None]
    problem, unit = _problem(data, template, likelihood, given)
    guess = {name: x for name, x in _guess(problem).items() if name not in given}
    shapes = tuple((name, np.shape(x)) for name, x in guess.items())
    with jax.enable_x64(True):
        potential = bind(_potential, problem, likelihood=likelihood, shapes=shapes)
        start = np.asarray(_unconstrain(problem, guess))
        positions, statistics = sample(potential, start, draws, chains, seed, progress)
        posterior = {k: np.array(x) for k, x in _constrain(problem, positions, shapes).items()}
    for name in posterior.keys() & {"power", "noise"}:
        posterior[name] *= unit
    if problem.h0 is not None:
        posterior["power"] += template.initial_covariance

    summary = _summarise(posterior)
    r_hat, ess = summary["r_hat"].fillna(np.inf).max(), summary["ess"].fillna(0).min()
    diverging = statistics["diverging"].mean()
    converged = bool(r_hat <= _MOST_R_HAT and ess >= _LEAST_ESS and diverging <= _MOST_DIVERGING)
    if not converged:
        warnings.warn(
            f"The chains have not converged (R-hat {r_hat:.2f}, {ess:.0f} effective draws, "
            f"{diverging:.0%} diverging), so the posterior is unreliable. Use more draws, or give "
            "the noise or the activity.",
            stacklevel=2,
        )
    exact = likelihood == "jc-kf"
    attrs = {"likelihood": likelihood, "exact": int(exact), "converged": int(converged)}
    dims = {name: ["device"] for name in posterior if name != "noise"}
    inference_data = to_arviz(posterior, dims, None, statistics, attrs)
    system = _at_medians(template, posterior)
    return PilotFit(system, inference_data, likelihood, exact, converged, summary)


def _prior(problem: _Problem) -> BlockModel:
    with handlers.condition(data=problem.fixed):
        return system_prior(problem.like, acquired=problem.h0 is not None)


def _model(problem: _Problem, likelihood: str) -> None:
    """`pilot_model` under `system_prior`, with the channels integrated out by a tracker."""
    model, (_, y, q, h0, fixed) = _prior(problem), problem
    if h0 is None:
        h0 = jnp.zeros((len(y), model.devices, model.antennas), y.dtype)
    else:
        power = model.acquisition_root.reshape(-1, 1) ** 2
        spread = jnp.sum(energy(h0) / power + jnp.log(power))
        numpyro.factor("h0", -spread if model.complex_valued else -spread / 2)
    if q is not None and "activity" not in fixed:
        numpyro.sample("q", dist.Bernoulli(probs=model.activity), obs=q)
    tracker = _LIKELIHOODS[likelihood](model)

    def step(state: Any, observation: Observation) -> tuple[Any, Any]:
        state, estimate = tracker.step(state, observation)
        return state, estimate.log_lik

    def log_lik(h0: Array, observations: Observation) -> Array:
        return jax.lax.scan(step, tracker.init(h0), observations)[1]

    numpyro.factor("y", jax.vmap(log_lik)(h0, Observation(y, q)).sum())


def _sites(position: Array, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Sites:
    return ravel_pytree({name: jnp.zeros(shape) for name, shape in shapes})[1](position)


def _potential(problem: _Problem, position: Array, *, likelihood: str, shapes: Any) -> Array:
    return jnp.asarray(
        potential_energy(_model, (problem, likelihood), {}, _sites(position, shapes))
    )


@jax.jit
def _unconstrain(problem: _Problem, values: Sites) -> Array:
    return ravel_pytree(unconstrain_fn(_prior, (problem,), {}, values))[0]


@partial(jax.jit, static_argnames="shapes")
def _constrain(problem: _Problem, positions: Float[Array, "chain draw D"], shapes: Any) -> Sites:
    def values(position: Array) -> Sites:
        return constrain_fn(_prior, (problem,), {}, _sites(position, shapes))

    return jax.vmap(jax.vmap(values))(positions)


def _choose_likelihood(name: str | None, data: xr.Dataset, devices: int) -> str:
    if name is None:
        return "jc-kf" if "q" in data else "pdaf-fast" if devices <= _MOST_ENUMERATED else "lmmse"
    if name not in _LIKELIHOODS:
        raise InputError(f"Unknown likelihood {name!r}. {suggestion(name, _LIKELIHOODS)}")
    if name == "jc-kf" and "q" not in data:
        raise InputError("jc-kf needs the activity. Add q (slot, device), or use pdaf-fast.")
    return name


def _problem(
    data: xr.Dataset, template: System, likelihood: str, given: list[str]
) -> tuple[_Problem, float]:
    """The problem, and the pilots' mean power, which is its unit."""
    K, M = template.devices, template.antennas
    entries = K * (M + K) + (2**K if likelihood == "pdaf-fast" else 0)
    require_memory(
        200 * cores() * entries * (data["y"].size // M),
        "The gradient of this likelihood",
        "Use fewer runs or slots.",
    )
    names = [n for n in ("y", "h0", "q") if n in data and (n != "q" or likelihood == "jc-kf")]
    arrays = {name: read(data, name) for name in names}
    check_values(arrays)
    heard = np.abs(arrays["y"][~np.isnan(arrays["y"])]).astype(float)
    if not heard.any():
        raise InputError("y is zero or missing in every slot, so there is nothing to learn from.")
    unit, runs = float(np.mean(heard**2)), max(map(len, arrays.values()))

    def prepared(name: str) -> Any:
        # An h0 of zeros is how a file says that nothing was acquired.
        if name not in arrays or (name == "h0" and not arrays[name].any()):
            return None
        array = np.broadcast_to(arrays[name], (runs, *arrays[name].shape[1:]))
        if name == "q":
            return array.astype(float)
        return array.astype(complex if template.complex_valued else float) / np.sqrt(unit)

    like = to_blocks(template.replace(initial_covariance=template.initial_covariance / unit))
    known = {"noise": template.noise / unit, "activity": like.activity}
    fixed = {name: known[name] for name in given}
    return _Problem(like, prepared("y"), prepared("q"), prepared("h0"), fixed), unit


def _guess(problem: _Problem) -> Sites:
    """Where the search for the mode starts: vague enough that a tracker keeps its track."""
    K, h0 = problem.like.devices, problem.h0
    power = np.full(K, 1 / K) if h0 is None else np.mean(np.abs(h0) ** 2, axis=(0, 2)) + 1e-12
    guess = {"rho": np.full(K, 0.9), "power": power, "activity": np.full(K, 0.5)}
    turning = {"doppler": np.zeros(K)} if problem.like.complex_valued else {}
    return guess | turning | {"noise": np.array(0.3)}


def _summarise(posterior: dict[str, np.ndarray]) -> pd.DataFrame:
    labels, columns = [], []
    for name in ("rho", "doppler", "power", "activity", "noise"):
        if (x := posterior.get(name)) is not None:
            labels += [name] if x.ndim == 2 else [f"{name}[{k}]" for k in range(x.shape[2])]
            columns.append(np.atleast_3d(x))
    draws = np.concatenate(columns, axis=2)
    median, lower, upper = np.quantile(draws, (0.5, 0.05, 0.95), axis=(0, 1))
    table = {"median": median, "lower": lower, "upper": upper, **diagnose(draws)}
    return pd.DataFrame(table, labels).drop(columns="mcse")


def _at_medians(template: System, posterior: dict[str, np.ndarray]) -> System:
    median = {name: np.median(x, axis=(0, 1)) for name, x in posterior.items()}
    rho, power = median.pop("rho"), median.pop("power")
    A = rho * np.exp(1j * median.pop("doppler", 0))
    return template.replace(transition=A, process_noise=(1 - rho**2) * power, **median)
