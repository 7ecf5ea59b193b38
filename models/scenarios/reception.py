"""What a base station receives in a scenario, and what it is told."""

from __future__ import annotations

import dataclasses
import json
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..dataset import SYSTEM_VARIABLES, with_system
from ..physical.propagation import jakes_dynamics
from ..support.errors import InputError
from ..support.parallel import single_threaded_blas
from ..system import System
from .drop import Drop, drop
from .fading import draw_fading
from .scenario import Scenario

# The neighbour's signal is drawn with this much noise, since a system must have some.
_NO_NOISE = 1e-100
# In radians a slot. A turn this large changes a channel by -21 dB about its mean over a packet.
_STILL = 0.3


def simulate_scenario(
    simulate: Callable[..., xr.Dataset],
    scenario: Scenario,
    system: System,
    slots: int,
    runs: range,
    seed: int,
    **given: Any,
) -> xr.Dataset:
    """`runs` of the scenario. `simulate` lays the link over each run's channels."""
    told = told_system(scenario, system)
    if system.packets and (turn := drop(scenario, system.devices).doppler.max()) > _STILL:
        warnings.warn(
            f"A scenario holds the channel still within a slot, but at this speed a ray turns by "
            f"up to {turn:.2g} rad in one. Packets decode more often than they would on a radio.",
            stacklevel=3,
        )
    link = system.replace(complex_valued=True)
    silent = link.without("outliers").replace(noise=_NO_NOISE)
    neighbours_seed = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> 1)

    def received(link: System, run: int, seed: int, neighbour: bool, **given: Any) -> xr.Dataset:
        cell = drop(scenario, link.devices, neighbour)
        with single_threaded_blas():
            h = draw_fading(scenario, cell, link.antennas, slots + 1, (seed, run, neighbour))
        return simulate(_turning(link, cell), slots, 1, seed, channels=h, first_run=run, **given)

    arrays: dict[Any, xr.Variable] = {}
    data = xr.Dataset()
    for place, run in enumerate(runs):
        data = received(link, run, seed, False, **given)
        if scenario.neighbour_db > -math.inf:
            _add_neighbour(data, received(silent, run, neighbours_seed, True))
        for name, x in data.data_vars.items():
            if "run" in x.dims:
                if name not in arrays:
                    arrays[name] = xr.Variable(x.dims, np.empty((len(runs), *x.shape[1:]), x.dtype))
                arrays[name].values[place] = x.values[0]
    data = data.drop_dims("run").assign(arrays).assign_coords(run=np.array(runs))
    # A cell's devices are told apart by their pilots, so nothing needs to be acquired.
    data = data if system.pilots is None else data.drop_vars("h0")
    described = {k: x for k, x in dataclasses.asdict(scenario).items() if x != -math.inf}
    return carrying(data, told, scenario.told).assign_attrs(scenario=json.dumps(described))


def carrying(data: xr.Dataset, system: System, told: str) -> xr.Dataset:
    """`data` with `system`, or only with its pilots and code if the receiver is told nothing."""
    data = with_system(data, system)
    return data.drop_vars(SYSTEM_VARIABLES, errors="ignore") if told == "nothing" else data


def told_system(scenario: Scenario, system: System) -> System:
    """What can truly be said of a scenario's channels. For "nothing" it is as for "powers"."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a models.Scenario, not a {type(scenario).__name__}.")
    if system.subcarriers or system.noise.ndim or system.initial_covariance.ndim > 1:
        raise InputError(
            "A scenario takes one narrow band, and the same noise and error of acquisition at "
            "every antenna. Give a system without subcarriers, and with a scalar R and P0."
        )
    each = math.prod(scenario.panel(system.antennas))

    def by_antenna(power: np.ndarray) -> np.ndarray:
        return power[..., 0] if scenario.access_points == 1 else power.repeat(each, axis=-1)

    cell, noise = drop(scenario, system.devices), system.noise
    if scenario.neighbour_db > -math.inf:
        activity = np.asarray(system.blocks.activity)
        noise = noise + by_antenna(activity @ drop(scenario, system.devices, True).power)
    power = by_antenna(cell.power)
    told = system.replace(
        transition=0.0, process_noise=power, noise=noise, lags=1, basis=None, complex_valued=True
    )
    if scenario.told != "speeds":
        # Without memory, a common phase changes nothing.
        return told.without("phase_noise")
    A, Q = jakes_dynamics(cell.doppler)
    return _turning(told, cell).replace(transition=A, process_noise=(Q * power.T).T, lags=len(A))


def _turning(system: System, cell: Drop) -> System:
    if not cell.offset.any():
        return system
    return system.replace(frequency_offset=system.frequency_offset + cell.offset)


def _add_neighbour(data: xr.Dataset, other: xr.Dataset) -> None:
    """Another cell scrambles its packets otherwise, so they are not valid words of ours."""
    for name in data.keys() & {"y", "block", "payload"}:
        signal = other[name].values
        if name == "payload":
            signal = signal * 1j ** np.random.default_rng(0).integers(4, size=signal.shape[-1])
        data[name].values[...] += signal
