"""`plot`: one call that draws whatever pilottrack makes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...models.dataset import AXES, system_of
from ...models.support.errors import InputError, suggestion
from ...models.system import System
from ..studies.tracks import Tracks
from . import run_plots
from .comparison import comparison_views
from .detection_plots import draw_detection
from .labels import literal, mathematics
from .legends import legend_under
from .model_plots import draw_angle, draw_doppler
from .plotting import DELIVERY_LABELS, PACKET_LABELS, add_legend, figure_and_axes, new_figure
from .price_plots import plot_price
from .study_plots import draw_by_age, draw_by_slot, draw_by_tracker, plot_study
from .sweep_plots import AXIS_LABELS, draw_best, draw_sweep, in_print, measures_in, picked

Views = dict[str, Callable[[Axes], object]]

_OF_SYSTEMS = ("angle", "doppler")
_NOT_BY_SLOT = ("detection", "rate_by_age", *PACKET_LABELS, *DELIVERY_LABELS)
_ESTIMATES = ("h_mean", "h_mse", "q_prob", "decoded")


def plot(
    *sources: xr.Dataset | System,
    show: str | None = None,
    ax: Axes | None = None,
    run: int = 0,
    device: int | None = None,
    against: str | None = None,
    at: Mapping[str, Any] | None = None,
    array: str | None = None,
    math: bool = False,
    by: str | None = None,
) -> Figure:
    """Draw data, estimates with their data, a system, a study, a sweep or a comparison.

    Args:
        sources: one of those, or data and their estimates in either order, or several studies.
        show: one panel in place of the overview. For a run it is "activity", "error", "lost",
            "pilots" or "packets"; for a system, "angle" or "doppler"; and for a result, a measure
            such as "error_db", "nmse", "rate", "price", "difference", "detection", "throughput",
            "packet_error", "undelivered" or "delay". A study has "rate_by_age", and "best" marks
            where a sweep's throughput peaks.
        ax: your own axes, for one panel.
        run: which run, counted from 0.
        device: whose "error" to show. The default is the worst one's.
        against: the axis of a sweep to draw along. The default is its longest.
        at: the values of a result's other axes, such as `{"antennas": 64}`.
        array: the sides of a system's panel, as in "8x8". The default is a line.
        math: typeset what the labels hold between dollar signs. By default they stay text.
        by: an axis of a sweep, for a panel at each of its values.
    """
    with mathematics(math):
        return _plot(sources, show, ax, run, device, against, at, array, by)


def _plot(
    sources: Sequence[xr.Dataset | System],
    show: str | None,
    ax: Axes | None,
    run: int,
    device: int | None,
    against: str | None,
    at: Mapping[str, Any] | None,
    array: str | None,
    by: str | None,
) -> Figure:
    if not sources or not all(isinstance(x, xr.Dataset | System) for x in sources):
        raise InputError("Give what to plot as xarray Datasets or a System, as models.load does.")
    first, sets = sources[0], [picked(x, at or {}) for x in sources if isinstance(x, xr.Dataset)]
    if by is not None:
        if len(sources) > 1 or not sets or ax is not None:
            raise InputError("by draws panels of one sweep, on a figure of their own.")
        return _panels(sets[0], by.replace("-", "_"), show, against)
    if len(sets) == len(sources):
        if show not in _NOT_BY_SLOT and all("steady_mse" in x for x in sets):
            usual = "error_db" if "error_db" in sets[0] else "nmse"
            beams = sets[0]["beam"].values.tolist() if "beam" in sets[0].dims else []
            return plot_study(sets, beams[0] if show == "rate" and beams else show or usual, ax=ax)
        if all("lmmse_bound" in x for x in sets):
            return plot_price(sets if sets[1:] else sets[0], ax=ax)
        if (
            all(x.keys() & AXES.keys() and "tracker" not in x.dims for x in sets)
            and show not in _OF_SYSTEMS
        ):
            data, estimates = _data_and_estimates(sets)
            if show is None and ax is None and device is None:
                return run_plots.plot_run(data, estimates, run=run)
            return _panel(_of_a_run(Tracks(data, estimates, run), device), show, ax)
    if len(sources) > 1:
        raise InputError("Only data with their estimates, or studies, share a figure. Give one.")
    if sets and (views := views_of_result(sets[0], against)):
        return _panel(views, show, ax)
    system = first if isinstance(first, System) else _system_in(first)
    views: Views = {
        "angle": partial(draw_angle, system=system, array=array),
        "doppler": partial(draw_doppler, system=system),
    }
    if show is not None or ax is not None:
        return _panel(views, show, ax)
    figure, panels = new_figure(2, width=10.0, height=3.8)
    for draw, axes in zip(views.values(), panels, strict=True):
        draw(axes)
    add_legend(panels[-1])
    return figure


def _panel(views: Views, show: str | None, ax: Axes | None) -> Figure:
    figure, axes = figure_and_axes(ax)
    _draw(views, show, axes)
    add_legend(axes, outside=ax is None)
    return figure


def _panels(result: xr.Dataset, by: str, show: str | None, against: str | None) -> Figure:
    axes_drawn = ("tracker", "slot", "false_alarms")
    if by not in (
        known := [str(x) for x, n in result.sizes.items() if n > 1 and x not in axes_drawn]
    ):
        raise InputError(f"The result does not vary {by!r}. {suggestion(by, known)}")
    values, keys = result[by].values.tolist(), {}
    figure, panels = new_figure(len(values), width=1.0 + 4.0 * len(values), height=3.8)
    for value, axes in zip(values, panels, strict=True):
        _draw(views_of_result(picked(result, {by: value}), against), show, axes)
        axes.set_title(literal(f"{AXIS_LABELS.get(by, by)}: {in_print(value)}"), fontsize="medium")
        keys |= {label: key for key, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    lows, highs = zip(*(axes.get_ylim() for axes in panels if axes.lines), strict=True)
    for axes in panels[1:]:
        axes.sharey(panels[0])
        axes.label_outer()
    panels[0].set_ylim(min(lows), max(highs))
    legend_under(figure, keys)
    return figure


def _draw(views: Views, show: str | None, axes: Axes) -> None:
    if show is not None and show not in views:
        raise InputError(f"There is no {show!r} to show here. {suggestion(show, views)}")
    views[show or next(iter(views))](axes)


def _data_and_estimates(sets: list[xr.Dataset]) -> tuple[xr.Dataset | None, xr.Dataset | None]:
    estimates = [x for x in sets if x.keys() & _ESTIMATES]
    data = [x for x in sets if x.keys() & {"y", "block", "h", "q"}]
    if len(estimates) > 1 or len(data) > 1:
        raise InputError(
            "A run's figure takes one data set and one set of estimates. For several trackers, "
            "use compare."
        )
    return (*data, None)[0], (*estimates, None)[0]


def _of_a_run(tracks: Tracks, device: int | None) -> Views:
    device = (*tracks.worst(1), 0)[0] if device is None else device
    return {
        "error": partial(run_plots.draw_device, tracks=tracks, device=device),
        "activity": partial(run_plots.draw_activity, tracks=tracks),
        "lost": partial(run_plots.draw_lost, tracks=tracks),
        "pilots": partial(run_plots.draw_pilots, tracks=tracks),
        "packets": partial(run_plots.draw_packets, tracks=tracks),
    }


def views_of_result(result: xr.Dataset, against: str | None = None) -> Views:
    by_slot = [name for name in PACKET_LABELS if f"{name}_by_slot" in result]
    views: Views = {x: partial(draw_by_slot, result=result, measure=x) for x in by_slot}
    views |= comparison_views(result) if "baseline" in result.attrs else {}
    if result.keys() & {"failure", "price_failure"}:
        for measure in measures_in(result):
            views[measure] = partial(draw_sweep, result=result, measure=measure, across=against)
        if "throughput" in result:
            views["best"] = partial(draw_best, result=result, across=against)
        return {"detection" if name == "misses" else name: x for name, x in views.items()}
    views |= {
        x: partial(draw_by_tracker, result=result, measure=x)
        for x in DELIVERY_LABELS
        if x in result
    }
    views |= {"rate_by_age": partial(draw_by_age, result=result)} if "rate_by_age" in result else {}
    misses = result.get("misses")
    if misses is not None and misses.ndim == 2 and misses.notnull().any():
        views["detection"] = partial(draw_detection, result=result)
    return views


def _system_in(source: xr.Dataset) -> System:
    if "A" not in source and "system" not in source.encoding:
        raise InputError(
            "This holds no run, system, study, sweep or comparison. Give a file that one of "
            "pilottrack's commands wrote."
        )
    return system_of(source)
