"""Every command reports the same measures, and they are those of a case worked by hand."""

import numpy as np
import pytest

from pilottrack import inference, models, validation
from pilottrack.inference.running.jobs import prepare
from pilottrack.inference.running.streaming import track_to_file
from pilottrack.validation.studies.tracks import Tracks

pytestmark = pytest.mark.filterwarnings(
    "ignore::pilottrack.models.support.intervals.FewEventsWarning"
)

# Three slots of two devices at one antenna. The last slot has no observation.
Y = np.array([[1.0], [3.0], [np.nan]])
Q = np.array([[1, 0], [1, 1], [0, 1]])
H = np.array([[1.0, 2.0], [2.0, 1.0], [3.0, 1.0]])[..., None]
SAID = {
    "h_mean": np.array([[1.0, 0.0], [1.0, 1.0], [2.0, 3.0]])[..., None],
    "h_mse": np.array([[1.0, 3.0], [1.0, 1.0], [2.0, 2.0]]),
    "q_prob": np.array([[0.9, 0.6], [0.5, 0.8], [0.9, 0.1]]),
}
# The squared errors are 0 4, 1 0, 1 4 and the energies 1 4, 4 1, 9 1.


def scripted(system):
    def step(slot, observation):
        return slot + 1, inference.Estimate(**{name: x[slot] for name, x in SAID.items()})

    return inference.Tracker(lambda h0: 0, step)


def tiny(h=H):
    return models.make_dataset(models.paper_system(2, 1), y=Y, q=Q, h=h, h0=H[0])


def tracked(data, tracker=scripted):
    scores = track_to_file(prepare(data, tracker), None)
    return {name: getattr(x, "value", x) for name, x in scores.items()}


def compared(data):
    return validation.compare(data, (), {"mine": models.make_dataset(**SAID)}).isel(tracker=0)


def test_a_case_by_hand():
    data, error_db = tiny(), 10 * np.log10(10 / 20)
    expected = {"error_db": error_db, "mse": 10 / 6, "reported_mse": 10 / 6}
    assert tracked(data) == pytest.approx(expected | {"activity_errors": 2 / 4})
    expected = {"error_db": error_db, "overconfidence": 1, "activity_errors": 2 / 4}
    expected["senders_nmse_db"] = 10 * np.log10(1 / 6)
    found = compared(data)
    assert {name: found[name].item() for name in expected} == pytest.approx(expected)
    report = validation.validate(data, estimates=models.make_dataset(**SAID))
    expected = {"relative_error": 10 / 20, "missed": 1 / 3, "false_alarms": 1}
    assert {name: report.finding(name).value for name in expected} == pytest.approx(expected)


def test_a_gap_in_the_true_channels_adds_to_neither_sum():
    h = H.copy()
    h[1, 1] = np.nan
    alone, found = tracked(tiny(h)), compared(tiny(h))
    assert alone["error_db"] == pytest.approx(10 * np.log10(10 / 19)) == found["error_db"].item()
    assert (alone["mse"], alone["reported_mse"]) == pytest.approx((10 / 5, 9 / 5))
    assert found["overconfidence"].item() == pytest.approx(10 / 9)
    assert found["senders_nmse_db"].item() == pytest.approx(10 * np.log10(1 / 5))


def test_an_infinite_channel_is_no_gap():
    data = tiny(H.copy())
    data["h"][0, 1] = np.inf
    for command in (tracked, compared):
        with pytest.warns(UserWarning, match="h holds infinity"):
            found = command(data)
        assert "error_db" not in found and found["activity_errors"] == 2 / 4


def test_the_commands_agree_on_one_data_set():
    data = models.simulate(models.paper_system(2, 2, complex_valued=True), slots=4, runs=5)
    said = inference.track(data, "gnn")
    alone, found = tracked(data, "gnn"), validation.compare(data, (), {"gnn": said})
    for name in ("error_db", "activity_errors", "log_lik"):
        assert found[name].item() == pytest.approx(alone[name])
    studied = validation.study(data, "gnn", detection=True).isel(tracker=0)
    assert studied["error_db"].values == pytest.approx(found["error_db_by_slot"].values[0])
    late = validation.detection(data, said, skip=2)
    for name in ("senders_nmse_db", "equal_error"):
        assert studied[name].item() == pytest.approx(late[name].item())
    drawn = np.mean([Tracks(data, said, run).error for run in range(5)])
    assert studied["mse"].mean().item() == pytest.approx(alone["mse"]) == drawn
    report, sending = validation.validate(data, estimates=said), data["q"].mean().item()
    assert 10 * np.log10(report.finding("relative_error").value) == pytest.approx(alone["error_db"])
    missed, false_alarms = (report.finding(x).value for x in ("missed", "false_alarms"))
    wrong = sending * missed + (1 - sending) * false_alarms
    assert 0 < wrong == pytest.approx(alone["activity_errors"])
