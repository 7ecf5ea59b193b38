"""`pilottrack sweep`: a grid of studies, here or on a Dask cluster."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import options
from .output import console, print_json, print_table, progress_bar
from .parts import PartLists
from .trackers import resolve_entrants

if TYPE_CHECKING:
    import pandas as pd


def _values(text: str, default: str, *names: str) -> Any:
    panel = "Grid: give a list or a range, as in --antennas 16,64,256 or --snr-db -10:5:30"
    return typer.Option(
        *names, help=text, metavar="LIST", show_default=default, rich_help_panel=panel
    )


File = Annotated[Path | None, typer.Argument(help="A TOML file of settings. Flags override it.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="The folder for cells and results.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Devices = Annotated[list[str] | None, _values("Devices on the pilot, K.", "6")]
Antennas = Annotated[list[str] | None, _values("Antennas, M.", "16")]
Rho = Annotated[list[str] | None, _values("Correlation from one slot to the next.", "0.95")]
Activity = Annotated[list[str] | None, _values("Probability that a device sends.", "(K-1)/K")]
Load = Annotated[list[str] | None, _values("In place of --activity: senders in a slot.", "K-1")]
Noise = Annotated[list[str] | None, _values("Noise variance at an antenna.", "1")]
SnrDb = Annotated[list[str] | None, _values("In place of --noise: the SNR at an antenna.", "0")]
AcquisitionError = Annotated[list[str] | None, _values("The variance of h0's error.", "0")]
Channels = Annotated[
    Path | None, typer.Option(metavar="FILE", help="True channels h, to lay pilots and noise over.")
]
Subcarriers = Annotated[list[str] | None, _values("Subcarriers, F.", "none")]
PilotLength = Annotated[list[str] | None, _values("Symbols in a cell's pilots, L.", "no cell")]
PilotBook = Annotated[list[str] | None, _values("orthogonal, qpsk, gaussian, zadoff-chu.", "qpsk")]
PowerRange = Annotated[list[str] | None, _values("The range of the devices' powers, in dB.", "0")]
CellRadius = Annotated[list[str] | None, _values("Powers from a disc, in metres.", "none")]
PathLossExponent = Annotated[list[str] | None, _values("Of that disc.", "3.76")]
CellSeed = Annotated[list[str] | None, _values("Draws the pilots and the powers.", "0")]
Delay = Annotated[list[str] | None, _values("Slots from a pilot to the beam that uses it.", "0")]
Served = Annotated[list[str] | None, _values("For rates: devices with a beam in a slot.", "all")]
Retries = Annotated[list[str] | None, _values("Times that a lost packet is sent again.", "0")]
Backoff = Annotated[list[str] | None, _values("The most slots before each of those.", "4")]
Trackers = Annotated[
    list[str] | None,
    _values(
        "Such as gnn, 'mht(hypotheses=2:2:8)' or Label=file.py:name.",
        "jc-kf,auto",
        "--trackers",
        "--tracker",
    ),
]
Measures = Annotated[
    list[str] | None,
    _values(
        "Any of error, detection, packets, rate and price.",
        "error; in a cell also detection; with a payload, packets",
    ),
]
Beams = Annotated[list[str] | None, _values("For rates: any of mrt, robust and rzf.", "mrt")]
Errors = Annotated[
    int | None,
    typer.Option(
        help="Stop a cell before --runs, at this many independent losses, of which a burst is one. "
        "0 never stops.",
        show_default="100 if packets are the only measure",
    ),
]
Seed = Annotated[
    int | None, typer.Option(help="The same seed gives the same runs.", show_default="0")
]

_ONLY_IN_FILES = ("mse", "reported_mse", "false_packets", "bit_error")


def sweep(
    file: File = None,
    output: Output = Path("sweep"),
    setup: options.Setup = None,
    devices: Devices = None,
    antennas: Antennas = None,
    rho: Rho = None,
    activity: Activity = None,
    load: Load = None,
    noise: Noise = None,
    snr_db: SnrDb = None,
    acquisition_error: AcquisitionError = None,
    *,
    parts: PartLists,
    subcarriers: Subcarriers = None,
    pilot_length: PilotLength = None,
    pilot_book: PilotBook = None,
    power_range: PowerRange = None,
    cell_radius: CellRadius = None,
    path_loss_exponent: PathLossExponent = None,
    cell_seed: CellSeed = None,
    scenario: PartLists,
    delay: Delay = None,
    served: Served = None,
    retries: Retries = None,
    backoff: Backoff = None,
    trackers: Trackers = None,
    measures: Measures = None,
    beams: Beams = None,
    slots: options.Slots = None,
    runs: options.Runs = None,
    errors: Errors = None,
    seed: Seed = None,
    complex_valued: options.Complex = False,
    model: options.Model = None,
    channels: Channels = None,
    scheduler: Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Study every combination of the settings, into a data set, a CSV file and plots.

    Run it again to do only the cells that are missing. It exits with 1 if a cell fails.
    """
    from .. import validation
    from ..validation.studies.methods import method_notes
    from ..validation.sweeps.results import as_table
    from ..validation.sweeps.settings import listed, read_toml

    named = trackers or (read_toml(file).get("trackers") if file else None)
    entries = named and resolve_entrants(listed("trackers", named))
    grid = {
        "setup": setup,
        "devices": devices,
        "antennas": antennas,
        "rho": rho,
        "activity": activity,
        "load": load,
        "noise": noise,
        "snr_db": snr_db,
        "acquisition_error": acquisition_error,
        **parts,
        "subcarriers": subcarriers,
        "pilot_length": pilot_length,
        "pilot_book": pilot_book,
        "power_range": power_range,
        "cell_radius": cell_radius,
        "path_loss_exponent": path_loss_exponent,
        "cell_seed": cell_seed,
        **scenario,
        "delay": delay,
        "served": served,
        "retries": retries,
        "backoff": backoff,
    }
    if codes := grid.get("code") or (read_toml(file).get("code") if file else None):
        grid["code"] = [
            (x.rpartition(":")[2], options.users_code(x)) if ":" in x else x
            for x in map(str, listed("code", codes))
        ]
    work = {"trackers": entries, "measures": measures, "beams": beams, "errors": errors}
    work |= {"model": model, "channels": channels}
    shared = {"slots": slots, "runs": runs, "seed": seed, "complex": complex_valued or None}
    with progress_bar("Sweeping") as progress:
        result = validation.sweep(
            output, file=file, scheduler=scheduler, fine_progress=progress, **grid, **work, **shared
        )
    table = as_table(result)
    if as_json:
        print_json({**result.attrs, "output": output, "results": table.to_dict("records")})
    else:
        _print_rows(table)
        if "tracker" in result.dims:
            last = result.attrs["slots"]
            console().print(f"Trackers are scored on slots {last // 2 + 1} to {last}.")
        if "nmse" in result:
            console().print("error_db is over the channels' power; nmse is over jc-kf's error.")
        for note in method_notes(result):
            console().print(note, soft_wrap=True)
        counts = "{cells} cells, {reused} reused, {failed} failed".format(**result.attrs)
        console().print(f"{counts}. See sweep.nc, sweep.csv and the plots in {output}.")
    if result.attrs["failed"]:
        raise typer.Exit(1)


def _print_rows(table: pd.DataFrame) -> None:
    """A line for each cell, without the settings that never change."""
    from ..models.support.uncertainty import Measured, in_one_column
    from ..validation.reports.comparison import intervals_in_one_column
    from ..validation.studies.measures import WITH_INTERVALS
    from ..validation.sweeps.settings import AXES, in_brief

    keys = [axis for axis in AXES if axis in table and len(set(table[axis])) > 1]
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    shown = table.loc[~table["measure"].isin(_ONLY_IN_FILES)]
    for (measure, beam), part in shown.groupby(["measure", "beam"], sort=False):
        if measure in WITH_INTERVALS:
            texts = intervals_in_one_column(measure, part[["value", "low", "high"]].to_numpy())
        else:
            texts = in_one_column(list(map(Measured, part["value"], part["error"])))
        for row, text in zip(part.to_dict("records"), texts, strict=True):
            line = lines.setdefault((*(in_brief(row[key]) for key in keys), row["tracker"]), {})
            line[f"{measure} {beam}".strip()] = "failed" if row["failure"] else text
            if measure == "packet_error" and not row["failure"]:
                line["runs"] = f"{row['runs_done']:.0f}"
            if f"{measure}_events" in row and not row["failure"] and text:
                line.setdefault("events", format(row[f"{measure}_events"], ".0f"))
    columns = list(dict.fromkeys(column for line in lines.values() for column in line))
    rows = ([*key, *(line.get(column, "") for column in columns)] for key, line in lines.items())
    print_table([*keys, "tracker", *columns], rows)
