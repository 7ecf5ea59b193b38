"""How far estimates lie from a reference's. Nothing here is random, so nothing is a false alarm."""

from __future__ import annotations

import numpy as np

from ...models.measures import squared_error, squared_norm
from ...models.support.uncertainty import Measured, mean_over_runs, ratio_over_runs
from .findings import Arrays, Curve, Finding

# A posterior narrower than this share of its mean's energy counts as that wide. Otherwise the
# rounding of a file in single precision would be a distance.
_NARROWEST = 1e-4
# The default tolerance on a distance.
MATCHING = 1e-5
MEASURES = {
    "h_mean": "mean_distance",
    "h_mse": "variance_distance",
    "q_prob": "activity_distance",
    "log_lik": "evidence_distance",
}
# With the output that only some trackers give.
OUTPUTS = MEASURES | {"outlier_prob": "outlier_distance"}


def gaps(estimates: Arrays, reference: Arrays) -> Arrays:
    """Distances without units, by run, slot and device, over the slots that `reference` has.

    Means count in the reference's standard deviations, variances as a share of its variance,
    activity as a probability, and the log evidence as a share of 1 plus its size.
    """
    slots = reference["h_mean"].shape[1]
    apart = {k: estimates[k][:, :slots] - x for k, x in reference.items() if k in estimates}
    floor = _NARROWEST * squared_norm(reference["h_mean"]) + np.finfo(float).tiny ** 0.25
    variance = np.maximum(reference.get("h_mse", 0), floor)
    scales = {"h_mse": variance, "q_prob": 1, "log_lik": 1 + abs(reference.get("log_lik", 0))}
    scales["outlier_prob"] = 1
    found = {"h_mean": np.sqrt(squared_norm(apart["h_mean"]) / variance)}
    return found | {name: abs(apart[name]) / x for name, x in scales.items() if name in apart}


def distances(found: Arrays, against: str, tolerance: float | None) -> list[Finding]:
    """The root mean square of each gap. With a `tolerance`, the largest gap gives a verdict."""
    findings = []
    for name, gap in found.items():
        value, error = _root_mean_square(gap.reshape(len(gap), -1))
        judged = {}
        if tolerance is not None:
            judged = {"verdict": "pass", "limit": tolerance}
            if gap.max() > tolerance:
                judged |= {"verdict": "fail", "remark": _first_beyond(gap, tolerance)}
        findings.append(Finding(OUTPUTS[name], against, value, error, worst=gap.max(), **judged))
    return findings


def distance_by_slot(found: Arrays) -> Curve:
    gap = found["h_mean"]
    return np.arange(1, gap.shape[1] + 1), _root_mean_square(gap)


def excess_error(estimates: Arrays, exact: Arrays, against: str) -> list[Finding]:
    """E|estimate - h|^2 over the least possible, minus 1. It needs no truth, but the model."""
    slots, least = exact["h_mean"].shape[1], exact["h_mse"].sum(axis=(1, 2))
    excess = squared_error(estimates["h_mean"][:, :slots], exact["h_mean"]).sum(axis=(1, 2))
    return [Finding("excess_error", against, *ratio_over_runs(excess, least))] * int(least.any())


def _root_mean_square(gap: np.ndarray) -> Measured:
    """Over the runs and the last axis."""
    square, error = mean_over_runs(np.mean(gap**2, axis=-1))
    root = np.sqrt(square)
    return Measured(root, error / np.where(root > 0, 2 * root, 1))


def _first_beyond(gap: np.ndarray, tolerance: float) -> str:
    slot, run, *device = np.argwhere(gap.swapaxes(0, 1) > tolerance)[0]
    return f"from slot {slot + 1} (run {run}{''.join(f', device {k}' for k in device)})"
