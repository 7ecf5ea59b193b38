"""A cell's received blocks: tracking them group by group, and learning a system from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..models.dataset import first
from ..models.physical.cell import despread, system_of_cell
from ..models.physical.groups import are_orthogonal, splits_into_groups
from ..models.support.errors import InputError, require_memory
from ..models.support.parallel import Progress
from ..models.system import System
from .registry import TrackerLike
from .request import sizes_of
from .running.jobs import prepare
from .running.misfit import run_checked
from .running.streaming import keeping_system
from .tracking import track


def track_cell(
    cell: xr.Dataset,
    tracker: TrackerLike | None = None,
    system: System | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> xr.Dataset:
    """`track` for each group of a cell from `models.simulate_cell` or `models.make_cell`.

    `system` describes all N devices, and `options` are keywords of `track`. A tracker of your own
    is built for each group's system. `progress` counts groups. If the pilots overlap, leak,
    or are jammed all at once, no group stands alone and this is `track` itself.

    Returns:
        What `track` does, for all devices in the cell's order, with their `group`. `log_lik` is
        the sum over the groups.
    """
    linked = system_of_cell(cell, system)
    if not (splits_into_groups(linked) and are_orthogonal(np.asarray(linked.pilots))):
        return track(cell, tracker, system, progress=progress, **options)
    groups = dict(despread(cell, system))
    parts: list[xr.Dataset] = []
    for data in groups.values():
        parts.append(track(data, tracker, **options))
        if len(parts) == 1:
            require_memory(
                3 * parts[0].nbytes * len(groups),
                f"Keeping the estimates of {len(groups)} groups",
                "Track fewer runs at a time, or one group of models.despread at a time.",
            )
        if progress is not None:
            progress(len(parts), len(groups))
    rank = max(part["h_cov"].ndim for part in parts) if "h_cov" in parts[0] else 0
    # Groups come in order of their pilots; this puts the devices back in the cell's.
    order = np.argsort(np.argsort(np.asarray(linked.group), kind="stable"))
    estimates = parts[0].drop_dims("device")
    for name, variable in parts[0].data_vars.items():
        pieces = [part[name].variable for part in parts]
        if name == "h_cov":
            pieces = [_widened(piece, rank, cell.sizes["antenna"]) for piece in pieces]
        if "device" in variable.dims:
            estimates[name] = xr.Variable.concat(pieces, "device")[{"device": order}]
        elif name in ("log_lik", "collapse"):
            estimates[name] = sum(pieces)
    return estimates.assign_coords({name: cell[name].variable for name in cell.coords})


def _widened(h_cov: xr.Variable, rank: int, antennas: int) -> xr.Variable:
    """Groups may differ in structure, and so in the form of their covariances."""
    for axes, identity in (("antenna",), np.ones), (("antenna", "antenna2"), np.eye):
        if h_cov.ndim < rank and axes[-1] not in h_cov.dims:
            h_cov = h_cov * xr.Variable(axes, identity(antennas))
    return h_cov


def fit_cell(
    data: xr.Dataset, *, array: str | Sequence[int] | None = None, progress: Progress | None = None
) -> System:
    """What `adapt` has learned by the end of the first run. No system in the data is read.

    Args:
        data: `block` and `pilots`. A `payload` helps most, and without one, `q` is used if known.
        array: the sides of the panel, as in "8x4". The default is a line.
        progress: called with the slots done and the slots in all.

    Returns:
        Each device's covariance, correlation from slot to slot, activity, frequency offset and
        whether its phase is fresh, with the noise. `track` can assume it, or `adapt` from it.
    """
    if "block" not in data or "pilots" not in data:
        raise InputError(
            "A cell is learned from block and pilots. For one pilot's y, use fit_modes."
        )
    data = first(data, None, 1).drop_vars("h0", errors="ignore")
    sides = (data.sizes["antenna"],) if array is None else array
    job, learned = keeping_system(prepare(data, None, sizes_of(data), adapt=True, array=sides))
    run_checked(job, lambda *_: None, progress)
    return learned()
