"""One run at a glance: who sent, each device's error against the reported one, and lost tracks."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...models.measures import RIGHT, SENT, can_count, decibels
from ...models.support.errors import InputError
from ...models.support.uncertainty import mean_over_runs
from ..studies.packets import counts_of
from ..studies.tracks import Tracks
from .legends import legend_under
from .plotting import BLACK, BLUE, ERROR_LABELS, GREEN, GREY, RED, blank_figure, literal, styled
from .printing import save_figure, usual_width

_MOST_DEVICES, _MOST_ROWS = 8, 16


def plot_run(
    data: xr.Dataset | None,
    estimates: xr.Dataset | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    run: int = 0,
) -> Figure:
    """The overview of a run, with as many panels as the two data sets allow.

    They are true against believed activity, each device's error in its reported band, and the
    share of lost tracks over the runs. Without estimates, it shows the channels' power instead.
    Of more than eight devices, it shows those with the largest errors.

    Args:
        data: with the true `q` and `h`, if they are known.
        estimates: what `track` gave for those data.
        path: a `.png`, `.pdf` or `.svg` file to write.
        run: which run, counted from 0.
    """
    tracks = Tracks(data, estimates, run)
    devices = tracks.worst(_MOST_DEVICES) if tracks.has_curves else []
    columns = min(len(devices), 3 if len(devices) in (5, 6) else 4) or 1
    rows, panels = -(-len(devices) // columns), []
    above = [draw_activity] * (tracks.sent is not None or tracks.believed is not None)
    below = [draw_lost] if tracks.error is not None else [draw_pilots] * tracks.has_pilots
    below += [draw_packets] * ("decoded" in tracks.estimates)
    heights = [1.2] * len(above) + [1.0] * rows + [0.8] * len(below)
    if not heights:
        raise InputError("There is nothing to plot. Give data with y, h or q, or estimates.")
    figure = blank_figure(9.0, 0.8 + 1.9 * sum(heights))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for draw in above:
        draw(figure.add_subplot(grid[0, :]), tracks)
    for place, device in enumerate(devices):
        cell = grid[len(above) + place // columns, place % columns]
        panels.append(axes := styled(figure.add_subplot(cell, sharey=(*panels, None)[0])))
        draw_device(axes, tracks, device)
        if place % columns:
            axes.set_ylabel("")
    for place, draw in enumerate(below, start=-len(below)):
        draw(styled(figure.add_subplot(grid[place, :])), tracks)
    keys = {}
    for axes in figure.axes:
        keys |= {label: key for key, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    legend_under(figure, keys)
    name = "" if estimates is None else literal(str(estimates.attrs.get("tracker", "estimates")))
    some = f", {len(devices)} of {tracks.devices} devices" * (0 < len(devices) < tracks.devices)
    figure.suptitle(f"{name or 'data'}, run {run}{some}")
    if path is not None:
        seed = None if data is None else data.attrs.get("seed")
        save_figure(figure, path, usual_width(figure, Path(path)), seed=seed)
    return figure


def draw_activity(axes: Axes, tracks: Tracks) -> None:
    """For each device, a strip of the slots in which it sent, over one of the tracker's belief."""
    both = (("sent", tracks.sent, BLACK), ("believed to send", tracks.believed, BLUE))
    strips = [(label, x, color) for label, x, color in both if x is not None]
    if not strips:
        raise InputError("There is no activity to plot. Give data with q, or estimates.")
    busy = np.nansum(strips[0][1], axis=0)
    shown = np.sort(np.argsort(-busy, kind="stable")[:_MOST_ROWS])
    image = np.ones((len(shown), 2 * len(strips) + 2, len(tracks.slots), 3))
    for place, (label, values, color) in enumerate(strips):
        ink = np.nan_to_num(values[:, shown].T).clip(0, 1)[:, None, :, None]
        image[:, 2 * place + 1 : 2 * place + 3] = 1 - ink * (1 - np.array(to_rgb(color)))
        axes.fill_between([], [], color=color, label=label)
    extent = (tracks.slots[0] - 0.5, tracks.slots[-1] + 0.5, len(shown) - 0.5, -0.5)
    axes.imshow(np.concatenate(list(image)), aspect="auto", extent=extent, interpolation="nearest")
    axes.set_yticks(range(len(shown)), [str(device) for device in shown], fontsize="small")
    axes.grid(False)
    _by_slot(axes, "device" if len(shown) == tracks.devices else "busiest devices")


def draw_device(axes: Axes, tracks: Tracks, device: int) -> None:
    """A device's error and what the tracker reports, over its mean power. Else that power."""
    if not tracks.has_curves:
        raise InputError("There is no error to plot. Give estimates, and data with the true h.")
    if not 0 <= device < tracks.devices:
        raise InputError(f"device must lie in [0, {tracks.devices}), not {device}.")
    x, scale = tracks.slots, tracks.mean_power[device]
    axes.set_title(f"device {device}", fontsize="medium")
    if tracks.error is None and tracks.reported is None and tracks.power is not None:
        axes.plot(x, decibels(tracks.power[:, device]), color=BLACK, linewidth=1)
        _by_slot(axes, "channel power (dB)")
        return
    if tracks.reported is not None:
        reported = tracks.reported[:, device] / scale
        low, high = (decibels(reported * tracks.quantile(p)[device]) for p in (0.025, 0.975))
        axes.fill_between(
            x, low, high, color=BLUE, alpha=0.2, linewidth=0, label="reported 95% band"
        )
        axes.plot(x, decibels(reported), "--", color=BLUE, linewidth=1, label="reported error")
    if tracks.error is not None:
        error = decibels(tracks.error[:, device] / scale)
        axes.plot(x, error, color=BLACK, linewidth=0.9, label="true error")
        if (lost := tracks.lost(tracks.run)[:, device]).any():
            axes.plot(x[lost], error[lost], "x", color=RED, markersize=4, label="lost")
    _by_slot(axes, ERROR_LABELS["error_db"].replace("channel ", ""))


def draw_lost(axes: Axes, tracks: Tracks) -> None:
    """The share of the devices whose track is lost, with its 95% band over the runs."""
    if tracks.error is None:
        raise InputError("Lost tracks need estimates, and data with the true h. Give both.")
    share, error = mean_over_runs(
        [100 * tracks.lost(run).mean(axis=-1) for run in tracks.some_runs]
    )
    low, high = np.maximum(share - 1.96 * error, 0), share + 1.96 * error
    axes.plot(tracks.slots, share, color=RED, linewidth=1.2)
    axes.fill_between(tracks.slots, low, high, color=RED, alpha=0.15, linewidth=0)
    top, runs = max(axes.get_ylim()[1], 5), len(tracks.some_runs)
    axes.set(ylim=(-0.03 * top, top), xlim=(tracks.slots[0] - 0.5, tracks.slots[-1] + 0.5))
    axes.set_title(f"all devices, {runs} run{'s' * (runs > 1)}", fontsize="medium")
    _by_slot(axes, "lost tracks (%)")


def draw_pilots(axes: Axes, tracks: Tracks) -> None:
    """The power received at an antenna. A slot with no observation leaves a gap."""
    if not tracks.has_pilots:
        raise InputError("There are no pilots to plot. Give data with y.")
    axes.plot(tracks.slots, decibels(tracks.received_power()), color=BLACK, linewidth=1)
    axes.set_xlim(tracks.slots[0] - 0.5, tracks.slots[-1] + 0.5)
    _by_slot(axes, "received power (dB)")


def draw_packets(axes: Axes, tracks: Tracks) -> None:
    """The packets that passed their checks in each slot, or the right ones among those sent."""
    if "decoded" not in tracks.estimates:
        raise InputError("There are no packets to plot. Give the estimates of data with a payload.")
    both = (tracks.data, tracks.estimates)
    data, said = (x.isel(run=tracks.run, missing_dims="ignore") for x in both)
    counts = {"packets decoded": said["decoded"].sum("device")}
    if can_count(data, said):
        found = counts_of(data, said)[0]
        counts = {"packets right": found[:, RIGHT], "packets sent": found[:, SENT]}
    for (label, count), color in zip(counts.items(), (GREEN, GREY), strict=False):
        axes.step(tracks.slots, count, where="mid", color=color, linewidth=1, label=label)
    axes.set(xlim=(tracks.slots[0] - 0.5, tracks.slots[-1] + 0.5), ylim=(0, None))
    _by_slot(axes, "packets")


def _by_slot(axes: Axes, label: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="slot", ylabel=label)
