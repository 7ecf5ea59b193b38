"""What a study keeps of its runs."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr
from jaxtyping import Float

from ...inference.running.outputs import warn_of_collapse
from ...models.measures import in_decibels
from ...models.support.intervals import ENDS, LEAST_RUNS
from ...models.support.uncertainty import RunningRatio
from .detection import Tally
from .downlink import Downlink
from .methods import DESCRIPTIONS, described
from .packets import PacketSummary
from .retries import Deliveries, DeliveryTally
from .scoring import ERRORS, Batch, Scores
from .stepped import SteppedRun

# Queues that hold this share of the packets that were scored have not settled.
_BACKLOG = 0.1


class Totals:
    """They do not depend on how the runs were batched."""

    def __init__(
        self,
        data: xr.Dataset,
        labels: list[str],
        measures: set[str],
        runs: int,
        errors: int,
        downlink: Downlink,
    ) -> None:
        self.measures, self.runs, self._labels, self._errors = measures, 0, labels, errors
        self._skip, slots = data.sizes["slot"] // 2, data.sizes["slot"]
        self._means, self._ratios, self._shares = RunningRatio(), RunningRatio(), RunningRatio()
        self._collapses: list[list[float]] = [[] for _ in labels]
        self._detection = [Tally(runs, slots - self._skip) for _ in labels]
        self._packets = [PacketSummary(data, runs, self._skip) for _ in labels if "bits" in data]
        self._deliveries = [
            DeliveryTally(runs, slots, self._skip, data.sizes["device"]) for _ in self._packets
        ]
        self._downlink, self._by_age, self._has_reference = downlink, RunningRatio(), False
        self._described: list[dict[str, str]] = []

    def add(self, batch: Batch | SteppedRun, scores: list[Scores]) -> bool:
        """Take in a batch as far as the run that brings enough errors, and say if one did."""
        kept, enough = self._count_packets(scores)
        self.runs += kept
        self._described = [described(each.attrs) for each in scores]
        for index, each in enumerate(scores):
            self._collapses[index].extend(each.collapse[:kept])
            if "detection" in self.measures:
                batch.count_detection(self._detection[index], each, kept)
        if "error" in self.measures:
            table = _with_steady_state(np.stack([x.table[:kept] for x in scores], axis=1))
            errors, self._has_reference = table[:, :, 0], batch.reference is not None
            least = (
                np.nan
                if batch.reference is None
                else _with_steady_state(batch.reference.table[:kept, :1])
            )
            self._means.add(table)
            self._ratios.add(errors, least)
            self._shares.add(errors, _with_steady_state(scores[0].power[:kept, None]))
            self._by_age.add(*np.stack([x.by_age[:, :kept] for x in scores], axis=2))
        return enough

    def _count_packets(self, scores: list[Scores]) -> tuple[int, bool]:
        """The runs that were counted, and whether they bring enough independent losses."""
        runs = len(scores[0].packets)
        for run in range(runs if "packets" in self.measures else 0):
            for summary, tally, each in zip(self._packets, self._deliveries, scores, strict=True):
                summary.add(counts := each.packets[run : run + 1])
                tally.add(each.deliveries or Deliveries.at_once(counts))
            if self._errors and self.runs + run + 1 >= LEAST_RUNS:
                events = [x.given_up.events for x in self._deliveries if x.given_up.sent]
                if min(events, default=0) >= self._errors:
                    return run + 1, True
        return runs, False

    def result(self, with_deliveries: bool) -> xr.Dataset:
        for label, worst in zip(self._labels, self._collapses, strict=True):
            warn_of_collapse(label, np.array(worst))
        found = xr.Dataset()
        if "error" in self.measures:
            beams = [beamformer.name for beamformer in self._downlink.beamformers]
            found = _summary(self._means, self._ratios, self._shares, beams)
            if beams:
                by_age = zip(
                    ("rate_by_age", "rate_by_age_error"), self._by_age.result(), strict=True
                )
                found = found.assign({name: (("tracker", "beam", "age"), x) for name, x in by_age})
                found = found.assign_coords(age=self._downlink.ages)
            if self._has_reference and found["nmse"].isnull().any():
                warnings.warn(
                    "jc-kf makes no error in some slots, so nmse is NaN there.", stacklevel=3
                )
        for name, kept in (("detection", self._detection), ("packets", self._packets)):
            if name in self.measures:
                found = found.merge(xr.concat([x.result() for x in kept], "tracker"))
        if with_deliveries and "packets" in self.measures:
            found = found.assign(self._delivered())
        return found.assign({x: ("tracker", [y[x] for y in self._described]) for x in DESCRIPTIONS})

    def _delivered(self) -> dict[str, tuple[str, list[float]]]:
        for label, tally in zip(self._labels, self._deliveries, strict=True):
            if tally.waiting > _BACKLOG * max(tally.given_up.sent, 100):
                warnings.warn(
                    f"Under {label}, {tally.waiting} packets were still queued at the end, and "
                    f"{tally.given_up.sent} were scored. The delay may grow with the slots. Give "
                    "more slots, or less load.",
                    stacklevel=4,
                )
        results = [tally.result() for tally in self._deliveries]
        return {
            name + end: ("tracker", [x[name][place] for x in results])
            for name in results[0]
            for place, end in enumerate(ENDS)
        }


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
        found = {name: mean[:, row] for row, name in enumerate(ERRORS)}
        found.update(nmse=ratio, error_db=level, rate=mean[:, len(ERRORS) :])
        for name, values in found.items():
            if values.size:
                axes = ("tracker", "beam")[: values.ndim - 1]
                variables[f"{name}{suffix}"] = ((*axes, "slot"), values[..., :-1])
                variables[f"steady_{name}{suffix}"] = (axes, values[..., -1])
    return xr.Dataset(variables, {"beam": beams} if beams else {})
