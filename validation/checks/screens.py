"""Tests that look for one kind of dishonesty each, in every part of the data where it could hide.

A screen fails if some part is off by more than a tolerance plus what chance explains. Whether the
data are enough to show honesty at all is left to the overall figures of `honesty`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from ...models.support.uncertainty import ratio_over_runs
from .causes import cause_of
from .findings import TRUTH, Finding

# For each screen, shared by its parts. There are about ten.
FALSE_ALARM = 5e-5
FEWEST_UNITS = 5
# Data that could not show a figure to be this far off prove nothing.
COARSEST = 0.5


class Units(NamedTuple):
    """How runs and slots are summed into nearly independent units.

    Attributes:
        stretches: into how many each run is cut.
        pooled: whether the runs count as one, because they share their channels.
    """

    stretches: int = 1
    pooled: bool = False

    def sums(self, terms: Float[np.ndarray, "R T ..."]) -> Float[np.ndarray, "U ..."]:
        terms = terms.sum(axis=0, keepdims=True) if self.pooled else terms
        starts = np.arange(self.stretches) * terms.shape[1] // self.stretches
        return np.add.reduceat(terms, starts, axis=1).reshape(-1, *terms.shape[2:])


def screen(
    measure: str,
    top: Float[np.ndarray, "U P"],
    bottom: Float[np.ndarray, "U P"],
    parts: Sequence[str],
    tolerance: float,
    *,
    ideal: float = 0.0,
    least_error: Float[np.ndarray, " P"] | float = 0.0,
) -> list[Finding]:
    """The ratio of two sums over independent units, in the part where it is furthest off."""
    kept = np.flatnonzero(bottom.sum(axis=0) > 0)
    if not len(kept):
        return []
    top, bottom = top[:, kept], bottom[:, kept]
    value, error = ratio_over_runs(top, bottom)
    error = np.maximum(error, np.broadcast_to(least_error, len(parts))[kept])
    # Squared errors that happen to be small also scatter less than they would at their ideal.
    scatter = error * np.maximum(ideal / np.maximum(value, 1e-100), 1)
    shares = bottom / bottom.sum(axis=0)
    freedom = np.maximum(1 / (shares**2).sum(axis=0) - 1, 1)
    limit = tolerance + stats.t.isf(FALSE_ALARM / 2 / len(kept), freedom) * scatter
    enough = (bottom > 0).sum(axis=0) >= FEWEST_UNITS
    off = abs(value - ideal)
    if not enough.any():
        worst = np.argmax(off)
        verdict = "inconclusive" if off[worst] > COARSEST else None
        return [Finding(measure, TRUTH, value[worst], error[worst], verdict, "needs more runs")]
    worst = np.argmax(np.where(enough, off / np.maximum(limit, 1e-100), -1))
    figure, part = (measure, TRUTH, value[worst], error[worst]), parts[int(kept[worst])]
    if off[worst] <= limit[worst]:
        return [Finding(*figure, "pass", limit=limit[worst])]
    cause = cause_of(measure, value[worst] > ideal, part)
    return [Finding(*figure, "fail", part, limit=limit[worst], cause=cause)]
