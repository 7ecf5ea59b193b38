"""A run of a study that is drawn slot by slot: one that is long, or whose loop is closed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Self

import jax
import numpy as np
import xarray as xr

from ...inference.monitoring.monitor import Monitor
from ...inference.monitoring.residual import OUTPUTS
from ...inference.running.driver import read_input
from ...inference.running.jobs import Job, prepare
from ...inference.running.outputs import Arrays, check_outputs
from ...inference.running.stepping import Stepper, usual_outputs
from ...models import InputError, OnlineCell, System
from ...models.dataset import RECEIVED, axes_of, read
from ...models.measures import PACKET_OUTPUTS, can_count
from ...models.online import SimulatedSlot, outline
from ...models.support.parallel import Progress
from .detection import Tally
from .downlink import Downlink, Schedule
from .retries import Queues, Retries
from .scoring import REFERENCE, Batch, Scores, has_reference, joined, with_scored_outputs

# Slots are scored so many at a time.
PIECE = 20
_THE_RUN = slice(0, 1)


class SteppedRun:
    """It is scored like a `Batch`. Every tracker steps a cell of its own, with the same draws.

    `data` has the run's shape and system, and none of its values but `h0`. Errors are the plain
    ones. In a closed loop, each tracker meets other senders, so jc-kf is no reference.
    """

    is_plain = False

    def __init__(
        self, new_cell: Callable[[], OnlineCell], run: int, slots: int, retries: Retries | None
    ) -> None:
        self._new_cell, self._run, self._slots, self._retries = new_cell, run, slots, retries
        cell = new_cell()
        truth = _dataset([cell.step()]).variables.items()
        self.data = outline(cell, slots).assign(
            {k: x[0, 0].set_dims({"slot": slots, **x[0, 0].sizes}) for k, x in truth}
        )

    def scored(self, measures: Collection[str], downlink: Downlink, place: int, runs: int) -> Self:
        """As the run at this `place` among so many `runs`."""
        self._measures, self._downlink, self.reference = measures, downlink, None
        self._new_tally = partial(Tally, runs, self._slots - self._slots // 2, place)
        if "error" in measures and self._retries is None and has_reference(self.data):
            pilots = self.data.drop_vars("payload")
            job = prepare(pilots, REFERENCE, covariance=downlink.needs_covariance)
            self.reference = self.score(job, lambda *_: None, None, place)
        return self

    def require_acknowledgements(self, name: str, job: Job | None) -> None:
        decodes = job is not None and "payload" in job.tracker.needs and not job.kind.looks_back
        if self._retries is not None and not decodes:
            raise InputError(
                f"Retries need each slot's decoded packets at once, and {name} does not give "
                "them. Leave out one or the other."
            )

    def score(self, job: Job, progress: Progress, monitor: Monitor | None, place: int) -> Scores:
        job, queues = with_scored_outputs(job, self._measures), None
        if self._retries is not None:
            rng = np.random.default_rng([self._downlink.seed, 7, self._run])
            queues = Queues(job.system.devices, self._retries, self._slots, rng)
        cell, wanted = self._new_cell(), (job.outputs or usual_outputs(job.covariance)) | OUTPUTS
        with jax.enable_x64(True):
            stepper = Stepper(job.plan, read_input(job, "h0", _THE_RUN), wanted)

        def step() -> tuple[SimulatedSlot, Arrays]:
            sent = cell.traffic() if queues is None else queues.send(cell.traffic())
            slot = cell.step(*sent)
            with jax.enable_x64(True), job.plan.blas_threads():
                said = jax.device_get(stepper.advance(_inputs(job, _dataset([slot]))))
            if queues is not None:
                self.require_acknowledgements(job.name, job if can_count(self.data, said) else None)
                queues.acknowledge(sent, *(said[name][0, 0] for name in PACKET_OUTPUTS))
            return slot, said

        def score_piece(rows: range, schedule: Schedule) -> tuple[Batch, Scores]:
            slots, said = zip(*(step() for _ in rows), strict=True)
            outputs = {name: np.concatenate([x[name] for x in said], axis=1) for name in said[0]}
            check_outputs(job, _THE_RUN, slice(rows.start, rows.stop), outputs)
            batch = Batch(_dataset(slots), self._measures, schedule)
            if monitor is not None:
                heard = {k: x[0] for k, x in _inputs(job, batch.data).items() if k in RECEIVED}
                monitor.add(place, rows.start, heard, {k: x[0] for k, x in outputs.items()})
            batch.take(scores := batch.blank(job), job, _THE_RUN, slice(None), outputs)
            progress(rows.stop, self._slots)
            return batch, scores

        scores = self._in_pieces(score_piece)
        if monitor is not None:
            monitor.end(place)
        return dataclasses.replace(scores, deliveries=queues and queues.deliveries())

    def score_truth(self, system: System, delay: int) -> Scores:
        cell = self._new_cell()
        before = read(self.data, "h0")[:, None] if "h0" in self.data else None

        def score_piece(rows: range, schedule: Schedule) -> tuple[Batch, Scores]:
            nonlocal before
            batch = Batch(_dataset([cell.step() for _ in rows]), self._measures, schedule)
            before = np.zeros_like(batch.h[:, :1]) if before is None else before
            scores = batch.score_truth(system, delay, before)
            before = np.hstack([before, batch.h])[:, -delay - 1 :]
            return batch, scores

        return self._in_pieces(score_piece)

    def count_detection(self, tally: Tally, scores: Scores, runs: int) -> None:
        assert scores.detection is not None
        tally.merge(scores.detection)

    def _in_pieces(self, score_piece: Callable[[range, Schedule], tuple[Batch, Scores]]) -> Scores:
        schedule = Schedule(self._downlink, range(self._run, self._run + 1))
        tally, pieces = self._new_tally(), []
        for first in range(0, self._slots, PIECE):
            batch, scores = score_piece(range(self._slots)[first : first + PIECE], schedule)
            batch.count_detection(tally, scores, 1, first)
            pieces.append(dataclasses.replace(scores, by_device=None))
        return dataclasses.replace(joined(pieces), detection=tally)


def _inputs(job: Job, data: xr.Dataset) -> Arrays:
    job = dataclasses.replace(job, data=data)
    return {name: read_input(job, name, _THE_RUN) for name in ("y", *job.tracker.needs)}


def _dataset(slots: Sequence[SimulatedSlot]) -> xr.Dataset:
    """One run of them, with no system."""
    first, found = slots[0], {}
    for field in (name for name, x in first._asdict().items() if x is not None):
        name = "block" if field == "y" and first.y_idle is None else field
        values = np.stack([getattr(slot, field) for slot in slots])[None]
        values = values.astype(np.int8) if values.dtype == bool else values
        found[name] = ("run", *axes_of(name, first.h.ndim > 2)), values
    return xr.Dataset(found)
