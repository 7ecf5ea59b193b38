"""Faults that an overall figure averages away: a bias, and errors of opposite sign that cancel.

Every part is chosen by what the tracker knew, so an honest tracker is honest within each.
"""

from __future__ import annotations

import numpy as np

from ...models.measures import squared_norm
from ...models.missing import observed_slots
from ..references.joint import real_parts
from .findings import Arrays, Finding
from .honesty import nees
from .screens import Units, screen

# A good approximation errs more in its worst part than on average, so parts get more room.
_ROOM = 3
_QUARTERS = ("first", "second", "third", "last")


def in_parts(
    estimates: Arrays, truth: Arrays, units: Units, *, coordinated: bool, tolerance: float
) -> list[Finding]:
    h, mean = truth["h"], estimates["h_mean"]
    error = h - mean if np.iscomplexobj(h) else np.real(h - mean)
    devices = [f"device {k}" for k in range(h.shape[2])]
    findings = _nees(estimates, truth, units, devices, coordinated, _ROOM * tolerance)
    findings += _bias(error, squared_norm(h), units, devices, tolerance)

    # The error of a posterior mean is uncorrelated with the mean itself.
    slopes = real_parts(np.vecdot(mean, error))
    top, bottom = (np.concatenate(x, axis=-1) for x in (slopes, [squared_norm(mean)] * len(slopes)))
    names = [x + kind for kind in ("", ", in phase")[: len(slopes)] for x in devices]
    findings += screen("scale_error", units.sums(top), units.sums(bottom), names, tolerance)

    if "q" in truth and "q_prob" in estimates and not coordinated:
        p = estimates["q_prob"]
        seen = observed_slots(truth["y"])[..., None] * np.ones(p.shape)
        spread = np.sqrt((seen * abs(p * (1 - p))).sum(axis=(0, 1))) / max(seen[..., 0].sum(), 1)
        sums = (units.sums(seen * (p - truth["q"])), units.sums(seen))
        findings += screen("device_activity_bias", *sums, devices, tolerance, least_error=spread)
    return findings


def _nees(
    estimates: Arrays,
    truth: Arrays,
    units: Units,
    devices: list[str],
    coordinated: bool,
    tolerance: float,
) -> list[Finding]:
    h, stated = truth["h"], estimates["h_mse"]
    ratio, slot = nees(estimates, h), np.arange(h.shape[1])[:, None]
    low, high = np.quantile(stated, (0.25, 0.75), axis=(0, 1))
    seen = observed_slots(truth["y"])[..., None]
    members = {
        "slot 1": slot == 0,
        **{
            f"the {x} quarter of slots": 4 * slot // len(slot) == i for i, x in enumerate(_QUARTERS)
        },
        "its smallest values": stated < low,
        "its largest values": stated > high,
        "slots with no pilot": ~seen,
    }
    if coordinated:
        members |= {"devices that sent": truth["q"] == 1, "silent devices": truth["q"] == 0}

    def sums(x: np.ndarray) -> np.ndarray:
        by_part = np.stack([(x * member).sum(axis=-1) for member in members.values()], axis=-1)
        return units.sums(np.concatenate([x, by_part], axis=-1))

    top, bottom = sums(ratio), sums(np.ones(ratio.shape))
    coordinates = np.maximum(bottom.sum(axis=0), 1) * h.shape[-1] * len(real_parts(h))
    names, least = [*devices, *members], np.sqrt(2 / coordinates)
    return screen("part_nees", top, bottom, names, tolerance, ideal=1, least_error=least)


def _bias(
    error: np.ndarray, energy: np.ndarray, units: Units, devices: list[str], tolerance: float
) -> list[Finding]:
    """The mean error, in standard deviations of the error: over antennas, and in any pattern."""
    size = (squared_norm(error) + 1e-20 * energy).mean(axis=(0, 1)) / error.shape[-1]
    deviation = np.sqrt(size + np.finfo(float).tiny ** 0.25)[:, None]
    sums = np.concatenate(real_parts(units.sums(error) / deviation), axis=1)
    names = [x + kind for kind in ("", ", imaginary part") for x in devices][: sums.shape[1]]
    # Each unit is projected on the mean of those before it, of which it is independent.
    flat = sums.reshape(len(sums), -1)
    before = np.cumsum(flat, axis=0)[:-1]
    length = np.sqrt(np.maximum(squared_norm(before), 1e-100) * flat.shape[1])
    pattern = np.append(0, np.vecdot(before, flat[1:]) / length)
    offsets = sums.mean(axis=-1)
    top = np.column_stack([offsets, offsets[:, : len(devices)].mean(axis=1), pattern])
    bottom = units.sums(np.ones((*error.shape[:2], top.shape[1])))
    bottom[0, -1] = 0
    return screen("bias", top, bottom, [*names, "all devices", "by antenna"], tolerance)
