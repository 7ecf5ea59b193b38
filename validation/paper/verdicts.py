"""How a claim is judged: as inequalities, each decided by a 95% interval over paired batches."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from .results import Quantity

# Our reading of the paper's words, generous to the paper both ways. "Similar" is within this
# share, and "considerable", "great" or "poor" is anything beyond it.
SIMILAR = 0.10
# "Slightly" is within this share.
SLIGHT = 0.25
# The paper prints one decimal.
HALF_DIGIT = 0.05

HOLDS, FAILS, UNDECIDED, NOT_MEASURED = "holds", "does not hold", "undecided", "not measured"


class Check(NamedTuple):
    """The figures that it looks at, and whether they pass. None is too close to call."""

    shown: tuple[Quantity, ...]
    passed: bool | None


class Claim(NamedTuple):
    """What the paper says and its value, what we measure, and the verdict."""

    setting: str
    claim: str
    paper: str
    ours: str
    verdict: str


def judge(setting: str, claim: str, paper: str, *groups: Iterable[Check]) -> Claim:
    """A claim holds if all its checks pass, and does not if any fails."""
    checks = [check for group in groups for check in group]
    outcomes = {check.passed for check in checks}
    verdict = FAILS if False in outcomes else UNDECIDED if None in outcomes else HOLDS
    shown = {q.label: q.measured for check in checks for q in check.shown}
    rising = sorted(shown, key=lambda label: shown[label].value)
    return Claim(setting, claim, paper, "; ".join(f"{x} {shown[x]}" for x in rising), verdict)


def below(lower: Iterable[Quantity], upper: Iterable[Quantity], margin: float = 0) -> list[Check]:
    """Each of `lower`, raised by the share `margin`, is under each of `upper`."""
    upper = list(upper)
    return [
        Check((a, b), _positive(Quantity("", b.batches - (1 + margin) * a.batches)))
        for a in lower
        for b in upper
    ]


def within(first: Iterable[Quantity], second: Iterable[Quantity], share: float) -> list[Check]:
    """No one of either list exceeds one of the other by more than `share`."""
    first, second, margin = list(first), list(second), 1 / (1 + share) - 1
    return below(first, second, margin) + below(second, first, margin)


def at_least(quantity: Quantity, bound: float) -> list[Check]:
    return [Check((quantity,), _positive(Quantity("", quantity.batches - bound)))]


def at_most(quantity: Quantity, bound: float) -> list[Check]:
    return [Check((quantity,), _positive(Quantity("", bound - quantity.batches)))]


def about(quantity: Quantity, printed: float) -> list[Check]:
    """Its interval meets the numbers that round to `printed`, and is no wider than two digits."""
    low, high = quantity.interval
    if low > printed + HALF_DIGIT or high < printed - HALF_DIGIT:
        return [Check((quantity,), False)]
    return [Check((quantity,), True if high - low <= 4 * HALF_DIGIT else None)]


def _positive(quantity: Quantity) -> bool | None:
    low, high = quantity.interval
    return True if low > 0 else False if high <= 0 else None
