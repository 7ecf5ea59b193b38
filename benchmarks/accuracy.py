"""`auto` against the other trackers: error, honesty and cost.

python benchmarks/accuracy.py [paper] [large] [grid] [figure]
"""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

import numpy as np
import xarray as xr

from pilottrack import inference, models, validation
from pilottrack.cli.output import print_table
from pilottrack.inference.abilities import OF_A_WHOLE_CELL
from pilottrack.models.batches import simulated_batches
from pilottrack.models.support.uncertainty import Measured, ratio_over_runs
from pilottrack.validation.reports import plotting

# No seed here was used while the method was designed.
SEED = 2000
STEADY = {"slot": slice(100, None)}


def errors(system: models.System, runs: int, trackers: dict[str, Any], seed: int) -> xr.Dataset:
    """Each run's error over slots 101 to 200: the `true` one, and the `reported` one."""
    batches = []
    for data in simulated_batches(system, 200, runs, seed):
        joint, scores = inference.track(data, "jc-kf").isel(STEADY), []
        for name, options in {"jc-kf": {}, **trackers}.items():
            own = inference.track(data, name.split()[0], **options).isel(STEADY)
            true = joint.h_mse + (abs(own.h_mean - joint.h_mean) ** 2).sum("antenna")
            score = xr.Dataset({"true": true, "reported": own.h_mse}).sum(["slot", "device"])
            scores.append(score.expand_dims(tracker=[name]))
        batches.append(xr.concat(scores, "tracker"))
    return xr.concat(batches, "run")


def ratio(scores: xr.Dataset, name: str, other: str = "jc-kf") -> Measured:
    return ratio_over_runs(scores.true.sel(tracker=name), scores.true.sel(tracker=other))


def honesty(scores: xr.Dataset) -> Measured:
    return ratio_over_runs(*(scores[key].sel(tracker="auto") for key in ("true", "reported")))


def seconds_a_run(system: models.System, runs: int, name: str, **options: Any) -> float:
    data = models.simulate(system, 200, runs, SEED)
    inference.track(data, name, **options)
    start = time.perf_counter()
    inference.track(data, name, **options)
    return (time.perf_counter() - start) / runs


def report(cases: list[tuple[models.System, int]]) -> None:
    rows = []
    for system, runs in cases:
        scores = errors(system, runs, {"auto": {}, "lmmse": {}}, SEED)
        figures = (system.devices, system.antennas, runs, ratio(scores, "auto"), honesty(scores))
        cost = f"{seconds_a_run(system, 1, 'auto'):.2f}"
        rows.append([*map(str, figures), str(ratio(scores, "lmmse")), cost])
    print_table(["K", "M", "runs", "NMSE", "true / reported", "lmmse", "s, one run"], rows)


def paper() -> None:
    sizes = ((2, 16, 1000), (6, 16, 200), (6, 64, 200), (6, 256, 100))
    report([(models.paper_system(K, M), runs) for K, M, runs in sizes])


def large() -> None:
    settings = {"rho": 0.999, "noise": 0.1}
    cases = ((32, 0.25), (64, 0.1))
    report([(models.paper_system(K, 256, activity=a, **settings), 8) for K, a in cases])


def grid() -> None:
    """Every K and M, each with four draws of the other settings."""
    rng, rows = np.random.default_rng(SEED), []
    for K, M in ((K, M) for K in (2, 4, 8) for M in (8, 32, 256)):
        # Exact PDAF takes seconds a run on many antennas.
        rivals = ["lmmse", "gnn", "mht", "pdaf-fast", "particle", *(["pdaf"] * (M <= 32))]
        noises = rng.permutation([0.1, 0.1, 1.0, 10.0])
        for rho, noise in zip((0.9, 0.95, 0.99, 0.999), noises, strict=True):
            activity, runs = rng.choice([0.1, 0.3, 0.5, 0.8]), 128 // K // (1 + (M > 32))
            system = models.paper_system(K, M, rho=rho, activity=activity, noise=noise)
            scores = errors(
                system, runs, {name: {} for name in ("auto", *rivals)}, SEED + len(rows)
            )
            best = min(rivals, key=lambda name, scores=scores: ratio(scores, name).value)
            figures = (ratio(scores, "auto"), best, ratio(scores, "auto", best), honesty(scores))
            rows.append([*map(str, (K, M, rho, activity, noise, runs, *figures))])
    columns = ["K", "M", "rho", "activity", "noise", "runs", "NMSE", "best other"]
    print_table([*columns, "auto / best other", "true / reported"], rows)


def figure() -> None:
    """Writes error-against-cost.png."""
    picture, panels = plotting.new_figure(2, width=11, height=4.6)
    trackers: dict[str, Any] = {
        name: {} for name in inference.TRACKERS if name not in ("optimal", *OF_A_WHOLE_CELL)
    }
    dial = {f"auto {effort}": {"effort": effort} for effort in (0.03, 0.2)}
    for axes, (K, M, runs) in zip(panels, ((2, 16, 200), (6, 64, 24)), strict=True):
        system = models.paper_system(K, M)
        scores = errors(system, runs, trackers | dial, SEED + 1)
        curve = []
        for label, options in (dial | trackers).items():
            name, (value, error) = label.split()[0], ratio(scores, label)
            cost = seconds_a_run(system, 2 if name == "pdaf" else 16, name, **options)
            style = plotting.tracker_style(name) | {"linestyle": "", "markersize": 7}
            style["mfc"] = "white" if name.endswith("discard") else style["color"]
            legend = label if label in trackers and axes is panels[0] else None
            axes.errorbar(cost, value, 1.96 * error, label=legend, elinewidth=0.7, **style)
            curve += [(cost, value)] * (name == "auto")
        axes.plot(*zip(*curve, strict=True), color=plotting.GREEN, linewidth=1)
        price = validation.price_of_anarchy(system, runs=runs, seed=SEED + 2).isel(slot=-1)
        low = 1 + price.lower - 1.96 * price.lower_error
        high = 1 + price.upper + 1.96 * price.upper_error
        legend = "optimum at slot 200" if axes is panels[0] else None
        axes.axhspan(low, high, color=plotting.BLUE, alpha=0.15, linewidth=0, label=legend)
        axes.set(xscale="log", xlabel="seconds a run", ylabel="NMSE", title=f"K = {K}, M = {M}")
    picture.legend(loc="outside right center", frameon=False, fontsize=8)
    plotting.save_figure(picture, "error-against-cost.png")


PARTS = {"paper": paper, "large": large, "grid": grid, "figure": figure}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    warnings.filterwarnings("ignore", "The particles")
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
