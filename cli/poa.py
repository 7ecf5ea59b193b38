"""`pilottrack poa`."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..models.parts.fields import FIELDS, IDENTITIES, ONE_IDENTITY, names_of
from . import cells, options
from .output import console, print_json, print_table, progress_bar
from .parts import PartLists

if TYPE_CHECKING:
    import xarray as xr

    from ..models import System


def poa(
    devices: options.Devices = None,
    antennas: Annotated[
        list[str] | None,
        typer.Option(
            metavar="M,...",
            help="Antennas, M. Repeat it, or give a list, for the price against M.",
            show_default="16",
            rich_help_panel="System",
        ),
    ] = None,
    rho: options.Rho = None,
    activity: options.Activity = None,
    noise: options.Noise = None,
    *,
    parts: PartLists,
    pilot_length: cells.PilotLengths = None,
    pilot_book: cells.PilotBook = None,
    power_range: cells.PowerRange = None,
    cell_radius: cells.CellRadius = None,
    path_loss_exponent: cells.PathLossExponent = None,
    cell_seed: cells.CellSeed = None,
    model: options.Model = None,
    slots: Annotated[int, typer.Option(help="Slots after the acquisition, T.")] = 200,
    runs: Annotated[
        int | None,
        typer.Option(help="Independent runs.", show_default="until lost tracks are seen often"),
    ] = None,
    seed: options.Seed = 0,
    method: Annotated[
        str | None, typer.Option(help="enumeration or bounds.", show_default="what fits")
    ] = None,
    sweeps: Annotated[int, typer.Option(help="Gibbs sweeps. More raise the lower bound.")] = 40,
    effort: Annotated[float, typer.Option(help="Of auto. More lowers the upper bound.")] = 1.0,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A folder for the plots and a CSV.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Measure the price of anarchy: the error that not knowing who sent costs the best tracker."""
    from .. import validation
    from ..models.support.atomic import require_writable, together

    flags = {"rho": rho, "activity": activity, "noise": noise}
    grid = {name: _listed(name, texts, FIELDS[name].kind) for name, texts in parts.items()}
    for name in (x for x in IDENTITIES if len(grid.get(x, ())) > 1):
        raise typer.BadParameter(ONE_IDENTITY.format(name))
    systems = [
        options.choose_system(
            None, model, devices=devices, antennas=size, **flags, **dict(zip(grid, x, strict=True))
        )
        for size in _listed("antennas", antennas, int)
        for x in itertools.product(*grid.values())
    ]
    of_cell = pilot_book, power_range, cell_radius, path_loss_exponent, cell_seed
    lengths = dict.fromkeys(pilot_length or [None])
    systems = [cells.with_cell(x, length, *of_cell) for x in systems for length in lengths]
    varied = [name for name, values in grid.items() if len(values) > 1]
    if words := [name for name in varied if FIELDS[name].kind is str]:
        raise typer.BadParameter(f"Give one --{words[0]} at a time.")
    varied += ["pilot_length"] * (len(lengths) > 1)
    if output is not None:
        require_writable(output / "price.csv")
    settings: dict[str, Any] = {"method": method, "sweeps": sweeps, "effort": effort}
    results, summaries = [], []
    for system in systems:
        with progress_bar(f"poa, M={system.antennas}") as progress:
            price = validation.price_of_anarchy(
                system, slots, runs, seed, progress=progress, **settings
            )
        if system.pilots is not None:
            price = price.assign_attrs(pilot_length=len(system.pilots))
        results.append(price)
        summaries.append(_summary(system, price))
        if not as_json:
            _print(price, summaries[-1])
        if output is not None:
            with together():
                _write(output, results, varied)
    if as_json:
        print_json(summaries[0] if len(summaries) == 1 else summaries)
    elif len(results) > 1:
        _print_comparison(results, varied)


def _listed(flag: str, texts: list[str] | None, kind: Callable[[str], Any]) -> list[Any]:
    """The distinct values of a flag that may be repeated, and may hold commas."""
    from ..models import InputError

    try:
        values = [kind(word) for text in texts or () for word in text.split(",")]
    except ValueError:
        example = "16,64" if kind is int else "0,0.9"
        raise InputError(
            f"--{flag.replace('_', '-')} takes numbers like {example}, not {texts}."
        ) from None
    return list(dict.fromkeys(values)) or [None]


def _summary(system: System, price: xr.Dataset) -> dict[str, Any]:
    from .. import validation
    from ..validation.price.theorems import MOST_DEVICES, uncovered_parts

    summary = {**price.attrs, "slots": price.sizes["slot"]}
    summary |= {name: values[-1].item() for name, values in price.data_vars.items()}
    if parts := uncovered_parts(system):
        summary["theorem_1_does_not_cover"] = parts
    elif system.devices <= MOST_DEVICES:
        summary["theorem_1"] = validation.first_slot_bounds(system)._asdict()
    if system.horizon is None:
        stable, radius, _, bound = validation.stability(system)
        summary["theorem_2"] = {"stable": stable, "spectral_radius": radius, "bound": bound}
    summary["by_slot"] = {name: x.values for name, x in price.variables.items()}
    return summary


def _print(price: xr.Dataset, summary: dict[str, Any]) -> None:
    exact, last = price.method == "enumeration", price.sizes["slot"]
    columns = {"coordinated_mmse": "coordinated MMSE"}
    if exact:
        columns |= {"uncoordinated_upper": "uncoordinated", "upper": "price"}
        columns |= {"difference": "difference of errors"}
        columns |= {"kind": "price of the kind of slot"} if "kind" in price else {}
    else:
        columns |= {"uncoordinated_upper": "uncoordinated, at most"}
        columns |= {"lower": "price, at least", "upper": "price, at most"}
    columns["lmmse_bound"] = "lmmse bound"

    shown = (
        range(1, last + 1) if last <= 8 else sorted({1, *(round(last / 2**i) for i in range(4))})
    )
    lower = "0" if price.attrs.get("payload_bits") else "a Gibbs bound"
    how = "by exact enumeration" if exact else f"between {lower} and the best tracker's"
    say = console().print
    parts = "".join(
        f"{x.replace('_', ' ')} {price.attrs[x]:g}, "
        for x in ("pilot_length", *names_of(float, int))
        if price.attrs.get(x)
    )
    setting = f"K={price.devices}, M={price.antennas}, {parts}{price.runs} runs"
    setting += f" drawn from {price.screened_runs}" * int(price.screened_runs > price.runs)
    say(f"{setting}: the price of anarchy {how}.")
    say(f"About {price.effective_runs:.0f} of the runs carry the price at slot {last}.")
    say("Prices are shares of the coordinated MMSE; ± is one standard error.")
    print_table(
        ["slot", *columns.values()],
        [[str(t), *(_cell(price, name, t) for name in columns)] for t in shown],
    )
    if bounds := summary.get("theorem_1"):
        first = price.coordinated_mmse[0].item()
        say(
            f"Theorem 1, slot 1: at most {bounds['corrected'] / first:.3g} "
            f"(as printed, which can fail: {bounds['printed'] / first:.3g})."
        )
    if uncovered := summary.get("theorem_1_does_not_cover"):
        say(f"Theorem 1 does not cover {' or '.join(uncovered)}.")
    if theorem := summary.get("theorem_2"):
        share = theorem["bound"] / summary["coordinated_mmse"]
        limit = f"{theorem['bound']:.4g}, or {share:.3g} of slot {last}'s coordinated MMSE"
        verdict = f"the error ends up under {limit}" if theorem["stable"] else "no bound"
        say(f"Theorem 2, spectral radius {theorem['spectral_radius']:.4g}: {verdict}.")


def _print_comparison(results: list[xr.Dataset], varied: list[str]) -> None:
    last, names = results[0].sizes["slot"], ("coordinated_mmse", "lower", "upper")
    console().print(f"All systems, at slot {last}:")
    keys = {"M": "antennas", "L": "pilot_length"}
    keys |= {name.replace("_", " "): name for name in varied if name in FIELDS}
    keys = {label: key for label, key in keys.items() if key in results[0].attrs}
    print_table(
        [*keys, "coordinated MMSE", "price, at least", "price, at most"],
        [
            [
                *(f"{x.attrs[key]:g}" for key in keys.values()),
                *(_cell(x, name, last) for name in names),
            ]
            for x in results
        ],
    )


def _cell(price: xr.Dataset, name: str, slot: int) -> str:
    from ..models.support.uncertainty import Measured

    value, error = (price[key].sel(slot=slot).item() for key in (name, f"{name}_error"))
    rounding = "coordinated" not in name and abs(value) + error < 1e-12
    return "0" if rounding else str(Measured(value, error))


def _write(folder: Path, results: list[xr.Dataset], varied: list[str]) -> None:
    """The CSV, the newest result, and its plots. `varied` is what differs, besides M."""
    import pandas as pd

    from .. import models, validation
    from ..validation.reports.pages import write_csv
    from ..validation.reports.printing import save_for_screen_and_print

    tables = [one.to_dataframe().reset_index().assign(**one.attrs) for one in results]
    write_csv(folder / "price.csv", pd.concat(tables))
    newest = results[-1]
    marks = {name: f"-{name}{newest.attrs[name]:g}" for name in varied}
    marks = {"antennas": f"-M{newest.antennas}", **marks}
    by_slot = folder / f"price-by-slot{''.join(marks.values())}"
    models.save(newest, folder / f"price{''.join(marks.values())}.nc")
    save = partial(save_for_screen_and_print, formats=(".png", ".pdf"), seed=newest.attrs["seed"])
    save(validation.plot_price(newest), by_slot)
    for against in marks:
        fixed = [name for name in marks if name != against]
        curve = [x for x in results if all(x.attrs[name] == newest.attrs[name] for name in fixed)]
        if len(curve) > 1:
            name = against + "".join(marks[name] for name in fixed)
            save(validation.plot_price(curve), folder / f"price-by-{name}")
