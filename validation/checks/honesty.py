"""Whether a tracker's own uncertainty is honest. It needs the truth, but no exact posterior.

Each figure has an ideal value for any tracker whose outputs are the moments of h and q given what
it has used. It fails only if it is off by more than a tolerance plus what chance explains.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from ...models.blocks import structure_of, to_blocks
from ...models.measures import squared_error, squared_norm
from ...models.missing import observed_slots
from ...models.parts.stationary import spectral_radius
from ...models.support.uncertainty import Measured, mean_over_runs, ratio_over_runs
from ...models.system import System
from ..references.joint import real_parts
from .causes import cause_of
from .findings import TRUTH, Arrays, Curve, Finding, Verdict
from .screens import COARSEST, FEWEST_UNITS, Units

# For each figure. At most four are judged.
_FALSE_ALARM = 2.5e-4
# A stretch of slots counts as independent if it is this many times the channels' memory.
_MEMORIES = 3
_LEVEL = 0.95
_BINS = 10
_UNDER, _OVER = "underconfident", "overconfident"
IDEALS = {
    "nees": 1.0,
    "coverage": _LEVEL,
    "gain_error": 0.0,
    "activity_bias": 0.0,
    "activity_overconfidence": 0.0,
    "part_nees": 1.0,
    **dict.fromkeys(("bias", "scale_error", "device_activity_bias", "past_change"), 0.0),
    **dict.fromkeys(("next_noise", "foresight", "variance_foresight", "use_of_q"), 0.0),
}


class _Statistic(NamedTuple):
    """A ratio of two sums over runs and slots."""

    measure: str
    top: Float[np.ndarray, "R T"]
    bottom: Float[np.ndarray, "R T"]
    # The standard error if all terms were independent. A sample with no rare event shows less.
    least_error: float
    # What it means to be below the ideal, and above it. None if the ideal does not apply.
    meanings: tuple[str, str] | None


def honesty(
    estimates: Arrays,
    truth: Arrays,
    system: System,
    *,
    coordinated: bool,
    tolerance: float,
    expected: bool,
) -> list[Finding]:
    """Every figure that the estimates and the truth allow. If `expected`, each has a verdict."""
    statistics = []
    if "h" in truth:
        gaussian = coordinated and structure_of(system) == "isotropic" and is_gaussian(system)
        statistics += _of_channels(estimates, truth["h"], gaussian)
    if "q" in truth and "q_prob" in estimates and not coordinated:
        statistics += _of_activity(estimates["q_prob"], truth["q"], observed_slots(truth["y"]))
    # With unknown activity a doubt about labels can last for ever, so only runs are independent.
    units = Units(stretches(system, *truth["y"].shape[:2]) if coordinated else 1)
    return [_judged(x, units, tolerance, expected) for x in statistics if x.bottom.any()]


def is_gaussian(system: System) -> bool:
    """Whether the posterior given q is Gaussian, which makes `jc-kf` exact."""
    return system.gaussian_given_q and system.packets is None


def nees(estimates: Arrays, h: np.ndarray) -> Float[np.ndarray, "R T K"]:
    """The squared error over the reported one. No error, and none reported, is honest."""
    floor = 1e-20 * squared_norm(h) + np.finfo(float).tiny ** 0.25
    reported = np.maximum(estimates["h_mse"], 0)
    return (squared_error(estimates["h_mean"], h) + floor) / (reported + floor)


def nees_by_slot(estimates: Arrays, h: np.ndarray) -> Curve:
    return np.arange(1, h.shape[1] + 1), mean_over_runs(nees(estimates, h).mean(axis=-1))


def reliability(q_prob: np.ndarray, q: np.ndarray, y: np.ndarray) -> Curve:
    """How often devices sent in observed slots, against the probability stated, in bins."""
    bins = np.clip(q_prob * _BINS, 0, _BINS - 1).astype(int)
    bins = np.where(observed_slots(y)[..., None], bins, -1)
    members = bins[..., None] == np.unique(bins[bins >= 0])
    count, stated, active = (
        (members * x[..., None]).sum(axis=(1, 2)) for x in (q * 0 + 1, q_prob, q)
    )
    return stated.sum(axis=0) / count.sum(axis=0), ratio_over_runs(active, count)


def _of_channels(estimates: Arrays, h: np.ndarray, gaussian: bool) -> list[_Statistic]:
    error, ones = h - estimates["h_mean"], np.ones(h.shape[:2])
    statistics = []
    if "h_mse" in estimates:
        parts = real_parts(error if np.iscomplexobj(h) else np.real(error))
        count = len(parts) * h.size
        ratio = nees(estimates, h).mean(axis=-1)
        variance = np.maximum(estimates["h_mse"], 0)[..., None] / (len(parts) * h.shape[-1])
        reach = stats.norm.isf((1 - _LEVEL) / 2) * np.sqrt(variance) + 1e-10 * abs(h)
        covered = np.mean([(abs(x) <= reach).mean(axis=(2, 3)) for x in parts], axis=0)
        binomial = np.sqrt(_LEVEL * (1 - _LEVEL) / count)
        # Only an isotropic Gaussian's intervals follow from the trace of its covariance.
        meanings = (_OVER, _UNDER) if gaussian and variance.all() else None
        statistics += [
            _Statistic("nees", ratio, ones, np.sqrt(2 / count), (_UNDER, _OVER)),
            _Statistic("coverage", covered, ones, binomial, meanings),
        ]
    # The error of a posterior mean is uncorrelated with all that the tracker knew.
    update = np.diff(estimates["h_mean"], axis=1, prepend=estimates["h_mean"][:, :1])
    along, size = np.vecdot(update, error).real.sum(axis=-1), squared_norm(update).sum(axis=-1)
    moves = ("moves too far", "moves too little")
    return [*statistics, _Statistic("gain_error", along, size, 0.0, moves)]


def _of_activity(q_prob: np.ndarray, q: np.ndarray, observed: np.ndarray) -> list[_Statistic]:
    count = observed * q.shape[-1]

    def weighted(measure: str, weight: np.ndarray, meanings: tuple[str, str]) -> _Statistic:
        weight = weight * observed[..., None]
        spread = np.sqrt(np.sum(weight**2 * abs(q_prob * (1 - q_prob)))) / max(count.sum(), 1)
        return _Statistic(measure, (weight * (q_prob - q)).sum(axis=-1), count, spread, meanings)

    return [
        weighted("activity_bias", np.ones(q.shape), ("too seldom active", "too often active")),
        # The Brier score, less the one that the probabilities themselves promise.
        weighted("activity_overconfidence", 2 * q_prob - 1, (_UNDER, _OVER)),
    ]


def stretches(system: System, runs: int, slots: int) -> int:
    """Into how many nearly independent stretches to cut each run, if runs are few."""
    if runs >= 4 * FEWEST_UNITS:
        return 1
    forgetting = 1 - spectral_radius(np.asarray(to_blocks(system).transition)).max() ** 2
    return max(int(slots * forgetting / _MEMORIES), 1)


def _judged(statistic: _Statistic, units: Units, tolerance: float, expected: bool) -> Finding:
    measure, top, bottom, least_error, meanings = statistic
    top, bottom = units.sums(top), units.sums(bottom)
    value, error = ratio_over_runs(top, bottom)
    error = np.maximum(error, least_error)
    if meanings is None or (len(top) < FEWEST_UNITS and not expected):
        return Finding(measure, TRUTH, value, error)
    if len(top) < FEWEST_UNITS:
        return Finding(measure, TRUTH, value, error, "inconclusive", "needs more runs")

    def limit(of: Measured) -> float:
        chance = stats.t.isf(_FALSE_ALARM / 2, len(top) - 1) * max(of.error, least_error)
        return float(tolerance + chance)

    whole, ideal = Measured(value, error), IDEALS[measure]
    # A few lost tracks make the error so large that it hides them. Capping can only lower a mean.
    capped = ratio_over_runs(np.minimum(top, (ideal + 2) * bottom), bottom)
    verdict: Verdict
    if any(x.value - ideal > limit(x) for x in (whole, capped)) or ideal - value > limit(whole):
        verdict, remark = "fail", meanings[int(value > ideal)]
    elif limit(whole) > tolerance + COARSEST:
        verdict, remark = "inconclusive", "needs more runs" if expected else ""
    else:
        verdict, remark = "pass", ""
    if not expected:
        return Finding(measure, TRUTH, value, error, None, remark, limit=limit(whole))
    cause = cause_of(measure, value > ideal) if verdict == "fail" else ""
    return Finding(measure, TRUTH, value, error, verdict, remark, limit=limit(whole), cause=cause)
