"""`study`: the errors and rates of trackers over many runs, reduced as they come."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...inference.registry import TrackerLike, tracker_name
from ...inference.running.driver import run
from ...inference.running.jobs import Job, prepare
from ...inference.running.outputs import Arrays, warn_of_collapse
from ...models import InputError, System
from ...models.dataset import pilots_name, read
from ...models.model import Generative
from ...models.support.errors import require_count
from ...models.support.parallel import Progress
from ...models.support.uncertainty import RunningRatio
from ..references.joint import observed_slots
from .beams import Beamformer, Channels
from .detection import Tally, score_of
from .rates import PERFECT, folded_rates
from .sources import source_of
from .tracks import energy, in_decibels

# A tracker, alone or with its options, such as ("mht", {"hypotheses": 8}).
Entry = TrackerLike | tuple[TrackerLike, Mapping[str, Any]]
# Means over the devices. The rows are the errors, then a rate for each beam.
Scores = Float[np.ndarray, "runs rows slots"]

_REFERENCE = "jc-kf"
_ERRORS = ("mse", "reported_mse", "sampled_mse")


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
    detection: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Score trackers on the runs of `simulate(system, slots, runs, seed)`, a few runs at a time.

    Given q, `jc-kf` is the exact posterior. So a tracker's error is taken as jc-kf's variance plus
    its squared distance from jc-kf's estimate, which has the mean of |estimate - h|^2 and less
    spread. This reference is also told the jammed slots and the phases, which keeps it exact. For
    a tracker that smooths, under a `model` of your own, and on given channels or data, the plain
    error is taken.

    Args:
        system: what to simulate, or else a data set that holds the true `h` and `q`.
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
        detection: measure it on a shared pilot too, as it always is in a cell.
        progress: called with the work done and the work in all.

    Returns:
        Means over runs and devices, by tracker and slot: `mse`, the squared error summed over the
        antennas; `sampled_mse`, the same as plain |estimate - h|^2; `reported_mse`, the tracker's
        own `h_mse`, or NaN if it gives none; `error_db`, `mse` over the channels' power, in dB;
        `nmse`, `mse` over that of jc-kf; and with beams, `rate` by beam. `steady_X` is X over the
        second half of the slots. Every variable X has its standard error in `X_error`, which is NaN
        for a single run. A cell adds what `detection` gives, over the second half of the slots.
    """
    entries = labelled(trackers)
    # Given data have a seed of their own, or none.
    origin = system.attrs if isinstance(system, xr.Dataset) else {"seed": seed}
    source = source_of(system, slots, runs, seed, first_run, model, channels, q)
    system, slots, runs = source.system, source.slots, source.runs
    names = dict.fromkeys([beams] if isinstance(beams, str) else beams)
    beamformers = [Beamformer(name, receiver_noise, radius) for name in names]
    covariance = any(beamformer.needs_covariance for beamformer in beamformers)
    means, ratios, shares = RunningRatio(), RunningRatio(), RunningRatio()
    collapses: dict[str, list[float]] = {label: [] for label in entries}
    tallies: dict[str, Tally] = {}
    done, delay = 0, require_count("delay", delay, least=0)
    shared = {"ahead": delay} if delay else {}

    def tell(piece: int, _: int) -> None:
        if progress is not None:
            progress(done + piece, source.runs * source.slots * len(entries))

    for data in source.batches:
        # All are built before any runs, so that a bad entry is refused at once.
        jobs = {
            label: prepare(data, tracker, **{**shared, **options, "covariance": covariance})
            for label, (tracker, options) in entries.items()
            if tracker != PERFECT
        }
        batch = _Batch(data, beamformers, covariance, gaussian=source.gaussian)
        scores = []
        for label, entry in entries.items():
            if entry == (_REFERENCE, {}) and not delay and batch.is_plain:
                scores.append(batch.score_reference())
            elif label in jobs:
                scores.append(batch.score(jobs[label], tell, collapses[label]))
            else:
                scores.append(batch.score_truth(delay))
            if detection or system.pilots is not None:
                blind = label in jobs and "q" not in jobs[label].tracker.needs
                batch.count(tallies.setdefault(label, Tally(runs, slots - slots // 2)), blind)
            done += data.sizes["run"] * slots
            tell(0, 0)
        table = _with_steady_state(np.stack(scores, axis=1))
        means.add(table)
        ratios.add(table[:, :, 0], _with_steady_state(batch.reference_scores[:, :1]))
        shares.add(table[:, :, 0], _with_steady_state(energy(batch.h).mean(axis=-1)[:, None]))
        del data, jobs, batch  # Or two batches would be in memory while the next is drawn.

    for label, worst in collapses.items():
        warn_of_collapse(label, np.array(worst))
    coords = {"tracker": list(entries), "slot": np.arange(1, slots + 1)}
    attrs = {"devices": system.devices, "antennas": system.antennas, "runs": runs}
    attrs |= {"seed": origin["seed"]} if "seed" in origin else {}
    attrs |= {"delay": delay} if delay else {}
    summary = _summary(means, ratios, shares, list(names))
    if tallies:
        summary = summary.merge(xr.concat([x.result() for x in tallies.values()], "tracker"))
    return summary.assign_coords(coords).assign_attrs(attrs)


class _Batch:
    """A few runs with jc-kf's posterior on them, against which trackers are scored."""

    def __init__(
        self, data: xr.Dataset, beamformers: list[Beamformer], covariance: bool, *, gaussian: bool
    ) -> None:
        self.h, self.h0, self.beamformers = read(data, "h"), read(data, "h0"), beamformers
        self.mean, self.reference_scores = np.empty_like(self.h), self._blank()
        self.gaussian, self.q = gaussian, read(data, "q")
        self.observed = observed_slots(read(data, pilots_name(data)))
        # For each device, the score of activity and the squared error of the last one scored.
        self.by_device = np.empty((2, *self.q.shape))
        job = prepare(data, _REFERENCE, covariance=covariance, genie=gaussian)
        self.system, self.is_plain = job.system, job.tracker.needs == ("q",)

        def keep(runs: slice, slots: slice, outputs: Arrays) -> None:
            self.mean[runs, slots] = outputs["h_mean"]
            self.reference_scores[runs, :2, slots] = outputs["h_mse"].mean(axis=-1)[:, None]
            self._against_truth(self.reference_scores, runs, slots, outputs, job.system)

        run(job, keep)
        self.reference_by_device = self.by_device.copy()
        if not gaussian:
            self.reference_scores[:, 0] = self.reference_scores[:, 2]

    def score_reference(self) -> Scores:
        self.by_device[:] = self.reference_by_device
        return self.reference_scores

    def count(self, tally: Tally, blind: bool) -> None:
        """Add the second half of the last one scored. It detects if it is `blind` to q."""
        late = slice(self.q.shape[1] // 2, None)
        (score, error), h = self.by_device[:, :, late], self.h[:, late]
        ranks = blind and not np.isnan(score).any()
        tally.add(
            score if ranks else None, self.q[:, late], self.observed[:, late], error, energy(h)
        )

    def score(self, job: Job, progress: Progress, collapses: list[float]) -> Scores:
        """Threads fill cells of their own, so their timing changes no sum."""
        scores, collapse = self._blank(), np.zeros(len(self.h))

        def consume(runs: slice, slots: slice, outputs: Arrays) -> None:
            excess = _distance(outputs["h_mean"], self.mean[runs, slots])
            scores[runs, 0, slots] = self.reference_scores[runs, 0, slots] + excess
            if "h_mse" in outputs:
                scores[runs, 1, slots] = outputs["h_mse"].mean(axis=-1)
            if "collapse" in outputs:
                collapse[runs] = np.maximum(collapse[runs], outputs["collapse"].max(axis=1))
            self._against_truth(scores, runs, slots, outputs, job.system)

        run(job, consume, progress)
        collapses.extend(collapse)
        # The split of the error holds only if the reference is exact and knows all that it knows.
        if job.kind.looks_back or not self.gaussian:
            scores[:, 0] = scores[:, 2]
        return scores

    def score_truth(self, delay: int) -> Scores:
        scores, slots = self._blank(), self.h.shape[1]
        for index in range(len(self.h)):
            runs = slice(index, index + 1)
            known = np.concatenate([self.h0[runs, None], self.h[runs]], axis=1)
            known = known[:, np.maximum(np.arange(1, slots + 1) - delay, 0)]
            outputs = {"h_mean": known, "h_cov": np.zeros(known.shape[:-1])}
            self._against_truth(scores, runs, slice(None), outputs, self.system)
        scores[:, 0], scores[:, 1] = scores[:, 2], 0
        return scores

    def _blank(self) -> Scores:
        return np.full((len(self.h), len(_ERRORS) + len(self.beamformers), self.h.shape[1]), np.nan)

    def _against_truth(
        self, scores: Scores, runs: slice, slots: slice, outputs: Arrays, system: System
    ) -> None:
        gap = outputs["h_mean"] - self.h[runs, slots]
        error, score = np.vecdot(gap, gap).real, score_of(outputs)
        self.by_device[0, runs, slots] = np.nan if score is None else score
        self.by_device[1, runs, slots], scores[runs, 2, slots] = error, error.mean(axis=-1)
        for row, beamformer in enumerate(self.beamformers, start=len(_ERRORS)):
            rates = folded_rates(beamformer, self.h[runs, slots], outputs, system)
            scores[runs, row, slots] = rates.mean(axis=-1)


def _distance(first: Channels, second: Channels) -> Float[np.ndarray, "*batch"]:
    gap = first - second
    return np.vecdot(gap, gap).real.mean(axis=-1)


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
    return entries


def _with_steady_state(values: Float[np.ndarray, "*rest T"]) -> Float[np.ndarray, "*rest T+1"]:
    """Append the mean over the second half of the slots."""
    steady = values[..., values.shape[-1] // 2 :].mean(axis=-1, keepdims=True)
    return np.concatenate([values, steady], axis=-1)


def _summary(
    means: RunningRatio, ratios: RunningRatio, shares: RunningRatio, beams: list[str]
) -> xr.Dataset:
    variables = {}
    results = means.result(), ratios.result(), in_decibels(shares.result())
    for suffix, mean, ratio, level in zip(("", "_error"), *results, strict=True):
        found = {name: mean[:, row] for row, name in enumerate(_ERRORS)}
        found.update(nmse=ratio, error_db=level, rate=mean[:, len(_ERRORS) :])
        for name, values in found.items():
            if values.size:
                axes = ("tracker", "beam")[: values.ndim - 1]
                variables[f"{name}{suffix}"] = ((*axes, "slot"), values[..., :-1])
                variables[f"steady_{name}{suffix}"] = (axes, values[..., -1])
    if np.isnan(ratios.result().value).any():
        warnings.warn("jc-kf makes no error in some slots, so nmse is NaN there.", stacklevel=3)
    return xr.Dataset(variables, {"beam": beams} if beams else {})
