"""What a base station receives in a scenario, and what it is told."""

from __future__ import annotations

import dataclasses
import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Complex, Int

from ..blocks import payload_turns
from ..coding import PacketFormat
from ..dataset import SYSTEM_VARIABLES, with_system
from ..parts.fields import FADING_PARTS
from ..parts.grid import grid_turns, layout_of
from ..physical.propagation import jakes_dynamics
from ..support.errors import InputError
from ..support.parallel import single_threaded_blas
from ..system import System
from .drop import Drop, drop
from .fading import Key, Waves, delay_spread_of, draw_waves, fading, variation
from .scenario import Scenario
from .timing import timed

# The neighbour's signal is drawn with this much noise, since a system must have some.
_NO_NOISE = 1e-100
# In radians a slot. A turn this large changes a channel by -21 dB about its mean over a packet.
_STILL = 0.3
# An OFDM symbol over its useful part: from no cyclic prefix to NR's extended one, and 1% to spare.
_SYMBOL_LENGTHS = 0.99, 1.26


class Sector(NamedTuple):
    """One cell's devices in one run: our own, or the neighbour's.

    Attributes:
        link: the system that is laid over their h, with their offsets. `seed` draws it.
        share: of the time between two slots, that a slot's symbols fill.
        delay_spread: of every link, or 0. None if the channel is still within a slot.
    """

    scenario: Scenario
    drop: Drop
    key: Key
    link: System
    seed: int
    share: float
    delay_spread: float | None

    def waves(self) -> Iterator[Waves]:
        antennas, spread = self.link.antennas, self.delay_spread or 0.0
        return draw_waves(self.scenario, self.drop, antennas, self.key, spread)

    def channels(self, waves: Iterable[Waves], slots: range) -> tuple[np.ndarray, np.ndarray]:
        """h (T, K, M), and the same with the turn of the offsets between the slots' symbols."""
        with single_threaded_blas():
            h = fading(waves, (self.link.devices, self.link.antennas), slots)
        return h, h * _between_slots(self.drop, self.share, np.array(slots))[..., None]


def sectors_of(scenario: Scenario, system: System, seed: int, run: int) -> list[Sector]:
    """Ours, and then any neighbour, which is received with no noise."""
    varies, link = _varies(scenario, system), system.replace(complex_valued=True)
    (scenario, share), links = timed(scenario, system), [(link, seed)]
    if scenario.neighbour_db > -math.inf:
        own_seed = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> 1)
        links.append((link.without("outliers").replace(noise=_NO_NOISE), own_seed))
    spread, found = float(system.delay_spread) if varies else None, []
    for neighbour, (link, seed) in zip((False, True), links, strict=False):
        cell = drop(scenario, link.devices, neighbour)
        link = _turning(link, cell, share).without(*FADING_PARTS)
        found.append(Sector(scenario, cell, (seed, run, neighbour), link, seed, share, spread))
    return found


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
    if _varies(scenario, system) and given.get("model") is not None:
        raise InputError(
            "A model of your own gets one channel a slot, but the scenario's varies within it. "
            "Leave out the model, or give within_slot=still."
        )
    warn_of_the_timing(scenario, system)

    def received(sector: Sector, run: int, **given: Any) -> xr.Dataset:
        h, turned = sector.channels(sector.waves(), range(slots + 1))
        data = simulate(sector.link, slots, 1, sector.seed, channels=turned, first_run=run, **given)
        add_variation(_arrays(data), sector, h[1:], sector.waves())
        return data

    arrays: dict[Any, xr.Variable] = {}
    data = xr.Dataset()
    for place, run in enumerate(runs):
        own, *neighbours = sectors_of(scenario, system, seed, run)
        data = received(own, run, **given)
        for neighbour in neighbours:
            add_neighbour(_arrays(data), _arrays(received(neighbour, run)))
        for name, x in data.data_vars.items():
            if "run" in x.dims:
                if name not in arrays:
                    arrays[name] = xr.Variable(x.dims, np.empty((len(runs), *x.shape[1:]), x.dtype))
                arrays[name].values[place] = x.values[0]
    data = data.drop_dims("run").assign(arrays).assign_coords(run=np.array(runs))
    return as_received(data, told, scenario)


def as_received(data: xr.Dataset, told: System, scenario: Scenario) -> xr.Dataset:
    """`data` with what the base station is told of the scenario."""
    described = {k: x for k, x in dataclasses.asdict(scenario).items() if x != -math.inf}
    # A cell's devices are told apart by their pilots, so nothing needs to be acquired.
    data = data if told.pilots is None else data.drop_vars("h0")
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
            "A scenario takes one narrow band or a resource grid, and the same noise and error of "
            "acquisition at every antenna. Give no subcarriers, and a scalar R and P0."
        )
    scenario, share = timed(scenario, system)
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
    if _varies(scenario, system) and system.pilots is not None:
        told = told.replace(
            doppler=share * cell.doppler.max(), delay_spread=_spread(scenario, system, cell)
        )
    else:
        told = told.without(*FADING_PARTS)
    if scenario.told != "speeds":
        # Without memory, a common phase changes nothing.
        return told.without("phase_noise")
    A, Q = jakes_dynamics(cell.doppler)
    A = A * _between_slots(cell, share, 1 + np.arange(len(A)))
    return _turning(told, cell, share).replace(
        transition=A, process_noise=(Q * power.T).T, lags=len(A)
    )


def _varies(scenario: Scenario, system: System) -> bool:
    if scenario.within_slot == "auto":
        return system.pilot_mask is not None or bool(system.doppler)
    return scenario.within_slot == "varying"


def _spread(scenario: Scenario, system: System, cell: Drop) -> float:
    """The cell's delay spread, or 0 where there is no band for it to act across."""
    if layout_of(system).shape[1] == 1:
        return 0.0
    if not system.subcarrier_spacing:
        raise InputError(
            "A scenario's delays act across the grid's subcarriers. Give subcarrier_spacing in Hz, "
            "or within_slot=still."
        )
    return float(system.delay_spread) or delay_spread_of(scenario, cell)


def warn_of_the_timing(scenario: Scenario, system: System) -> None:
    scenario, share = timed(scenario, system)
    if doubt := _caution(scenario, system, share):
        warnings.warn(doubt, stacklevel=4)


def _caution(scenario: Scenario, system: System, share: float) -> str | None:
    """Why the motion within a slot may not be what was meant."""
    if not _varies(scenario, system):
        turn = share * drop(scenario, system.devices).doppler.max()
        if scenario.within_slot == "auto" and system.packets and turn > _STILL:
            return (
                f"Without a grid the channel is still within a slot, but at this speed a ray turns "
                f"by up to {turn:.2g} rad in one. Packets decode more often than they would on a "
                "radio. Give a pilot_mask, or within_slot=varying."
            )
    elif not system.prbs and (spacing := float(system.subcarrier_spacing)):
        symbols, (least, most) = layout_of(system).shape[0], _SYMBOL_LENGTHS
        if not least <= scenario.slot_length * spacing / symbols <= most:
            return (
                f"The grid's {symbols} symbols are spread over a slot of {scenario.slot_length:g} "
                f"s, but at {spacing:g} Hz they last {symbols * 15 / 14 / spacing:.3g} s. Give "
                "that as slot_length, or the channel moves between them at another speed."
            )
    return None


def _arrays(data: xr.Dataset) -> dict[str, np.ndarray]:
    """Views of its one run."""
    return {str(name): x.values[0] for name, x in data.data_vars.items() if "run" in x.dims}


@single_threaded_blas()
def add_variation(
    arrays: Mapping[str, np.ndarray],
    sector: Sector,
    h: Complex[np.ndarray, "T K M"],
    waves: Iterable[Waves],
    first: int = 0,
) -> None:
    """To the rows from `first` on, received through `h` alone, add each departure from it."""
    if sector.delay_spread is None:
        return
    link, rows = sector.link, first + np.arange(len(h))
    model, layout = link.blocks, layout_of(link)
    pilots = np.ones((1, link.devices)) if model.pilots is None else np.asarray(model.pilots)
    turns, length = np.asarray(payload_turns(model)), len(pilots)
    timing = float(link.subcarrier_spacing), sector.share
    pilots = pilots[None] if link.sequences is None else pilots * link.sequences
    q, q_payload = arrays["q"], arrays.get("q_payload", arrays["q"])
    # The run's h is the drawn one, turned by phase noise and by the offset since slot 0.
    phases = np.exp(1j * np.angle(np.einsum("tkm,tkm->tk", arrays["h"], h.conj())))
    received = {x: arrays[x] for x in ("block", "payload") if x in arrays}
    turns_on_grid = grid_turns(link) if "h_grid" in arrays else None
    for wave in waves:
        k = wave.device
        if (slots := np.flatnonzero(q[:, k] + q_payload[:, k])).size:
            symbols = pilots[rows % len(pilots), :, k] * q[:, k, None]
            if link.packets is not None:
                words = np.asarray(_modulate(link.packets, arrays["bits"][:, k], k))
                symbols = np.hstack([symbols, words * turns[k] * q_payload[:, k, None]])
            changes = variation(wave, rows[slots] + 1, layout, *timing)
            for t, change in zip(slots, changes, strict=True):
                signal = phases[t, k] * change[:, : symbols.shape[1]] * symbols[t]
                parts = {"block": signal[:, :length], "payload": signal[:, length:]}
                for name, values in received.items():
                    values[t, wave.antennas] += parts[name]
        if turns_on_grid is not None:
            turn, grids = turns_on_grid[k], arrays["h_grid"][:, k]
            changes = variation(wave, rows + 1, layout.whole, *timing)
            for grid, phase, change in zip(grids, phases[:, k], changes, strict=True):
                grid[wave.antennas] += phase * turn * change.reshape(-1, *layout.shape)


_modulate = jax.jit(PacketFormat.modulate, static_argnums=0)


def _turning(system: System, cell: Drop, share: float) -> System:
    """With the drop's offsets. A system's frequency offset is the turn over a slot's symbols."""
    offsets = {"frequency_offset": share * cell.offset, "timing_offset": cell.delay}
    changes = {name: getattr(system, name) + x for name, x in offsets.items() if x.any()}
    return system.replace(**changes) if changes else system


def _between_slots(
    cell: Drop, share: float, slots: Int[np.ndarray, " n"]
) -> Complex[np.ndarray, "n K"]:
    """The further turn of the frequency offsets, in the time between so many slots."""
    return np.exp(1j * np.outer(slots, (1 - share) * cell.offset))


def add_neighbour(arrays: Mapping[str, np.ndarray], other: Mapping[str, np.ndarray]) -> None:
    """Another cell scrambles its packets otherwise, so they are not valid words of ours."""
    for name in arrays.keys() & {"y", "block", "payload"}:
        signal = other[name]
        if name == "payload":
            signal = signal * 1j ** np.random.default_rng(0).integers(4, size=signal.shape[-1])
        arrays[name][...] += signal
