"""`pilottrack poa`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import options
from .output import console, print_json, print_table, progress_bar

if TYPE_CHECKING:
    import xarray as xr

    from ..models import System


def poa(
    devices: options.Devices = None,
    antennas: Annotated[
        list[int] | None,
        typer.Option(
            help="Antennas, M. Repeat it for the price against M.",
            show_default="16",
            rich_help_panel="System",
        ),
    ] = None,
    rho: options.Rho = None,
    activity: options.Activity = None,
    noise: options.Noise = None,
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
    from ..models.files.atomic import require_writable

    flags = {"rho": rho, "activity": activity, "noise": noise}
    systems = [
        options.choose_system(None, model, devices=devices, antennas=size, **flags)
        for size in dict.fromkeys(antennas or [None])
    ]
    if output is not None:
        require_writable(output / "price.csv")
    settings: dict[str, Any] = {"method": method, "sweeps": sweeps, "effort": effort}
    results, summaries = [], []
    for system in systems:
        with progress_bar(f"poa, M={system.antennas}") as progress:
            price = validation.price_of_anarchy(
                system, slots, runs, seed, progress=progress, **settings
            )
        results.append(price)
        summaries.append(_summary(system, price))
        if not as_json:
            _print(price, summaries[-1])
        if output is not None:
            _write(output, results)
    if as_json:
        print_json(summaries[0] if len(summaries) == 1 else summaries)


def _summary(system: System, price: xr.Dataset) -> dict[str, Any]:
    from .. import validation
    from ..validation.price.theorems import MOST_DEVICES

    summary = {**price.attrs, "slots": price.sizes["slot"]}
    summary |= {name: values[-1].item() for name, values in price.data_vars.items()}
    if system.devices <= MOST_DEVICES:
        summary["theorem_1"] = validation.first_slot_bounds(system)._asdict()
    if system.horizon is None:
        stable, radius, _, bound = validation.stability(system)
        summary["theorem_2"] = {"stable": stable, "spectral_radius": radius, "bound": bound}
    summary["by_slot"] = {name: x.values for name, x in price.variables.items()}
    return summary


def _print(price: xr.Dataset, summary: dict[str, Any]) -> None:
    from ..models.support.uncertainty import Measured

    exact, last = price.method == "enumeration", price.sizes["slot"]
    columns = {"coordinated_mmse": "coordinated MMSE"}
    if exact:
        columns |= {"uncoordinated_upper": "uncoordinated", "upper": "price"}
        columns |= {"difference": "difference of errors"}
    else:
        columns |= {"uncoordinated_upper": "uncoordinated, at most"}
        columns |= {"lower": "price, at least", "upper": "price, at most"}
    columns["lmmse_bound"] = "lmmse bound"

    def cell(name: str, slot: int) -> str:
        value, error = (price[key].sel(slot=slot).item() for key in (name, f"{name}_error"))
        rounding = "coordinated" not in name and abs(value) + error < 1e-12
        return "0" if rounding else str(Measured(value, error))

    shown = (
        range(1, last + 1) if last <= 8 else sorted({1, *(round(last / 2**i) for i in range(4))})
    )
    how = "by exact enumeration" if exact else "between a Gibbs bound and the best tracker's"
    say = console().print
    say(f"K={price.devices}, M={price.antennas}, {price.runs} runs: the price of anarchy {how}.")
    say(f"About {price.effective_runs:.0f} of the runs carry the price at slot {last}.")
    say("Prices are shares of the coordinated MMSE; ± is one standard error.")
    print_table(
        ["slot", *columns.values()], [[str(t), *(cell(name, t) for name in columns)] for t in shown]
    )
    if bounds := summary.get("theorem_1"):
        first = price.coordinated_mmse[0].item()
        say(
            f"Theorem 1, slot 1: at most {bounds['corrected'] / first:.3g} "
            f"(as printed, which can fail: {bounds['printed'] / first:.3g})."
        )
    if theorem := summary.get("theorem_2"):
        share = theorem["bound"] / summary["coordinated_mmse"]
        limit = f"{theorem['bound']:.4g}, or {share:.3g} of slot {last}'s coordinated MMSE"
        verdict = f"the error ends up under {limit}" if theorem["stable"] else "no bound"
        say(f"Theorem 2, spectral radius {theorem['spectral_radius']:.4g}: {verdict}.")


def _write(folder: Path, results: list[xr.Dataset]) -> None:
    import pandas as pd

    from .. import validation
    from ..validation.reports.pages import write_csv
    from ..validation.reports.plotting import save_figure

    tables = [one.to_dataframe().reset_index().assign(**one.attrs) for one in results]
    write_csv(folder / "price.csv", pd.concat(tables))
    newest = results[-1]
    save_figure(validation.plot_price(newest), folder / f"price-by-slot-M{newest.antennas}.png")
    if len(results) > 1:
        save_figure(validation.plot_price(results), folder / "price-by-antennas.png")
