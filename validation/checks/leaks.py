"""Estimates that are too good to be true: they used later pilots, the true channels, or q."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import stats

from ...models.measures import squared_error, squared_norm
from ...models.missing import observed_slots
from ..references.joint import real_parts
from .causes import cause_of
from .findings import TRUTH, Arrays, Finding
from .screens import FALSE_ALARM, Units, screen

# No approximation leaks, so leaks get only this share of the tolerance.
_STRICTER = 0.1
_NEARLY_ALL = 0.9
# With fewer slots in doubt, a blind tracker may well agree with the true q in all of them.
_MANY_DOUBTS = 20


def foresight(
    estimates: Arrays, h: np.ndarray, told: Arrays, units: Units, tolerance: float
) -> list[Finding]:
    """`told` is the exact posterior given q. Its error is independent of all that it has seen.

    So no output of a causal tracker, blind or not, can correlate with that error or with its size.
    """
    error, tolerance = h - told["h_mean"], _STRICTER * tolerance
    # Where the posterior has no width, its error is rounding.
    wide = told["h_mse"] > 1e-12 * squared_norm(h)
    variance = np.where(wide, told["h_mse"], np.inf)
    size = squared_norm(error) / variance
    known = np.vecdot(estimates["h_mean"] - told["h_mean"], error).real / variance

    def screened(measure: str, top: np.ndarray, bottom: np.ndarray) -> list[Finding]:
        top, bottom = (units.sums(x.sum(axis=-1, keepdims=True)) for x in (top, bottom))
        return screen(measure, top, bottom, [""], tolerance)

    findings = [
        dataclasses.replace(x, cause=cause_of("truth", True))
        if x.cause and x.value > _NEARLY_ALL
        else x
        for x in screened("foresight", known, size)
    ]
    # Bounded, so that a few doubtful slots do not carry the sum.
    stated = np.maximum(estimates["h_mse"], 0)
    weight, surprise = 4 * stated / (stated + variance), (size - 1) * wide
    weight = weight - weight.mean(axis=(0, 1))
    return findings + screened("variance_foresight", weight * surprise, surprise**2)


def next_noise(
    estimates: Arrays,
    truth: Arrays,
    told: Arrays,
    pilots: np.ndarray | None,
    lag: int,
    tolerance: float,
) -> list[Finding]:
    """The correlation of each device's estimate with the receiver's noise in the next slot.

    Nothing causal knows that noise, whatever the channels do, so each slot is a unit of its own.
    With a `lag` it is the first slot beyond that. `pilots` are the devices' own, in a cell.
    """
    h, y, q = (truth[name][:, lag + 1 :] for name in ("h", "y", "q"))
    if pilots is None:
        noise = np.nan_to_num(y - np.einsum("rtk,rtkm->rtm", q, h))[:, :, None]
    else:
        noise = (np.nan_to_num(y - (q[..., None] * h).mT @ pilots.T) @ pilots.conj()).mT
    power = squared_norm(noise) * q
    departure = (estimates["h_mean"] - told["h_mean"])[:, : -lag - 1]
    size = np.sum(q * squared_error(told["h_mean"], truth["h"])[:, : -lag - 1], axis=(0, 1))
    scale = np.sqrt(np.divide(power.sum(axis=(0, 1)), size, out=0 * size, where=size > 0))
    along = np.vecdot(departure, noise) * q * scale
    columns = [(x.sum(axis=-1, keepdims=True), x) for x in (*real_parts(along), power)]
    *tops, bottom = (np.concatenate(x, axis=-1).reshape(-1, q.shape[-1] + 1) for x in columns)
    top, bottom = np.hstack(tops), np.hstack([bottom] * len(tops))
    return screen("next_noise", top, bottom, [""] * top.shape[1], _STRICTER * tolerance)


def use_of_q(
    estimates: Arrays, y: np.ndarray, told: Arrays, twin: Arrays, units: Units, tolerance: float
) -> list[Finding]:
    """`twin` is the exact posterior given q', a draw from p(q | y).

    A blind tracker cannot tell q from q', so each output is as near to `twin` as to `told`. The
    figure is 0 for it, and 1 for `told` itself.
    """
    names = [name for name in told if name in estimates]
    doubts = np.sum((told["q_prob"] != twin["q_prob"]).any(axis=-1) & observed_slots(y))
    findings = []
    for name in names:
        top, bottom = (
            units.sums(np.real(x.conj() * (told[name] - twin[name])).reshape(*y.shape[:2], -1))
            for x in (2 * estimates[name] - told[name] - twin[name], told[name] - twin[name])
        )
        top, total = top.sum(axis=-1), bottom.sum()
        if not doubts or not total:
            continue
        # Each unit's sign is a coin toss, so this error holds however few units are in doubt.
        value, error = top.sum() / total, np.linalg.norm(top) / total
        limit = _STRICTER * tolerance + stats.norm.isf(FALSE_ALARM / len(names)) * error
        found = Finding("use_of_q", TRUTH, value, error, "pass", limit=limit)
        blamed = {"remark": name, "cause": cause_of("use_of_q", True, name)}
        if value > limit:
            return [dataclasses.replace(found, verdict="fail", **blamed)]
        if abs(value - 1) < 1e-3 and doubts >= _MANY_DOUBTS:
            return [dataclasses.replace(found, verdict="inconclusive", **blamed)]
        findings.append(found)
    return findings[:1]
