"""`pilottrack simulate`: a synthetic data set, or pilots and noise over given channels."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import cells, files, options
from .output import console, notify, print_json, progress_bar
from .parts import Parts

if TYPE_CHECKING:
    import numpy as np

    from ..models import System


def _channel_flag(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Given channels", **settings)


Output = Annotated[Path, typer.Option("--output", "-o", help="A .nc, .npz or .mat file to write.")]
AcquisitionError = Annotated[
    float | None,
    typer.Option(help="Variance P0 of h0's error.", show_default="0", rich_help_panel="System"),
]
Subcarriers = Annotated[
    int | None, typer.Option(help="Subcarriers, F.", show_default="none", rich_help_panel="System")
]
Load = Annotated[
    float | None,
    typer.Option(help="In place of --activity: senders in a slot.", rich_help_panel="System"),
]
HGrid = Annotated[
    bool, typer.Option("--h-grid", help="Also write the channels on every element of the grid.")
]
Channels = Annotated[
    Path | None,
    _channel_flag("Channels (slot, device, antenna). --devices, --antennas and --slots cut them."),
]
AcquireAt = Annotated[
    int | None, _channel_flag("The slot of the acquisition, counted from 1.", show_default="1")
]
UnitPower = Annotated[bool, _channel_flag("Scale each device to unit mean power.", "--unit-power")]
Training = Annotated[
    Path | None, _channel_flag("Also write the channels up to the acquisition here, for `fit`.")
]


def simulate(
    output: Output,
    setup: options.Setup = None,
    devices: options.Devices = None,
    antennas: options.Antennas = None,
    rho: options.Rho = None,
    activity: options.Activity = None,
    load: Load = None,
    noise: options.Noise = None,
    *,
    parts: Parts,
    subcarriers: Subcarriers = None,
    pilot_length: cells.PilotLength = None,
    pilot_book: cells.PilotBook = None,
    power_range: cells.PowerRange = None,
    cell_radius: cells.CellRadius = None,
    path_loss_exponent: cells.PathLossExponent = None,
    cell_seed: cells.CellSeed = None,
    scenario: Parts,
    acquisition_error: AcquisitionError = None,
    complex_valued: options.Complex = False,
    model: options.Model = None,
    generative: options.Generative = None,
    slots: options.Slots = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    h_grid: HGrid = False,
    channels: Channels = None,
    acquire_at: AcquireAt = None,
    unit_power: UnitPower = False,
    training: Training = None,
    var: files.Var = None,
    axes: files.Axes = None,
    layout: files.Layout = None,
    frequencies: files.Frequencies = None,
    max_size: files.MaxSize = None,
    as_json: options.Json = False,
) -> None:
    """Write a data set: pilots y, activity q, true channels h, and their system.

    By default it holds one run of 200 slots, without a run axis. With --pilot-length it is a
    cell, which holds the received block and the pilots in place of y. Any flag of a scenario
    draws the channels from a sector with real fading, and not from the model. With --prbs the cell
    has a 5G NR grant, and `convert --grid` gives its received grid.
    """
    from .. import models
    from ..models.batches import simulate_to_file
    from ..models.dataset import RECEIVED
    from ..models.physical.given import cut_channels
    from ..models.scenarios.scenario import OWN, scenario_of
    from ..models.scenarios.setups import activity_at, with_setup
    from ..models.support.atomic import together

    files.check_outputs([output, training], inputs=[channels, model])
    if activity is not None and load is not None:
        raise models.InputError("--activity and --load set the same thing. Give one of them.")
    if setup is not None:
        sizes = {"devices": devices, "antennas": antennas, "activity": activity, "load": load}
        settings = with_setup(setup, sizes | parts | scenario, has_model=model is not None)
        devices, antennas, activity, load = (settings.pop(name, None) for name in sizes)
        scenario = {name: settings.pop(name) for name in OWN if name in settings}
        parts = settings
    record = given = None
    cell = {"power_range": power_range, "cell_radius": cell_radius, "cell_seed": cell_seed}
    cell |= {"path_loss_exponent": path_loss_exponent}
    if scene := scenario_of({**scenario, **cell, "rho": rho, "doppler": parts.get("doppler")}):
        cells.refuse_with(channels and "--channels", scene)
        antennas, cell_radius, path_loss_exponent = antennas or scene.antennas, None, None
    drawn_by = options.generative_model(generative)
    acquisition = 1 if acquire_at is None else acquire_at
    if channels is not None:
        with files.read_data(
            channels,
            var,
            axes,
            max_size,
            layout=layout,
            frequencies=frequencies,
            needs=["h"],
            lazy=True,
        ) as whole:
            if whole["h"].sizes.get("run", 1) > 1:
                notify("note", f"{channels} holds {whole.sizes['run']} runs. The first is used.")
            sizes = {"devices": devices, "antennas": antennas, "slots": slots}
            cut = cut_channels(
                whole,
                **sizes,
                subcarriers=subcarriers,
                acquisition=acquisition,
                unit_power=unit_power,
            )
            drawn = [*RECEIVED, "q", "q_payload", "h0", "bits"]
            record = cut.drop_vars(drawn, errors="ignore").load()
        if complex_valued:
            record["h"] = record["h"].astype(complex)
        given = record["h"].values[acquisition - 1 :]
        slots = len(given) - 1
    elif acquire_at is not None or unit_power or training or var or axes or layout or frequencies:
        raise models.InputError(
            "--acquire-at, --unit-power, --training and the flags for reading files apply to "
            "given channels. Add --channels FILE."
        )
    system = options.choose_system(
        record,
        model,
        devices=devices,
        antennas=antennas,
        rho=rho,
        activity=activity,
        noise=noise,
        **parts,
        subcarriers=subcarriers if record is None else None,
    )
    system = system.replace(complex_valued=complex_valued or system.complex_valued or bool(scene))
    if load is not None:
        system = system.replace(activity=activity_at(load, system.devices))
    if acquisition_error is not None:
        system = system.replace(initial_covariance=acquisition_error)
    powers = power_range, cell_radius, path_loss_exponent
    cells.refuse_with(channels and "--channels", *powers)
    system = cells.with_cell(system, pilot_length, pilot_book, *powers, cell_seed)
    if given is not None:
        _note_odd_noise(given, system)
    slots = (system.horizon or 200) if slots is None else slots
    with together():
        with progress_bar("Simulating") as progress:
            sources = {"channels": given, "model": drawn_by, "scenario": scene, "h_grid": h_grid}
            simulate_to_file(output, system, slots, runs, seed, progress=progress, **sources)
        written = {"output": output, **files.describe(system, slots, runs or 1), "seed": seed}
        if record is not None and training is not None:
            models.save(models.make_dataset(system, h=record["h"].values[:acquisition]), training)
            written["training"] = training
    if as_json:
        print_json(written)
        return
    console().print(f"Wrote {output}: {files.in_words(written)}, seed {seed}.", soft_wrap=True)
    if training is not None:
        console().print(f"Wrote {training}: the channels of slots 1 to {acquisition}.")


def _note_odd_noise(channels: np.ndarray, system: System) -> None:
    """Channels in physical units would otherwise drown in the default noise unnoticed."""
    import numpy as np

    power = np.nanmean(abs(channels.reshape(*channels.shape[:2], -1)) ** 2, axis=(0, 2)).max()
    if power < 1e-3 * np.abs(system.noise).max():
        notify(
            "warning",
            f"The strongest channel has the power {power:.2g}, over 30 dB under the noise. Give "
            "--noise in the channels' units, or --unit-power.",
        )
