"""`pilottrack plot`: a figure or a table of any file that the other commands write."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from . import files, options
from .output import console, print_json

Sources = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Data, data and estimates, a model, a study, or the folder of a sweep or comparison.",
    ),
]
Output = Annotated[
    list[Path] | None,
    typer.Option(
        "--output",
        "-o",
        help="A .png, .pdf or .svg figure, or a .tex, .md or .csv table. Repeat for more.",
        show_default="the last file's name, as .png",
    ),
]
Show = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="One panel: activity, error, lost, pilots or packets of a run; angle or doppler of a "
        "model; error_db, nmse, rate, price, difference, detection, equal_error, top_k_misses, "
        "senders_nmse_db, throughput, packet_error, false_packets, bit_error, undelivered, delay, "
        "delay_p99 or rate_by_age of a result; or best, for where a sweep's throughput peaks. Of a "
        "comparison's table, its columns.",
    ),
]
Width = Annotated[
    str | None,
    typer.Option(
        metavar="column|page|INCHES",
        help="The printed width, with 8-point text.",
        show_default="a PDF or SVG takes an IEEE column, or the page for several panels",
    ),
]
Title = Annotated[str | None, typer.Option(help="For one panel: its title. '' leaves it out.")]
Run = Annotated[int, typer.Option(help="Which run, counted from 0.")]
Device = Annotated[int | None, typer.Option(help="Show this device's error alone.")]
Against = Annotated[
    str | None, typer.Option(metavar="AXIS", help="A sweep's setting, or a tracker's option.")
]
At = Annotated[
    list[str] | None,
    typer.Option(metavar="AXIS=VALUE", help="Fix another axis of a sweep. Repeat for more."),
]
By = Annotated[
    str | None, typer.Option(metavar="AXIS", help="A panel for each value of this axis of a sweep.")
]
Array = Annotated[str | None, typer.Option(help="The sides of a model's panel, as in 8x8.")]

# The file that stands for a command's folder.
_IN_FOLDERS = ("sweep.nc", "comparison.nc")


def plot(
    paths: Sources,
    output: Output = None,
    show: Show = None,
    width: Width = None,
    title: Title = None,
    run: Run = 0,
    device: Device = None,
    against: Against = None,
    at: At = None,
    by: By = None,
    array: Array = None,
    var: files.Var = None,
    axes: files.Axes = None,
    max_size: files.MaxSize = None,
    as_json: options.Json = False,
) -> None:
    """Draw a run, a model or a result, for the screen or for a paper, or write its table."""
    from contextlib import ExitStack

    from .. import validation
    from ..models import InputError
    from ..models.support.atomic import require_writable, together
    from ..validation.reports.plotting import literal
    from ..validation.reports.printing import FIGURE_FORMATS, usual_width
    from ..validation.reports.sweep_plots import picked
    from ..validation.reports.tables import TABLE_FORMATS

    output = output or [Path(f"{paths[-1].resolve().stem}.png")]
    paths = [next((x / n for n in _IN_FOLDERS if (x / n).is_file()), x) for x in paths]
    for target in output:
        require_writable(target)
        if target.suffix.lower() not in (formats := FIGURE_FORMATS + TABLE_FORMATS):
            raise InputError(f"Cannot tell a format from {target}. End it in {', '.join(formats)}.")
        if target.resolve() in [path.resolve() for path in paths]:
            raise InputError(f"Writing {target} would replace a file in use. Choose another name.")
    if width and all(x.suffix.lower() in TABLE_FORMATS for x in output):
        raise InputError("A table has no --width. To narrow it, choose its columns with --show.")
    fixed = {axis: value for axis, _, value in (item.partition("=") for item in at or ())}
    show = show and show.lower().replace("-", "_")
    with ExitStack() as stack, together():
        # As in `validate`, the flags for estimates pass the data by. The data come first.
        kinds = [None] if len(paths) == 1 or not (var or axes) else [False, True]
        sources = [
            stack.enter_context(
                files.read_data(x, var, axes, max_size, lazy=True, estimates=kinds[-bool(place)])
            )
            for place, x in enumerate(paths)
        ]
        seed = next((x.attrs["seed"] for x in sources if "seed" in x.attrs), None)
        chosen = {"run": run, "device": device, "against": against, "at": fixed, "array": array}
        for target in output:
            if target.suffix.lower() in FIGURE_FORMATS:
                figure = validation.plot(*sources, show=show, by=by, **chosen)
                if title is not None:
                    figure.axes[0].set_title(literal(title), fontsize="medium")
                validation.save_figure(
                    figure, target, width or usual_width(figure, target), seed=seed
                )
            elif len(sources) > 1:
                raise InputError("A table is of one result. Give one file.")
            else:
                validation.save_table(picked(sources[0], fixed), target, show)
    if as_json:
        print_json({"output": output})
    else:
        console().print(f"Wrote {', '.join(map(str, output))}.", soft_wrap=True)
