"""`pilottrack track`: run a tracker over a file, and sum up how it did."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from . import files, options
from .output import console, notify, print_json, print_table, progress_bar
from .parts import Parts
from .trackers import resolve_entry


def _tracker_flag(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Tracker", **settings)


Data = Annotated[
    Path,
    typer.Argument(metavar="DATA", help="A file with the pilots y and any h0, or a received grid."),
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="A .nc, .npz or .mat file for the estimates.")
]
Name = Annotated[
    str | None,
    _tracker_flag(
        "Such as pdaf or 'mht(hypotheses=8)', or your own as module:name or file.py:name. "
        "Label=NAME names it in the estimates and their plot.",
        show_default="auto, told q if the data hold it and no payload",
    ),
]
Hypotheses = Annotated[int | None, _tracker_flag("Histories that mht keeps.")]
Particles = Annotated[int | None, _tracker_flag("Histories that particle keeps.")]
Effort = Annotated[float | None, _tracker_flag("The work of auto, against its default of 1.")]
Option = Annotated[
    list[str] | None, _tracker_flag("Any other option of the tracker.", metavar="NAME=VALUE")
]
Seed = Annotated[int | None, _tracker_flag("The random stream of auto and particle.")]
Covariance = Annotated[bool, _tracker_flag("Also write h_cov.", "--covariance")]
Coordinated = Annotated[
    bool, _tracker_flag("Tell q to auto, particle or optimal.", "--coordinated")
]
Adapt = Annotated[
    bool,
    _tracker_flag(
        "Let auto go on learning the system. A cell needs none to start from.", "--adapt"
    ),
]
Array = Annotated[
    str | None,
    _tracker_flag(
        "For --adapt or --no-memory in a cell: the panel's sides, as in 8x4.",
        show_default="a line, or a scenario's",
    ),
]
NoMemory = Annotated[bool, _tracker_flag("Decode every slot alone.", "--no-memory")]
Standard = Annotated[
    str | None,
    _tracker_flag("On a grant, the standard receiver with this estimator.", metavar="ls|lmmse"),
]
HGrid = Annotated[bool, _tracker_flag("Also write the channels on the whole grid.", "--h-grid")]
Beam = Annotated[bool, _tracker_flag("Also write each device's downlink beam.", "--beam")]
SaveModel = Annotated[
    Path | None, _tracker_flag("A file for the system that --adapt ends with.", metavar="FILE")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the first run into a .png, .pdf or .svg.")
]

_MEANINGS = {
    "throughput": "right packets in a slot",
    "packet_error": "share of sent packets that were lost",
    "false_packets": "wrong packets in a slot that passed their checks",
    "bit_error": "share of wrong bits",
    "decoded": "packets in a slot that passed their checks",
    "error_db": "squared error over channel power, dB",
    "error_up_to_phase_db": "the same, with each estimate at its best phase",
    "mse": "squared error of a device",
    "mse_up_to_phase": "squared error of a device, at the best phase",
    "reported_mse": "squared error of a device, as the tracker reports it",
    "activity_errors": "share of wrong activity decisions",
    "log_lik": "log-likelihood of a slot",
}


def track(
    path: Data,
    output: Output = None,
    plot: Plot = None,
    tracker: Name = None,
    hypotheses: Hypotheses = None,
    particles: Particles = None,
    effort: Effort = None,
    option: Option = None,
    seed: Seed = None,
    covariance: Covariance = False,
    coordinated: Coordinated = False,
    adapt: Adapt = False,
    array: Array = None,
    no_memory: NoMemory = False,
    standard: Standard = None,
    h_grid: HGrid = False,
    beam: Beam = False,
    save_model: SaveModel = None,
    smooth: options.Smooth = False,
    lag: options.Lag = 0,
    ahead: options.Ahead = 0,
    model: options.Model = None,
    devices: options.Devices = None,
    antennas: options.Antennas = None,
    rho: options.Rho = None,
    activity: options.Activity = None,
    noise: options.Noise = None,
    *,
    parts: Parts,
    slots: options.Slots = None,
    runs: options.Runs = None,
    var: files.Var = None,
    axes: files.Axes = None,
    layout: files.Layout = None,
    frequencies: files.Frequencies = None,
    max_size: files.MaxSize = None,
    as_json: options.Json = False,
) -> None:
    """Run a tracker, and print a summary, with scores where the file holds the truth.

    Packets are decoded whenever the file holds a payload.
    --slots and --runs keep the first ones. From .nc to .nc, the data may be larger than memory.
    """
    from ..inference.plan import default_entry
    from ..inference.registry import check_options, parse_options, tracker_options
    from ..inference.running.jobs import holds_q, prepare
    from ..inference.running.streaming import keeping_system, track_to_file
    from ..models import InputError, load, save
    from ..models.dataset import first
    from ..models.support.intervals import ENOUGH_EVENTS, few_events

    files.check_outputs([output, save_model], inputs=[path, model])
    if plot is not None:
        _check_plot(plot, output)
    reading: dict[str, Any] = {"layout": layout, "frequencies": frequencies, "needs": ["y"]}
    grant = options.stated_grant(parts | {"devices": devices}, model)
    with files.read_data(path, var, axes, max_size, **reading, lazy=True, grant=grant) as whole:
        data = first(whole, slots, runs)
        asked = {"coordinated": coordinated, "smooth": smooth, "lag": lag, "ahead": ahead}
        asked |= {"beam": beam}
        asked |= {"adapt": adapt, "array": array, "standard": standard, "h_grid": h_grid}
        asked = {name: value for name, value in asked.items() if value}
        asked |= {"memory": False} if no_memory else {}
        counts = {"hypotheses": hypotheses, "particles": particles, "effort": effort}
        asked |= {name: value for name, value in counts.items() if value is not None}
        label, tracker = _label_of(tracker or "")
        chosen, inline = resolve_entry(tracker) if tracker else (None, {})
        asked |= inline | parse_options(option or ())
        chosen, settings = options.choose_request(data, chosen, asked, model, rho)
        flags = {"devices": devices, "antennas": antennas, "activity": activity, "noise": noise}
        learns = bool(settings.get("adapt"))
        system = options.starting_system(data, model, learns, rho=rho, **flags, **parts)
        if chosen is None:
            chosen, settings = default_entry(system, holds_q(data), settings)
        # Every command takes --seed, so a tracker that draws nothing lets it pass.
        if seed is not None and "seed" in tracker_options(chosen):
            settings.setdefault("seed", seed)
        if isinstance(chosen, str):
            check_options(chosen, settings)
        job = prepare(data, chosen, system, **{"covariance": covariance, **settings})
        job = dataclasses.replace(job, plan=job.plan._replace(name=label or job.name))
        if save_model is not None and not settings.get("adapt"):
            raise InputError("--save-model keeps what --adapt learns. Add --adapt.")
        job, learned = (job, None) if save_model is None else keeping_system(job)
        with progress_bar("Tracking") as progress:
            scores: dict[str, Any] = track_to_file(job, output, progress)
        if plot is not None and output is not None:
            from ..validation import plot_run

            with load(output, lazy=True) as estimates:
                plot_run(data, estimates, plot)
    if save_model is not None and learned is not None:
        # A cold start's P0 belongs to these data, and not to the system.
        save(learned().replace(initial_covariance=system.initial_covariance), save_model)
    result = {**job.attrs, **files.describe(system, job.slots, job.runs), "output": output}
    if (events := scores.pop("packet_error_events", None)) is not None:
        result["packet_error_events"] = events
        if events < ENOUGH_EVENTS:
            # With no loss at all, the table's upper limits are all that there is to say.
            notify("warning" if events else "note", few_events("the packets", f"{events:.0f}"))
    if as_json:
        for name, score in scores.items():
            ends = ("", *(f"_{field}" for field in score._fields[1:]))
            result.update({name + end: x for end, x in zip(ends, score, strict=True)})
        print_json(result)
        return
    kind = f" ({job.kind.name})" * bool(job.kind.options)
    console().print(f"{job.name}{kind} on {path}: {files.in_words(result)}.", soft_wrap=True)
    if scores:
        heading = "mean ± standard error" if job.runs > 1 else "mean"
        heading += " (95% interval)" * ("throughput" in scores)
        print_table(("", heading), ((_MEANINGS[name], str(x)) for name, x in scores.items()))
    console().print(f"Wrote {output}." if output else "To keep the estimates, give -o FILE.")
    for written in filter(None, (save_model, plot)):
        console().print(f"Wrote {written}.")


def _label_of(text: str) -> tuple[str, str]:
    if "=" not in text:
        return "", text
    from ..validation.sweeps.entrants import split_label  # It is slow to import.

    return split_label(text)


def _check_plot(plot: Path, output: Path | None) -> None:
    from ..models import InputError
    from ..models.support.atomic import require_writable
    from ..validation.reports.printing import FIGURE_FORMATS

    if output is None or plot.suffix.lower() not in FIGURE_FORMATS:
        raise InputError(
            f"--plot draws the saved estimates. Give -o FILE, and a plot that ends in one of "
            f"{', '.join(FIGURE_FORMATS)}."
        )
    require_writable(plot)
