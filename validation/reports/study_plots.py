"""`plot_study`: a study's curves by slot."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...models.support.errors import InputError, suggestion
from ...models.support.intervals import ENDS
from .labels import literal
from .legends import legend_under
from .plotting import (
    DELIVERY_LABELS,
    ERROR_LABELS,
    PACKET_LABELS,
    add_legend,
    draw_curve,
    figure_and_axes,
    new_figure,
    tracker_style,
)

_LABELS = {
    **ERROR_LABELS,
    "mse": "MSE",
    "sampled_mse": "sampled MSE",
    "reported_mse": "reported MSE",
}


def plot_study(
    studies: xr.Dataset | Sequence[xr.Dataset], quantity: str = "nmse", *, ax: Axes | None = None
) -> Figure:
    """Every tracker's curve with its 95% band, in one panel for each result of `study`.

    `quantity` is one of the study's errors, or the name of one of its beams for that rate.
    One study can be drawn on your own axes, `ax`.
    """
    studies = [studies] if isinstance(studies, xr.Dataset) else list(studies)
    if not studies:
        raise InputError("There is nothing to plot. Give results of validation.study.")
    if ax is None:
        figure, _ = new_figure(len(studies), width=1.4 + 4.2 * len(studies), height=3.6)
    elif len(studies) == 1:
        figure, _ = figure_and_axes(ax)
    else:
        raise InputError("One ax takes one study. Plot each by itself, or leave out ax.")
    lines, panels = {}, [ax] if ax else figure.axes
    for axes, study in zip(panels, studies, strict=True):
        beams = study["beam"].values.tolist() if "beam" in study.dims else []
        if quantity not in (known := [*(x for x in _LABELS if x in study), *beams]):
            raise InputError(f"The study has no {quantity!r}. {suggestion(quantity, known)}")
        name, curves = (
            ("rate", study.sel(beam=quantity)) if quantity in beams else (quantity, study)
        )
        for tracker in study["tracker"].values.tolist():
            curve = curves.sel(tracker=tracker)
            draw_curve(axes, tracker, curve["slot"], curve[name], curve[f"{name}_error"])
        axes.set(xlabel="slot", title=literal(f"K={study.devices}, M={study.antennas}"))
        lines.update({line.get_label(): line for line in axes.lines})
    for axes in panels[1:]:
        axes.sharey(panels[0])
    panels[0].autoscale()
    panels[0].set_ylabel(_LABELS.get(quantity, f"{quantity} rate (bit/s/Hz)"))
    if ax is not None:
        add_legend(ax, outside=False)
        return figure
    legend_under(figure, lines)
    return figure


def draw_by_slot(axes: Axes, result: xr.Dataset, measure: str) -> None:
    """A measure of packets in each slot, which shows how soon a receiver has found the channels."""
    for label in result["tracker"].values.tolist():
        value, error = (result[f"{measure}_by_slot{x}"].sel(tracker=label) for x in ("", "_error"))
        if value.notnull().any():
            draw_curve(axes, label, result["slot"], value, error)
    axes.set(xlabel="slot", ylabel=PACKET_LABELS[measure])
    axes.set_ylim(bottom=0)


def draw_by_age(axes: Axes, result: xr.Dataset) -> None:
    """The rate by the slots since a device last sent. Each class stands where it begins."""
    beams = result["beam"].values.tolist()
    for label, beam in itertools.product(result["tracker"].values.tolist(), beams):
        curve = result.sel(tracker=label, beam=beam)
        name = f"{label}, {beam}" if beams[1:] else label
        draw_curve(axes, name, curve["age"], curve["rate_by_age"], curve["rate_by_age_error"])
    axes.set_xscale("symlog", base=2, linthresh=1, linscale=0.5)
    ages = result["age"].values[result["rate_by_age"].notnull().any(("tracker", "beam")).values]
    axes.set_xticks(ages, list(map(str, ages)))
    axes.set(xlabel="slots since the device last sent", ylabel="rate of a device (bit/s/Hz)")


def draw_by_tracker(axes: Axes, result: xr.Dataset, measure: str) -> None:
    """Each tracker's value, with its 95% interval. One that has no upper end shows none."""
    labels = result["tracker"].values.tolist()
    for place, label in enumerate(labels):
        value, low, high = (result[measure + end].sel(tracker=label).item() for end in ENDS)
        reach = [[value - low], [high - value if high < math.inf else 0]]
        style = tracker_style(label, axes)
        axes.errorbar(place, value, reach, capsize=3, label=literal(label), **style)
    axes.set(xticks=[], xlim=(-0.5, len(labels) - 0.5), ylabel=DELIVERY_LABELS[measure])
    axes.set_ylim(bottom=0)
