"""What a validation finds: figures, some of which carry a verdict."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Literal

import numpy as np

from ...models.support.uncertainty import Measured

Verdict = Literal["pass", "fail", "inconclusive"]
# Variables of data or estimates, each with a leading run axis.
Arrays = dict[str, np.ndarray]
# A figure against slots or stated probabilities.
Curve = tuple[np.ndarray, Measured]

ENUMERATION, GIVEN_Q, TRUTH, BATTERY = "enumeration", "exact given q", "truth", "the battery"


@dataclasses.dataclass(frozen=True)
class Finding:
    """One figure about one tracker.

    Attributes:
        measure: what was measured, such as "mean_distance" or "nees".
        against: the reference that it was measured against.
        value, error: the figure and its standard error, which is NaN if the data give none.
        verdict: None unless an expectation rests on this figure.
        remark: what is off, and where.
        worst: for a distance, the largest over runs, slots and devices. Against NUTS it counts
            Monte Carlo standard errors.
        limit: the most that `worst`, or else the figure's departure from its ideal, may be.
        cause: for a failure, a sentence on its likely cause.
    """

    measure: str
    against: str
    value: float
    error: float = np.nan
    verdict: Verdict | None = None
    remark: str = ""
    worst: float = np.nan
    limit: float = np.nan
    cause: str = ""


def overall(findings: Iterable[Finding]) -> Verdict | None:
    """The gravest verdict, or None if nothing was expected."""
    verdicts = {finding.verdict for finding in findings}
    gravest_first: tuple[Verdict, ...] = ("fail", "inconclusive", "pass")
    return next((verdict for verdict in gravest_first if verdict in verdicts), None)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
