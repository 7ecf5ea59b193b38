"""A tracker and the data that it will run on, checked against each other before any work."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
import xarray as xr

from ...models.acquisition import starting_point
from ...models.blocks import Structure
from ...models.dataset import check_axes, pilots_name, read
from ...models.missing import with_known_activity
from ...models.support.errors import InputError, require_memory
from ...models.system import System
from ..interface import Tracker
from ..plan import Plan, default_entry, plan
from ..registry import TrackerLike
from ..request import assumptions
from ..wrappers.kinds import Kind

_SIMULATED = "which only simulated data hold. Leave out genie"
_CURES = {
    "q": "the activity. Add q (slot, device), or use a tracker for unknown activity, such as auto",
    "y_idle": "an unused pilot's output. Add y_idle (slot, antenna), or keep the collisions",
    "payload": "the symbols after the pilot. Add payload (slot, antenna, payload_symbol)",
    "h": "the true channels. Add h (slot, device, antenna), or on a grid h_grid",
    "q_payload": f"who sent a payload, {_SIMULATED}",
    "outlier": f"the jammed slots, {_SIMULATED}",
    "phase": f"the devices' phases, {_SIMULATED}",
}
# The size of h0 is judged on this many runs.
_RUNS_TO_JUDGE = 64


@dataclasses.dataclass(frozen=True)
class Job:
    """`outputs`, if given, are the only fields of an estimate that are worked out."""

    plan: Plan
    data: xr.Dataset
    system: System
    covariance: bool
    outputs: frozenset[str] | None = None

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def tracker(self) -> Tracker:
        return self.plan.tracker

    @property
    def kind(self) -> Kind:
        return self.plan.kind

    @property
    def ours(self) -> bool:
        return self.plan.algorithm.ours

    @property
    def runs(self) -> int:
        return self.data.sizes.get("run", 1)

    @property
    def slots(self) -> int:
        return self.data.sizes["slot"]

    @property
    def attrs(self) -> dict[str, Any]:
        return self.plan.attrs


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
    for name in (pilots_name(data), "h0", "q", "y_idle"):
        if name in data:
            check_axes(data, name)
    tracker, options, system = assumptions(data, tracker, options, system)
    acquired, assumed = starting_point(data, system, coordinated=True)
    if tracker is None:
        tracker, options = default_entry(assumed, holds_q(data), options)
    h0, slots = read(acquired, "h0", {"run": slice(_RUNS_TO_JUDGE)}), data.sizes["slot"]
    job = Job(plan(tracker, assumed, options, slots, structure, h0), acquired, assumed, covariance)
    for needed in job.tracker.needs:
        if needed not in data:
            raise InputError(f"{job.name} needs {needed}, {_CURES[needed]}.")
    if "h0" not in data and not {"q", "payload"} & set(job.tracker.needs):
        starting_point(data, system)  # Only now is it known that its warning applies.
    if job.plan.whole:
        _require_room_to_smooth(job)
    return job


def holds_q(data: xr.Dataset) -> bool:
    """Whether the data say who sent in every slot."""
    data = with_known_activity(data)
    return "q" in data and not (data["q"].dtype.kind == "f" and data["q"].isnull().any())


def _require_room_to_smooth(job: Job) -> None:
    system = job.system
    (blocks, rows, columns), K = system.blocks.layout, system.devices
    # A slot's record is no larger than one joint Gaussian, nor than the tracker's own state.
    entries = blocks * K * rows * (K * system.lags * rows + columns)
    if job.ours and job.tracker.jit:
        with jax.enable_x64(True):
            h0 = np.zeros((K, system.width), system.blocks.dtype)
            state = jax.eval_shape(job.tracker.init, h0)
        entries = min(entries, sum(x.size for x in jax.tree.leaves(state)))
    require_memory(
        200 * job.slots * entries,
        f"Smoothing a run of {job.slots} slots",
        "Cut it into shorter runs, or use a lag.",
    )
