"""Scores against the truth that carry no verdict: errors, detection, and lost or swapped tracks."""

from __future__ import annotations

import numpy as np

from ...models.support.uncertainty import mean_over_runs, ratio_over_runs
from ..references.joint import observed_slots
from .findings import TRUTH, Arrays, Curve, Finding, squared_norm

# A track is judged over stretches of about this many slots, so that one bad slot is not a loss.
_STRETCH = 20


def errors(estimates: Arrays, h: np.ndarray, coordinated: Arrays | None) -> list[Finding]:
    """The squared error over the channels' energy, and over the error of `jc-kf`."""
    error = squared_norm(h - estimates["h_mean"]).sum(axis=(1, 2))
    scales = {"relative_error": h}
    if coordinated is not None:
        scales["nmse"] = h - coordinated["h_mean"]
    return [
        Finding(measure, TRUTH, *ratio_over_runs(error, squared_norm(x).sum(axis=(1, 2))))
        for measure, x in scales.items()
        if x.any()
    ]


def error_by_slot(estimates: Arrays, h: np.ndarray) -> Curve:
    error = squared_norm(h - estimates["h_mean"]).mean(axis=-1)
    return np.arange(1, h.shape[1] + 1), mean_over_runs(error / (squared_norm(h).mean() or 1))


def detection(q_prob: np.ndarray, truth: Arrays) -> list[Finding]:
    """A device counts as detected above probability 1/2, in the slots with an observation."""
    observed, detected = observed_slots(truth["y"])[..., None], q_prob > 0.5
    active, silent = observed & (truth["q"] == 1), observed & (truth["q"] == 0)
    cases = {"missed": (active & ~detected, active), "false_alarms": (silent & detected, silent)}
    return [
        Finding(measure, TRUTH, *ratio_over_runs(wrong.sum(axis=(1, 2)), of.sum(axis=(1, 2))))
        for measure, (wrong, of) in cases.items()
        if of.any()
    ]


def lost_and_swapped(estimates: Arrays, h: np.ndarray) -> list[Finding]:
    """The shares of tracks (a device in a run) that went wrong in some stretch of slots.

    A swapped track is at most half as far, in energy, from another device's channel as from its
    own, and is of use for that one. A lost track is not swapped, but worse than guessing zero.
    """
    mean, own = estimates["h_mean"], np.eye(h.shape[2], dtype=bool)
    starts = np.arange(max(h.shape[1] // _STRETCH, 1)) * _STRETCH
    energy = squared_norm(h)[:, :, None]
    apart = squared_norm(mean)[..., None] + energy - 2 * np.real(mean @ h.conj().swapaxes(2, 3))
    apart, energy = (np.add.reduceat(x, starts, axis=1) for x in (apart, energy))
    error = apart[..., own]
    swapped = ((apart < error[..., None] / 2) & (apart < energy) & ~own).any(axis=(1, 3))
    lost = (error > energy[:, :, 0]).any(axis=1) & ~swapped
    return [
        Finding(
            name, TRUTH, *mean_over_runs(x.mean(axis=1)), remark=f"{x.sum()} of {x.size} tracks"
        )
        for name, x in (("lost", lost), ("swapped", swapped))
    ]
