"""Synthetic data sets, drawn from the one model."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Complex, Inexact, Int
from numpy.typing import ArrayLike
from numpyro import handlers

from .blocks import BlockModel
from .dataset import (
    INDICATORS,
    check_sizes,
    check_values,
    make_dataset,
    read,
    unfolded,
    unmasked,
    with_band_of,
)
from .model import Generative, pilot_model, run_model
from .parts.activity import activity_of
from .parts.dynamics import draw_channels, draw_phases
from .parts.fields import FADING_PARTS
from .parts.grid import grid_turns, shapes_around_h
from .scenarios.reception import simulate_scenario
from .scenarios.scenario import Scenario
from .support.errors import InputError, require_count, require_memory
from .support.parallel import cores, in_parallel
from .support.sites import HANDLERS, traced
from .system import System

# Small runs are drawn several to a call, to spread the cost of calling.
_CALL_BYTES = 2**18
_RUNS_PER_CALL = 32
_MODE_BYTES = 64
_ORDER = (
    *("y", "block", "payload", "h0", "q", "q_payload", "h", "bits"),
    *("y_idle", "outlier", "phase", "h_grid"),
)


def simulate(
    system: System,
    slots: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    *,
    channels: ArrayLike | None = None,
    h0: ArrayLike | None = None,
    q: ArrayLike | None = None,
    first_run: int = 0,
    model: Generative | None = None,
    scenario: Scenario | None = None,
    h_grid: bool = False,
) -> xr.Dataset:
    """Draw `y`, `y_idle`, `q`, `h` and `h0`, as a data set that carries its system and seed.

    Outliers add `outlier` (slot), and phase noise adds `phase` (slot, device). A system with
    `pilots` gives a `block` in place of `y` and `y_idle`. Packets add `payload`, and `bits`, which
    are 0 for a device that sent none. `pilot_only` and `data_only` add `q_payload`, who did. Run r
    depends on `seed` and r alone, so asking for more runs keeps the earlier ones.

    Args:
        system: what to draw from.
        slots: T. The default is all that `channels`, `q` or the system cover, else 200.
        runs: the length of the leading run axis. None gives one run, without the axis.
        seed: a whole number from 0 to 2^63 - 1.
        channels: (T + 1, K, M) true channels to lay pilots and noise over, the same in every
            run. The first row is slot 0, and is acquired with the system's error P0. A
            slot in which they hold NaN has no observation. A fourth axis is the subcarriers.
        h0: (K, M) acquired estimates to start every run from.
        q: (T, K) a schedule of activity for every run.
        first_run: the index of the first run, to draw a large study piece by piece.
        model: a NumPyro function of your own, to draw from in place of `pilot_model`.
        scenario: draws each run's channels, in place of the system's dynamics and powers. On a
            resource grid they vary over its symbols and subcarriers. It also says what system the
            data carry. A cell then has no `h0`.
        h_grid: also keep each channel on every element of a resource grid, for the genie.
    """
    count = 1 if runs is None else require_count("runs", runs)
    require_seed(seed)
    first_run = require_count("first_run", first_run, least=0)
    system, slots, given = _conditions(system, slots, channels, h0, q)
    if h_grid and (system.pilot_mask is None or model is not None):
        raise InputError("h_grid is for our own model on a resource grid. Leave it out.")
    size = run_bytes(system, slots, h_grid)
    if scenario is None and (fading := [x for x in system.parts if x in FADING_PARTS]):
        if channels is not None:
            raise InputError(
                f"{fading[0]} varies a channel by the system's own law, and given channels are "
                f"still within a slot. Leave out one or the other."
            )
        # They are not kept, but are held a few times over while a run is drawn.
        modes = _MODE_BYTES * system.blocks.modes * slots * system.devices * system.width
        what = f"Drawing {system.blocks.modes} modes of each channel over {slots} slots"
        require_memory(modes * min(count, cores()), what, "Use fewer slots, in more runs.")
    require_memory(
        size * (count + 4),
        f"A data set of {count} runs of {slots} slots",
        "Ask for fewer, or write it in chunks with `pilottrack simulate -o FILE.nc`.",
    )
    if scenario is not None:
        if channels is not None or h0 is not None:
            raise InputError("A scenario draws its own channels. Leave out channels and h0.")
        numbers = range(first_run, first_run + count)
        asked = {"q": q, "model": model, "h_grid": h_grid}
        data = simulate_scenario(simulate, scenario, system, slots, numbers, seed, **asked)
        return data.isel(run=0, drop=True) if runs is None else data
    batch = _RUNS_PER_CALL if size <= _CALL_BYTES else 1
    draw_runs = partial(_draw, system.blocks, slots, grid=_grid_of(system) if h_grid else None)
    draw_runs = draw_runs if model is None else _users(model, system, slots)
    arrays: dict[str, np.ndarray] = {}

    def draw(start: int) -> None:
        drawn = draw_runs(seed, first_run + start + np.arange(batch), given)
        for name, piece in drawn.items():
            if name not in arrays:
                arrays[name] = np.empty((count, *piece.shape[1:]), piece.dtype)
            arrays[name][start : start + batch] = np.asarray(piece)[: count - start]

    # The first call compiles, and tells which variables there are.
    in_parallel(draw, [0])
    in_parallel(draw, range(batch, count, batch))
    if "h" not in given and not np.isfinite(arrays["h"][:, -1]).all():
        raise InputError(
            f"The channels overflow within {slots} slots: A is unstable. Use fewer slots."
        )
    named: dict[str, Any] = {
        x: unfolded(x, arrays[x], system, runs is not None)[1] for x in _ORDER if x in arrays
    }
    data = make_dataset(system, **named)
    if runs is not None:
        data = data.assign_coords(run=first_run + np.arange(count))
    origin = {} if model is None else {"generative": getattr(model, "__name__", "custom")}
    return data.assign_attrs(origin, seed=seed)


def require_seed(seed: int) -> None:
    if require_count("seed", seed, least=0) >= 2**63:
        raise InputError(f"seed must be below 2^63, not {seed}.")


def run_bytes(system: System, slots: int, h_grid: bool = False) -> int:
    """The memory that one simulated run takes."""
    received = 2 if system.pilots is None else len(system.pilots)
    values = (system.devices + received + system.payload_symbols) * system.width
    if h_grid and system.pilot_mask is not None:  # In single precision.
        values += system.devices * system.width * system.pilot_mask.size // 2
    return slots * (
        (16 if system.complex_valued else 8) * values + system.devices * system.payload_bits
    )


def _conditions(
    system: System,
    slots: int | None,
    channels: ArrayLike | None,
    h0: ArrayLike | None,
    q: ArrayLike | None,
) -> tuple[System, int, dict[str, np.ndarray]]:
    """Check what the caller fixed, and settle the number of slots and the number field."""
    given = {name: unmasked(x) for name, x in (("h0", h0), ("q", q)) if x is not None}
    if channels is not None:
        channels = unmasked(channels)
        if channels.ndim not in (3, 4) or len(channels) < 2 or h0 is not None:
            raise InputError(
                f"channels has shape {channels.shape}. Give (slot, device, antenna), or with "
                "subcarriers last, with at least two slots, and no h0: the first slot is "
                "the acquisition."
            )
        given.update(h0=channels[0], h=channels[1:])
    covered = [len(given[name]) for name in ("h", "q") if name in given and given[name].ndim]
    covered += [system.horizon] if system.horizon else []
    slots = min(covered, default=200) if slots is None else require_count("slots", slots)
    if slots > min(covered, default=slots):
        raise InputError(
            f"{slots} slots were asked for, but the given channels, schedule or parameters cover "
            f"{min(covered)} after the acquisition. Ask for at most that."
        )
    cut = {name: x if name == "h0" else np.atleast_1d(x)[:slots] for name, x in given.items()}
    wideband = bool(system.subcarriers) if channels is None else np.ndim(channels) == 4
    fixed = make_dataset(None, wideband=wideband, **cut)
    if "run" in fixed.dims:
        raise InputError("h0 and q are shared by all runs. Give them without a run axis.")
    if channels is not None and wideband:
        system = with_band_of(fixed, system)
    check_sizes(fixed, system)
    given = {name: read(fixed, name)[0] for name in given}
    check_values({name: x[~np.isnan(x)] if name == "h" else x for name, x in given.items()})
    if "h" in given and system.frequency_offset.any():
        turns = np.arange(1, slots + 1)[:, None] * system.frequency_offset
        given["h"] = given["h"] * np.exp(1j * turns)[..., None]
    if any(np.iscomplexobj(array) for array in given.values()):
        system = system.replace(complex_valued=True)
    return system, slots, given


def _grid_of(system: System) -> Complex[np.ndarray, "K R S F"]:
    """What each mode of a device's channel is multiplied by, on the whole grid."""
    shapes, turns = shapes_around_h(system, whole=True), grid_turns(system)
    return turns if shapes is None else turns * shapes.reshape(-1, *turns.shape[2:])


@partial(jax.jit, static_argnames="slots")
def _draw(model: BlockModel, slots: int, *run: Any, grid: Any) -> dict[str, Array]:
    return _runs(pilot_model, model, slots, *run, grid=grid)


@lru_cache(maxsize=4)
def _users(generative: Generative, system: System, slots: int) -> Callable[..., dict[str, Array]]:
    """A user's model gets the `System` itself, so it compiles for each."""
    return jax.jit(partial(_runs, generative, system, slots))


def _runs(
    generative: Generative,
    system: System | BlockModel,
    slots: int,
    seed: int,
    runs: Int[Array, " R"],
    given: dict[str, Array],
    grid: Complex[Array, "K R S F"] | None = None,
) -> dict[str, Array]:
    model = system.blocks

    def one_run(run: Array) -> dict[str, Array]:
        key = jax.random.fold_in(jax.random.key(seed), run)
        fixed, drawn = dict(given), {}
        if "h" in given:
            fixed["h0"] = given["h0"] + acquisition_error(model, jax.random.fold_in(key, 2**31))
            if model.phase_noise is not None:
                turns = traced(draw_phases, jax.random.fold_in(key, 2**31 + 1), model, slots)
                drawn["phase"] = turns["phase"]["value"]
                fixed["h"] = given["h"] * jnp.exp(1j * drawn["phase"])[..., None]
        sites = run_model(generative, key, system, slots, **fixed)
        drawn |= {name: sites[name]["value"] for name in _ORDER if name in sites}
        drawn["q"] = activity_of(sites, model.devices)
        if "h" in given:
            gaps = jnp.isnan(given["h"]).any(axis=(1, 2))
            for name in drawn.keys() & {"y", "payload"}:
                drawn[name] = jnp.where(gaps, jnp.nan, drawn[name].T).T
        if "bits" in drawn:
            sent = drawn.get("q_payload", drawn["q"])
            drawn["bits"] = drawn["bits"].astype(jnp.int8) * (sent[..., None] > 0)
        if model.pilots is not None:
            drawn["block"] = drawn.pop("y")
        if grid is not None:
            modes = _modes_of(sites, model, slots).astype("complex64")
            drawn["h_grid"] = jnp.einsum("rtkm,krsf->tkmsf", modes, grid.astype("complex64"))
        types = dict.fromkeys(INDICATORS, jnp.int8) | {"phase": float, "h_grid": "complex64"}
        return {name: x.astype(types.get(name, model.dtype)) for name, x in drawn.items()}

    # A loop, not vmap: a run's rounding must not depend on the runs beside it.
    return jax.lax.map(one_run, runs)


def _modes_of(sites: dict[str, Any], model: BlockModel, slots: int) -> Inexact[Array, "R T K M"]:
    """Only the first mode is a site, so the others are worked out again from the same draws."""
    if model.shapes is None:
        return sites["h"]["value"][None]
    draws = {name: x["value"] for name, x in sites.items() if x["type"] == "sample"}
    with HANDLERS:
        redrawn: Any = handlers.substitute(draw_channels, draws)
        return redrawn(model, slots, sites["h0"]["value"])


def acquisition_error(model: BlockModel, key: Array) -> Inexact[Array, "K M"]:
    blocks, rows, columns = model.layout
    white = jax.random.normal(key, (blocks, model.devices, model.lags * rows, columns), model.dtype)
    return model.join((model.initial_root @ white)[:, :, :rows].swapaxes(0, 1))
