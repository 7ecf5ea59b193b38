"""Where a study's runs come from: a system to simulate, given channels, or a data set."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...inference.request import read_request, untold_system
from ...models import InputError, OnlineCell, Scenario, System, simulate
from ...models.acquisition import link_system
from ...models.batches import simulated_batches
from ...models.dataset import AXES, check_values, first
from ...models.missing import with_known_activity
from ...models.model import Generative
from ...models.scenarios.reception import carrying, told_system
from ...models.simulation import run_bytes
from ...models.support.errors import require_count
from .retries import Retries
from .stepped import SteppedRun

_SLOTS, _RUNS, _RUNS_AT_ONCE = 200, 100, 8
# A run within either of these is drawn whole, as `simulate` draws it.
_WHOLE_SLOTS, _WHOLE_BYTES = 300, 2**26


class Source(NamedTuple):
    """`gaussian` says that the runs are known to follow `system`, so that jc-kf is exact."""

    system: System
    slots: int
    runs: int
    batches: Iterator[xr.Dataset] | Iterator[SteppedRun]
    gaussian: bool


def is_long(system: System, slots: int) -> bool:
    """Whether a run of packets is too long to be held whole."""
    long = require_count("slots", slots) > _WHOLE_SLOTS and run_bytes(system, slots) > _WHOLE_BYTES
    return long and system.packets is not None


def source_of(
    source: System | xr.Dataset,
    slots: int | None,
    runs: int | None,
    seed: int,
    first_run: int,
    model: Generative | None,
    channels: ArrayLike | None,
    q: ArrayLike | None,
    most: int | None = None,
    scenario: Scenario | None = None,
    retries: Retries | None = None,
    whole: bool = False,
) -> Source:
    """The arguments are those of `study`. A simulated batch has at `most` so many runs.

    `whole` says that a tracker needs each run at once.
    """
    own = isinstance(source, System) and all(x is None for x in (model, channels, q))
    if retries is not None and not (own and source.packets):
        raise InputError(
            "Retries change who sends, so they need a System with a payload to simulate, and no "
            "data, model, channels or q."
        )
    if isinstance(source, xr.Dataset):
        if first_run or any(x is not None for x in (model, channels, q, scenario)):
            raise InputError("A data set is studied as it is. Leave out what is for simulating.")
        return _recorded(first(source, slots, runs))
    if not isinstance(source, System):
        raise InputError(f"Give a System or a data set to study, not a {type(source).__name__}.")
    schedule = None if q is None else np.asarray(q)
    each = schedule is not None and schedule.ndim == 3
    covered = [] if channels is None else [len(np.atleast_1d(channels)) - 1]
    covered += [] if schedule is None else schedule.shape[-2:-1]
    slots = min(covered, default=_SLOTS) if slots is None else slots
    given: dict[str, Any] = {"model": model, "channels": channels}
    # The reference is told the powers, whatever the trackers are.
    given["scenario"] = scenario and dataclasses.replace(scenario, told="powers")
    if retries is not None or (own and not whole and is_long(source, slots)):
        runs, slots = (
            require_count("runs", _RUNS if runs is None else runs),
            require_count("slots", slots),
        )
        cell = partial(OnlineCell, source, seed, scenario=given["scenario"])
        numbers = range(first_run, first_run + runs)
        batches = (SteppedRun(partial(cell, run=run), run, slots, retries) for run in numbers)
    elif schedule is not None and each:
        if (runs := len(schedule) if runs is None else runs) != len(schedule):
            raise InputError(f"q has schedules for {len(schedule)} runs. Leave out runs={runs}.")
        batches = _scheduled(source, slots, seed, first_run, schedule, given)
    else:
        runs = _RUNS if runs is None else runs
        batches = simulated_batches(source, slots, runs, seed, first_run, most, q=q, **given)
    if channels is not None:
        _require_whole(np.asarray(channels))
    return Source(source, slots, runs, batches, all(x is None for x in given.values()))


def as_told(
    data: xr.Dataset,
    tracker: Any,
    options: dict[str, Any],
    scenario: Scenario | None,
    system: System,
) -> tuple[xr.Dataset, dict[str, Any]]:
    """A scenario's runs as a tracker with these options gets them, and its other options."""
    if scenario is None:
        return data, options
    options = read_request(data, tracker, options, options.get("system") is not None)[1]
    learns = options.get("adapt") and system.pilots is not None
    # A genie that did not know the frequency offsets would be no ceiling.
    usual = "nothing" if learns else "speeds" if options.get("genie") else scenario.told
    told = options.pop("told", usual)
    scenario = dataclasses.replace(scenario, told=told)
    return carrying(data, told_system(scenario, system), scenario.told), options


def _scheduled(
    system: System, slots: int, seed: int, first_run: int, q: np.ndarray, given: dict[str, Any]
) -> Iterator[xr.Dataset]:
    for start in range(0, len(q), _RUNS_AT_ONCE):
        drawn = [
            simulate(system, slots, 1, seed, first_run=first_run + run, q=q[run], **given)
            for run in range(len(q))[start : start + _RUNS_AT_ONCE]
        ]
        yield xr.concat(drawn, "run", data_vars="minimal", coords="minimal", compat="override")


def _recorded(data: xr.Dataset) -> Source:
    if lacking := [x for x in ("h",) * ("bits" not in data) + ("q",) if x not in data]:
        raise InputError(
            f"A study needs the true h and q, and the data have no {' or '.join(lacking)}. "
            "validation.compare scores whatever there is."
        )
    system, runs = link_system(data, untold_system(data)), data.sizes.get("run", 1)
    data = with_known_activity(data).drop_vars("run", errors="ignore")
    shared = [x for x in AXES if x in data]
    data = data.assign(
        {x: data[x].expand_dims(run=runs) for x in shared if "run" not in data[x].dims}
    )

    def batches() -> Iterator[xr.Dataset]:
        for start in range(0, runs, _RUNS_AT_ONCE):
            batch = data.isel(run=slice(start, start + _RUNS_AT_ONCE)).compute()
            if "h" in batch:
                _require_whole(batch["h"].values)
            check_values({"q": batch["q"].values})
            yield batch

    return Source(system, data.sizes["slot"], runs, batches(), gaussian=False)


def _require_whole(h: np.ndarray) -> None:
    if not np.isfinite(h).all():
        raise InputError("A study needs the channels in every slot. For gaps, use compare.")
