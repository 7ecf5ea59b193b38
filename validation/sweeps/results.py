"""A sweep's cells as one data set, as a table, and as plots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ...inference import TRACKERS
from ...models.files.atomic import atomic_path
from ..reports.detection_plots import draw_summary, plot_detection
from ..reports.plotting import draw_curve, new_figure, save_figure, tracker_style
from ..studies.detection import ENDS, FALSE_ALARMS, SUMMARIES
from ..studies.rates import PERFECT
from .cells import Cell, Outcome, shared_settings
from .settings import AXES, PAPER_AXES, Settings

_MEASURED = {
    "error": ("nmse", "mse", "reported_mse"),
    "detection": SUMMARIES,
    "rate": ("rate",),
    "price": ("price_lower", "price_upper"),
}
_LABELS = {
    "devices": "devices, K",
    "antennas": "antennas, M",
    "rho": "correlation, rho",
    "activity": "activity",
    "noise": "noise variance",
    "persistence": "persistence of activity",
    "outliers": "share of jammed slots",
    "outlier_noise": "variance of the jamming",
    "phase_noise": "phase noise, radians a slot",
    "subcarriers": "subcarriers, F",
    "pilot_length": "pilot symbols, L",
    "power_range": "range of powers, dB",
    "cell_radius": "radius of the cell, m",
    "path_loss_exponent": "path loss exponent",
    "cell_seed": "seed of the pilots and powers",
    "delay": "delay, slots",
    "equal_error": "equal error rate",
    "top_k_misses": "misses among the K largest",
    "senders_nmse_db": "NMSE of the senders, dB",
    "nmse": "squared error over that of jc-kf",
    "rate": "rate of a device, bit/s/Hz",
    "price": "price of anarchy over the coordinated MMSE",
}
# An axis that spans this factor or more is drawn logarithmically.
_WIDE = 8


def assemble(settings: Settings, finished: Sequence[tuple[Cell, Outcome]]) -> xr.Dataset:
    """One axis for each setting. A cell that failed is NaN, with its cause in `failure`."""
    labels = {"tracker": list(settings.trackers), "beam": settings.beams}
    coords = settings.grid | {axis: x for axis, x in labels.items() if x}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for measure in settings.measures:
        axes = (*settings.grid, *{"price": (), "rate": labels}.get(measure, ("tracker",)))
        shape = tuple(len(coords[axis]) for axis in axes)
        ends = ENDS if measure == "detection" else ("", "_error")
        for name, end in itertools.product(_MEASURED[measure], ends):
            variables[name + end] = (axes, np.full(shape, np.nan))
        for end in ENDS if measure == "detection" else ():
            coords["false_alarms"] = list(FALSE_ALARMS)
            curves = np.full((*shape, len(FALSE_ALARMS)), np.nan)
            variables[f"misses{end}"] = ((*axes, "false_alarms"), curves)
        rank = len(settings.grid) + (measure != "price")
        variables[_failure_of(measure)] = (axes[:rank], np.full(shape[:rank], "", object))
    for cell, (numbers, failure) in finished:
        place = {**cell.point, "tracker": cell.tracker} if cell.tracker else cell.point
        index = tuple(coords[axis].index(value) for axis, value in place.items())
        variables["failure" if cell.tracker else "price_failure"][1][index] = failure
        for name in variables.keys() & (() if numbers is None else numbers.keys()):
            variables[name][1][index] = numbers[name].values  # pyright: ignore
    result = xr.Dataset(variables, coords, shared_settings(settings))
    if "activity" not in coords:
        activity = [float(settings.system({"devices": K}).activity) for K in coords["devices"]]
        result = result.assign_coords(activity=("devices", activity))
    texts = [name for name in variables if name.endswith("failure")]
    return result.assign({name: result[name].astype(str) for name in texts})


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each number: its settings, `measure`, `value`, `error` and `failure`.

    The measures of detection have an interval from `low` to `high` in place of an `error`.
    """
    parts = []
    for measure, names in _MEASURED.items():
        for name in (name for name in names if name in result):
            spread = ("low", "high") if measure == "detection" else ("error",)
            columns = {"value": name, "failure": _failure_of(measure)}
            columns |= {column: f"{name}_{column}" for column in spread}
            part = xr.Dataset({column: result[source] for column, source in columns.items()})
            parts.append(part.to_dataframe(result[name].dims).reset_index().assign(measure=name))
    axes = [axis for axis in AXES if axis in PAPER_AXES or axis in result.dims]
    columns = [*axes, "tracker", "beam", "measure", "value", "error", "failure"]
    columns += ["low", "high"] * ("misses" in result)
    table = pd.concat(parts, ignore_index=True).reindex(columns=columns)
    return table.astype({"tracker": object, "beam": object}).fillna({"tracker": "", "beam": ""})


def draw_plots(result: xr.Dataset, folder: Path) -> None:
    """Each measure against the longest axis, in a file for each value of the others."""
    numeric = [axis for axis in AXES if axis in result.dims and axis != "pilot_book"]
    across = max(numeric, key=lambda x: result.sizes[x])
    drawn = set()
    for measure in ("nmse", *SUMMARIES, "misses", "rate", "price"):
        if (source := "price_lower" if measure == "price" else measure) not in result:
            continue
        within = ("false_alarms" if measure == "misses" else across, "tracker")
        others = [str(axis) for axis in result[source].dims if axis not in within]
        for values in itertools.product(*(result[axis].values.tolist() for axis in others)):
            fixed = dict(zip(others, values, strict=True))
            figure, axes = new_figure()
            if measure == "misses":
                plot_detection(result.sel(fixed), axes)
            else:
                _draw(axes, result.sel(fixed), measure, across)
            axes.set_title(
                ", ".join(f"{k} {x}" for k, x in fixed.items()), fontsize="medium", wrap=True
            )
            varied = [f"{axis}={x}" for axis, x in fixed.items() if result.sizes[axis] > 1]
            drawn.add(path := folder / f"{'_'.join([measure, *varied])}.png")
            save_figure(figure, path)
    # Our plots of an earlier grid would pass for this one's. Other files are the user's.
    record, names = folder / "cells" / "plots.txt", {path.name for path in drawn}
    earlier = record.read_text(encoding="utf-8").splitlines() if record.exists() else []
    for path in folder.glob("*.png"):
        if path.name in earlier and path.name not in names:
            path.unlink()
    with atomic_path(record) as partial:
        partial.write_text("\n".join(sorted(names)), encoding="utf-8")


def _failure_of(measure: str) -> str:
    return "price_failure" if measure == "price" else "failure"


def _curves(part: xr.Dataset, measure: str) -> Iterator[tuple[str, Any, Any]]:
    if measure in SUMMARIES:
        return
    if measure == "price":
        for bound in ("upper", "lower"):
            yield f"{bound} bound", part[f"price_{bound}"], part[f"price_{bound}_error"]
        return
    for label in part["tracker"].values:
        yield (
            str(label),
            part[measure].sel(tracker=label),
            part[f"{measure}_error"].sel(tracker=label),
        )


def _draw(axes: Axes, part: xr.Dataset, measure: str, across: str) -> None:
    # A fresh phase in every slot is an infinite phase noise, which no axis can show.
    part = part.isel({across: np.isfinite(part[across].values)})
    x = part[across].values
    spare_markers = itertools.cycle("8s^vD<>")
    for label, value, error in _curves(part, measure):
        draw_curve(axes, label if value.notnull().any() else f"{label} (failed)", x, value, error)
        # Labels without a style of their own may be dealt the same one.
        if label not in (*TRACKERS, PERFECT):
            axes.lines[-1].set_marker(next(spare_markers))
        # A point without a neighbour has no band.
        axes.errorbar(x, value, 1.96 * error, fmt="none", ecolor=tracker_style(label)["color"])
    if measure in SUMMARIES:
        draw_summary(axes, part, measure, x)
    if measure == "price":
        axes.fill_between(x, part["price_lower"], part["price_upper"], color="0.9", zorder=0)
    if len(x) and x[0] > 0 and x[-1] >= _WIDE * x[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    if len(x) <= 10:
        axes.set_xticks(x, [f"{value:g}" for value in x])
    axes.set(xlabel=_LABELS[across], ylabel=_LABELS[measure])
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
