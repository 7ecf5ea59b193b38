"""The measures of packets, on receivers whose losses are known by construction."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pilottrack import inference, models, validation
from pilottrack.inference.plan import LIKELIEST_PHASE, MEAN
from pilottrack.inference.running.jobs import prepare
from pilottrack.inference.running.packet_counts import PACKET_MEASURES, PacketTally
from pilottrack.inference.running.streaming import track_to_file
from pilottrack.models import InputError
from pilottrack.models.support.intervals import ENDS, FewEventsWarning, clustered_rate
from pilottrack.validation.price.doubts import effective_runs
from pilottrack.validation.reports.tables import table_of
from pilottrack.validation.studies.methods import method_notes
from pilottrack.validation.sweeps.optimum import best_along

PAYLOAD = {"payload_bits": 2, "payload_symbols": 2, "code": "tiny", "complex_valued": True}
SYSTEM = models.paper_system(4, 2, activity=0.3, noise=1e-6, **PAYLOAD)
SLOTS = 40


def aloha(system):
    """Told the channels, it decodes a sender who is alone, as in slotted ALOHA."""
    messages, devices = system.packets.messages(), np.arange(system.devices)
    symbols = np.asarray(system.packets.modulate(messages[:, None], devices))

    def step(state, seen):
        best = np.einsum("km,md,ikd->ik", seen.h.conj(), seen.payload, symbols.conj()).real.argmax(
            0
        )
        alone = (seen.q == 1) & (seen.q.sum() == 1)
        return state, inference.Estimate(seen.h, decoded=alone, decoded_bits=messages[best])

    return inference.Tracker(lambda h0: None, step, needs=("q", "h", "payload"))


def figures(result, name):
    return [result[name + end].item() for end in ENDS]


def test_each_kind_of_loss_is_counted():
    q = np.array([[1, 1, 0], [1, 1, 0], [1, np.nan, 0], [0, 0, 1]])
    bits = np.ones((4, 3, 4))
    said = bits.copy()
    # Slot 1: one right, one missed. Slot 2: one wrong but passed, one failed, one never sent.
    decoded = [[1, 0, 0], [1, 0, 1], [0, 0, 1], [0, 0, 1]]
    said[1, 0, 0], said[1, 1, :2] = 0, 0
    estimates = models.make_dataset(decoded=decoded, decoded_bits=said)
    found = validation.packet_errors(models.make_dataset(q=q, bits=bits), estimates)
    values = [found[name].item() for name in (*PACKET_MEASURES, "packets")]
    assert values == pytest.approx([2 / 3, 3 / 5, 2 / 3, 3 / 20, 5])


def test_intervals_cover_when_losses_come_in_bursts():
    rng, covered, binomial = np.random.default_rng(0), [], []
    for _ in range(300):
        counts = np.zeros((20, 50, 5), int)
        counts[..., :2] = 1, 10
        counts[..., 2] = 10 * (rng.random((20, 50)) > 0.02)
        (tally := PacketTally(20, 50, 10, 8)).add(counts)
        value, low, high = tally.result()["packet_error"]
        covered.append(low <= 0.02 <= high)
        binomial.append(abs(value - 0.02) < 1.96 * np.sqrt(0.02 * 0.98 / tally.sent))
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)
    assert np.mean(binomial) < least < np.mean(covered)


def test_track_compare_and_study_agree_with_slotted_aloha():
    data = models.simulate(SYSTEM, SLOTS, 20)
    studied = validation.study(SYSTEM, aloha, SLOTS, 20, measures="packets")
    compared = validation.compare(data, aloha, skip=SLOTS // 2)
    whole = validation.packet_errors(data, inference.track(data, aloha, check_fit=False))
    tracked = track_to_file(prepare(data, aloha), None)
    for name in PACKET_MEASURES:
        assert figures(studied, name) == pytest.approx(figures(compared, name))
        assert figures(whole, name) == pytest.approx(tracked[name])
    for name, exact in (("throughput", 4 * 0.3 * 0.7**3), ("packet_error", 1 - 0.7**3)):
        value, low, high = figures(whole, name)
        assert abs(value - exact) < high - low < 0.15
    assert whole["false_packets"] == 0 < whole["false_packets_high"]
    assert "steady_mse" not in studied
    assert studied["method"] == compared["method"] == "aloha"
    for result in (studied, compared):
        assert validation.plot(result).axes[0].get_ylabel() == "right packets in a slot"
        assert any("packet error" in heading for heading in table_of(result))


def test_a_study_stops_at_the_run_that_brings_enough_independent_losses():
    def study(runs, errors=0):
        return validation.study(SYSTEM, aloha, SLOTS, runs, measures="packets", errors=errors)

    stopped = study(30, errors=120)
    needed = stopped.attrs["runs"]
    assert 5 < needed < 30
    assert study(needed - 1)["packet_error_events"] < 120 <= stopped["packet_error_events"]
    xr.testing.assert_allclose(stopped, study(needed))
    assert study(20, errors=1).runs == 5


def test_packets_need_a_payload():
    with pytest.raises(InputError, match="no packets to count"):
        validation.study(models.paper_system(2, 2), "jc-kf", 4, 2, errors=5)
    with pytest.raises(InputError, match="no packets to count"):
        validation.sweep(measures="packets")
    with pytest.raises(InputError, match="activity and load"):
        validation.sweep(load=1, activity=0.5)


@pytest.mark.slow
def test_a_sweep_finds_alohas_best_load(tmp_path):
    settings = {"model": SYSTEM, "load": [0.2, 0.9, 1.1, 3], "slots": SLOTS, "runs": 20}
    result = validation.sweep(tmp_path, trackers={"first": aloha}, **settings)
    assert result["runs_done"].squeeze().values[[0, -1]].tolist() == [20, 5]
    best = best_along(result, "load")
    assert (best["best_low"].item(), best["best_high"].item()) == (0.2, 3)
    assert "(0.2 to 3)" in table_of(result, "best").iloc[0, 1]
    assert (tmp_path / "throughput.pdf").exists()
    assert validation.plot(result, show="best").axes[0].containers
    again = validation.sweep(tmp_path, trackers={"second": aloha}, **settings)
    assert again.attrs["reused"] == 4


def test_the_best_settings_interval_covers_the_peak():
    x, rng = np.linspace(0.05, 0.6, 12), np.random.default_rng(0)
    curves = 4 * x * (1 - x) ** 3 + 0.01 * rng.normal(size=(2000, 12))
    shifts = stats.norm.ppf([0.5, 0.025, 0.975]) * 0.01
    ends = zip(ENDS, shifts, strict=True)
    variables = {f"throughput{end}": (("trial", "activity"), curves + d) for end, d in ends}
    best = best_along(xr.Dataset(variables, {"activity": x}), "activity")
    assert ((best["best_low"] < 0.25) & (best["best_high"] > 0.25)).mean() > 0.95
    assert (best["best_high"] - best["best_low"]).median() < 0.35


def test_notes_say_what_auto_chose_and_which_errors_count_a_phase():
    methods = [["particle", "ep"], ["lmmse", "lmmse"]]
    meanings = [[MEAN, LIKELIEST_PHASE], [MEAN, MEAN]]
    axes, labels = ("tracker", "devices"), {"tracker": ["auto", "lmmse"]}
    result = xr.Dataset({"method": (axes, methods), "h_mean_is": (axes, meanings)}, labels)
    assert method_notes(result) == ["auto ran as particle or ep."]
    assert "of auto are at their likeliest phase" in method_notes(result.assign(error_db=0))[1]


def tally_of(lost, sent=10):
    counts = np.zeros((*lost.shape, 5), int)
    counts[..., 0], counts[..., 1], counts[..., 2] = 1, sent, sent - lost
    (tally := PacketTally(*lost.shape, 20, 8)).add(counts)
    return tally


def test_events_are_kishs_count_where_losses_are_rare():
    lost = np.zeros((1000, 10), int)
    lost[np.arange(12), 3] = sizes = np.array([10, 10, *[1] * 10])
    assert tally_of(lost).events == pytest.approx(effective_runs(sizes), rel=0.15)
    assert tally_of(0 * lost).events == 0
    # One run that never recovers is one event, however many packets it loses.
    assert tally_of(np.full((1, 500), 9)).events == 1


@pytest.mark.parametrize("runs", [1, 5, 20, 100])
def test_an_interval_covers_although_its_sample_may_hold_no_burst(runs):
    """Most losses lie in slots that are lost whole, of which a run of 30 has 0.08."""
    rng, trials, rate = np.random.default_rng(runs), 400, 0.0025 + 0.9975 * 0.001
    covered, unaware = [], []
    for _ in range(trials):
        lost = np.where(rng.random((runs, 30)) < 0.0025, 10, rng.binomial(10, 0.001, (runs, 30)))
        _, low, high = tally_of(lost).result()["packet_error"]
        covered.append(low <= rate <= high)
        unaware.append(rate <= clustered_rate(lost.ravel(), np.full(lost.size, 10))[2])
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)
    assert runs != 20 or np.mean(unaware) < 0.9


def test_few_events_draw_one_warning_and_enough_draw_none(tmp_path):
    def results(runs):
        data = models.simulate(SYSTEM, SLOTS, runs)
        yield lambda: validation.packet_errors(data, inference.track(data, aloha), skip=SLOTS // 2)
        yield lambda: validation.compare(data, aloha, skip=SLOTS // 2)
        yield lambda: validation.study(SYSTEM, aloha, SLOTS, runs, measures="packets")
        yield lambda: validation.sweep(model=SYSTEM, trackers=aloha, slots=SLOTS, runs=runs)

    for work in results(1):
        with pytest.warns(UserWarning, match="for aloha rest on too few runs") as caught:
            result = work()
        assert sum("too few" in str(x.message) for x in caught) == 1
        assert 0 < result["packet_error_events"].item() < 25
    validation.save_table(result, tmp_path / "table.tex")
    assert "too few runs" in (tmp_path / "table.tex").read_text()
    for work in results(20):
        with warnings.catch_warnings(action="error", category=FewEventsWarning):
            assert work()["packet_error_events"].item() > 25
