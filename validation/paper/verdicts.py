"""How a claim is judged: as inequalities, each decided by a 95% interval over paired batches.

Where a test rests on a choice of ours, passing counts for the paper and failing does not count
against it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .results import Quantity

# Our reading of the paper's words. "Similar" is within this share, and "considerable", "great",
# "many" or "poor" is anything beyond it.
SIMILAR = 0.10
# "Slightly" is within this share.
SLIGHT = 0.25
# The paper prints one decimal.
HALF_DIGIT = 0.05

HOLDS, BETTER, CONTRADICTED = "holds", "better than claimed", "contradicted"
# More runs settle the second of these, and never the first.
UNDECIDABLE, UNDECIDED = "not decidable from the paper", "undecided"
NOT_MEASURED = "not measured"
# A claim gets the first of these that any of its checks has.
VERDICTS = (CONTRADICTED, UNDECIDABLE, UNDECIDED, NOT_MEASURED, BETTER, HOLDS)


class Check(NamedTuple):
    """The figures or words that it rests on, its verdict, and what a reader should know of that."""

    shown: tuple[Quantity | str, ...]
    verdict: str
    reason: str = ""


class Evidence(NamedTuple):
    """What we measure at one setting, and the verdict there."""

    setting: str
    figures: list[str]
    verdict: str


class Claim(NamedTuple):
    """One statement of the paper with its value, judged over all the settings that it covers."""

    claim: str
    paper: str
    evidence: list[Evidence]
    verdict: str
    reason: str

    def row(self) -> dict[str, str]:
        ours = (f"{x.setting} ({x.verdict}): {'; '.join(x.figures)}" for x in self.evidence)
        return {
            "setting": "; ".join(x.setting for x in self.evidence),
            "claim": self.claim,
            "paper": self.paper,
            "ours": " | ".join(ours) if self.evidence[1:] else "; ".join(self.evidence[0].figures),
            "verdict": self.verdict,
            "reason": self.reason,
        }


def judge(claim: str, by_setting: Mapping[str, list[Check]], paper: str = "") -> Claim:
    evidence = [Evidence(at, _figures(some), verdict_of(some)) for at, some in by_setting.items()]
    checks = [check for some in by_setting.values() for check in some]
    verdict = verdict_of(checks)
    reasons = dict.fromkeys(x.reason for x in checks if x.reason and x.verdict == verdict)
    return Claim(claim, paper, evidence, verdict, " ".join(reasons))


def verdict_of(checks: Iterable[Check]) -> str:
    return min((check.verdict for check in checks), key=VERDICTS.index)


def _figures(checks: list[Check]) -> list[str]:
    shown = [x for check in checks for x in check.shown]
    measured = {x.label: x.measured for x in shown if isinstance(x, Quantity)}
    rising = sorted(measured, key=lambda label: measured[label].value)
    return [f"{x} {measured[x]}" for x in rising] + [x for x in shown if isinstance(x, str)]


def noting(reason: str, checks: list[Check], failure: str = CONTRADICTED) -> list[Check]:
    """The checks, of which those that fail get `reason` and the verdict `failure`."""
    return [Check(x.shown, failure, reason) if x.verdict == CONTRADICTED else x for x in checks]


def our_choice(reason: str, checks: list[Check]) -> list[Check]:
    """Checks that rest on our reading of a word, or on our version of what the paper only cites."""
    return noting(reason, checks, UNDECIDABLE)


def exceeded(reason: str, checks: list[Check]) -> list[Check]:
    """A stronger statement than the paper's. It can only improve the verdict."""
    return [Check(x.shown, BETTER, reason) for x in checks if x.verdict == HOLDS]


def showing(*quantities: Quantity) -> list[Check]:
    return [Check(quantities, HOLDS)]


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
    """Its interval meets the numbers that round to `printed`, and is no wider than two digits.

    The paper reads its numbers off plots, so only a miss by over a whole digit contradicts one.
    """
    low, high = quantity.interval
    miss = max(low - printed, printed - high)
    if miss > 2 * HALF_DIGIT:
        return [Check((quantity,), CONTRADICTED)]
    if miss > HALF_DIGIT:
        return [Check((quantity,), UNDECIDABLE, "It is within 0.1 of a number read off a plot.")]
    return [Check((quantity,), HOLDS if high - low <= 4 * HALF_DIGIT else UNDECIDED)]


def _positive(quantity: Quantity) -> str:
    low, high = quantity.interval
    return HOLDS if low > 0 else CONTRADICTED if high <= 0 else UNDECIDED
