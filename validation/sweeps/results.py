"""A sweep's cells as one data set, as a table, and as plots."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ...inference.running.packet_counts import PACKET_MEASURES
from ...models.support.atomic import atomic_path
from ...models.support.intervals import ENDS
from ..reports.plotting import add_legend, new_figure
from ..reports.printing import save_for_screen_and_print
from ..reports.sweep_plots import draw_sweep, fixed_axes, longest_axis, measures_in, picked
from ..studies.detection import FALSE_ALARMS, SUMMARIES
from ..studies.methods import DESCRIPTIONS
from ..studies.retries import DELIVERY_MEASURES
from .cells import Cell, Outcome, shared_settings
from .settings import AXES, Settings

_MEASURED = {
    "packets": PACKET_MEASURES,
    "retries": DELIVERY_MEASURES,
    "error": ("error_db", "nmse", "mse", "reported_mse"),
    "detection": SUMMARIES,
    "rate": ("rate",),
    "price": ("price_lower", "price_upper"),
}
_WITH_INTERVALS = ("detection", "packets", "retries")
# What the intervals of a cell rest on.
_EFFORT = {
    "packets": ("packets", "runs_done", "packet_error_events"),
    "detection": ("equal_error_events",),
}


def assemble(settings: Settings, finished: Sequence[tuple[Cell, Outcome]]) -> xr.Dataset:
    """One axis for each setting. A cell that failed is NaN, with its cause in `failure`."""
    labels = {"tracker": list(settings.trackers), "beam": settings.beams}
    coords = settings.grid | {axis: x for axis, x in labels.items() if x}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for measure in [*settings.measures, *["retries"] * ("retries" in settings.grid)]:
        axes = (*settings.grid, *{"price": (), "rate": labels}.get(measure, ("tracker",)))
        shape = tuple(len(coords[axis]) for axis in axes)
        ends = ENDS if measure in _WITH_INTERVALS else ("", "_error")
        for name, end in itertools.product(_MEASURED[measure], ends):
            variables[name + end] = (axes, np.full(shape, np.nan))
        for name in _EFFORT.get(measure, ()):
            variables[name] = (axes, np.full(shape, np.nan))
        for end in ENDS if measure == "detection" else ():
            coords["false_alarms"] = list(FALSE_ALARMS)
            curves = np.full((*shape, len(FALSE_ALARMS)), np.nan)
            variables[f"misses{end}"] = ((*axes, "false_alarms"), curves)
        rank = len(settings.grid) + (measure != "price")
        for name in (_failure_of(measure), *DESCRIPTIONS * (measure != "price")):
            variables[name] = (axes[:rank], np.full(shape[:rank], "", object))
    for cell, (numbers, failure) in finished:
        place = {**cell.point, "tracker": cell.tracker} if cell.tracker else cell.point
        index = tuple(coords[axis].index(value) for axis, value in place.items())
        variables["failure" if cell.tracker else "price_failure"][1][index] = failure
        for name in variables.keys() & (() if numbers is None else numbers.keys()):
            variables[name][1][index] = numbers[name].values[()]  # pyright: ignore
    result = xr.Dataset(variables, coords, shared_settings(settings))
    if not coords.keys() & {"activity", "load"}:
        systems = (
            settings.system(settings.points()[0] | {"devices": K}) for K in coords["devices"]
        )
        activity = [float(system.activity.mean()) for system in systems]
        result = result.assign_coords(activity=("devices", activity))
    texts = [name for name, (_, values) in variables.items() if values.dtype == object]
    return result.assign({name: result[name].astype(str) for name in texts})


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each number: its settings, `measure`, `value`, `error` and `failure`.

    Detection and packets have an interval from `low` to `high` in place of an `error`. Packets
    also have the number of `packets` sent, in `runs_done` runs. Both have their events.
    """
    parts = []
    for measure, names in _MEASURED.items():
        for name in (name for name in names if name in result.data_vars):
            spread = ("low", "high") if measure in _WITH_INTERVALS else ("error",)
            columns = {"value": name, "failure": _failure_of(measure)}
            columns |= {column: f"{name}_{column}" for column in spread}
            columns |= {column: column for column in _EFFORT.get(measure, ()) if column in result}
            part = xr.Dataset({column: result[source] for column, source in columns.items()})
            parts.append(part.to_dataframe(result[name].dims).reset_index().assign(measure=name))
    axes = [axis for axis in AXES if axis in result.coords]
    columns = [*axes, "tracker", "beam", "measure", "value", "error", "failure"]
    columns += ["low", "high"] * ("misses" in result or "packets" in result)
    columns += [name for names in _EFFORT.values() for name in names if name in result]
    table = pd.concat(parts, ignore_index=True).reindex(columns=columns)
    return table.astype({"tracker": object, "beam": object}).fillna({"tracker": "", "beam": ""})


def draw_plots(result: xr.Dataset, folder: Path) -> None:
    """Each measure against the longest axis, in a file for each value of the others."""
    across, drawn = longest_axis(result), set()
    for measure in measures_in(result):
        others = fixed_axes(result, measure, across)
        for values in itertools.product(*(result[axis].values.tolist() for axis in others)):
            fixed = dict(zip(others, values, strict=True))
            figure, axes = new_figure()
            draw_sweep(axes, picked(result, fixed), measure, across)
            add_legend(axes)
            varied = [f"{axis}={x}" for axis, x in fixed.items() if result.sizes[axis] > 1]
            stem, seed = folder / "_".join([measure, *varied]), result.attrs["seed"]
            drawn.update(save_for_screen_and_print(figure, stem, (".png", ".pdf"), seed))
    # Our plots of an earlier grid would pass for this one's. Other files are the user's.
    record, names = folder / "cells" / "plots.txt", {path.name for path in drawn}
    earlier = record.read_text(encoding="utf-8").splitlines() if record.exists() else []
    for path in folder.iterdir():
        if path.name in earlier and path.name not in names:
            path.unlink()
    with atomic_path(record) as partial:
        partial.write_text("\n".join(sorted(names)), encoding="utf-8")


def _failure_of(measure: str) -> str:
    return "price_failure" if measure == "price" else "failure"
