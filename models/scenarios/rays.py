"""Clustered rays of an urban microcell, after section 7.5 of 3GPP TR 38.901 (release 16).

One polarisation needs no cross-polar terms. The spreads of a link are drawn independently of each
other, and of other links. Angles are in degrees, and the standard's departure is the base station's
side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_STATION_HEIGHT, _TILT, _INDOOR_SHARE = 10.0, 12.0, 0.8
# A cluster's rays, in units of its spread (table 7.5-3).
_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
# The delays within the two strongest clusters, in units of their spread (table 7.5-5).
_SUBCLUSTERS = np.repeat([0, 1.28, 2.56], [10, 6, 4])
# A logarithm's mean and deviation, each as a constant and a slope in log10(1 + carrier in GHz).
_Law = tuple[float, float, float, float]


class _State(NamedTuple):
    """A column of table 7.5-6. Triples are the station's azimuth and the device's two angles."""

    clusters: int
    delay_scaling: float
    cluster_shadowing_db: float
    azimuth_scaling: float
    zenith_scaling: float
    within_cluster: tuple[float, float, float]
    spreads: tuple[_Law, _Law, _Law]
    # In seconds: the link's spread of delays, and a cluster's.
    delay_spread: _Law
    cluster_delay_spread: float


# fmt: off
_CLEAR = _State(12, 3.0, 3, 1.146, 1.104, (3, 17, 7),
                ((1.21, -0.05, 0.41, 0), (1.73, -0.08, 0.28, 0.014), (0.73, -0.1, 0.34, -0.04)),
                (-7.14, -0.24, 0.38, 0), 5e-9)
_BLOCKED = _State(19, 2.1, 3, 1.273, 1.184, (10, 22, 7),
                  ((1.53, -0.23, 0.33, 0.11), (1.81, -0.08, 0.3, 0.05), (0.92, -0.04, 0.41, -0.07)),
                  (-6.83, -0.24, 0.28, 0.16), 11e-9)
_INDOORS = _State(12, 2.2, 4, 1.146, 1.104, (5, 8, 3),
                  ((1.25, 0, 0.42, 0), (1.76, 0, 0.16, 0), (1.01, 0, 0.43, 0)),
                  (-6.62, 0, 0.32, 0), 11e-9)
# fmt: on


class Rays(NamedTuple):
    """One link's rays.

    Attributes:
        power: their shares of the link's power, after the pattern of the station's antennas.
        across, up: their direction cosines along the array's rows and along its columns.
        doppler: their shares of the largest Doppler shift.
        delay: in seconds after the first.
    """

    power: Float[np.ndarray, " N"]
    across: Float[np.ndarray, " N"]
    up: Float[np.ndarray, " N"]
    doppler: Float[np.ndarray, " N"]
    delay: Float[np.ndarray, " N"]

    @property
    def delay_spread(self) -> float:
        """The root mean square about the mean delay."""
        return float(np.sqrt(self.power @ (self.delay - self.power @ self.delay) ** 2))


class Place(NamedTuple):
    """What all the links of a device share. Its `heading` is in degrees."""

    indoors: bool
    height: float
    heading: float


def draw_place(rng: np.random.Generator) -> Place:
    indoors, floor = rng.random() < _INDOOR_SHARE, rng.integers(rng.integers(4, 9))
    return Place(indoors, 1.5 + 3 * float(floor) * indoors, rng.uniform(0, 360))


def median_delay_spread(carrier: float) -> float:
    """In seconds, out of doors with no line of sight."""
    return _log_normal(_BLOCKED.delay_spread, carrier, 0.0)


def draw_rays(
    rng: np.random.Generator,
    place: Place,
    distance: float,
    azimuth: float,
    carrier: float,
    dispersion: float,
) -> Rays:
    """The rays from a device at this `distance` in metres and `azimuth` in degrees.

    `dispersion` is the standard normal draw that sets the link's delay spread.
    """
    near = min(18 / distance, 1)
    clear = rng.random() < near + (1 - near) * np.exp(-distance / 36)
    state = _INDOORS if place.indoors else _CLEAR if clear else _BLOCKED
    rise = place.height - _STATION_HEIGHT
    zenith = 90 - np.degrees(np.arctan2(rise, distance))
    # The station's spread in zenith, and its bias, follow the path out of doors (table 7.5-8).
    if clear:
        mean, bias = max(-0.21, 0.83 - 0.0148 * distance + 0.01 * abs(rise)), 0.0
    else:
        mean = max(-0.5, 0.2 - 0.0031 * distance + 0.01 * max(rise, 0))
        bias = -(10**3.3) / distance**1.5
    laws = (*state.spreads, (mean, 0, 0.35, 0))
    spreads = [_log_normal(law, carrier, rng.normal()) for law in laws]
    spreads = np.minimum(spreads, [104, 104, 52, 52])[:, None]

    # Powers fall with delays that are exponential. The earliest cluster comes first.
    uniform = np.sort(rng.random(state.clusters))[::-1]
    delay = state.delay_scaling * np.log(uniform[0] / uniform)
    delay *= _log_normal(state.delay_spread, carrier, dispersion)
    power = uniform ** (state.delay_scaling - 1)
    power *= 10 ** (state.cluster_shadowing_db * rng.normal(size=state.clusters) / 10)
    scaling = np.repeat([state.azimuth_scaling, state.zenith_scaling], 2)[:, None]
    direct = 0.0
    if state is _CLEAR:
        rice_db = rng.normal(9, 5)
        direct = 1 / (1 + 10 ** (-rice_db / 10))
        cubics = [1e-4, -0.002, -0.028, 1.1035], [2e-4, -0.0077, 0.0339, 1.3086]
        scaling = scaling * np.repeat([np.polyval(x, rice_db) for x in cubics], 2)[:, None]
        delay /= np.polyval([1.7e-5, 2e-4, -0.0433, 0.7705], rice_db)
    power *= (1 - direct) / power.sum()

    # The weaker a cluster, the further from the straight path it lies.
    total = power + direct * (np.arange(state.clusters) == 0)
    weakness = np.log(total.max() / total)
    shape = np.repeat([np.sqrt(weakness) / 0.7, weakness], 2, axis=0)
    angles = rng.choice([-1, 1], shape.shape) * spreads * shape / scaling
    angles += spreads / 7 * rng.normal(size=shape.shape)
    straight = np.array([azimuth, azimuth + 180, 90 if place.indoors else 180 - zenith, zenith])
    angles += straight[:, None] - (angles[:, :1] if direct else [[0], [0], [0], [-bias]])
    within = np.array([*state.within_cluster, 3 / 8 * 10**mean])[:, None, None]
    offsets = rng.permuted(np.tile(_OFFSETS, (*angles.shape, 1)), axis=-1)
    angles = np.column_stack([straight, (angles[..., None] + within * offsets).reshape(4, -1)])
    split = power >= np.sort(power)[-2]
    delay = np.append(
        0, delay[:, None] + state.cluster_delay_spread * np.outer(split, _SUBCLUSTERS)
    )
    power = np.append(direct, np.repeat(power / len(_OFFSETS), len(_OFFSETS)))

    azimuths, arrivals, arrival_zeniths, zeniths = np.radians(angles)
    along = np.cos(arrivals - np.radians(place.heading)) * abs(np.sin(arrival_zeniths))
    level = abs(np.sin(zeniths))
    across = level * np.sin(azimuths)
    tilted = (level * np.cos(azimuths) + 1j * np.cos(zeniths)) * np.exp(1j * np.radians(_TILT))
    # An element's beam is 65 degrees wide, and 30 dB down at the most (table 7.3-1).
    elevation = np.arcsin(tilted.imag.clip(-1, 1))
    off_beam = np.degrees(np.hypot(np.arctan2(across, tilted.real), elevation))
    power *= 10 ** (-np.minimum(12 * (off_beam / 65) ** 2, 30) / 10)
    return Rays(power / power.sum(), across, tilted.imag, along, delay)


def _log_normal(law: _Law, carrier: float, normal: float) -> float:
    band = np.log10(1 + max(carrier / 1e9, 2))
    return float(10 ** (law[0] + band * law[1] + (law[2] + band * law[3]) * normal))
