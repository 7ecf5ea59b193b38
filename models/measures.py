"""Estimates against the truth: the errors of channels, of activity decisions and of packets.

A measure is a ratio of two sums, and is defined here by their terms. Callers choose the slots to
sum over and how to state the uncertainty. Where the truth has a gap (NaN), both terms are zero.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Inexact, Int, Shaped
from numpy.typing import ArrayLike

from .dataset import pilots_name, read
from .missing import observed_slots
from .support.errors import InputError
from .support.uncertainty import Measured
from .variables import senders_name

Channels = Inexact[np.ndarray, "*batch M"]
# The terms of a numerator and of its denominator, in one shape.
Terms = tuple[Shaped[np.ndarray, "*batch"], Shaped[np.ndarray, "*batch"]]

_OF_THE_TRUE_CHANNELS = (
    "error_db",
    "error_up_to_phase_db",
    "mse",
    "mse_up_to_phase",
    "overconfidence",
)
PACKET_OUTPUTS = ("decoded", "decoded_bits")
# What is counted in a slot. One whose truth has a gap is not `SCORED`, and all its counts are 0.
SCORED, SENT, RIGHT, FALSE, WRONG_BITS = range(5)
Counts = Int[np.ndarray, "R T 5"]


def squared_norm(vectors: Channels) -> Float[np.ndarray, "*batch"]:
    return np.vecdot(vectors, vectors).real


def squared_error(h_mean: Channels, h: Channels) -> Float[np.ndarray, "*batch"]:
    """Summed over the antennas and subcarriers."""
    return squared_norm(h_mean - h)


def error_and_power(h_mean: Channels, h: Channels) -> Terms:
    """The terms of the NMSE: the squared error and the channel's energy, by device."""
    return _where(_known(h), squared_error(h_mean, h), squared_norm(h))


def decision_terms(
    q_prob: Float[np.ndarray, "R T K"],
    q: Shaped[np.ndarray, "R T K"],
    observed: Bool[np.ndarray, "R T"] | np.bool_,
) -> dict[str, Terms]:
    """A device is declared active above probability 1/2. Only `observed` slots count."""
    declared, seen = q_prob > 0.5, np.asarray(observed)[..., None]
    active, silent = seen & (q == 1), seen & (q == 0)
    return {
        "activity_errors": _where(active | silent, declared != active, 1),
        "missed": _where(active, ~declared, 1),
        "false_alarms": _where(silent, declared, 1),
    }


def terms_by_slot(
    data: xr.Dataset,
    outputs: Mapping[str, np.ndarray],
    place: Mapping[str, slice] | None = None,
    *,
    told_q: bool,
    up_to_phase: bool = False,
) -> dict[str, Terms]:
    """The terms (run, slot) of what the data allow, for a tracker's outputs at that `place`.

    The ratio of a measure whose name ends in `_db` is still linear. `up_to_phase` adds the errors
    of complex estimates that are first turned by their best phase.
    """
    terms: dict[str, Terms] = {}
    if "h" in data and "h_mean" in outputs:
        h, h_mean = read(data, "h", place), outputs["h_mean"]
        known = _known(h)
        terms["error_db"] = error, _ = error_and_power(h_mean, h)
        terms["mse"] = _where(known, error, 1)
        if up_to_phase and (np.iscomplexobj(h_mean) or np.iscomplexobj(h)):
            turned = h_mean * np.exp(1j * np.angle(np.vecdot(h_mean, h)))[..., None]
            terms["error_up_to_phase_db"] = least, _ = error_and_power(turned, h)
            terms["mse_up_to_phase"] = _where(known, least, 1)
        if "h_mse" in outputs:
            terms["reported_mse"] = _where(known, outputs["h_mse"], 1)
            terms["overconfidence"] = _where(known, error, outputs["h_mse"])
    if "q" in data and "q_prob" in outputs and not told_q:
        received = pilots_name(data)
        observed = observed_slots(read(data, received, place)) if received in data else np.True_
        decisions = decision_terms(outputs["q_prob"], read(data, "q", place), observed)
        terms["activity_errors"] = decisions["activity_errors"]
    if "log_lik" in outputs:
        terms["log_lik"] = mean_terms(outputs["log_lik"][..., None])
    return {name: (top.sum(axis=-1), bottom.sum(axis=-1)) for name, (top, bottom) in terms.items()}


def mean_terms(values: Shaped[np.ndarray, "*batch"]) -> Terms:
    """The terms of a plain mean."""
    return values, np.ones(values.shape)


def without_infinite_channels(terms: Mapping[str, Terms]) -> dict[str, Terms]:
    """`terms`, or their sums. Infinity in h is no gap but a fault, so it leaves no error scored."""
    if "error_db" not in terms or np.isfinite(terms["error_db"][1]).all():
        return dict(terms)
    warnings.warn("h holds infinity, so the estimates are not scored.", stacklevel=4)
    return {name: x for name, x in terms.items() if name not in _OF_THE_TRUE_CHANNELS}


def can_count(data: xr.Dataset, outputs: Any) -> bool:
    """Whether the data hold the sent packets, and `outputs` the decoded ones."""
    has_truth = senders_name(data) in data and "bits" in data
    return has_truth and all(name in outputs for name in PACKET_OUTPUTS)


def count_packets(
    data: xr.Dataset, outputs: Mapping[str, np.ndarray], place: Mapping[str, slice] | None = None
) -> Counts:
    """The counts of a tracker's outputs (run, slot, ...) for that `place` in the data."""
    q, bits = (read(data, name, dict(place or {})) for name in (senders_name(data), "bits"))
    decoded, said = (outputs[name] for name in PACKET_OUTPUTS)
    if said.shape[1:] != bits.shape[1:] or len(bits) not in (1, len(said)):
        raise InputError(
            f"decoded_bits has the runs, slots, devices and bits {said.shape}, but the data's bits "
            f"have {bits.shape}. Give the data that were tracked."
        )
    sent, passed, wrong = np.broadcast_arrays(q == 1, decoded == 1, (said != bits).sum(axis=-1))
    right = sent & passed & (wrong == 0)
    by_device = (sent, right, passed & ~right, sent * wrong)
    counts = np.stack([np.ones(sent.shape[:2], int), *(x.sum(axis=-1) for x in by_device)], -1)
    gaps = np.isnan(q) | (sent & np.isnan(bits.sum(axis=-1)))
    return counts * ~gaps.any(axis=-1, keepdims=True)


def lost(counts: Counts) -> Int[np.ndarray, "R T"]:
    return counts[..., SENT] - counts[..., RIGHT]


def packet_terms(counts: Counts) -> dict[str, Terms]:
    """The terms of the two leading measures, by run and slot."""
    return {
        "throughput": (counts[..., RIGHT], counts[..., SCORED]),
        "packet_error": (lost(counts), counts[..., SENT]),
    }


def decibels(ratio: ArrayLike) -> np.ndarray:
    """NaN where the ratio is not positive, which leaves a gap in a curve."""
    ratio = np.asarray(ratio, float)
    return 10 * np.log10(np.where(ratio > 0, ratio, np.nan))


def in_decibels(ratio: Measured) -> Measured:
    """A ratio of exactly zero is minus infinity, with no error."""
    with np.errstate(divide="ignore"):
        error = 10 / np.log(10) * ratio.error / np.where(ratio.value == 0, np.inf, ratio.value)
        return Measured(10 * np.log10(ratio.value), error)


def _known(h: Channels) -> Bool[np.ndarray, "*batch"]:
    return np.asarray(~np.isnan(h).any(axis=-1))


def _where(counted: Bool[np.ndarray, "..."], top: ArrayLike, bottom: ArrayLike) -> Terms:
    top, bottom = np.broadcast_arrays(np.where(counted, top, 0), np.where(counted, bottom, 0))
    return top, bottom
