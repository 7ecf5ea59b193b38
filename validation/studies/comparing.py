"""`compare`: several trackers, or their estimates, on one data set, with paired intervals."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import stdtrit

from ...inference import track
from ...inference.running.jobs import prepare
from ...models import InputError, System
from ...models.dataset import check_values, read
from ...models.measures import (
    Terms,
    can_count,
    in_decibels,
    mean_terms,
    packet_terms,
    terms_by_slot,
    without_infinite_channels,
)
from ...models.support.errors import suggestion
from ...models.support.intervals import FewEventsWarning, stretches
from ...models.support.parallel import Progress
from ...models.support.uncertainty import Measured, mean_over_runs, ratio_over_runs
from .beams import Beamformer
from .detection import detection
from .events import warn_of_few_events
from .methods import described
from .packets import counts_of, packet_errors
from .provenance import kind_in_words, provenance
from .rates import rates
from .study import Entry, labelled
from .tracks import require_matching

_SHOWN = (
    *("throughput", "packet_error", "error_db", "overconfidence"),
    *("rate", "activity_errors", "log_lik"),
)
PAIRED = ("error_db", "activity_errors", "rate", "log_lik", "throughput", "packet_error")
# A quicker tracker is timed on a second pass, which has nothing to compile.
_SECONDS_TO_REPEAT = 20.0


def compare(
    data: xr.Dataset,
    trackers: Entry | Iterable[Entry] | Mapping[str, Entry] = (),
    estimates: Mapping[str, xr.Dataset] | None = None,
    system: System | None = None,
    *,
    baseline: str | None = None,
    skip: int = 0,
    beam: str = "mrt",
    receiver_noise: float = 1.0,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Score trackers, and estimates made anywhere, on the same data.

    Args:
        data: the pilots, with the true `h`, `q` and `bits` as far as they are known.
        trackers: a list or a dict from labels, as in `study`.
        estimates: further entrants by label, each with `h_mean` or packets for all of `data`.
        system: what the trackers assume. The default is the one that the data carry.
        baseline: the label that differences are taken from. The default is the first.
        skip: the number of first slots to leave out of the means.
        beam: for the rate. It and `receiver_noise` are as in `rates`.
        progress: called with the entrants done and the entrants in all.

    Returns:
        By tracker, those of these that the data allow: `error_db`, squared error over channel
        power, also as `error_db_by_slot`; `overconfidence`, true over reported error;
        `activity_errors`, the share of wrong decisions; `rate`; `log_lik` a slot; `seconds` a run;
        and the measures of `detection`. `X_error` is the standard error of X. `X_difference` is X
        less the baseline's, with a paired 95% interval from `X_difference_low` to
        `X_difference_high`. With fewer than five runs, stretches of slots stand in for runs.
        `kind` and `told_q` say what each entrant had seen. `method` and `h_mean_is` are as in
        `track`. Packets add what `packet_errors` gives. `warning` is what a tracker warned of.
    """
    if not isinstance(data, xr.Dataset) or "slot" not in data.dims:
        raise InputError("data must be a data set with slots. Make one with models.make_dataset.")
    entries, estimates = labelled(trackers) if trackers else {}, dict(estimates or {})
    labels = [*entries, *estimates]
    if not labels or len(set(labels)) < len(labels):
        raise InputError("Give at least one tracker or set of estimates, each with its own label.")
    if (baseline := baseline or labels[0]) not in labels:
        raise InputError(f"The baseline {baseline!r} is no entrant. {suggestion(baseline, labels)}")
    if not 0 <= skip < (slots := data.sizes["slot"]):
        raise InputError(f"skip must lie in [0, {slots}), not {skip}.")
    shared = {"system": system, "covariance": Beamformer(beam, receiver_noise, 1).needs_covariance}
    # Every entrant is checked before any runs.
    for tracker, options in entries.values():
        prepare(data, tracker, **shared | options)
    for label, said in estimates.items():
        if "h_mean" not in said and not can_count(data, said):
            raise InputError(f"{label} has no h_mean (slot, device, antenna). Add the estimates.")
        require_matching(data, said, label)
        provenance(said)
        check_values({f"{label}'s {x}": said[x].values for x in said.keys() & {"h_mean"}})
    data, terms, rows = data.compute(), {}, []
    for label in labels:
        if label in entries:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                said, seconds = _timed(data, entries[label][0], shared | entries[label][1])
            warned = _passed_on(caught, label, said.attrs["tracker"])
        else:
            said, seconds, warned = estimates[label], np.nan, ""
        terms[label] = _terms(data, said, beam, receiver_noise)
        kind, told = provenance(said)
        row = {"seconds": seconds, "told_q": int(told), "kind": kind_in_words(kind)}
        row |= described(said.attrs) | {"warning": warned}
        with warnings.catch_warnings(action="ignore", category=FewEventsWarning):
            counted = _detection(data, said, skip).merge(_packets(data, said, skip))
        rows.append(xr.Dataset(row | _by_slot(terms[label])).merge(counted))
        if progress is not None:
            progress(len(rows), len(labels))
    sums = {label: _sums(each, skip) for label, each in terms.items()}
    rows = [
        row.assign(_figures(sums[x], sums[baseline])) for x, row in zip(labels, rows, strict=True)
    ]
    runs = data.sizes.get("run", 1)
    attrs = {"baseline": baseline, "runs": runs, "slots": slots, "skip": skip, "beam": beam}
    attrs |= {"stretches": stretches(runs, slots - skip), "cell": int("block" in data)}
    attrs |= {"seed": data.attrs["seed"]} if "seed" in data.attrs else {}
    result = xr.concat(rows, "tracker", data_vars="all", join="outer")
    result = result.assign_coords(tracker=labels, slot=np.arange(1, slots + 1))
    return warn_of_few_events(result.assign_attrs(attrs))


def _timed(data: xr.Dataset, tracker: Any, options: dict[str, Any]) -> tuple[xr.Dataset, float]:
    start = time.perf_counter()
    said = track(data, tracker, **options)
    if time.perf_counter() - start < _SECONDS_TO_REPEAT:
        del said
        options["check_fit"] = False
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            said = track(data, tracker, **options)
    return said, (time.perf_counter() - start) / data.sizes.get("run", 1)


def _passed_on(caught: list[warnings.WarningMessage], label: str, name: str) -> str:
    """Warn again under the entrant's label, and give what a report should repeat."""
    texts = [(f"{label}: " * (label != name) + str(x.message), x.category) for x in caught]
    for text, category in dict.fromkeys(texts):
        warnings.warn(text, category, stacklevel=3)
    return " ".join(text for text, category in dict.fromkeys(texts) if category is UserWarning)


def _terms(data: xr.Dataset, said: xr.Dataset, beam: str, noise: float) -> dict[str, Terms]:
    """By run and slot, of the measures that a comparison shows."""
    outputs = {x: read(said, x) for x in ("h_mean", "h_mse", "q_prob", "log_lik") if x in said}
    terms = without_infinite_channels(terms_by_slot(data, outputs, told_q=provenance(said)[1]))
    if can_count(data, said):
        terms |= packet_terms(counts_of(data, said))
    if "error_db" in terms and not data["h"].isnull().any():
        rate = rates(data, said, beam, receiver_noise=noise).transpose(..., "slot", "device")
        terms["rate"] = mean_terms(rate.values.mean(axis=-1))
    shape = data.sizes.get("run", 1), data.sizes["slot"]
    return {
        name: (np.broadcast_to(terms[name][0], shape), np.broadcast_to(terms[name][1], shape))
        for name in _SHOWN
        if name in terms
    }


def _detection(data: xr.Dataset, said: xr.Dataset, skip: int) -> xr.Dataset:
    if "q" not in data or data["q"].isnull().any() or not said.keys() & {"q_prob", "q_score"}:
        return xr.Dataset()
    return detection(data, said, skip=skip).isel(tracker=0, drop=True)


def _packets(data: xr.Dataset, said: xr.Dataset, skip: int) -> xr.Dataset:
    if not can_count(data, said):
        return xr.Dataset()
    return packet_errors(data, said, skip=skip).isel(tracker=0, drop=True).drop_vars("slot")


def _by_slot(terms: dict[str, Terms]) -> dict[str, Any]:
    if "error_db" not in terms:
        return {}
    with np.errstate(divide="ignore", invalid="ignore"):
        value, error = in_decibels(ratio_over_runs(*terms["error_db"]))
    return {"error_db_by_slot": ("slot", value), "error_db_by_slot_error": ("slot", error)}


def _sums(terms: dict[str, Terms], skip: int) -> dict[str, Float[np.ndarray, "2 U"]]:
    """Each measure's two sums in every independent unit."""
    sums = {}
    for name, pair in terms.items():
        kept = np.stack(pair)[..., skip:]
        pieces = np.array_split(kept, stretches(*kept.shape[1:]), axis=-1)
        sums[name] = np.concatenate([x.sum(axis=-1) for x in pieces], axis=-1)
    return {name: x for name, x in sums.items() if x[1].any()}


def _figures(own: dict[str, np.ndarray], baseline: dict[str, np.ndarray]) -> dict[str, float]:
    figures = {}
    for name, sums in own.items():
        value, swings = _linearised(name, *sums)
        figures |= {name: value, f"{name}_error": mean_over_runs(swings).error}
        if name in PAIRED and name in baseline:
            theirs, their_swings = _linearised(name, *baseline[name])
            half = stdtrit(len(swings) - 1, 0.975) * mean_over_runs(swings - their_swings).error
            for end, shift in (("", 0), ("_low", -half), ("_high", half)):
                figures[f"{name}_difference{end}"] = value - theirs + shift
    return figures


def _linearised(name: str, top: np.ndarray, bottom: np.ndarray) -> tuple[float, np.ndarray]:
    """A measure, and how far each unit moves it (the delta method)."""
    ratio = top.sum() / bottom.sum()
    swings = (top - ratio * bottom) / bottom.mean()
    if name.endswith("_db"):
        ratio, swings = in_decibels(Measured(ratio, swings))
    return float(ratio), swings
