"""A few runs of a study, and each tracker's scores on them."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Inexact

from ...inference.monitoring.monitor import Monitor
from ...inference.request import untold_system
from ...inference.running.driver import run
from ...inference.running.jobs import Job, prepare
from ...inference.running.outputs import Arrays
from ...inference.running.watching import watched
from ...models import System
from ...models.dataset import pilots_name, read, system_of
from ...models.measures import (
    PACKET_OUTPUTS,
    Counts,
    can_count,
    count_packets,
    squared_error,
    squared_norm,
)
from ...models.missing import observed_slots
from ...models.support.parallel import Progress
from ...models.variables import senders_name
from .detection import Tally, score_of
from .downlink import Schedule
from .retries import Deliveries

REFERENCE = "jc-kf"
ERRORS = ("mse", "reported_mse", "sampled_mse")


@dataclasses.dataclass
class Scores:
    """One tracker on a batch. Threads fill cells of their own, so their timing changes no sum."""

    # Means over the devices. The rows are the `ERRORS`, then a rate for each beam.
    table: Float[np.ndarray, "R rows T"]
    # The mean energy of a channel.
    power: Float[np.ndarray, "R T"]
    # For each beam and class of age, the sum of the rates and their number.
    by_age: Float[np.ndarray, "2 R beam age"]
    # The score of activity and the squared error, if detection is measured.
    by_device: Float[np.ndarray, "2 R T K"] | None
    packets: Counts
    collapse: Float[np.ndarray, " R"]
    # Whether it was not told q.
    detects: bool = False
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # Of a run that was stepped: its counts of detection, and in a closed loop its deliveries.
    detection: Tally | None = None
    deliveries: Deliveries | None = None


def joined(pieces: Sequence[Scores]) -> Scores:
    """Of consecutive slots."""
    return dataclasses.replace(
        pieces[0],
        table=np.concatenate([x.table for x in pieces], axis=-1),
        power=np.hstack([x.power for x in pieces]),
        by_age=np.sum([x.by_age for x in pieces], axis=0),
        packets=np.hstack([x.packets for x in pieces]),
        collapse=np.max([x.collapse for x in pieces], axis=0),
    )


def has_reference(data: xr.Dataset) -> bool:
    """Whether jc-kf can run on these data."""
    return untold_system(data) is None and not system_of(data).has_own_sequences


def with_scored_outputs(job: Job, measures: Collection[str]) -> Job:
    if set(measures) != {"packets"}:
        return job
    return dataclasses.replace(job, outputs=frozenset({*PACKET_OUTPUTS, "collapse"}))


class Batch:
    """Some runs, or some slots of one. `schedule` is at the first of them."""

    def __init__(self, data: xr.Dataset, measures: Collection[str], schedule: Schedule) -> None:
        self.data, self.measures, self.downlink = data, measures, schedule.downlink
        self.q = read(data, "q")
        # Without the true channels, their errors are NaN.
        self.h = read(data, "h") if "h" in data else np.full((*self.q.shape, 1), np.nan)
        self.power = squared_norm(self.h)
        self.reference: Scores | None = None
        self.gaussian = self.is_plain = False
        if self.downlink.beamformers:
            self.served = schedule.advance(self.q + read(data, senders_name(data)) > 0)

    def with_reference(self, gaussian: bool) -> Batch:
        """Run `jc-kf`, if errors are measured. `gaussian` says that it is exact."""
        if "error" not in self.measures or not has_reference(self.data):
            return self
        pilots = self.data.drop_vars("payload", errors="ignore")
        job = prepare(pilots, REFERENCE, covariance=self.downlink.needs_covariance, genie=gaussian)
        self.mean, self.gaussian = np.empty_like(self.h), gaussian
        self.reference = reference = self.blank(job)
        self.is_plain = job.tracker.needs == ("q",) and "payload" not in self.data

        def keep(runs: slice, slots: slice, outputs: Arrays) -> None:
            self.mean[runs, slots] = outputs["h_mean"]
            reference.table[runs, :2, slots] = outputs["h_mse"].mean(axis=-1)[:, None]
            self._against_truth(reference, runs, slots, outputs, job.system)

        run(job, keep)
        if not gaussian:
            reference.table[:, 0] = reference.table[:, 2]
        return self

    def score(
        self, job: Job, progress: Progress, monitor: Monitor | None, first_run: int
    ) -> Scores:
        """`monitor` sees its pieces, as those of the runs from `first_run` on."""
        scores, job = self.blank(job), with_scored_outputs(job, self.measures)
        run(*watched(job, partial(self.take, scores, job), monitor, first_run), progress)
        return scores

    def take(self, scores: Scores, job: Job, runs: slice, slots: slice, outputs: Arrays) -> None:
        """Score a tracker's outputs for these runs and slots."""
        if "packets" in self.measures and can_count(self.data, outputs):
            place = {"run": runs, "slot": slots}
            scores.packets[runs, slots] = count_packets(self.data, outputs, place)
        if "collapse" in outputs:
            worst = outputs["collapse"].max(axis=1)
            scores.collapse[runs] = np.maximum(scores.collapse[runs], worst)
        self._against_truth(scores, runs, slots, outputs, job.system)
        if "error" not in self.measures:
            return
        table = scores.table[runs, :, slots]
        table[:, 0] = table[:, 2]
        # The split of the error holds only if the reference is exact and knows all that it knows.
        knows_more = job.kind.looks_back or {"payload", "h"} & set(job.tracker.needs)
        if self.reference is not None and self.gaussian and not knows_more:
            excess = squared_error(outputs["h_mean"], self.mean[runs, slots]).mean(axis=-1)
            table[:, 0] = self.reference.table[runs, 0, slots] + excess
        if "h_mse" in outputs:
            table[:, 1] = outputs["h_mse"].mean(axis=-1)

    def score_truth(
        self, system: System, delay: int, before: Inexact[np.ndarray, "R t K M"] | None = None
    ) -> Scores:
        """Of the true channels, `delay` slots old. `before` are the last ones, or else h0."""
        if before is None:
            has_h0 = "h0" in self.data
            before = read(self.data, "h0")[:, None] if has_h0 else np.zeros_like(self.h[:, :1])
        scores, rows = self.blank(None), before.shape[1] + np.arange(self.q.shape[1])
        for index in range(len(self.h)):
            runs = slice(index, index + 1)
            known = np.hstack([before[runs], self.h[runs]])[:, np.maximum(rows - delay, 0)]
            outputs = {"h_mean": known, "h_cov": np.zeros(known.shape[:-1])}
            self._against_truth(scores, runs, slice(None), outputs, system)
        scores.table[:, 0], scores.table[:, 1] = scores.table[:, 2], 0
        return scores

    def count_detection(self, tally: Tally, scores: Scores, runs: int, first: int = 0) -> None:
        """Add the second half of the first so many `runs`, whose rows start at `first`."""
        skip = self.downlink.slots // 2
        if scores.by_device is None or first + self.q.shape[1] <= skip:
            return
        part = np.s_[:runs, max(skip - first, 0) :]
        score, error = (x[part] for x in scores.by_device)
        observed = observed_slots(read(self.data, pilots_name(self.data)))[part]
        ranks = scores.detects and not np.isnan(score).any()
        truth = self.q[part], observed, error, self.power[part]
        tally.add(score if ranks else None, *truth, first_slot=max(first - skip, 0))

    def blank(self, job: Job | None) -> Scores:
        (runs, slots, _), beams = self.q.shape, len(self.downlink.beamformers)
        return Scores(
            np.full((runs, len(ERRORS) + beams, slots), np.nan),
            self.power.mean(axis=-1),
            np.zeros((2, runs, beams, len(self.downlink.ages))),
            np.empty((2, *self.q.shape)) if "detection" in self.measures else None,
            np.zeros((runs, slots, 5), int),
            np.zeros(runs),
            job is not None and "q" not in job.tracker.needs,
            {} if job is None else job.attrs,
        )

    def _against_truth(
        self, scores: Scores, runs: slice, slots: slice, outputs: Any, system: System
    ) -> None:
        if set(self.measures) == {"packets"}:
            return
        error = squared_error(outputs["h_mean"], h := self.h[runs, slots])
        scores.table[runs, 2, slots] = error.mean(axis=-1)
        if scores.by_device is not None:
            score = score_of(outputs)
            scores.by_device[0, runs, slots] = np.nan if score is None else score
            scores.by_device[1, runs, slots] = error
        for row, beamformer in enumerate(self.downlink.beamformers):
            rates = self.served.rates(beamformer, (runs, slots), h, outputs, system)
            scores.table[runs, len(ERRORS) + row, slots] = rates.mean(axis=-1)
            age = self.served.age[runs, slots]
            late = age >= 0
            for total, terms in zip(scores.by_age[:, runs, row], (rates[late], 1), strict=True):
                np.add.at(total, (late.nonzero()[0], age[late]), terms)
