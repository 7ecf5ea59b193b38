"""A comparison as tables and as figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ...models.support.errors import InputError, suggestion
from ...models.support.uncertainty import Measured, in_one_column
from ..studies.comparing import PAIRED
from ..studies.detection import ENDS, SUMMARIES, in_words
from .plotting import ERROR_LABELS, GREY, draw_curve, literal, tracker_style

# Each measure's heading, and what it means.
MEASURES = {
    "error_db": ("error (dB)", "Squared error over the channels' power. Guessing zero gives 0."),
    "overconfidence": ("true / reported", "Squared error over the reported one. Honest is 1."),
    "activity_errors": ("wrong decisions", "The share of q_prob on the wrong side of one half."),
    "equal_error": ("equal-error rate", "The rate at which misses equal false alarms."),
    "senders_nmse_db": ("senders' error (dB)", "The error of the devices that sent, alone."),
    "rate": ("rate (bit/s/Hz)", "A device's downlink rate, with beams from the estimates."),
    "log_lik": ("log-likelihood", "Of a slot's pilot given the past, as the tracker sees it."),
    "seconds": ("seconds a run", "One timing here. It includes compiling only if over 20 s."),
}
DIFFERENCES = tuple(f"{name}_difference" for name in PAIRED)
_FOR_A_PAPER = ("error_db", "error_db_difference", "equal_error", "rate", "seconds")
# A cell's error_db is mostly that of its silent devices.
_OF_A_CELL = ("equal_error", "senders_nmse_db", "error_db", "seconds")


def comparison_table(result: xr.Dataset, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each entrant, as text. Columns that no entrant has are left out."""
    for name in columns or ():
        if name not in (known := [*MEASURES, *DIFFERENCES]):
            raise InputError(f"A comparison has no column {name!r}. {suggestion(name, known)}")
    usual = _OF_A_CELL if result.attrs.get("cell") else _FOR_A_PAPER
    usual = usual if "error_db" in result else [*MEASURES, "log_lik_difference"]
    rows = [result.sel(tracker=label) for label in result["tracker"].values]
    table = {"tracker": [x["tracker"].item() + " (told q)" * int(x["told_q"]) for x in rows]}
    for name in columns or usual:
        measure, paired, _ = name.partition("_difference")
        heading = MEASURES[measure][0]
        if paired:
            after_the_error = list(table)[-1] == heading == MEASURES["error_db"][0]
            heading = "difference (dB)" if after_the_error else f"difference in {heading}"
        if name in result and any(cells := _column(rows, name)):
            table[heading] = cells
    return pd.DataFrame(table)


def reading_notes(result: xr.Dataset) -> list[str]:
    notes = [
        "± is a standard error, and brackets hold a 95% interval. A difference is paired, and is "
        f"each entrant's figure minus that of {result.attrs['baseline']}."
    ]
    if result.attrs["stretches"] > 1:
        notes.append(
            "With under five runs, the intervals take stretches of slots as independent. They are "
            "too narrow if errors last as long as a stretch."
        )
    if "error_db" not in result:
        notes.append("The data have no true channels h, so there are no errors and no rates.")
    elif "rate" not in result:
        notes.append("The true channels have gaps, so there are no rates.")
    return notes


def comparison_views(result: xr.Dataset) -> dict[str, Callable[[Axes], object]]:
    if "error_db" not in result:
        return {}
    views = {"error_db": _draw_errors, "difference": _draw_differences}
    return {name: partial(draw, result=result) for name, draw in views.items()}


def _column(rows: list[xr.Dataset], name: str) -> list[str]:
    if f"{name}_error" in rows[0] and name not in (*SUMMARIES, *DIFFERENCES):
        return in_one_column([Measured(x[name].item(), x[f"{name}_error"].item()) for x in rows])
    return [_cell(row, name) for row in rows]


def _cell(row: xr.Dataset, name: str) -> str:
    value = row[name].item()
    if np.isnan(value) or (name in DIFFERENCES and row["tracker"] == row.attrs["baseline"]):
        return ""
    if name in SUMMARIES:
        return in_words(name, *(row[name + end].item() for end in ENDS))
    if name not in DIFFERENCES:
        return f"{value:.2g}"
    low, high = (row[name + end].item() for end in ENDS[1:])
    if not high - low > 1e-9:
        return f"{value:.3g}"
    decimals = max(1 - int(np.floor(np.log10((high - low) / 2))), 0)
    return "{:z.{n}f} ({:z.{n}f} to {:z.{n}f})".format(value, low, high, n=decimals)


def _draw_errors(axes: Axes, result: xr.Dataset) -> None:
    for label in result["tracker"].values.tolist():
        row = result.sel(tracker=label)
        draw_curve(axes, label, row["slot"], row["error_db_by_slot"], row["error_db_by_slot_error"])
    axes.set(xlabel="slot", ylabel=ERROR_LABELS["error_db"])


def _draw_differences(axes: Axes, result: xr.Dataset) -> None:
    labels = result["tracker"].values.tolist()
    value, _, high = (result[f"error_db_difference{end}"].values for end in ENDS)
    axes.axvline(0, color=GREY, linewidth=0.8)
    for place, label in enumerate(labels):
        style: dict[str, Any] = tracker_style(label, axes) | {"linestyle": ""}
        axes.errorbar(value[place], place, xerr=(high - value)[place], capsize=3, **style)
    axes.set_yticks(range(len(labels)), map(literal, labels))
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel("error minus the baseline's (dB)")
