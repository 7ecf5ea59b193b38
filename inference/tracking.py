"""`track`: a tracker over a data set, into a data set of estimates."""

from __future__ import annotations

import threading
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..models.blocks import Structure
from ..models.dataset import AXES
from ..models.support.errors import require_memory
from ..models.support.parallel import Progress
from ..models.system import System
from .learning.misfit import warn_of_misfit
from .registry import TrackerLike
from .running.driver import Arrays, Job, prepare, run

# At this variance of the log evidence, a few lucky histories carry the posterior.
_COLLAPSED = 1.0


def track(
    data: xr.Dataset,
    tracker: TrackerLike | None = None,
    system: System | None = None,
    *,
    covariance: bool = False,
    structure: Structure | None = None,
    check_fit: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run a tracker over every run of `data`, in float64.

    Args:
        data: `y` (slot, antenna) and `h0` (device, antenna), with `q` or `y_idle` if the tracker
            needs them. A leading `run` axis is optional.
        tracker: a name from `TRACKERS`, or your own (see `make_tracker`). The default is `jc-kf`
            if the data hold q, and `auto` if not.
        system: what the tracker assumes. The default is the one that the data carry.
        covariance: also return `h_cov` (see `Estimate`), and its `basis` if the system has one.
        structure: force "per-mode" or "dense" where a cheaper structure would do.
        check_fit: warn if the pilots contradict the system.
        progress: called with the slots done and the slots in all.
        options: the tracker's own, such as `hypotheses=8` for `mht`.

    Returns:
        `h_mean` (slot, device, antenna), `h_mse` and `q_prob` (slot, device) and `log_lik`
        (slot), with a leading `run` axis if the data have one.
    """
    job = prepare(data, tracker, system, covariance=covariance, structure=structure, **options)
    arrays: Arrays = {}
    lock = threading.Lock()

    def store(runs: slice, slots: slice, outputs: Arrays) -> None:
        with lock:
            if not arrays:
                arrays.update(_allocate(job, outputs))
        for name, piece in outputs.items():
            arrays[name][runs, slots] = piece

    run(job, store, progress)
    if check_fit:
        warn_of_misfit(job)
    if "collapse" in arrays:
        warn_of_collapse(job.name, arrays["collapse"].max(axis=1))
    has_runs = "run" in data.dims
    variables = {
        name: (("run",) * has_runs + output_axes(name, x.ndim - 1), x if has_runs else x[0])
        for name, x in arrays.items()
    }
    if "h_cov" in arrays and job.system.basis is not None:
        variables["basis"] = (("antenna", "antenna2"), job.system.basis)
    axes = ("run", "slot", "device", "antenna")
    coords = {axis: data.coords[axis].variable for axis in axes if axis in data.coords}
    return xr.Dataset(variables, coords, {"tracker": job.name})


def output_axes(name: str, rank: int) -> tuple[str, ...]:
    """The axes of an output of `rank` axes, not counting the run's."""
    return AXES.get(name, ("slot", "device", "antenna", "antenna2")[:rank])


def warn_of_collapse(name: str, worst: np.ndarray) -> None:
    """`worst` is each run's largest `collapse`."""
    if collapsed := int(np.sum(worst > _COLLAPSED)):
        warnings.warn(
            f"The particles of {name} collapsed in {collapsed} of {len(worst)} runs, so its "
            "estimates and evidence are unreliable there. Use more particles, or the tracker auto.",
            stacklevel=3,
        )


def _allocate(job: Job, piece: Arrays) -> Arrays:
    require_memory(
        job.runs * job.slots * sum(x[0, 0].nbytes for x in piece.values()),
        f"Keeping the estimates of {job.runs} runs of {job.slots} slots",
        "Track fewer runs at a time, or from one .nc file to another with `pilottrack track`.",
    )
    return {
        name: np.empty((job.runs, job.slots, *x.shape[2:]), np.result_type(x, float))
        for name, x in piece.items()
    }
