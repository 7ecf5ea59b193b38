"""The price of anarchy: the uncoordinated MMSE less the coordinated one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
import xarray as xr

from ...inference import track
from ...inference.smoothing.gibbs import chain_bytes
from ...models import InputError, System
from ...models.batches import simulated_batches
from ...models.blocks import BlockModel, to_blocks
from ...models.support.errors import require_count, require_memory, suggestion
from ...models.support.parallel import Progress, cores
from ...models.support.uncertainty import Measured, mean_over_runs
from ..references.enumeration import enumerate_posterior, enumeration_fits, require_enumerable
from .bounds import Samples, coordinated_samples, lower_samples, squared_distance, upper_samples

Method = Literal["enumeration", "bounds"]
_METHODS = ("enumeration", "bounds")
_ENUMERATED_RUNS = 2000
# Sets the default number of runs, so that the paper's sizes take about two minutes on two cores.
_WORK = 2e8


def price_of_anarchy(
    system: System,
    slots: int = 200,
    runs: int | None = None,
    seed: int = 0,
    *,
    method: Method | None = None,
    sweeps: int = 40,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> xr.Dataset:
    """What not knowing the activity costs the best tracker, in every slot.

    Args:
        system: what to simulate.
        runs: the default depends on the size, and keeps the time to a few minutes.
        method: "enumeration" measures the price itself; "bounds" brackets it. The default is
            enumeration where that fits.
        sweeps: of each Gibbs chain. More raise the lower bound.
        effort: of the tracker `auto`. More lowers the upper bound.
        progress: called with the runs done and the runs in all.

    Returns:
        By slot, each X with its standard error `X_error`, and the attribute `method`:
        `coordinated_mmse`, `uncoordinated_lower` and `uncoordinated_upper`, summed over devices
        and antennas; `lower`, `upper` and `lmmse_bound`, the price over the coordinated MMSE.
        Under enumeration `lower` equals `upper`, and is the paper's decomposition; `difference`
        is then the plain difference of the two trackers' errors.
    """
    slots, sweeps = require_count("slots", slots), require_count("sweeps", sweeps)
    runs = None if runs is None else require_count("runs", runs, least=3)
    if method is None:
        fits = enumeration_fits(system, slots, runs or _ENUMERATED_RUNS // 4)
        method = "enumeration" if fits else "bounds"
    if method not in _METHODS:
        raise InputError(f"Unknown method {method!r}. {suggestion(method, _METHODS)}")
    model = to_blocks(system)
    if method == "enumeration":
        roomy = enumeration_fits(system, slots, _ENUMERATED_RUNS)
        runs = runs or (_ENUMERATED_RUNS if roomy else _ENUMERATED_RUNS // 4)
        require_enumerable(system, slots, runs)
    else:
        runs = runs or int(np.clip(_WORK / (slots * _slot_work(model)), 8, 1000))
        size = 2 * cores() * chain_bytes(model, slots)
        require_memory(size, "The Gibbs sampler", "Use fewer slots, antennas or lags.")

    # What is kept of a run is a few numbers a slot.
    pieces: dict[str, list[Samples]] = {}
    for data in _batches(system, slots, runs, seed, method, progress):
        linear = track(data, "lmmse", check_fit=False)
        if method == "enumeration":
            found = _enumerated(data)
        else:
            found = {
                "lower": lower_samples(model, data, linear, sweeps, seed),
                "upper": upper_samples(data, linear, effort),
            }
        linear_mse = linear.h_mse.sum("device").values
        for name, samples in {**found, "lmmse": Samples(linear_mse, 0 * linear_mse)}.items():
            pieces.setdefault(name, []).append(samples)
    means = {name: _controlled_mean(parts) for name, parts in pieces.items()}
    coordinated = mean_over_runs(coordinated_samples(model, slots, _histories(model, slots), seed))
    attrs = {"method": method, "runs": runs, "seed": seed}
    attrs |= {"devices": system.devices, "antennas": system.antennas}
    attrs |= {"sweeps": sweeps, "effort": effort} if method == "bounds" else {}
    variables = {
        name + suffix: ("slot", values)
        for name, measured in _figures(means, coordinated, method).items()
        for suffix, values in zip(("", "_error"), measured, strict=True)
    }
    return xr.Dataset(variables, {"slot": np.arange(1, slots + 1)}, attrs)


def _slot_work(model: BlockModel) -> float:
    """Roughly what one slot of one run costs, in the units of `_WORK`."""
    blocks, rows, columns = model.layout
    size = model.devices * model.lags * rows
    return 2000 + (3 if model.complex_valued else 1) * blocks * size**2 * (8 * size + 1.6 * columns)


def _histories(model: BlockModel, slots: int) -> int:
    blocks, rows, _ = model.layout
    entries = blocks * (model.devices * model.lags * rows) ** 2 * rows
    return int(np.clip(min(2e8 / entries, 4e6) / slots, 128, 16384))


def _batches(
    system: System, slots: int, runs: int, seed: int, method: Method, progress: Progress | None
) -> Iterator[xr.Dataset]:
    # Enumeration shares its factorisations among a batch. Sampling is slow, and shows progress.
    done, most = 0, None if method == "enumeration" else 8 * cores()
    for data in simulated_batches(system, slots, runs, seed, most=most):
        yield data
        if progress is not None:
            progress(done := done + data.sizes["run"], runs)


def _enumerated(data: xr.Dataset) -> dict[str, Samples]:
    exact, joint = enumerate_posterior(data), track(data, "jc-kf", check_fit=False)
    price = exact.price.sum("device").values
    difference = squared_distance(exact.h_mean, data.h) - squared_distance(joint.h_mean, data.h)
    samples = {"lower": price, "upper": price, "difference": difference}
    return {name: Samples(values, 0 * values) for name, values in samples.items()}


def _controlled_mean(parts: list[Samples]) -> Measured:
    """The mean by regression on the control. A few runs cannot afford to estimate its slope."""
    price, control = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if len(price) < 20:
        return mean_over_runs(price)
    centred = control - control.mean(axis=0)
    spread = (centred**2).sum(axis=0)
    slope = np.clip((centred * price).sum(axis=0) / np.where(spread > 0, spread, np.inf), 0, 1)
    return mean_over_runs(price - slope * control)


def _figures(
    means: dict[str, Measured], coordinated: Measured, method: Method
) -> dict[str, Measured]:
    if np.any(coordinated.value <= 0):
        raise InputError(
            "The coordinated MMSE is zero, so there is no ratio. Give Q or P0 above 0."
        )

    def relative(price: Measured) -> Measured:
        ratio = price.value / coordinated.value
        return Measured(ratio, np.hypot(price.error, ratio * coordinated.error) / coordinated.value)

    def total(price: Measured) -> Measured:
        return Measured(coordinated.value + price.value, np.hypot(price.error, coordinated.error))

    linear = relative(means["lmmse"])
    figures = {name: relative(price) for name, price in means.items() if name != "lmmse"}
    figures["lmmse_bound"] = Measured(np.maximum(linear.value - 1, 0), linear.error)
    if method == "bounds":
        figures["upper"] = _least(figures["upper"], figures["lmmse_bound"])
        # Noise can cross two tight bounds, and lowering a lower bound keeps it one.
        lower, upper = figures["lower"], figures["upper"]
        figures["lower"] = lower._replace(value=np.clip(lower.value, 0, upper.value))
    for side in ("lower", "upper"):
        price = Measured(figures[side].value * coordinated.value, means[side].error)
        figures[f"uncoordinated_{side}"] = total(price)
    return {"coordinated_mmse": coordinated, **figures}


def _least(first: Measured, second: Measured) -> Measured:
    value = np.maximum(np.minimum(first.value, second.value), 0)
    return Measured(value, np.where(first.value <= second.value, first.error, second.error))
