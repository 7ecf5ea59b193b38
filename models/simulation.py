"""Synthetic data sets, drawn from the one model."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Inexact, Int
from numpy.typing import ArrayLike
from numpyro import handlers

from .blocks import BlockModel, to_blocks
from .dataset import check_sizes, check_values, make_dataset
from .model import pilot_model
from .support.errors import InputError, require_count, require_memory
from .support.parallel import in_parallel
from .system import System

# Small runs are drawn several to a call, to spread the cost of calling.
_CALL_BYTES = 2**18
_RUNS_PER_CALL = 32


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
) -> xr.Dataset:
    """Draw `y`, `y_idle`, `q`, `h` and `h0`, as a data set that carries its system and seed.

    Run r depends on `seed` and r alone, so asking for more runs keeps the earlier ones.

    Args:
        system: what to draw from.
        slots: T. The default is all that `channels`, `q` or the system cover, else 200.
        runs: the length of the leading run axis. None gives one run, without the axis.
        seed: a whole number from 0 to 2^63 - 1.
        channels: (T + 1, K, M) true channels to lay pilots and noise over, the same in every
            run. The first row is slot 0, and is acquired with the system's error P0.
        h0: (K, M) acquired estimates to start every run from.
        q: (T, K) a schedule of activity for every run.
        first_run: the index of the first run, to draw a large study piece by piece.
    """
    count = 1 if runs is None else require_count("runs", runs)
    if require_count("seed", seed, least=0) >= 2**63:
        raise InputError(f"seed must be below 2^63, not {seed}.")
    first_run = require_count("first_run", first_run, least=0)
    system, slots, given = _conditions(system, slots, channels, h0, q)
    size = run_bytes(system, slots)
    require_memory(
        size * (count + 4),
        f"A data set of {count} runs of {slots} slots",
        "Ask for fewer, or write it in chunks with `pilottrack simulate -o FILE.nc`.",
    )
    model = to_blocks(system)
    T, K, M = slots, system.devices, system.antennas
    dtype = complex if system.complex_valued else float
    shapes = {"y": (T, M), "h0": (K, M), "q": (T, K), "h": (T, K, M), "y_idle": (T, M)}
    arrays = {n: np.empty((count, *s), np.int8 if n == "q" else dtype) for n, s in shapes.items()}
    batch = _RUNS_PER_CALL if size <= _CALL_BYTES else 1

    def draw(start: int) -> None:
        drawn = _draw(model, T, seed, first_run + start + np.arange(batch), given)
        for name, array in arrays.items():
            array[start : start + batch] = np.asarray(drawn[name])[: count - start]

    in_parallel(draw, range(0, count, batch))
    if not np.isfinite(arrays["h"][:, -1]).all():
        raise InputError(f"The channels overflow within {T} slots: A is unstable. Use fewer slots.")
    data = make_dataset(system, **{n: a[0] if runs is None else a for n, a in arrays.items()})
    if runs is not None:
        data = data.assign_coords(run=first_run + np.arange(count))
    return data.assign_attrs(seed=seed)


def run_bytes(system: System, slots: int) -> int:
    """The memory that one simulated run takes."""
    return (16 if system.complex_valued else 8) * slots * (system.devices + 2) * system.antennas


def _conditions(
    system: System,
    slots: int | None,
    channels: ArrayLike | None,
    h0: ArrayLike | None,
    q: ArrayLike | None,
) -> tuple[System, int, dict[str, np.ndarray]]:
    """Check what the caller fixed, and settle the number of slots and the number field."""
    given = {name: np.asarray(x) for name, x in (("h0", h0), ("q", q)) if x is not None}
    if channels is not None:
        channels = np.asarray(channels)
        if channels.ndim != 3 or len(channels) < 2 or h0 is not None:
            raise InputError(
                f"channels has shape {channels.shape}. Give (slot, device, antenna) with at "
                "least two slots, and no h0: the first slot is the acquisition."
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
    fixed = make_dataset(
        None, **{name: x if name == "h0" else np.atleast_1d(x)[:slots] for name, x in given.items()}
    )
    if "run" in fixed.dims:
        raise InputError("h0 and q are shared by all runs. Give them without a run axis.")
    check_sizes(fixed, system)
    given = {name: fixed[name].values for name in given}
    check_values(given)
    if any(np.iscomplexobj(array) for array in given.values()):
        system = system.replace(complex_valued=True)
    return system, slots, given


@partial(jax.jit, static_argnames="slots")
def _draw(
    model: BlockModel, slots: int, seed: int, runs: Int[Array, " R"], given: dict[str, Array]
) -> dict[str, Array]:
    def one_run(run: Array) -> dict[str, Array]:
        key = jax.random.fold_in(jax.random.key(seed), run)
        fixed = dict(given)
        if "h" in given:
            fixed["h0"] = given["h0"] + _acquisition_error(model, jax.random.fold_in(key, 2**31))
        sites = handlers.trace(handlers.seed(pilot_model, key)).get_trace(model, slots, **fixed)
        drawn = {name: sites[name]["value"] for name in ("h0", "h", "y", "y_idle")}
        active = [sites[f"q_{k}"]["value"] for k in range(model.devices)]
        return {**drawn, "q": jnp.stack(active, axis=-1)}

    # A loop, not vmap: a run's rounding must not depend on the runs beside it.
    return jax.lax.map(one_run, runs)


def _acquisition_error(model: BlockModel, key: Array) -> Inexact[Array, "K M"]:
    blocks, rows, columns = model.layout
    white = jax.random.normal(key, (blocks, model.devices, model.lags * rows, columns), model.dtype)
    return model.join((model.initial_root @ white)[:, :, :rows].swapaxes(0, 1))
