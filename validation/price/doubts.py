"""Reasons to distrust a measured price: bounds that cross, and too few runs that carry it."""

from __future__ import annotations

import numpy as np
import scipy.stats
from jaxtyping import Float

from ...models.support.intervals import ENOUGH_EVENTS
from ...models.support.uncertainty import Measured

# Runs that must carry the price.
ENOUGH_RUNS = ENOUGH_EVENTS
# A price under this share of the coordinated MMSE is rounding error.
ROUNDING = 1e-9
# The chance that sound bounds are said to cross, in any slot.
_FALSE_ALARM = 1e-3


def effective_runs(prices: Float[np.ndarray, " R"]) -> float:
    """Kish's count: n if n runs share the price equally, and the others add nothing."""
    largest = prices.max()
    if not largest > 0:
        return 0.0
    shares = prices / largest
    return float(shares.sum() ** 2 / (shares**2).sum())


def carrying_runs(price: Measured, runs: int) -> float:
    """The same count at the last slot, from a mean over `runs` runs and its error."""
    value, error = price.value[-1], price.error[-1]
    return float(1 / ((error / value) ** 2 + 1 / runs)) if value > 0 else 0.0


def crossing(lower: Measured, upper: Measured, runs: int) -> str | None:
    """A warning if the lower bound is above the upper one by more than chance explains."""
    excess = (lower.value - upper.value) / (np.hypot(lower.error, upper.error) + ROUNDING)
    worst = int(np.argmax(excess))
    if not excess[worst] > scipy.stats.t.isf(_FALSE_ALARM / len(excess), runs - 1):
        return None
    low, high = (Measured(x.value[worst], x.error[worst]) for x in (lower, upper))
    return (
        f"The bounds on the price cross beyond chance: in slot {worst + 1} the lower is {low} and "
        f"the upper {high}. One of them is wrong, so rely on neither. Try more runs, and report "
        "it as a fault if they still cross."
    )


def too_few(effective: float, runs: int, gave_up: bool) -> str:
    start = f"Stopped adding runs at {runs}. " if gave_up else ""
    return (
        f"{start}The price at the last slot rests on about {effective:.0f} of {runs} runs, and "
        f"{ENOUGH_RUNS} are needed. Lost tracks may have been missed, so the price and its error "
        "may both be too low. Give more runs."
    )
