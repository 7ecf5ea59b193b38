"""`sweep`: a grid of studies, here or on a cluster, that goes on from where it stopped."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Generator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from ...models import save
from ...models.support.atomic import require_writable, together
from ...models.support.parallel import Progress
from ..reports.pages import write_csv
from ..studies.checkpoints import Checkpoints
from ..studies.events import warn_of_few_events
from ..studies.fingerprints import OUR_CODE
from .cells import Cell, Outcome, cells_of, compute, require_room, shared_settings
from .cluster import on_cluster
from .results import as_table, assemble, draw_plots
from .settings import make_settings, read_toml

_STEPS_IN_A_CELL = 10**9


def sweep(
    folder: str | os.PathLike[str] | None = None,
    *,
    file: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    fine_progress: Progress | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Study the paper's system, a model or given channels at every combination of settings.

    Args:
        folder: gets `sweep.nc`, `sweep.csv`, plots, and each cell as it finishes, so that a
            second call does only the rest, and the cells whose code has changed. None keeps
            nothing.
        file: a TOML file of settings. Keywords override it.
        scheduler: the address of a Dask scheduler. None runs here.
        progress: called with the cells done and the cells in all.
        fine_progress: the same in a far smaller unit, and also during a cell that runs here.
        settings: one value or a list for each of `devices`, `antennas`, `rho`, `activity`,
            `noise`, the parts of `System` such as `persistence`, `subcarriers`, `delay`,
            `served`, `retries`, `backoff`, the settings of `cell_system` such as `pilot_length`,
            `trackers`, `measures` ("error",
            "detection", "packets", "rate", "price") and `beams`; and one `slots`, `runs`, `errors`,
            `seed` and `complex`. `load`, the mean senders in a slot, may replace `activity`. With a
            payload the measure is "packets", and a cell stops at `errors` independent losses:
            100, or 0 to make all `runs`. A tracker is a name, a name with options such
            as "mht(hypotheses=8)", or your own function of the system. `trackers` may also be a
            dict from labels, as in `study`. `snr_db` may replace `noise`. "-10:5:30" is a range,
            also as an option's value.
            A `code` may be a `Code`, or a pair (label, Code).
            `model` is a system or its file, in place of the paper's. `channels` is an array or
            a file of true channels to lay pilots over.

    Returns:
        Along an axis for each setting: `error_db`, `nmse`, `mse`, `reported_mse` and `rate`, as in
        `study` over the second half of the slots; and `price_lower` and `price_upper` at the last
        slot.
        `X_error` is the standard error of X. A cell that fails draws a warning and is NaN, with
        the cause in `failure` or `price_failure`. The attributes count the `cells`, and those
        `reused` and `failed`. The measure "detection" adds what `detection` gives, and
        "packets" what `packet_errors` gives, with `runs_done`. `retries` adds `undelivered`,
        `delay` and `delay_p99`.
    """
    plan = make_settings({} if file is None else read_toml(file), settings)
    shared, cells = shared_settings(plan), cells_of(plan)
    # Only the workers know how much memory they have.
    for cell in () if scheduler else cells:
        require_room(cell, plan)
    if folder is not None:
        for name in ("sweep.nc", "sweep.csv"):
            require_writable(Path(folder) / name)
    store = None if folder is None else Checkpoints(Path(folder) / "cells", shared)
    saved = {} if store is None else {x.name: store.load(x.name, x.code) for x in cells}
    outcomes = {name: Outcome(numbers) for name, numbers in saved.items() if numbers is not None}
    rest = [cell for cell in cells if cell.name not in outcomes]

    def within_cell(done: int, total: int) -> None:
        if fine_progress is not None:
            steps = _STEPS_IN_A_CELL * len(outcomes) + _STEPS_IN_A_CELL * done // total
            fine_progress(steps, _STEPS_IN_A_CELL * len(cells))

    # A tracker travels with its own cells, so one that a worker cannot import fails alone.
    lean = dataclasses.replace(plan, trackers={}, codes={} if scheduler else plan.codes)
    work = partial(compute, settings=lean, code=OUR_CODE)
    finishing: Generator[tuple[Cell, Outcome]] = (
        on_cluster(work, rest, scheduler, plan.codes)
        if scheduler and rest
        else ((cell, work(cell, progress=within_cell)) for cell in rest)
    )
    with closing(finishing):
        for cell, outcome in finishing:
            outcomes[cell.name] = outcome
            if outcome.numbers is None:
                warnings.warn(f"{cell} failed: {outcome.failure}", stacklevel=2)
            elif store is not None:
                store.save(cell.name, outcome.numbers, cell.code)
            within_cell(0, 1)
            if progress is not None:
                progress(len(outcomes), len(cells))

    finished = [(cell, outcomes[cell.name]) for cell in cells]
    for cell, (numbers, _) in finished:
        if numbers is not None and numbers.attrs.get("warnings"):
            warnings.warn(f"{cell}: {numbers.attrs['warnings']}", stacklevel=2)
    failures = sum(outcome.numbers is None for outcome in outcomes.values())
    result = assemble(plan, finished).assign_attrs(cells=len(cells), failed=failures)
    if folder is not None:
        with together():
            save(result, Path(folder) / "sweep.nc")
            write_csv(Path(folder) / "sweep.csv", as_table(result))
            draw_plots(result, Path(folder))
    return warn_of_few_events(result.assign_attrs(reused=len(cells) - len(rest)))
