"""Tracking from a file into another, with only a few pieces in memory."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from ...models import System
from ...models.dataset import pilots_name, read
from ...models.files.pieces import writing_in_pieces
from ...models.support.errors import InputError
from ...models.support.intervals import Interval
from ...models.support.parallel import Progress
from ...models.support.uncertainty import Measured, ratio_over_runs
from ..wrappers.adapt import system_in
from ..wrappers.eager import eager
from .jobs import Job
from .misfit import run_checked
from .outputs import Arrays, frame_of, labelled_output, warn_of_collapse
from .packet_counts import PacketTally, can_count, count_packets

# Each squared error, and its name as a share of the channels' power.
_ERRORS = {"mse": "error_db", "mse_up_to_phase": "error_up_to_phase_db"}


def track_to_file(
    job: Job, path: str | os.PathLike[str] | None, progress: Progress | None = None
) -> dict[str, Measured | Interval | float]:
    """Run a job, write what `track` gives unless `path` is None, and sum up the estimates.

    Returns those of these means that the data and the tracker allow: `log_lik` a slot;
    `reported_mse` and `mse` a slot and device; `error_db`, all squared error over all channel
    power; for complex channels, `mse_up_to_phase` and `error_up_to_phase_db`, which first turn each
    estimate by its best phase; and `activity_errors`, the share of `q_prob` on the wrong side.
    A receiver adds the packets `decoded` in a slot, and the `PACKET_MEASURES` with intervals,
    which rest on `packet_error_events` independent losses.
    """
    totals: dict[str, np.ndarray] = {}
    collapse = np.zeros(job.runs)
    packets = PacketTally(job.runs, job.slots, job.system.devices, job.data.sizes.get("bit", 1))
    with ExitStack() as stack:
        write = None if path is None else stack.enter_context(writing_in_pieces(_frame(job), path))

        def consume(runs: slice, slots: slice, outputs: Arrays) -> None:
            place = {"run": runs, "slot": slots}
            if write is not None:
                write({name: labelled_output(job, name, x) for name, x in outputs.items()}, place)
            # Threads add to runs of their own, so their timing changes no sum.
            for name, by_slot in _scores(job, place, outputs).items():
                total = totals.get(name)
                total = totals.setdefault(name, np.zeros(job.runs)) if total is None else total
                total[runs] += by_slot.sum(axis=-1) / job.slots
            if can_count(job.data, outputs):
                packets.add(count_packets(job.data, outputs, place), runs.start, slots.start)
            if "collapse" in outputs:
                collapse[runs] = np.maximum(collapse[runs], outputs["collapse"].max(axis=1))

        run_checked(job, consume, progress)
    warn_of_collapse(job.name, collapse)
    counted = {**packets.result(), "packet_error_events": packets.events} if packets.sent else {}
    return {**counted, **_summary(totals)}


def keeping_system(job: Job) -> tuple[Job, Callable[[], System]]:
    """A job that adapts, and a function that gives the system it has come to."""
    if job.runs > 1:
        raise InputError("Each run learns its own system, so only one can be saved. Give --runs 1.")
    latest, stepped = [None], eager(job.tracker)

    def step(state: Any, observation: Any) -> Any:
        state, said = stepped.step(state, observation)
        latest[0] = state
        return state, said

    def learned() -> System:
        return system_in(latest[0], job.system) or job.system

    tracker = dataclasses.replace(stepped, step=step)
    return dataclasses.replace(job, plan=job.plan._replace(tracker=tracker)), learned


def _frame(job: Job) -> xr.Dataset:
    numbers = {"run": np.arange(job.runs), "slot": np.arange(1, job.slots + 1)}
    unlabelled = {
        k: x for k, x in numbers.items() if k in job.data.dims and k not in job.data.coords
    }
    labelled = dataclasses.replace(job, data=job.data.assign_coords(unlabelled))
    return frame_of(labelled)


def _scores(job: Job, place: dict[str, slice], outputs: Arrays) -> Arrays:
    """Means over the devices, by run and slot. Where the truth has a gap they count as zero.

    `X_known` is the share that counts.
    """
    scores = {}
    if "h" in job.data:
        h = read(job.data, "h", place)
        gap = outputs["h_mean"] - h
        mse, power = np.vecdot(gap, gap).real, np.vecdot(h, h).real
        known = ~np.isnan(power)
        scores.update(mse=np.where(known, mse, 0), power=np.where(known, power, 0), mse_known=known)
        if np.iscomplexobj(gap):
            overlap = np.vecdot(outputs["h_mean"], h)
            gap = outputs["h_mean"] * np.exp(1j * np.angle(overlap))[..., None] - h
            scores["mse_up_to_phase"] = np.where(known, np.vecdot(gap, gap).real, 0)
    if "h_mse" in outputs:
        scores["reported_mse"] = outputs["h_mse"]
        if "mse_known" in scores:
            scores["reported_mse_scored"] = np.where(scores["mse_known"], outputs["h_mse"], 0)
    if "q" in job.data and "q_prob" in outputs and "q" not in job.tracker.needs:
        q = read(job.data, "q", place)
        received = read(job.data, pilots_name(job.data), place)
        known = ~np.isnan(q + received.reshape(*received.shape[:2], -1)[..., :1])
        scores["activity_errors"] = ((outputs["q_prob"] > 0.5) != q) & known
        scores["activity_errors_known"] = known
    if "decoded" in outputs:
        scores["decoded"] = outputs["decoded"].sum(axis=-1, keepdims=True)
    if "log_lik" in outputs:
        scores["log_lik"] = outputs["log_lik"][..., None]
    return {name: by_device.mean(axis=-1) for name, by_device in scores.items()}


def _summary(totals: Arrays) -> dict[str, Measured]:
    summary, power = {}, totals.pop("power", None)
    if power is not None and not np.isfinite(power).all():
        warnings.warn("h holds infinity, so the estimates are not scored.", stacklevel=3)
        totals = {name: x for name, x in totals.items() if name not in _ERRORS}
    for name, label in _ERRORS.items():
        if power is not None and power.any() and name in totals and totals[name].any():
            ratio, error = ratio_over_runs(totals[name], power)
            summary[label] = Measured(10 * np.log10(ratio), 10 / np.log(10) * error / ratio)
    known = dict.fromkeys(_ERRORS, totals.pop("mse_known", np.ones(1)))
    # Beside the true error, the reported one is over the same slots.
    if (scored := totals.pop("reported_mse_scored", None)) is not None and known["mse"].any():
        totals["reported_mse"], known["reported_mse"] = scored, known["mse"]
    known["activity_errors"] = totals.pop("activity_errors_known", np.ones(1))
    for name, values in totals.items():
        if (share := known.get(name, np.ones(1))).any():
            summary[name] = ratio_over_runs(values, np.broadcast_to(share, values.shape))
    return summary
