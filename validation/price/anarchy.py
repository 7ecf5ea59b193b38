"""The price of anarchy: the uncoordinated MMSE less the coordinated one."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from ...inference import track
from ...inference.beliefs.conditioning import guarded
from ...inference.sampling.gibbs import chain_bytes, require_histories
from ...models import InputError, System, system_of
from ...models.batches import simulated_batches
from ...models.blocks import BlockModel
from ...models.nr.constant_pilots import constant_pilots
from ...models.parts.fields import FIELDS, names_of
from ...models.support.arrays import even_share
from ...models.support.errors import require_count, require_memory, suggestion
from ...models.support.parallel import Progress, cores
from ...models.support.uncertainty import Measured, mean_over_runs
from ..references.enumeration import enumerate_posterior, enumeration_fits, require_enumerable
from .bounds import (
    Samples,
    coordinated_samples,
    lower_samples,
    squared_distance,
    told_everything,
    upper_samples,
)
from .doubts import ENOUGH_RUNS, ROUNDING, carrying_runs, crossing, effective_runs, too_few
from .screening import (
    Drawn,
    Screen,
    draw_runs,
    oversampling,
    pairs_in_doubt,
    screen,
    simulate_runs,
    two_phase_mean,
)

Method = Literal["enumeration", "bounds"]
_METHODS = ("enumeration", "bounds")
_ENUMERATED_RUNS = 2000
# Sets the runs in a round, so that one takes about two minutes on two cores at the paper's sizes.
_WORK = 2e8
_MOST_ROUNDS = 5
_KEPT_BYTES_PER_SLOT, _SCREENED_BYTES_PER_SLOT = 128, 48

# Gives the samples of a batch of runs, by name.
Measure = Callable[[xr.Dataset], dict[str, Samples]]
# After each further round: the means so far, and the runs that carry the price.
Rounds = Iterator[tuple[dict[str, Measured], float]]


class _Plan(NamedTuple):
    system: System
    model: BlockModel
    slots: int
    runs: int
    seed: int
    progress: Progress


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
        system: what to simulate. The coordinated tracker is told any jammed slots
            too, so the price includes not knowing those. With a payload it is told who sent one,
            and their bits. The upper bound is then the packet receiver's, and `lmmse` reads the
            pilots alone. Phase noise is refused.
        runs: how many to measure. By default, a number that takes a minute or two, repeated up to
            five times until at least 25 runs carry the price. With many antennas, few runs lose a
            track. Those measured are then drawn from more, `screened_runs`, and weighed.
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
        is then the plain difference of the two trackers' errors. With `pilot_only` or `data_only`
        it also gives `kind`: the part of the price that goes if the tracker is told each device's
        kind of slot, but no bits. Under bounds `upper` is the
        lesser of `auto_bound` and `lmmse_bound`. Nothing is clipped, so chance can put `lower`
        above `upper`, or either under zero. The attribute `bounds_cross` is 1 if they cross
        beyond chance, and `effective_runs` counts the runs that carry the price at the last
        slot. Crossed bounds, and too few such runs, draw a warning.
    """
    slots, sweeps = require_count("slots", slots), require_count("sweeps", sweeps)
    runs = None if runs is None else require_count("runs", runs, least=3)
    # A DMRS sequence that all devices share changes no error.
    grant, system = system.stated, constant_pilots(system, "The price of anarchy")
    require_histories("The price of anarchy", system.blocks)
    rounds = _MOST_ROUNDS if runs is None else 1
    if method is None:
        fits = enumeration_fits(system, slots, runs or _ENUMERATED_RUNS // 4)
        method = "enumeration" if fits else "bounds"
    if method not in _METHODS:
        raise InputError(f"Unknown method {method!r}. {suggestion(method, _METHODS)}")
    model = guarded(system.blocks, slots)
    if method == "enumeration":
        roomy = enumeration_fits(system, slots, _ENUMERATED_RUNS)
        runs = runs or (_ENUMERATED_RUNS if roomy else _ENUMERATED_RUNS // 4)
        require_enumerable(system, slots, runs)
        screened = 1
    else:
        size = 2 * cores() * chain_bytes(model, slots)
        require_memory(size, "The Gibbs sampler", "Use fewer slots, antennas or lags.")
        screened = oversampling(system, model, slots, seed)
        # A screened run tells so much more that half as many do.
        work = _WORK / 2 if screened > 1 else _WORK
        runs = runs or int(np.clip(work / (slots * _slot_work(model)), 8, 1000))
    kept = _KEPT_BYTES_PER_SLOT + _SCREENED_BYTES_PER_SLOT * (screened - 1)
    require_memory(kept * runs * slots, f"Keeping {runs} runs", "Use fewer.")

    coordinated = mean_over_runs(coordinated_samples(model, slots, _histories(model, slots), seed))
    if np.any(coordinated.value <= 0):
        raise InputError(
            "The coordinated MMSE is zero, so there is no ratio. Give Q or P0 above 0."
        )
    measure = partial(
        _samples,
        model,
        method=method,
        sweeps=sweeps,
        effort=effort,
        seed=seed,
        focused=screened > 1,
    )
    plan = _Plan(system, model, slots, runs, seed, progress or (lambda *_: None))
    if screened > 1:
        estimates = _screened_rounds(plan, measure, screened)
    else:
        # Enumeration shares its factorisations among a batch. Sampling is slow, and shows progress.
        estimates = _plain_rounds(plan, measure, None if method == "enumeration" else 8 * cores())
    done = 0
    while True:
        (means, effective), done = next(estimates), done + runs
        figures = _figures(means, coordinated, method)
        # Where even the linear tracker loses nothing, there is no track to lose.
        enough = effective >= ENOUGH_RUNS or abs(figures["lmmse_bound"].value[-1]) < ROUNDING
        if enough or done == rounds * runs:
            break

    if not enough:
        warnings.warn(too_few(effective, screened * done, gave_up=rounds > 1), stacklevel=2)
    uppers = (figures[name] for name in ("auto_bound", "lmmse_bound") if name in figures)
    crossed = next(filter(None, (crossing(figures["lower"], x, done) for x in uppers)), None)
    if crossed:
        warnings.warn(crossed, stacklevel=2)
    attrs = {"method": method, "runs": done, "screened_runs": screened * done, "seed": seed}
    attrs |= {"effective_runs": effective, "bounds_cross": int(bool(crossed))}
    attrs |= {"devices": system.devices, "antennas": system.antennas}
    stated = {x: grant.get(x, getattr(system, x)) for x in names_of(float, int)}
    attrs |= {x: FIELDS[x].kind(np.mean(value)) for x, value in stated.items() if value is not None}
    attrs |= {"sweeps": sweeps, "effort": effort} if method == "bounds" else {}
    variables = {
        name + suffix: ("slot", values)
        for name, measured in figures.items()
        for suffix, values in zip(("", "_error"), measured, strict=True)
    }
    return xr.Dataset(variables, {"slot": np.arange(1, slots + 1)}, attrs)


def _plain_rounds(plan: _Plan, measure: Measure, batch: int | None) -> Rounds:
    system, _, slots, runs, seed, progress = plan
    pieces: dict[str, list[Samples]] = {}
    for first in itertools.count(0, runs):
        for data in simulated_batches(system, slots, runs, seed, first, batch):
            for name, samples in measure(data).items():
                pieces.setdefault(name, []).append(samples)
            progress(int(data["run"][-1]) + 1, first + runs)
        effective = effective_runs(np.concatenate([x.price[:, -1] for x in pieces["upper"]]))
        yield {name: _controlled_mean(parts) for name, parts in pieces.items()}, effective


def _screened_rounds(plan: _Plan, measure: Measure, screened: int) -> Rounds:
    system, model, slots, runs, seed, progress = plan
    rounds: dict[str, list[Drawn]] = {"lower": [], "upper": []}
    rng = np.random.default_rng([seed, 3])
    for done in itertools.count(0, runs):
        screens, batches = [], []
        for data in simulated_batches(system, slots, screened * runs, seed, screened * done):
            screens.append(screen(model, data))
            progress(done, done + runs)
        found = Screen(*map(np.concatenate, zip(*screens, strict=True)))
        drawn, chances = draw_runs(found, runs, rng)
        # Batches of one size compile once.
        size = even_share(runs, 4 * cores())
        for first in range(0, runs, size):
            some = screened * done + drawn[first : first + size]
            batches.append(measure(simulate_runs(system, slots, some, seed)))
            progress(done + first + len(some), done + runs)
        for name, parts in rounds.items():
            prices = np.concatenate([x[name].price for x in batches])
            parts.append(Drawn(getattr(found, name), drawn, chances, prices))
        means = {name: two_phase_mean(parts) for name, parts in rounds.items()}
        # lmmse's error does not depend on the run.
        means["lmmse"] = _controlled_mean([x["lmmse"] for x in batches])
        yield means, carrying_runs(means["upper"], screened * (done + runs))


def _slot_work(model: BlockModel) -> float:
    """Roughly what one slot of one run costs, in the units of `_WORK`."""
    blocks, rows, columns = model.layout
    size = model.devices * model.lags * rows
    return 2000 + (3 if model.complex_valued else 1) * blocks * size**2 * (8 * size + 1.6 * columns)


def _histories(model: BlockModel, slots: int) -> int:
    blocks, rows, _ = model.layout
    entries = blocks * (model.devices * model.lags * rows) ** 2 * rows
    return int(np.clip(min(2e8 / entries, 4e6) / slots, 128, 16384))


def _samples(
    model: BlockModel,
    data: xr.Dataset,
    method: Method,
    sweeps: int,
    effort: float,
    seed: int,
    focused: bool,
) -> dict[str, Samples]:
    """What is kept of a batch of runs: a few numbers a slot."""
    linear = _linear(data)
    if method == "enumeration":
        found = _enumerated(data)
    else:
        best = track(data, "auto", check_fit=False, effort=effort)
        pairs = pairs_in_doubt(model, data, best) if focused else None
        found = {
            "lower": lower_samples(model, data, linear, sweeps, seed, pairs),
            "upper": upper_samples(data, linear, best),
        }
    linear_mse = linear.h_mse.sum("device").values
    return {**found, "lmmse": Samples(linear_mse, 0 * linear_mse)}


def _linear(data: xr.Dataset) -> xr.Dataset:
    """`lmmse` on the pilots, with an `h_mse` whose mean is its true error."""
    pilots, system = data.drop_vars("payload", errors="ignore"), system_of(data)
    linear = track(pilots, "lmmse", system.without("activity_chain"), check_fit=False)
    if "activity_chain" not in system.parts:
        return linear
    # It takes the slots as independent, so its error is measured and not reported.
    joint = told_everything(data)
    apart = abs(linear.h_mean - joint.h_mean) ** 2
    return linear.assign(h_mse=joint.h_mse + apart.sum(set(apart.dims) - set(joint.h_mse.dims)))


def _enumerated(data: xr.Dataset) -> dict[str, Samples]:
    exact, joint = enumerate_posterior(data), told_everything(data)
    price = exact.price.sum("device").values
    difference = squared_distance(exact.h_mean, data.h) - squared_distance(joint.h_mean, data.h)
    samples = {"lower": price, "upper": price, "difference": difference}
    if "q_payload" in data:
        told = enumerate_posterior(data, given_kind=True)
        samples["kind"] = squared_distance(exact.h_mean, told.h_mean)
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
    def relative(price: Measured) -> Measured:
        ratio = price.value / coordinated.value
        return Measured(ratio, np.hypot(price.error, ratio * coordinated.error) / coordinated.value)

    def total(price: Measured) -> Measured:
        return Measured(coordinated.value + price.value, np.hypot(price.error, coordinated.error))

    linear = relative(means["lmmse"])
    figures = {name: relative(price) for name, price in means.items() if name != "lmmse"}
    figures["lmmse_bound"] = Measured(linear.value - 1, linear.error)
    totals = {side: total(means[side]) for side in ("lower", "upper")}
    if method == "bounds":
        figures["auto_bound"] = figures["upper"]
        figures["upper"] = _least(figures["auto_bound"], figures["lmmse_bound"])
        totals["upper"] = _least(totals["upper"], means["lmmse"])
    figures |= {f"uncoordinated_{side}": measured for side, measured in totals.items()}
    return {"coordinated_mmse": coordinated, **figures}


def _least(first: Measured, second: Measured) -> Measured:
    return Measured(*np.where(first.value <= second.value, first, second))
