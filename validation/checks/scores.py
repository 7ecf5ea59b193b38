"""Scores against the truth that carry no verdict: errors, detection, and lost or swapped tracks."""

from __future__ import annotations

import itertools

import numpy as np

from ...models.measures import decision_terms, error_and_power, squared_error, squared_norm
from ...models.missing import observed_slots
from ...models.support.uncertainty import mean_over_runs, ratio_over_runs
from ..studies.detection import ENDS, SUMMARIES, Tally, in_words, score_of
from .findings import TRUTH, Arrays, Curve, Finding

# A track is judged over stretches of about this many slots, so that one bad slot is not a loss.
_STRETCH = 20


def errors(estimates: Arrays, h: np.ndarray, coordinated: Arrays | None) -> list[Finding]:
    """The squared error over the channels' energy, and over the error of `jc-kf`."""
    error, power = (x.sum(axis=(1, 2)) for x in error_and_power(estimates["h_mean"], h))
    scales = {"relative_error": power}
    if coordinated is not None:
        scales["nmse"] = squared_error(coordinated["h_mean"], h).sum(axis=(1, 2))
    return [
        Finding(measure, TRUTH, *ratio_over_runs(error, scale))
        for measure, scale in scales.items()
        if scale.any()
    ]


def error_by_slot(estimates: Arrays, h: np.ndarray) -> Curve:
    error, power = error_and_power(estimates["h_mean"], h)
    return np.arange(1, h.shape[1] + 1), mean_over_runs(error.mean(axis=-1) / (power.mean() or 1))


def detection(q_prob: np.ndarray, truth: Arrays, estimates: Arrays | None = None) -> list[Finding]:
    """A device counts as detected above probability 1/2, in the slots with an observation.

    A cell also gets the field's measures, which read `q_score` and `h_mean` in `estimates`.
    """
    terms = decision_terms(q_prob, truth["q"], observed_slots(truth["y"]))
    found = [
        Finding(measure, TRUTH, *ratio_over_runs(*np.sum(terms[measure], axis=(2, 3))))
        for measure in ("missed", "false_alarms")
        if terms[measure][1].any()
    ]
    is_cell = truth["y"].ndim == 4
    return found + (
        _of_the_field({"q_prob": q_prob, **(estimates or {})}, truth) if is_cell else []
    )


def _of_the_field(estimates: Arrays, truth: Arrays) -> list[Finding]:
    q_prob, known = estimates["q_prob"], "h" in truth and "h_mean" in estimates
    # Bare decisions have no threshold to move.
    ranks = "q_score" in estimates or not np.isin(q_prob, (0, 1)).all()
    energies = error_and_power(estimates["h_mean"], truth["h"]) if known else ()
    tally, q = Tally(*q_prob.shape[:2]), np.broadcast_to(truth["q"], q_prob.shape)
    score = score_of(estimates) if ranks else None
    tally.add(score, q, observed_slots(truth["y"]), *energies)
    result = tally.result()
    measured = {name: [result[name + end].item() for end in ENDS] for name in SUMMARIES}
    return [
        Finding(name, TRUTH, x[0], remark=in_words(name, *x))
        for name, x in measured.items()
        if not np.isnan(x[0])
    ]


def lost_and_swapped(estimates: Arrays, h: np.ndarray) -> list[Finding]:
    """The shares of tracks (a device in a run) that went wrong in some stretch of slots.

    A swapped track is at most half as far, in energy, from another device's channel as from its
    own, and is of use for that one. A lost track is not swapped, but worse than guessing zero.
    """
    mean, h = np.broadcast_arrays(estimates["h_mean"], h)
    runs, slots, devices, _ = h.shape
    lost, swapped = np.zeros((2, runs, devices), bool)
    stretches = np.split(np.arange(slots), np.arange(1, slots // _STRETCH) * _STRETCH)
    # A stretch of a run at a time, since there is a distance for every pair of devices.
    for run, stretch in itertools.product(range(runs), stretches):
        said, true = (x[run, stretch].swapaxes(0, 1).reshape(devices, -1) for x in (mean, h))
        energy = squared_norm(true)
        apart = squared_norm(said)[:, None] + energy - 2 * np.real(said @ true.conj().T)
        error = np.diagonal(apart)
        nearer = (apart < error[:, None] / 2) & (apart < energy) & ~np.eye(devices, dtype=bool)
        swapped[run] |= nearer.any(axis=1)
        lost[run] |= error > energy
    lost &= ~swapped
    return [
        Finding(
            name, TRUTH, *mean_over_runs(x.mean(axis=1)), remark=f"{x.sum()} of {x.size} tracks"
        )
        for name, x in (("lost", lost), ("swapped", swapped))
    ]
