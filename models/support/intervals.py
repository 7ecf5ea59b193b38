"""95% intervals of rates whose errors cluster within a slot and along a track.

Runs are the independent units. A rate's interval is Clopper and Pearson's at the sample size that
the units' spread implies (Korn and Graubard). A sample with no burst of errors looks independent,
so the upper end can allow for one that was not seen (as Fay and Feuer's does for weighted counts).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import betaincinv, ndtri, stdtrit

# A measure is followed by the two ends of its interval.
ENDS = ("", "_low", "_high")
# Runs are dealt into this many units. Fewer runs than the least are cut into stretches of slots.
MOST_UNITS, LEAST_RUNS, _STRETCHES = 32, 5, 10
# The independent events that an estimate must rest on. Its relative error is then at most a fifth.
ENOUGH_EVENTS = 25
_TAIL = 0.025


class FewEventsWarning(UserWarning):
    """An interval rests on too few independent errors to be trusted."""


class Interval(NamedTuple):
    """A count's rate with its 95% interval. Where nothing was counted, `high` is the limit."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if math.isnan(self.value):
            return ""
        if self.low == 0:
            return f"under {self.high:#.2g}"
        if self.high < 1:
            return "{:#.2g} ({:#.2g} to {:#.2g})".format(*self)
        return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*self, n=1 if self.low >= 10 else 2)


def stretches(runs: int, slots: int) -> int:
    """Into how many units a run is cut."""
    return 1 if runs >= LEAST_RUNS else min(-(-_STRETCHES // runs), slots)


class Units(NamedTuple):
    """How so many `runs` of so many `slots` are dealt into independent units."""

    runs: int
    slots: int

    @property
    def size(self) -> int:
        return min(self.runs * stretches(*self), MOST_UNITS)

    def of(self, runs: Int[np.ndarray, " R"], slots: Int[np.ndarray, " T"]) -> np.ndarray:
        """The unit (R, T) of each of these runs and slots."""
        cuts = stretches(*self)
        return (runs[:, None] * cuts + slots * cuts // self.slots) % self.size


def ratio_of_sums(
    top: Float[np.ndarray, "*x U"], bottom: Float[np.ndarray, " U"]
) -> tuple[Any, Any]:
    """The ratio of the sums over the units, and the half width of its interval by Student's t."""
    units, ratio = np.float64(len(bottom)), top.sum(axis=-1) / bottom.sum()
    squares = np.sum((top - ratio[..., None] * bottom) ** 2, axis=-1) / bottom.sum() ** 2
    return ratio, stdtrit(units - 1, 1 - _TAIL) * np.sqrt(squares * units / (units - 1))


def clustered_rate(
    errors: Float[np.ndarray, "*x U"], trials: Float[np.ndarray, " U"], burst: float = 0.0
) -> Any:
    """A rate and the ends of its interval. Trials count as independent at the very most.

    The upper end holds even if `burst` further trials would all have failed.
    """
    rate, half = ratio_of_sums(errors, trials)
    total = trials.sum()
    size = np.fmin(rate * (1 - rate) * (ndtri(_TAIL) / half) ** 2, total)
    wrong, right = rate * size, (1 - rate) * size
    low = np.where(rate == 0, 0, betaincinv(wrong, right + 1, _TAIL))
    high = np.where(rate == 1, 1, betaincinv(wrong + 1, right, 1 - _TAIL))
    if burst:
        worse = (rate * total + burst) / (total + burst)
        variance = rate * (1 - rate) * total**2 / size + burst**2
        size = worse * (1 - worse) * (total + burst) ** 2 / variance
        high = np.fmax(high, betaincinv(worse * size, (1 - worse) * size, 1 - _TAIL))
    return np.array([rate, low, high])


def independent_events(
    errors: Float[np.ndarray, " U"], trials: Float[np.ndarray, " U"], least_variance: float = 0.0
) -> float:
    """How many independent errors would give a count as sure as this one: its square over its
    variance. Where errors are rare, that is Kish's count of the units that carry them.
    """
    if not (count := errors.sum()) or len(errors) < 2:
        return float(count > 0)
    gaps = errors - count / trials.sum() * trials
    return float(count**2 / max(gaps @ gaps / (1 - 1 / len(gaps)), least_variance, count))


def few_events(what: str, events: str) -> str:
    """The warning that the intervals of `what` rest on so many `events`."""
    return (
        f"The intervals of {what} rest on too few runs: they need {ENOUGH_EVENTS} independent "
        f"errors, and have about {events}. Errors come in bursts, and one that was not seen would "
        "make the rate higher. Give more runs or slots."
    )
