"""A drop's channels, as sums of waves that each have a Doppler shift and a delay."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..parts.grid import Layout
from .drop import Drop
from .rays import Rays, draw_place, draw_rays, median_delay_spread
from .scenario import Scenario

# Gaussian waves from these evenly spread directions have the correlation J0(x), to rounding, up
# to x = 450. Past that, both are small.
_JAKES_SHIFTS = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
SLOTS_AT_ONCE = 32
# The seed, the run, and whether the cell is the neighbour.
Key = tuple[int, int, bool]


class Waves(NamedTuple):
    """From a device to an access point's antennas. At t slots and f Hz from h's subcarrier,

    channel = sum over n of gains[n] exp(i shifts[n] t - 2 pi i delays[n] f).
    """

    device: int
    antennas: slice
    gains: Complex[np.ndarray, "N M"]
    shifts: Float[np.ndarray, " N"]
    delays: Float[np.ndarray, " N"]


def draw_waves(
    scenario: Scenario, drop: Drop, antennas: int, key: Key, delay_spread: float = 0.0
) -> Iterator[Waves]:
    """One link at a time. A `delay_spread` other than 0 is that of every link."""
    devices, sites = drop.power.shape
    each, (column, row) = antennas // sites, map(np.arange, scenario.panel(antennas))
    for k in range(devices):
        fresh = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(*key[1:], k)))
        links = _links(scenario, drop, k, key[2])
        for a in range(sites):
            if scenario.fading == "jakes":
                shifts = _JAKES_SHIFTS
                gains = fresh.normal(size=(len(shifts), 2 * each)).view(complex)
                gains /= np.sqrt(2 * len(shifts))
                spread = delay_spread or delay_spread_of(scenario, drop)
                delays = fresh.spawn(1)[0].exponential(spread, len(shifts))
            else:
                rays = next(links)
                shifts, phases = rays.doppler, 2 * np.pi * fresh.random(len(rays.power))
                across = np.exp(1j * (phases[:, None] + np.pi * np.outer(rays.across, column)))
                up = np.sqrt(rays.power)[:, None] * np.exp(1j * np.pi * np.outer(rays.up, row))
                gains = (across[:, :, None] * up[:, None]).reshape(len(shifts), -1)
                delays = rays.delay * (delay_spread / rays.delay_spread or 1)
            gains, shifts = np.sqrt(drop.power[k, a]) * gains, drop.doppler[k] * shifts
            yield Waves(k, slice(a * each, (a + 1) * each), gains, shifts, delays)


def fading(
    links: Iterable[Waves], shape: tuple[int, int], slots: range
) -> Complex[np.ndarray, "T K M"]:
    """The channels h, of this `shape`, in consecutive `slots`."""
    h = np.empty((len(slots), *shape), complex)
    for waves in links:
        _add_up(waves.gains, waves.shifts, slots.start, h[:, waves.device, waves.antennas])
    return h


def variation(
    waves: Waves, slots: Int[np.ndarray, " n"], layout: Layout, spacing: float, share: float = 1.0
) -> Iterator[Complex[np.ndarray, "M T"]]:
    """The channel at each element, less h, in one of these `slots` after another.

    The symbols fill this `share` of the time from one slot to the next.
    """
    times, frequencies = layout.axes
    over_time = np.exp(1j * np.outer(share * times, waves.shifts))
    hertz = frequencies * len(frequencies) * spacing
    over_band = np.exp(-2j * np.pi * np.outer(waves.delays, hertz))
    for slot in slots:
        gains = waves.gains.T * np.exp(1j * waves.shifts * slot)
        grid = (gains[:, None] * over_time).reshape(-1, len(over_band)) @ over_band
        grid = grid.reshape(len(gains), *layout.shape)
        yield grid[:, layout.symbol, layout.subcarrier] - gains.sum(axis=1, keepdims=True)


def delay_spread_of(scenario: Scenario, drop: Drop) -> float:
    """The root mean square of the links' delay spreads, in seconds."""
    if scenario.fading == "jakes":
        return median_delay_spread(scenario.carrier)
    links = (x for k in range(len(drop.power)) for x in _links(scenario, drop, k, False))
    return float(np.sqrt(np.mean([rays.delay_spread**2 for rays in links])))


def _links(scenario: Scenario, drop: Drop, device: int, neighbour: bool) -> Iterator[Rays]:
    """The device's rays to each access point, which are the same in every run."""
    fixed = np.random.default_rng([scenario.cell_seed, 3, neighbour, device])
    # Delay spreads have a stream of their own, so that h does not depend on them.
    place, spreads = draw_place(fixed), fixed.spawn(1)[0]
    for seen in zip(drop.distance[device], np.degrees(drop.azimuth[device]), strict=True):
        yield draw_rays(fixed, place, *seen, scenario.carrier, spreads.normal())


def _add_up(
    gains: Complex[np.ndarray, "N M"],
    shifts: Float[np.ndarray, " N"],
    first: int,
    out: Complex[np.ndarray, "T M"],
) -> None:
    """out[t] = sum over n of gains[n] exp(j shifts[n] (first + t))."""
    turns = np.vander(np.exp(1j * shifts), SLOTS_AT_ONCE, increasing=True).T
    for start in range(0, len(out), SLOTS_AT_ONCE):
        piece = out[start : start + SLOTS_AT_ONCE]
        piece[:] = ((turns * np.exp(1j * shifts * (first + start))) @ gains)[: len(piece)]
