import dataclasses

import numpy as np
import pytest
from planted import histories, kalman

from pilottrack import inference, models, validation
from pilottrack.validation.checks.forms import FORMS, GRID_FORMS, PAYLOAD_FORMS, VALUES

SMALL = {"slots": 3, "runs": 10}


def changed(build, **changes):
    """`build` with some of the system's parameters passed through a function."""
    return lambda x: build(x.replace(**{k: f(getattr(x, k)) for k, f in changes.items()}))


def declaring(*forms, build=kalman):
    return lambda system: dataclasses.replace(build(system), supports=forms)


def judged(tracker, expect="exact", **settings):
    return validation.validate(None, {"mine": tracker}, expect=expect, **SMALL, **settings)


@pytest.mark.parametrize("build", [kalman, histories])
def test_a_right_tracker_that_declares_nothing_passes_and_learns_what_was_left_out(build):
    report = judged(build)
    assert report.verdict == "pass"
    assert report.batteries["mine"]["passed"] == ["other sizes", *VALUES]
    assert list(report.to_dict()["batteries"]["mine"]["untested"]) == list(FORMS)
    assert "Not tested on mine" in str(report)


@pytest.mark.parametrize("slip", [np.square, np.sqrt, np.reciprocal])
@pytest.mark.parametrize(
    ("build", "expect"), [(kalman, "exact"), (histories, "exact"), (kalman, "jc-kf")]
)
def test_a_slip_that_noise_1_hides_fails_on_the_smallest_case(build, expect, slip):
    report = judged(changed(build, noise=slip), expect)
    assert (report.finding("mean_distance").verdict, report.verdict) == ("pass", "fail")
    assert "changes noise, with 1 device, 1 antenna, 1 slot" in report.finding("cases").cause


@pytest.mark.parametrize("form", ["initial-covariance", "gaps", "unequal-devices", "dense", "lags"])
def test_a_form_that_is_declared_must_hold(form):
    found = judged(declaring("process-noise", form)).finding("cases")
    assert (found.verdict, found.remark) == ("fail", form)


def test_forms_that_hold_are_also_tried_at_once():
    report = judged(declaring("process-noise", "complex"))
    assert report.verdict == "pass"
    assert report.batteries["mine"]["passed"][-3:] == ["process-noise", "complex", "all at once"]


def test_values_that_are_written_in_go_untested_unless_forms_are_declared():
    def written_in(_):
        return kalman(models.paper_system(3, 16))

    for tracker in (written_in, written_in(None), changed(kalman, noise=np.ones_like)):
        report = judged(tracker)
        assert report.verdict == "pass"
        assert "noise" in report.batteries["mine"]["untested"]
    assert judged(declaring(build=changed(kalman, noise=np.ones_like))).verdict == "fail"


def test_a_system_of_ones_own_is_not_varied():
    report = judged(kalman, system=models.paper_system(3, 16).replace(process_noise=0.5))
    assert (report.verdict, report.batteries["mine"]["passed"]) == ("pass", [])


def test_an_unknown_form_is_refused():
    with pytest.raises(models.InputError, match="Did you mean 'complex'"):
        judged(declaring("complx"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jc-kf", "optimal"])
def test_our_exact_trackers_pass_their_forms(name):
    report = judged(name)
    assert report.verdict == "pass"
    expected = set(FORMS) - {"outliers", "grant", *PAYLOAD_FORMS, *GRID_FORMS}
    assert set(report.batteries["mine"]["passed"]) > expected
    assert ("outliers" in report.batteries["mine"]["passed"]) == (name == "optimal")


def test_the_smallest_case_of_a_smoother_has_the_slots_that_it_takes_to_fail():
    def never_looks_back(system):
        tracker = kalman(system)

        def smooth(h0, observations):
            state, rows = tracker.init(h0), []
            for y, q in zip(observations.y, observations.q, strict=True):
                state, said = tracker.step(state, inference.Observation(y, q))
                rows.append(said.h_mean)
            return inference.Estimate(np.stack(rows))

        return dataclasses.replace(tracker, smooth=smooth)

    cause = judged(never_looks_back, smooth=True).finding("cases").cause
    assert ", 2 slots" in cause or ", 3 slots" in cause


@pytest.mark.slow
def test_a_tracker_that_ignores_packets_without_a_pilot_fails_that_form():
    def optimal(system):
        return inference.make_tracker("optimal", system, slots=SMALL["slots"])

    forms = ("payload", "pilot-only", "data-only")
    report = judged(declaring(*forms, build=optimal))
    assert report.verdict == "pass"
    assert set(forms) <= set(report.batteries["mine"]["passed"])
    report = judged(declaring(*forms, build=changed(optimal, data_only=lambda x: 0 * x)))
    assert "data_only" in report.finding("cases").cause
