"""The smallest fault that each check of `validate` catches, at its default size.

    python benchmarks/sensitivity.py

Sizes come from a ladder of 1, 2 and 5 times a power of ten. A fault counts as caught if its own
check fails on each of three seeds.
"""

import bisect
import functools
import sys
from pathlib import Path

import xarray as xr

from pilottrack import inference, models
from pilottrack.validation.checks.judging import Judge
from pilottrack.validation.checks.subjects import Subject, choose_data

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import cheats

SEEDS = (0, 1, 2)
LADDER = [x * 10.0**power for power in range(-7, 1) for x in (1, 2, 5)]
# The check, the fault, and the largest size that makes sense. Some apply to blind trackers only.
OF_ANY = [
    ("nees", cheats.overconfidence, 1),
    ("part_nees", cheats.devices_that_cancel, 0.5),
    ("part_nees", cheats.halves_that_cancel, 0.5),
    ("bias", cheats.offset, 1),
    ("bias", cheats.offsets_that_cancel, 1),
    ("scale_error", cheats.shrinking, 0.5),
    ("gain_error", cheats.lateness, 0.5),
    ("next_noise", cheats.peek, 1),
    ("foresight", cheats.truth_in_the_mean, 0.5),
    ("variance_foresight", cheats.truth_in_the_variance, 1),
    ("evidence_excess", cheats.high_evidence, 5),
    ("evidence_excess", cheats.noisy_evidence, 5),
    ("evidence_shortfall", cheats.low_evidence, 5),
]
OF_BLIND = [
    ("use_of_q", cheats.q_in_the_mean, 1),
    ("use_of_q", cheats.q_in_the_activity, 1),
    ("activity_bias", cheats.low_activity, 0.5),
    ("device_activity_bias", cheats.activities_that_cancel, 0.2),
    ("activity_overconfidence", cheats.decisions, 1),
]
OF_EXACT = [
    ("mean_distance", cheats.offset, 1),
    ("variance_distance", cheats.overconfidence, 1),
    ("activity_distance", cheats.low_activity, 1),
    ("evidence_distance", cheats.high_evidence, 1),
]
TABLES = {
    ("jc-kf", "honest"): [*OF_ANY, ("coverage", cheats.overconfidence, 1)],
    ("lmmse", "honest"): OF_ANY + OF_BLIND,
    ("optimal", "exact"): OF_EXACT,
}


@functools.cache
def setting(tracker: str, expect: str, seed: int) -> tuple[Judge, xr.Dataset]:
    data = choose_data(None, models.paper_system(3), None, None, seed, enumerable=expect == "exact")
    judge = Judge(data, None, seed)
    if expect == "exact":
        judge.enumerate(False, True, None)
    return judge, inference.track(data, tracker)


def smallest(tracker: str, expect: str, measure: str, fault, most: float) -> float | None:  # noqa: ANN001
    def caught(size: float, seed: int) -> bool:
        judge, estimates = setting(tracker, expect, seed)
        subject = Subject("faulty", fault(estimates, judge.data, size), {}, tracker == "jc-kf")
        findings, _ = judge.judge(subject, subject.outputs(judge.data), expect)
        return any(x.measure == measure and x.verdict == "fail" for x in findings)

    sizes = [x for x in LADDER if (1e-3 if expect == "honest" else 0) <= x <= most]
    first = bisect.bisect(sizes, False, key=lambda x: all(caught(x, seed) for seed in SEEDS))
    return sizes[first] if first < len(sizes) else None


if __name__ == "__main__":
    for (tracker, expect), rows in TABLES.items():
        print(f"\n{tracker}, --expect {expect}")
        for measure, fault, most in rows:
            size = smallest(tracker, expect, measure, fault, most)
            print(f"{measure:25}{fault.__name__:25}{f'{size:g}' if size else 'missed'}", flush=True)
