"""Run any tracker over a data set, in pieces of a few runs and slots, on every core."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any

import jax
import numpy as np

from ...models.dataset import check_values, pilots_name, read
from ...models.support.arrays import even_share
from ...models.support.errors import available_memory, require_memory
from ...models.support.parallel import Progress, cores, in_parallel
from ..interface import traceable
from ..wrappers.eager import SLOTS_BETWEEN_RESIZING
from ..wrappers.kinds import blank_observation
from .jobs import Job
from .jobs import prepare as prepare
from .outputs import Arrays, check_outputs
from .stepping import Stepper, smooth, start, usual_outputs

# Gets the runs and slots of a piece, and its outputs with those two leading axes. It is called
# from several threads, and in order of slots for any one run.
Consumer = Callable[[slice, slice, Arrays], None]

# Runs share a compiled call until their states fill the second-level cache.
_STATE_BYTES = 2**18
_MOST_RUNS = 32
# A step holds its state, the next one, and the terms between them.
_STATE_COPIES = 4
# Larger pieces go back to the system when freed, and their pages then fault in again.
_PIECE_BYTES = 2**21
_REAL = ("q", "q_payload", "outlier", "phase")


def run(job: Job, consume: Consumer, progress: Progress | None = None) -> None:
    """Track every run, and hand over the outputs piece by piece. Memory holds a few pieces."""
    batch, length, workers = _pieces(job)
    lock, done = threading.Lock(), [0]
    stopping, wanted = threading.Event(), job.outputs or usual_outputs(job.covariance)

    def track_batch(runs: slice) -> None:
        if job.plan.whole:
            pieces = _whole(job, runs, wanted)
        else:
            pieces = _stepped(job, runs, batch, length, wanted)
        for slots, outputs in pieces:
            if stopping.is_set():
                return
            check_outputs(job, runs, slots, outputs)
            consume(runs, slots, outputs)
            if progress is not None:
                with lock:
                    done[0] += (runs.stop - runs.start) * (slots.stop - slots.start)
                    progress(done[0], job.runs * job.slots)

    with job.plan.blas_threads():
        in_parallel(track_batch, _spans(0, job.runs, batch), workers, stopping)


def _pieces(job: Job) -> tuple[int, int, int]:
    """How many runs and slots make a piece, and how many threads work on pieces."""
    K, M = job.system.devices, job.system.width
    slot_bytes = (16 if job.system.complex_valued else 8) * K * M * (M if job.covariance else 1)
    if job.plan.algorithm.on_the_grid:
        slot_bytes *= np.size(job.system.pilot_mask)  # pyright: ignore
    batch, workers = 1, 1
    if job.tracker.jit:
        with jax.enable_x64(True):
            state = jax.eval_shape(
                start, traceable(job.tracker.init), read_input(job, "h0", slice(0, 1))
            )
        state_bytes = 1 + sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
        require_memory(
            _STATE_COPIES * state_bytes,
            f"The state of {job.name} at {K} devices and {job.system.antennas} antennas",
            "Use fewer devices or antennas.",
        )
        small = job.runs * state_bytes <= _STATE_BYTES
        # Threads cost more than they save on a job of one piece.
        if not (small and job.runs * job.slots * slot_bytes <= _PIECE_BYTES):
            workers = int(np.clip(available_memory() // (30 * state_bytes), 1, cores()))
        if job.plan.whole:
            return 1, job.slots, workers
        if job.tracker.make_room is not None:
            return 1, SLOTS_BETWEEN_RESIZING, workers
        batch = even_share(-(-job.runs // workers), min(_STATE_BYTES // state_bytes, _MOST_RUNS))
    return (
        batch,
        even_share(job.slots + job.kind.lag, _PIECE_BYTES // (batch * slot_bytes)),
        workers,
    )


def read_input(job: Job, name: str, runs: slice, slots: slice = slice(None)) -> np.ndarray:
    """A checked part of a variable in double precision, with a run axis."""
    name = pilots_name(job.data) if name == "y" else name
    array = read(job.data, name, {"run": runs, "slot": slots})
    check_values({name: array})
    is_complex = job.system.complex_valued and name not in _REAL
    array, count = (
        array.astype(complex if is_complex else float, copy=False),
        runs.stop - runs.start,
    )
    return array if len(array) == count else np.broadcast_to(array, (count, *array.shape[1:]))


def _observations(job: Job, runs: slice, length: int) -> Iterator[tuple[slice, Arrays]]:
    """Each piece's inputs. They are K times smaller than its outputs, so K are read at once."""
    blank = blank_observation(job.system, job.tracker.needs)

    def read_on(name: str, span: slice) -> np.ndarray:
        beyond = (runs.stop - runs.start, span.stop - max(span.start, job.slots))
        if beyond[1] <= 0:
            return read_input(job, name, runs, span)
        gaps = np.broadcast_to(getattr(blank, name), beyond + getattr(blank, name).shape)
        return (
            np.hstack([read_input(job, name, runs, span), gaps]) if span.start < job.slots else gaps
        )

    pieces = 1 if "h_grid" in job.tracker.needs else job.system.devices
    for span in _spans(0, job.slots + job.kind.lag, length * pieces):
        inputs = {name: read_on(name, span) for name in ("y", *job.tracker.needs)}
        for slots in _spans(span.start, span.stop, length):
            within = slice(slots.start - span.start, slots.stop - span.start)
            yield slots, {name: x[:, within] for name, x in inputs.items()}


def _spans(start: int, stop: int, length: int) -> list[slice]:
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


def _padded(array: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
    """Repeat the last run and slot, so that every piece has the shape that was compiled."""
    if array.shape[: len(leading)] == leading:
        return array
    shape = (*leading, *array.shape[len(leading) :])
    return np.pad(array, [(0, a - b) for a, b in zip(shape, array.shape, strict=True)], "edge")


def _stepped(
    job: Job, runs: slice, batch: int, length: int, wanted: frozenset[str]
) -> Iterator[tuple[slice, Arrays]]:
    """Under a lag the tracker goes on over slots with no observation, and its first rows go."""
    compiled, lag = job.tracker.jit, job.kind.lag
    h0 = _padded(read_input(job, "h0", runs), (batch,))
    stepper = Stepper(job.plan, h0, wanted, many_pieces=job.slots > length)

    def launched() -> Iterator[tuple[slice, dict[str, Any]]]:
        for slots, inputs in _observations(job, runs, length):
            if compiled:
                inputs = {name: _padded(x, (batch, length)) for name, x in inputs.items()}
            yield slots, stepper.advance(inputs)

    # The next piece is launched before this one is awaited, so XLA's threads do not fall asleep.
    for (slots, outputs), _ in pairwise(chain(launched(), [(slice(0), {})])):
        if (first := max(slots.start, lag)) < slots.stop:
            size = (
                slice(runs.stop - runs.start),
                slice(first - slots.start, slots.stop - slots.start),
            )
            outputs = {name: np.asarray(x).swapaxes(0, 1)[size] for name, x in outputs.items()}
            yield slice(first - lag, slots.stop - lag), outputs


def _whole(job: Job, runs: slice, wanted: frozenset[str]) -> Iterator[tuple[slice, Arrays]]:
    """One run of a smoother, which needs all its slots at once."""
    inputs = {
        name: read_input(job, name, runs)[0].copy() for name in ("h0", "y", *job.tracker.needs)
    }
    outputs = smooth(job.plan, inputs.pop("h0"), inputs, wanted)
    yield slice(0, job.slots), {name: np.asarray(x)[None] for name, x in outputs.items()}
