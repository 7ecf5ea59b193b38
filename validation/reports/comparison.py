"""A comparison as tables and as figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes

from ...models.support.errors import InputError, suggestion
from ...models.support.intervals import ENDS
from ...models.support.uncertainty import Measured, column_format, in_one_column
from ..studies.comparing import PAIRED
from ..studies.events import too_few_events
from ..studies.measures import ERROR_RATES
from ..studies.methods import method_notes
from .plotting import ERROR_LABELS, GREY, draw_curve, literal, tracker_style

# Each measure's heading, and what it means.
MEASURES = {
    "throughput": ("throughput", "Right packets in a slot."),
    "packet_error": (
        "packet error",
        "The share of sent packets that were missed, failed or wrong.",
    ),
    "false_packets": ("false packets", "Wrong packets in a slot that passed their checks."),
    "bit_error": ("bit error", "The share of sent bits that came out wrong, passed or not."),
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
_OF_PACKETS = ("throughput", "packet_error", "false_packets", "seconds")


def comparison_table(result: xr.Dataset, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each entrant, as text. Columns that no entrant has are left out."""
    for name in columns or ():
        if name not in (known := [*MEASURES, *DIFFERENCES]):
            raise InputError(f"A comparison has no column {name!r}. {suggestion(name, known)}")
    usual = _OF_A_CELL if result.attrs.get("cell") else _FOR_A_PAPER
    usual = usual if "error_db" in result else [*MEASURES, "log_lik_difference"]
    usual = _OF_PACKETS if "throughput" in result else usual
    told = ["told q" * bool(x) for x in result["told_q"].values]
    table = {"tracker": list(map(_named, result["tracker"].values.tolist(), told, _kinds(result)))}
    for name in columns or usual:
        measure, paired, _ = name.partition("_difference")
        heading = MEASURES[measure][0]
        if paired:
            after_the_error = list(table)[-1] == heading == MEASURES["error_db"][0]
            heading = "difference (dB)" if after_the_error else f"difference in {heading}"
        if name in result and any(cells := _column(result, name)):
            table[heading] = cells
    return pd.DataFrame(table)


def reading_notes(result: xr.Dataset) -> list[str]:
    notes = [
        "± is a standard error, and brackets hold a 95% interval. A difference is paired, and is "
        f"each entrant's figure minus that of {result.attrs['baseline']}."
    ]
    if len(set(_kinds(result))) > 1:
        notes[0] += (
            " The entrants are different kinds of estimate, which have not seen the same pilots: "
            "a smoothed or lagged one has seen later ones, and a predicted one fewer."
        )
    if result.attrs["stretches"] > 1:
        notes.append(
            "With under five runs, the intervals take stretches of slots as independent. They are "
            "too narrow if errors last as long as a stretch."
        )
    warned = result["warning"].values.tolist() if "warning" in result else []
    notes += filter(None, [*warned, too_few_events(result)])
    if "error_db" not in result:
        notes.append("The data have no true channels h, so there are no errors and no rates.")
    elif "rate" not in result:
        notes.append("The true channels have gaps, so there are no rates.")
    return notes + method_notes(result)


def comparison_views(result: xr.Dataset) -> dict[str, Callable[[Axes], object]]:
    if "error_db" not in result:
        return {}
    views = {"error_db": _draw_errors, "difference": _draw_differences}
    return {name: partial(draw, result=result) for name, draw in views.items()}


def intervals_in_one_column(name: str, ends: Float[np.ndarray, "row 3"]) -> list[str]:
    """Values, each with its interval from low to high, at equal decimals."""
    values, low, high = ends.T
    wide, unseen = high - low > 1e-9, (low == 0) & (name in ERROR_RATES)
    form = column_format(ends, (high - low)[wide] / 2)
    form = ".0f" if name == "delay_p99" else form

    def text(row: int) -> str:
        value, least, most = (format(x, form) for x in ends[row])
        return f"under {most}" if unseen[row] else value + f" ({least} to {most})" * bool(wide[row])

    return ["" if np.isnan(x) else text(row) for row, x in enumerate(values)]


def _column(result: xr.Dataset, name: str) -> list[str]:
    values = result[name].values
    if f"{name}_low" in result:
        ends = np.stack([result[name + end].values for end in ENDS], axis=1)
        if name in DIFFERENCES:
            ends[result["tracker"].values == result.attrs["baseline"]] = np.nan
        return intervals_in_one_column(name, ends)
    if f"{name}_error" in result:
        return in_one_column(list(map(Measured, values, result[f"{name}_error"].values)))
    form = column_format(values, digits=2)
    return ["" if np.isnan(x) else format(x, form) for x in values]


def _kinds(result: xr.Dataset) -> list[str]:
    """Each entrant's kind of estimate, or nothing if all are filtered."""
    kinds = result["kind"].values.tolist() if "kind" in result else []
    return kinds if set(kinds) - {"filtered"} else [""] * result.sizes["tracker"]


def _named(label: str, *marks: str) -> str:
    return label + f" ({', '.join(filter(None, marks))})" * any(marks)


def _draw_errors(axes: Axes, result: xr.Dataset) -> None:
    for label, kind in zip(result["tracker"].values.tolist(), _kinds(result), strict=True):
        row = result.sel(tracker=label)
        draw_curve(axes, label, row["slot"], row["error_db_by_slot"], row["error_db_by_slot_error"])
        axes.lines[-1].set_label(literal(_named(label, kind)))
    axes.set(xlabel="slot", ylabel=ERROR_LABELS["error_db"])


def _draw_differences(axes: Axes, result: xr.Dataset) -> None:
    labels = result["tracker"].values.tolist()
    value, _, high = (result[f"error_db_difference{end}"].values for end in ENDS)
    axes.axvline(0, color=GREY, linewidth=0.8)
    for place, label in enumerate(labels):
        style: dict[str, Any] = tracker_style(label, axes) | {"linestyle": ""}
        axes.errorbar(value[place], place, xerr=(high - value)[place], capsize=3, **style)
    axes.set_yticks(range(len(labels)), map(literal, map(_named, labels, _kinds(result))))
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel("error minus the baseline's (dB)")
