"""`track`: a tracker over a data set, into a data set of estimates."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import xarray as xr

from ..models.blocks import Structure
from ..models.support.errors import require_memory
from ..models.support.parallel import Progress
from ..models.system import System
from .registry import TrackerLike
from .running.driver import run
from .running.jobs import Job, prepare
from .running.misfit import run_checked
from .running.outputs import Arrays, frame_of, labelled_output, output_type, warn_of_collapse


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
    """Run a tracker over every run of `data`, in float64 but for the packet receiver.

    Args:
        data: `y` (slot, antenna) and `h0` (device, antenna), with `q` or `y_idle` if the tracker
            needs them. A leading `run` axis is optional. A cell has `block` and `pilots` for `y`,
            and on orthogonal pilots our trackers take each group by itself.
        tracker: a name from `TRACKERS`, or your own (see `make_tracker`). The default is `auto`,
            told q if the data hold it and no payload. That is `jc-kf` unless there are outliers
            or phase noise. A name may hold options, as in "mht(hypotheses=8)".
        system: what the tracker assumes. The default is the one that the data carry.
        covariance: also return `h_cov` (see `Estimate`), and its `basis` if the system has one.
        structure: force "per-mode" or "dense" where a cheaper structure would do.
        check_fit: warn if the pilots contradict the system, or if a packet receiver is failing.
        progress: called with the slots done and the slots in all.
        options: the tracker's own, such as `hypotheses=8` for `mht`, and these:
            `coordinated=True` tells q to `optimal`, `particle` or `auto`.
            `passes=N` bounds the decoder's passes over a payload: 0 tracks the pilots alone.
            `beam=True` adds `beam`, which the packet receiver always gives.
            `ahead=N` predicts: row t is given y up to slot t - N.
            `lag=N` gives row t given y up to slot t + N, and `smooth=True` given all of y.
            `jc-kf`, `optimal`, `lmmse`, `particle` and `auto` offer those two.

    Returns:
        `h_mean` (slot, device, antenna), `h_mse` and `q_prob` (slot, device) and `log_lik`
        (slot), with a leading `run` axis if the data have one. Trackers that use outliers add
        `outlier_prob` (slot), and `ep` and the field's detectors add `q_score` (slot, device).
        A payload adds `decoded` (slot, device) and `decoded_bits` (slot, device, bit).
        `beam`, with the axes of `h_mean`, is the unit vector z with the most power in z^H h.
        `log_lik` is the filter's, whatever the kind of estimate.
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

    (run_checked if check_fit else run)(job, store, progress)
    if "collapse" in arrays:
        warn_of_collapse(job.name, arrays["collapse"].max(axis=1))
    variables = {name: labelled_output(job, name, x) for name, x in arrays.items()}
    return frame_of(job).assign(variables)


def _allocate(job: Job, piece: Arrays) -> Arrays:
    require_memory(
        job.runs * job.slots * sum(x[0, 0].nbytes for x in piece.values()),
        f"Keeping the estimates of {job.runs} runs of {job.slots} slots",
        "Track fewer runs at a time, or from one .nc file to another with `pilottrack track`.",
    )
    return {
        name: np.empty((job.runs, job.slots, *x.shape[2:]), output_type(name, x))
        for name, x in piece.items()
    }
