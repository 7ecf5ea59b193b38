"""Run any tracker over a data set, in pieces of a few runs and slots, on every core."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain, pairwise
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.tree_util import Partial
from threadpoolctl import threadpool_limits

from ...models.acquisition import starting_point
from ...models.blocks import Structure
from ...models.dataset import AXES, check_axes, check_values
from ...models.support.errors import InputError, available_memory
from ...models.support.parallel import Progress, cores, in_parallel
from ...models.system import System
from ..core.interface import Estimate, Observation, Tracker
from ..registry import TrackerLike, make_tracker, tracker_name, users_errors

Arrays = dict[str, np.ndarray]
# Gets the runs and slots of a piece, and its outputs with those two leading axes. It is called
# from several threads, and in order of slots for any one run.
Consumer = Callable[[slice, slice, Arrays], None]

# Runs share a compiled call until their states fill the second-level cache.
_STATE_BYTES = 2**18
_MOST_RUNS = 32
# Larger pieces go back to the system when freed, and their pages then fault in again.
_PIECE_BYTES = 2**21
SLOTS_BETWEEN_RESIZING = 8
NAN_CURE = (
    "Check that A is stable, that the system's scale fits the data's, and that a tracker of your "
    "own skips a y of NaN."
)
_CURES = {
    "q": "the activity. Add q (slot, device), or use a tracker for unknown activity, such as auto",
    "y_idle": "an unused pilot's output. Add y_idle (slot, antenna), or keep the collisions",
}


@dataclasses.dataclass(frozen=True)
class Job:
    """A tracker and the data that it will run on, checked against each other."""

    name: str
    tracker: Tracker
    data: xr.Dataset
    system: System
    covariance: bool

    @property
    def runs(self) -> int:
        return self.data.sizes.get("run", 1)

    @property
    def slots(self) -> int:
        return self.data.sizes["slot"]


def prepare(
    data: xr.Dataset,
    tracker: TrackerLike | None = None,
    system: System | None = None,
    *,
    covariance: bool = False,
    structure: Structure | None = None,
    **options: Any,
) -> Job:
    """Check and build a job, reading none of the data's large arrays. Arguments are `track`'s."""
    if not isinstance(data, xr.Dataset):
        raise InputError("data must be an xarray.Dataset. Make one with models.make_dataset.")
    tracker = tracker or default_tracker(data)
    for name in ("y", "h0", "q", "y_idle"):
        if name in data:
            check_axes(data, name)
    acquired, assumed = starting_point(data, system, coordinated=True)
    slots = data.sizes["slot"]
    built = make_tracker(tracker, assumed, slots=slots, structure=structure, **options)
    for name in built.needs:
        if name not in data:
            raise InputError(f"{tracker_name(tracker)} needs {name}, {_CURES[name]}.")
    if "h0" not in data and "q" not in built.needs:
        starting_point(data, system)  # Only now is it known that its warning applies.
    return Job(tracker_name(tracker), built, acquired, assumed, covariance)


def default_tracker(data: xr.Dataset) -> str:
    return "jc-kf" if "q" in data else "auto"


def run(job: Job, consume: Consumer, progress: Progress | None = None) -> None:
    """Track every run, and hand over the outputs piece by piece. Memory holds a few pieces."""
    batch, length, workers = _plan(job)
    lock, done = threading.Lock(), [0]
    stopping = threading.Event()

    def track_batch(runs: slice) -> None:
        pieces = (
            _compiled(job, runs, batch, length) if job.tracker.jit else _looped(job, runs, length)
        )
        for slots, outputs in pieces:
            if stopping.is_set():
                return
            _check_outputs(job, runs, slots, outputs)
            consume(runs, slots, outputs)
            if progress is not None:
                with lock:
                    done[0] += (runs.stop - runs.start) * (slots.stop - slots.start)
                    progress(done[0], job.runs * job.slots)

    # BLAS threads spin while idle, and would take the cores from the workers.
    with threadpool_limits(1) if job.tracker.make_room else nullcontext():
        in_parallel(track_batch, _spans(0, job.runs, batch), workers, stopping)


def as_estimate(said: Any) -> Estimate:
    """A user's step may give an `Estimate`, a dict of its fields, or h_mean alone."""
    if isinstance(said, dict):
        if "h_mean" not in said or not said.keys() <= set(Estimate._fields):
            raise InputError(f"step gave the keys {list(said)}. Give some of {Estimate._fields}.")
        return Estimate(**said)
    return Estimate(*said) if isinstance(said, tuple) else Estimate(said)


def traceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as an argument that compiled code can take."""
    return function if isinstance(function, Partial) else Partial(function)


def _plan(job: Job) -> tuple[int, int, int]:
    """How many runs and slots make a piece, and how many threads work on pieces."""
    K, M = job.system.devices, job.system.antennas
    slot_bytes = (16 if job.system.complex_valued else 8) * K * M * (M if job.covariance else 1)
    batch, workers = 1, 1
    if job.tracker.jit:
        with jax.enable_x64(True):
            state = _start.eval_shape(traceable(job.tracker.init), _read(job, "h0", slice(0, 1)))
        state_bytes = 1 + sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
        workers = int(np.clip(available_memory() // (30 * state_bytes), 1, cores()))
        if job.tracker.make_room is not None:
            return 1, SLOTS_BETWEEN_RESIZING, workers
        batch = _even_share(-(-job.runs // workers), min(_STATE_BYTES // state_bytes, _MOST_RUNS))
    return batch, _even_share(job.slots, _PIECE_BYTES // (batch * slot_bytes)), workers


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most`, so that little is padding."""
    return -(-total // -(-total // max(most, 1)))


def _read(job: Job, name: str, runs: slice, slots: slice | None = None) -> np.ndarray:
    """A checked part of a variable in double precision, with a run axis."""
    variable = job.data.variables[name]
    axes = ("run", *AXES[name]) if "run" in variable.dims else AXES[name]
    wanted = {"run": runs, "slot": slots}
    part = variable[tuple(wanted.get(str(axis), slice(None)) for axis in variable.dims)]
    array = part.values if part.dims == axes else part.transpose(*axes).values
    check_values({name: array})
    array = array.astype(
        complex if job.system.complex_valued and name != "q" else float, copy=False
    )
    return (
        array if "run" in axes else np.broadcast_to(array, (runs.stop - runs.start, *array.shape))
    )


def _observations(job: Job, runs: slice, length: int) -> Iterator[tuple[slice, Arrays]]:
    """Each piece's inputs. They are K times smaller than its outputs, so K are read at once."""
    for span in _spans(0, job.slots, length * job.system.devices):
        inputs = {name: _read(job, name, runs, span) for name in ("y", *job.tracker.needs)}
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


def _compiled(job: Job, runs: slice, batch: int, length: int) -> Iterator[tuple[slice, Arrays]]:
    init, step = (
        jax.device_put(traceable(job.tracker.init)),
        jax.device_put(traceable(job.tracker.step)),
    )

    def launched() -> Iterator[tuple[slice, dict[str, jax.Array]]]:
        state = _start(init, _padded(_read(job, "h0", runs), (batch,)))
        for slots, inputs in _observations(job, runs, length):
            if job.tracker.make_room is not None:
                state = job.tracker.make_room(state, length)
            padded: Any = {name: _padded(x, (batch, length)) for name, x in inputs.items()}
            state, outputs = _scan(step, state, Observation(**padded), job.covariance)
            yield slots, outputs

    # The next piece is launched before this one is awaited, so XLA's threads do not fall asleep.
    for (slots, outputs), _ in pairwise(chain(launched(), [(slice(0), {})])):
        size = (slice(runs.stop - runs.start), slice(slots.stop - slots.start))
        yield slots, {name: np.asarray(x).swapaxes(0, 1)[size] for name, x in outputs.items()}


@jax.jit
def _start(init: Callable[..., Any], h0: jax.Array) -> Any:
    return init(h0[0]) if len(h0) == 1 else jax.vmap(init)(h0)


@partial(jax.jit, static_argnames="covariance")
def _scan(
    step: Callable[..., Any], state: Any, observations: Observation, covariance: bool
) -> tuple[Any, dict[str, jax.Array]]:
    """Advance a batch of runs. Observations come as (run, slot), and outputs go as (slot, run)."""

    def one_run(state: Any, observation: Observation) -> tuple[Any, dict[str, Any]]:
        state, said = step(state, observation)
        return state, _outputs(said, covariance)

    if len(observations.y) > 1:
        by_slot = jax.tree.map(lambda x: x.swapaxes(0, 1), observations)
        return jax.lax.scan(jax.vmap(one_run), state, by_slot)
    # Without vmap, a tracker's branches and loops stay lazy.
    state, outputs = jax.lax.scan(one_run, state, jax.tree.map(lambda x: x[0], observations))
    return state, {name: x[:, None] for name, x in outputs.items()}


def _looped(job: Job, runs: slice, length: int) -> Iterator[tuple[slice, Arrays]]:
    # Copies both ways, since a NumPy tracker may work in place.
    h0 = _read(job, "h0", runs)[0].copy()
    with users_errors(job.name):
        state = job.tracker.init(h0)
    for slots, inputs in _observations(job, runs, length):
        rows = []
        for t in range(slots.stop - slots.start):
            observation: Any = {name: x[0, t].copy() for name, x in inputs.items()}
            with users_errors(job.name):
                result = job.tracker.step(state, Observation(**observation))
            if not isinstance(result, tuple) or len(result) != 2:
                raise InputError(f"The step of {job.name} must return (state, estimate).")
            state, said = result
            rows.append({k: np.array(x) for k, x in _outputs(said, job.covariance).items()})
        yield slots, {name: np.stack([row[name] for row in rows])[None] for name in rows[0]}


def _outputs(said: Any, covariance: bool) -> dict[str, Any]:
    fields = as_estimate(said)._asdict()
    return {k: x for k, x in fields.items() if x is not None and (covariance or k != "h_cov")}


def _check_outputs(job: Job, runs: slice, slots: slice, outputs: Arrays) -> None:
    sizes = {"device": job.system.devices, "antenna": job.system.antennas}
    for name, array in outputs.items():
        shape = tuple(sizes[axis] for axis in AXES[name][1:]) if name in AXES else array.shape[2:]
        if array.shape[2:] != shape:
            raise InputError(f"{job.name} gave {name} the shape {array.shape[2:]}. Give {shape}.")
        if not np.isfinite(array.sum()):
            run, slot, *_ = np.argwhere(~np.isfinite(array))[0]
            run, slot = run + runs.start, slot + slots.start + 1
            raise InputError(
                f"{job.name} gave NaN or infinity in {name} at run {run}, slot {slot}. {NAN_CURE}"
            )
