"""Choosing the part of a record of channels that pilots are laid over."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..dataset import check_values, make_dataset
from ..support.errors import InputError, require_count


def cut_channels(
    record: xr.Dataset,
    *,
    devices: int | None = None,
    antennas: int | None = None,
    slots: int | None = None,
    acquisition: int = 1,
    unit_power: bool = False,
) -> xr.Dataset:
    """The first devices and antennas of `h`, from its first slot to `slots` past `acquisition`.

    Slots count from 1. Of several runs, the first is used. `unit_power` scales each device to a
    mean power of 1 an antenna, over all that is kept. A system is kept if it still applies.
    """
    h = record["h"].isel(run=0, missing_dims="ignore")
    left = h.sizes["slot"] - require_count("The acquisition slot", acquisition)
    if left < 1:
        raise InputError(
            f"The channels have {h.sizes['slot']} slots, so none follows an acquisition at slot "
            f"{acquisition}. Acquire earlier, or give more slots."
        )
    kept = {}
    for axis, asked, held in (
        ("slot", slots, left),
        ("device", devices, h.sizes["device"]),
        ("antenna", antennas, h.sizes["antenna"]),
    ):
        kept[axis] = held if asked is None else require_count(f"{axis}s", asked)
        if kept[axis] > held:
            raise InputError(
                f"{asked} {axis}s were asked for, but the channels have {held} to track. "
                "Ask for at most that."
            )
    kept["slot"] += acquisition
    part = {axis: slice(size) for axis, size in kept.items()}
    values = h.isel(part).values
    check_values({"h": values})
    if not unit_power:
        cut = record.isel(part | {"antenna2": part["antenna"]}, missing_dims="ignore")
        return cut.drop_dims("run", errors="ignore").assign(h=(h.dims, values))
    power = np.mean(abs(values) ** 2, axis=(0, 2), keepdims=True)
    if not power.all():
        raise InputError(
            f"Device {power.argmin() + 1} has no power, so it cannot be scaled. Leave it out."
        )
    return make_dataset(h=values / np.sqrt(power))
