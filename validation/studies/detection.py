"""The measures of grant-free access, with 95% intervals, from counts that are kept as runs come."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from ...models import InputError
from ...models.dataset import check_values, pilots_name, read
from ...models.measures import error_and_power, in_decibels
from ...models.missing import observed_slots, with_known_activity
from ...models.support.intervals import (
    ENDS,
    MOST_UNITS,
    Units,
    clustered_rate,
    independent_events,
    ratio_of_sums,
)
from ...models.support.uncertainty import Measured
from .events import warn_of_few_events

RATES = ("equal_error", "top_k_misses")
SUMMARIES = (*RATES, "senders_nmse_db")
FALSE_ALARMS = np.logspace(-6, 0, 48, endpoint=False)

# Scores are counted by level, with this many of their last bits dropped: steps of 0.02%.
_DROPPED_BITS = 40
_STEP = 0.005

Scores = Float[np.ndarray, "R T N"]


def detection(
    data: xr.Dataset, estimates: xr.Dataset | Mapping[str, xr.Dataset], *, skip: int = 0
) -> xr.Dataset:
    """How well trackers found who sent, and how well they know those devices' channels.

    Between two thresholds, and among scores that tie, senders are declared by lot. So a tracker
    that gives only 0 and 1 has one true operating point, and the rest of its curve is guessing.

    Args:
        data: holds the true `q`, and `h` for the channels' error. Slots with no observation do
            not count.
        estimates: what `track` gives, or a dict of those from labels. Devices are ranked by
            `q_score`, or else by `q_prob`.
        skip: the number of first slots to leave out.

    Returns:
        By tracker: `equal_error`, the rate at which misses equal false alarms; `top_k_misses`,
        the share of senders missed when as many devices are declared as did send;
        `senders_nmse_db`, the senders' squared error over their channels' energy; and `misses`
        at each rate `false_alarms`. Every X has a 95% interval from `X_low` to `X_high`. Where
        no error was seen, `X_low` is 0 and X is the upper limit. A tracker that was told q has
        only the channels' error. `equal_error_events` counts the independent errors at that rate,
        and fewer than 25 draw a warning.
    """
    if isinstance(estimates, xr.Dataset):
        estimates = {estimates.attrs.get("tracker", "estimates"): estimates}
    if "q" not in data or not estimates:
        raise InputError("Detection needs estimates, and data with the true q (slot, device).")
    if not 0 <= skip < data.sizes["slot"]:
        raise InputError(f"skip must lie in [0, {data.sizes['slot']}), not {skip}.")
    part = {"slot": slice(skip, None)}
    q, observed, results = read(with_known_activity(data), "q", part), np.True_, []
    check_values({"q": q})
    if pilots_name(data) in data:
        observed = observed_slots(read(data, pilots_name(data), part))
    h: Any = read(data, "h", part) if "h" in data else None
    for label, said in estimates.items():
        outputs: dict[str, Any] = {
            x: read(said, x, part) for x in ("q_score", "q_prob", "h_mean") if x in said
        }
        if (score := score_of(outputs)) is None or np.isnan(score).any():
            raise InputError(f"{label} has no q_score or q_prob, or has NaN. Give one a device.")
        if score.shape[1:] != q.shape[1:] or len(q) not in (1, len(score)):
            raise InputError(f"{label} has other runs, slots or devices than the data. Cut both.")
        h_mean = outputs.get("h_mean")
        energies = () if h is None or h_mean is None else error_and_power(h_mean, h)
        tally = Tally(*score.shape[:2])
        told = said.attrs.get("coordinated")
        tally.add(None if told else score, np.broadcast_to(q, score.shape), observed, *energies)
        results.append(tally.result())
    return warn_of_few_events(xr.concat(results, "tracker").assign_coords(tracker=list(estimates)))


def score_of(outputs: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """What ranks the devices. Log odds keep probabilities near 1 apart."""
    if "q_score" in outputs:
        return outputs["q_score"]
    return logit(np.clip(outputs["q_prob"], 0, 1)) if "q_prob" in outputs else None


def in_words(name: str, value: float, low: float, high: float) -> str:
    """One of the `SUMMARIES` with its interval."""
    if np.isnan(value):
        return ""
    if name not in RATES:
        return f"{value:.2f}" + f" ({low:.2f} to {high:.2f})" * bool(np.isfinite(low))
    return f"under {high:#.2g}" if low == 0 else f"{value:#.2g} ({low:#.2g} to {high:#.2g})"


class Tally:
    """One tracker's counts over `runs` runs of `slots` slots. Memory does not grow with them."""

    def __init__(self, runs: int, slots: int, first_run: int = 0) -> None:
        self._units, self._runs = Units(runs, slots), first_run
        # Each key is a level, a unit and whether the device sent.
        self._keys, self._counts = np.zeros(0, np.int64), np.zeros(0)
        # By unit: misses among the K largest, squared error, and the channels' energy.
        self._sums, self._ranked = np.zeros((3, self._units.size)), True

    def add(
        self,
        score: Scores | None,
        q: np.ndarray,
        observed: Bool[np.ndarray, "R T"] | np.bool_ = np.True_,
        error: Scores | float = np.nan,
        energy: Scores | float = np.nan,
        *,
        first_slot: int = 0,
    ) -> None:
        """Take in the next runs, or their next slots. With no `score`, only errors count."""
        self._ranked &= score is not None
        score = np.zeros(q.shape) if score is None else score
        (runs, slots, _), sent = score.shape, np.broadcast_to(q == 1, score.shape)
        unit = self._units.of(self._runs + np.arange(runs), first_slot + np.arange(slots))
        seen = np.broadcast_to(observed, unit.shape)
        self._runs += runs * (first_slot + slots == self._units.slots)
        energies = (np.where(sent, x, 0).sum(axis=-1) for x in (error, energy))
        for total, by_slot in zip(self._sums, (_top_k_misses(score, sent), *energies), strict=True):
            total += np.bincount(unit[seen], by_slot[seen], self._units.size)
        keys = ((_levels(score) * MOST_UNITS + unit[..., None]) * 2 + sent)[seen].ravel()
        self._count(keys, np.ones(len(keys)))

    def merge(self, later: Tally) -> None:
        """Take in a tally whose `first_run` is the next one."""
        self._runs, self._sums = later._runs, self._sums + later._sums
        self._ranked &= later._ranked
        self._count(later._keys, later._counts)

    def _count(self, keys: Int[np.ndarray, " n"], counts: Float[np.ndarray, " n"]) -> None:
        self._keys, place = np.unique(np.append(self._keys, keys), return_inverse=True)
        self._counts = np.bincount(place, np.append(self._counts, counts))

    def result(self) -> xr.Dataset:
        """What `detection` gives for one tracker. A measure with nothing to count is NaN."""
        levels, level = np.unique(self._keys // (2 * MOST_UNITS), return_inverse=True)
        counts = np.zeros((2, len(levels) + 1, self._units.size))
        counts[self._keys % 2, level + 1, self._keys // 2 % MOST_UNITS] = self._counts
        # A study that stops early leaves the last units empty.
        used = Units(self._runs, self._units.slots).size
        counts, sums = counts[..., :used], self._sums[:, :used]
        # Row i counts those under the i-th threshold, of which the last declares nobody.
        quiet, missed = _thinned(counts.cumsum(axis=1))
        with np.errstate(divide="ignore", invalid="ignore"):
            misses, alarms = (
                clustered_rate(missed, missed[-1]),
                clustered_rate(quiet[-1] - quiet, quiet[-1]),
            )
            found = {
                "equal_error": _limited(np.array(list(map(_crossing, misses, alarms)))),
                "top_k_misses": _limited(clustered_rate(sums[0], missed[-1])),
                "senders_nmse_db": _decibels(*sums[1:]),
            }
        curve = np.array([np.interp(FALSE_ALARMS, alarms[0, ::-1], x[::-1]) for x in misses])
        found["misses"] = np.where(FALSE_ALARMS * quiet[-1].sum() < 1, np.nan, _limited(curve))
        for name in () if self._ranked else (*RATES, "misses"):
            found[name] = found[name] * np.nan
        variables: dict[str, Any] = {
            name + end: (("false_alarms",) * x.ndim, x)
            for name, values in found.items()
            for end, x in zip(ENDS, values, strict=True)
        }
        # The rate lies between the false alarms before the crossing and the misses after it.
        after = max(int(np.argmax(misses[0] >= alarms[0])), 1)
        alarmed = independent_events(quiet[-1] - quiet[after - 1], quiet[-1])
        events = min(alarmed, independent_events(missed[after], missed[-1]))
        variables["equal_error_events"] = events if np.isfinite(found["equal_error"][0]) else np.nan
        return xr.Dataset(variables, {"false_alarms": FALSE_ALARMS})


def _levels(score: Scores) -> Int[np.ndarray, "R T N"]:
    """Whole numbers in the scores' order, whatever their scale."""
    size = np.abs(score, dtype=float).view(np.int64) >> _DROPPED_BITS
    return np.where(score < 0, -size, size)


def _thinned(under: Float[np.ndarray, "2 n U"]) -> Float[np.ndarray, "2 fewer U"]:
    """The thresholds next to which the misses or the false alarms move by `_STEP` or more."""
    quiet, missed = under.sum(axis=-1)
    steps = np.ceil(np.log1p([quiet[-1] - quiet, missed]) / _STEP)
    moves = np.pad(np.diff(steps).any(axis=0), 1, constant_values=True)
    return under[:, moves[:-1] | moves[1:]]


def _top_k_misses(score: Scores, sent: Bool[np.ndarray, "R T N"]) -> Float[np.ndarray, "R T"]:
    """Devices that tie for the last place share it, as they would by lot."""
    count = sent.sum(axis=-1, keepdims=True)
    last = np.take_along_axis(np.sort(score), -np.maximum(count, 1), axis=-1)
    above, tied = score > last, score == last
    share = (count - above.sum(axis=-1, keepdims=True)) / tied.sum(axis=-1, keepdims=True)
    return (sent * (1 - above - share * tied)).sum(axis=-1)


def _crossing(misses: Float[np.ndarray, " n"], alarms: Float[np.ndarray, " n"]) -> float:
    """Between two thresholds, one is drawn by lot."""
    gap = misses - alarms
    if np.isnan(gap).any():
        return np.nan
    after = max(int(np.argmax(gap >= 0)), 1)
    return float(np.interp(0, gap[after - 1 : after + 1], misses[after - 1 : after + 1]))


def _limited(rate: Float[np.ndarray, "3 ..."]) -> Float[np.ndarray, "3 ..."]:
    value, low, high = rate
    return np.array([np.where(value == 0, high, value), low, high])


def _decibels(error: Float[np.ndarray, " U"], energy: Float[np.ndarray, " U"]) -> np.ndarray:
    level, half = in_decibels(Measured(*ratio_of_sums(error, energy)))
    return level + np.array([0, -half, half])
