"""`study`: the errors, rates and packets of trackers over many runs, reduced as they come."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...inference.registry import TrackerLike, tracker_name, with_options
from ...inference.running.jobs import Job, prepare
from ...inference.running.watching import monitor_of
from ...models import InputError, Scenario, System
from ...models.model import Generative
from ...models.support.errors import require_count, suggestion
from ...models.support.intervals import LEAST_RUNS
from ...models.support.parallel import Progress
from .beams import Beamformer
from .downlink import Downlink, Schedule
from .events import warn_of_few_events
from .rates import PERFECT
from .retries import BACKOFF, Retries
from .scoring import REFERENCE, Batch
from .sources import as_told, source_of
from .stepped import SteppedRun
from .totals import Totals

# A tracker, alone or with its options, such as ("mht", {"hypotheses": 8}).
Entry = TrackerLike | tuple[TrackerLike, Mapping[str, Any]]

_MEASURES = ("error", "detection", "packets")
# A study that may stop early draws this many runs at a time, which divides the usual counts.
_RUNS_BETWEEN_LOOKS = LEAST_RUNS


def study(
    system: System | xr.Dataset,
    trackers: Entry | Iterable[Entry] | Mapping[str, Entry],
    slots: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    *,
    beams: str | Iterable[str] = (),
    receiver_noise: float = 1.0,
    radius: float = 1.0,
    first_run: int = 0,
    delay: int = 0,
    model: Generative | None = None,
    channels: ArrayLike | None = None,
    q: ArrayLike | None = None,
    scenario: Scenario | None = None,
    detection: bool = False,
    measures: str | Iterable[str] | None = None,
    errors: int = 0,
    served: int | None = None,
    retries: int = 0,
    backoff: int = BACKOFF,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Score trackers on the runs of `simulate(system, slots, runs, seed)`, a few runs at a time.

    Given q, `jc-kf` is the exact posterior. So a tracker's error is taken as jc-kf's variance plus
    its squared distance from jc-kf's estimate, which has the mean of |estimate - h|^2 and less
    spread. This reference is also told the jammed slots and the phases, which keeps it exact. For
    a tracker that smooths or reads a payload, under a `model` of your own, and on given channels
    or data, the plain error is taken.

    With `retries`, and where a run of packets has over 300 slots and 64 MiB, the runs are those of
    `models.OnlineCell`. Memory then does not grow with the slots, and errors are the plain ones.

    Args:
        system: what to simulate, or else a data set that holds the true `q`, with `h` or `bits`.
            If that carries no system, there is no reference, and `nmse` is NaN.
        trackers: a list, or a dict from labels. Each is what `track` takes, "perfect" for the true
            channels, or a pair with its options: ("mht", {"hypotheses": 8}). The option
            `system` makes a tracker assume another system than the true one.
        slots, runs: 200 and 100, or all that the given data, channels or schedules cover.
        beams: any of "mrt", "robust" and "rzf". `receiver_noise` and `radius` are as in `rates`.
        first_run: the index of the first run, to split a study into independent parts.
        delay: slots from a pilot to the beam that rests on it. Every tracker predicts that far
            ahead, and "perfect" is that old. `nmse` stays relative to jc-kf without delay.
        model: a NumPyro function of your own to simulate from. The trackers assume `system`.
        channels: true channels to lay pilots over, as in `simulate`.
        q: a schedule (T, K) for all runs, or (R, T, K) with one for each.
        scenario: draws the channels, as in `simulate`. A tracker's option `told` replaces the
            scenario's. In a cell, one that adapts is told nothing by default, and a genie the
            speeds and offsets. The jc-kf of `nmse` is told the powers.
        detection: measure it on a shared pilot too, as it always is in a cell.
        measures: some of "error", "detection" and "packets", in place of all that apply. Without
            "error", jc-kf is not run, which in a large cell is most of the time.
        errors: stop before `runs`, once every receiver's `packet_error_events` reach this, but
            not before five runs. With retries it counts packets that were given up. The attribute
            `runs` says how many ran.
        served: the devices that get a beam in a slot, drawn at random. The default is all.
        retries, backoff: close the loop. The system's packets then queue at their devices, and one
            that is not decoded is sent again up to `retries` times, each after 1 to `backoff`
            slots. `nmse` is then NaN.
        progress: called with the work done and the work in all.

    Returns:
        Means over runs and devices, by tracker and slot: `mse`, the squared error summed over the
        antennas; `sampled_mse`, the same as plain |estimate - h|^2; `reported_mse`, the tracker's
        own `h_mse`, or NaN if it gives none; `error_db`, `mse` over the channels' power, in dB;
        `nmse`, `mse` over that of jc-kf; and with beams, `rate` by beam. `steady_X` is X over the
        second half of the slots. Every variable X has its standard error in `X_error`, which is NaN
        for a single run. A cell adds what `detection` gives, and a payload what `packet_errors`
        gives, over the second half of the slots. `method` and `h_mean_is` are as in `track`.
        `rate_by_age` is by the slots since a device last sent, from each `age` to the next. With
        95% intervals, a payload also adds `undelivered`, the share of packets that were given up
        or came out wrong; `delay`, the slots that a right one took, of which its first is 1; and
        `delay_p99`, their 99th percentile.
    """
    entries = labelled(trackers)
    # Given data have a seed of their own, or none.
    origin = system.attrs if isinstance(system, xr.Dataset) else {"seed": seed}
    errors, delay = require_count("errors", errors, least=0), require_count("delay", delay, least=0)
    most = _RUNS_BETWEEN_LOOKS if errors else None
    again = Retries(require_count("retries", retries, least=0), require_count("backoff", backoff))
    whole = any(options.get("smooth") or options.get("lag") for _, options in entries.values())
    drawn = model, channels, q, most, scenario, again if retries else None, whole
    source = source_of(system, slots, runs, seed, first_run, *drawn)
    system, slots, runs = source.system, source.slots, source.runs
    names = dict.fromkeys([beams] if isinstance(beams, str) else beams)
    if served is not None and not (names and require_count("served", served) <= system.devices):
        raise InputError(f"served goes with beams, and is at most the {system.devices} devices.")
    downlink = Downlink([Beamformer(x, receiver_noise, radius) for x in names], served, seed, slots)
    shared: dict[str, Any] = {"ahead": delay} if delay else {}
    # Under a fresh phase, a silent device's mean is zero, and gives no beam.
    shared |= {"beam": True} if names and np.isinf(system.phase_noise).any() else {}
    totals, monitors, done = None, {}, 0

    def tell(piece: int, _: int) -> None:
        if progress is not None:
            progress(done + piece, source.runs * source.slots * len(entries))

    def job_of(data: xr.Dataset, tracker: Any, options: dict[str, Any]) -> Job:
        data, options = as_told(data, tracker, options, scenario, source.system)
        options = shared | options
        options["covariance"] = downlink.needs_covariance
        return prepare(data, tracker, **options)

    for drawn in source.batches:
        data = drawn.data if isinstance(drawn, SteppedRun) else drawn
        if totals is None:
            chosen = _chosen(measures, data, detection, bool(names), bool(errors or retries))
            totals = Totals(data, list(entries), chosen, runs, errors, downlink)
        # All are built before any runs, so that a bad entry is refused at once.
        jobs = {
            label: job_of(data, *entry) for label, entry in entries.items() if entry[0] != PERFECT
        }
        monitors = monitors or {label: monitor_of(job, label) for label, job in jobs.items()}
        numbers = range(first_run + totals.runs, runs + first_run)[: data.sizes.get("run", 1)]
        if isinstance(drawn, SteppedRun):
            for label in entries:
                drawn.require_acknowledgements(label, jobs.get(label))
            batch = drawn.scored(totals.measures, downlink, totals.runs, runs)
        else:
            batch = Batch(data, totals.measures, Schedule(downlink, numbers))
            batch = batch.with_reference(source.gaussian)
        scores = []
        for label, entry in entries.items():
            if entry == (REFERENCE, {}) and not shared and batch.is_plain and not scenario:
                scores.append(batch.reference)
            elif label in jobs:
                scores.append(batch.score(jobs[label], tell, monitors[label], totals.runs))
            else:
                scores.append(batch.score_truth(system, delay))
            done += len(numbers) * slots
            tell(0, 0)
        if totals.add(batch, scores):
            break
        del drawn, data, jobs, batch, scores  # Or two batches would be in memory at once.

    assert totals is not None
    for monitor in filter(None, monitors.values()):
        monitor.warn()
    coords = {"tracker": list(entries), "slot": np.arange(1, slots + 1)}
    attrs = {"devices": system.devices, "antennas": system.antennas, "runs": totals.runs}
    attrs |= {"seed": origin["seed"]} if "seed" in origin else {}
    attrs |= {"delay": delay} if delay else {}
    attrs |= {"served": served} if served else {}
    attrs |= {"retries": retries, "backoff": backoff} if retries else {}
    # `result.delay` gave the attribute before it was a measure.
    result = totals.result(with_deliveries=bool(retries or not delay))
    return warn_of_few_events(result.assign_coords(coords).assign_attrs(attrs))


def _chosen(asked: Any, data: xr.Dataset, detection: bool, rates: bool, stops: bool) -> set[str]:
    has_packets = "bits" in data and "payload" in data
    if asked is None:
        asked = ["error"] * ("h" in data) + ["detection"] * ("block" in data)
        asked += ["packets"] * has_packets
    chosen = {asked} if isinstance(asked, str) else set(asked)
    for name in chosen - set(_MEASURES) if chosen else [""]:
        raise InputError(f"Unknown measure {name!r}. {suggestion(str(name), _MEASURES)}")
    chosen.update(["detection"] * detection + ["error"] * rates + ["packets"] * stops)
    if "error" in chosen and "h" not in data:
        raise InputError("Errors and rates need the true h. Ask for detection or packets.")
    if "packets" in chosen and not has_packets:
        raise InputError(
            "There are no packets to count. Give the system payload_bits and payload_symbols, or "
            "data with a payload and its true bits."
        )
    return chosen


def _has_options(entry: Any) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Mapping)


def split_entry(entry: Any) -> tuple[Any, dict[str, Any]]:
    return (entry[0], dict(entry[1])) if _has_options(entry) else (entry, {})


def labelled(trackers: Any) -> dict[str, tuple[Any, dict[str, Any]]]:
    if isinstance(trackers, Mapping):
        entries = {str(label): split_entry(entry) for label, entry in trackers.items()}
    else:
        single = isinstance(trackers, str) or _has_options(trackers)
        entries = {}
        for entry in [trackers] if single or not isinstance(trackers, Iterable) else trackers:
            label = tracker_name(split_entry(entry)[0])
            if label in entries:
                raise InputError(f"Two trackers are called {label!r}. Give a dict from labels.")
            entries[label] = split_entry(entry)
    if not entries:
        raise InputError("A study needs a tracker. Give at least one, such as 'jc-kf'.")
    return {label: with_options(*entry) for label, entry in entries.items()}
