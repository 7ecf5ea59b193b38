"""`validate`, and the same as an assertion."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from ...models import InputError, System, system_of
from ...models.support.errors import require_count
from ...models.support.parallel import Progress
from ..references.enumeration import require_enumerable
from ..studies.study import Entry
from .battery import Battery
from .judging import Judge
from .report import Report
from .sampled import sample_run
from .subjects import Subject, choose_data, estimates_subject, expected_subject, tracker_subjects

_SURVEY = (
    *("optimal", "jc-kf", "auto", "particle", "pdaf", "pdaf-fast", "mht", "gnn"),
    *("map", "ml", "hard-ls", "soft-ls", "lmmse"),
)
_NUTS_RUNS = 3
_NUTS_DEVICES = 6


def validate(
    data: xr.Dataset | None = None,
    trackers: Entry | Iterable[Entry] | Mapping[str, Entry] | None = None,
    system: System | None = None,
    *,
    estimates: xr.Dataset | None = None,
    coordinated: bool = False,
    expect: Entry | None = None,
    tolerance: float | None = None,
    slots: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    nuts: bool | None = None,
    progress: Progress | None = None,
) -> Report:
    """Hold trackers, or estimates, against the exact posterior and against the truth.

    Args:
        data: what to track. The default is simulated from `system`, or else from the paper's
            system with three devices.
        trackers: ours or your own, as for `study`. One that reads q is held against the posterior
            given q. With no trackers and no estimates, ours are surveyed.
        system: what is assumed. The default is the one that the data carry.
        estimates: `h_mean` for `data`, and any of `h_mse`, `q_prob` and `log_lik`.
        coordinated: whether the tracker that made `estimates` was told q.
        expect: what gives a verdict. "exact": equal to the exact posterior. "honest": errors as
            large as reported, calibrated activity, and nothing known that should not be.
            A tracker: equal to its outputs. Without `data`, equality is also tested on a battery
            of small systems, within the forms that the tracker `supports`.
            By default `optimal` and `jc-kf` must be exact, and the others are only measured.
        tolerance: the largest distance that counts as equal (1e-5), or for "honest" how far a
            figure may be off beyond chance (0.01).
        slots, runs: how much of `data` to use, from its start, or how much to simulate.
        seed: of the simulation, the battery and the samplers.
        nuts: also hold what must be exact against NUTS. By default only the survey does.
        progress: called with the work done and the work in all.
    """
    survey = trackers is None and estimates is None
    if tolerance is not None and not 0 <= tolerance < float("inf"):
        raise InputError(f"tolerance must be a number of at least 0, not {tolerance}.")
    if estimates is not None and data is None:
        raise InputError("Estimates are judged on the data that they were made from. Give --data.")
    if coordinated and estimates is None:
        raise InputError("--coordinated describes --estimates. A tracker says so by needs=('q',).")
    source, uncut = ("simulated", {}) if data is None else ("given", getattr(data, "sizes", {}))
    seed, enumerable = (
        require_count("seed", seed, least=0),
        survey or expect in (None, "exact", "optimal"),
    )
    data = choose_data(data, system, slots, runs, seed, enumerable=enumerable)
    system, slots, runs = system_of(data), data.sizes["slot"], data.sizes.get("run", 1)
    if expect == "honest" and "h" not in data:
        raise InputError("Honesty is judged against the true channels. Add h to the data.")

    if survey:
        _require_exact_answer(system, slots, runs, given_q=False)
        trackers = [name for name in _SURVEY if name != "jc-kf" or "q" in data]
    model = expected_subject(data, expect)
    subjects = [] if trackers is None else tracker_subjects(data, trackers)
    if estimates is not None:
        coordinated = coordinated or (model is not None and model.coordinated)
        subjects.append(estimates_subject(estimates, data, uncut, coordinated))

    def expectation(subject: Subject) -> Any:
        return "exact" if expect is None and subject.is_ours("optimal", "jc-kf") else expect

    # For each exact posterior in use, by whether it is given q: whether all its slots are needed.
    needed = {x.coordinated: expect == "exact" or survey for x in subjects}
    if expect is None and any(x.is_ours("optimal") for x in subjects):
        needed[False] = True
    for given_q in (given_q for given_q, whole in needed.items() if whole):
        _require_exact_answer(system, slots, runs, given_q=given_q)
    can_sample = any(expectation(x) == "exact" and not x.coordinated for x in subjects)
    if nuts and not can_sample:
        raise InputError("NUTS judges a tracker that is not told q. Give one, with --expect exact.")
    sampling = survey and can_sample and system.devices <= _NUTS_DEVICES if nuts is None else nuts
    sampled_runs = range(min(_NUTS_RUNS, runs) if sampling else 0)

    stages, total = itertools.count(), len(needed) + len(sampled_runs) + len(subjects)
    tell = progress or (lambda *_: None)

    def next_stage() -> Progress:
        before = 100 * next(stages)
        tell(before, 100 * total)
        return lambda done, whole: tell(before + 100 * done // whole, 100 * total)

    judge = Judge(data, tolerance, seed)
    for given_q, whole in needed.items():
        judge.enumerate(given_q, whole, next_stage())
    judge.samples = [sample_run(data, run, seed, next_stage()) for run in sampled_runs]
    to_match = model and (model.label, model.outputs(data))
    findings, curves, batteries = {}, {}, {}
    for x in subjects:
        outputs = x.outputs(data, next_stage())
        findings[x.label], curves[x.label] = judge.judge(x, outputs, to_match or expectation(x))
        if source == "simulated" and expect not in (None, "honest"):
            outcome = Battery(x, model, judge.matching, seed).run(system)
            findings[x.label] += outcome.findings
            batteries[x.label] = {"passed": outcome.passed, "untested": outcome.untested}
            judge.notes += filter(None, [outcome.note(x.label)])

    sizes = {"devices": system.devices, "antennas": system.antennas, "slots": slots, "runs": runs}
    about = sizes | {"complex": system.complex_valued, "data": source, "seed": seed}
    about["expect"] = expect if model is None else model.label
    notes = judge.notes + [
        f"The data hold no {name}, so there are no scores of {what}."
        for name, what in (("h", "errors and their honesty"), ("q", "activity"))
        if name not in data and not survey
    ]
    diagnoses = {f"NUTS, run {x.run}": x.diagnosis for x in judge.samples}
    price = judge.price()
    return Report(
        about, findings, price, diagnoses, notes, curves, survey, batteries, judge.witness
    )


def assert_valid(
    tracker: Entry | xr.Dataset,
    data: xr.Dataset | None = None,
    *,
    expect: Entry = "exact",
    **settings: Any,
) -> Report:
    """For your own tests: raise AssertionError, with the report, unless the verdict is "pass".

    `tracker` is a tracker, or a data set of estimates for `data`. `settings` are `validate`'s.
    """
    __tracebackhide__ = True
    given = {"estimates": tracker} if isinstance(tracker, xr.Dataset) else {"trackers": [tracker]}
    report = validate(data, expect=expect, **{**given, **settings})
    if report.verdict != "pass":
        raise AssertionError(f"{report.conclusion}\n\n{report}")
    return report


def _require_exact_answer(system: System, slots: int, runs: int, *, given_q: bool) -> None:
    try:
        require_enumerable(system, slots, runs, given_q=given_q)
    except InputError as error:
        raise InputError(
            f"{error} --slots and --runs cut the data. At any size, a named --tracker or "
            "--estimates can be measured, or judged by --expect honest or --expect TRACKER."
        ) from None
