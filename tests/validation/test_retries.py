"""The closed loop, and studies that draw their runs slot by slot."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.stats import geom

from pilottrack import inference, models, validation
from pilottrack.cli import main
from pilottrack.validation.studies import sources
from pilottrack.validation.studies.retries import Retries

pytestmark = pytest.mark.filterwarnings("ignore:The intervals of")

PACKETS = {"payload_bits": 1, "payload_symbols": 2, "code": "tiny"}
LOSS, ARRIVALS, RETRIES, BACKOFF = 0.4, 0.15, 2, 3
SYSTEM = models.paper_system(8, 8, activity=ARRIVALS, noise=1e-8, **PACKETS)
ENDS = ("_low", "", "_high")


def lossy(system, loss=LOSS, rng=np.random.default_rng(0)):  # noqa: B008
    """It is told the channels, and then drops packets by lot."""
    one = np.asarray(system.packets.modulate(np.ones((8, 1), int), np.arange(8)))

    def step(state, seen):
        symbols = np.linalg.solve(seen.h.T, seen.payload)
        decoded = (abs(symbols[:, 0]) > 0.5) & (rng.random(8) > loss)
        bits = np.vecdot(one, symbols).real[:, None] > 0
        return state, {"h_mean": seen.h, "decoded": decoded, "decoded_bits": bits}

    return inference.Tracker(lambda h0: None, step, ("payload", "h"))


def delay_law(loss, arrivals, longest=400):
    """P(delay = d) of a delivered packet, in a queue with one arrival a slot at most (Lindley)."""
    pause, tries = np.r_[0, np.full(BACKOFF, 1 / BACKOFF)], [np.eye(longest)[1]]
    for _ in range(RETRIES):
        tries.append(np.convolve(tries[-1], pause)[:longest])
    delivered = geom.pmf(1 + np.arange(RETRIES + 1), 1 - loss) @ tries
    service, wait = delivered + loss ** (RETRIES + 1) * tries[-1], np.eye(longest)[0]
    for _ in range(500):
        gaps = geom.pmf(np.arange(longest), arrivals)
        wait = np.correlate(np.convolve(wait, service)[:longest], gaps, "full")[longest - 1 :]
        wait[0] += 1 - wait.sum()
    return np.convolve(wait, delivered / delivered.sum())[:longest], service


def assert_closed_form(result, loss, arrivals):
    law, service = delay_law(loss, arrivals)
    slots = np.arange(len(law))
    # Pollaczek and Khinchine's mean wait, in discrete time, checks the recursion.
    wait = arrivals * (service @ (slots * (slots - 1))) / (2 - 2 * arrivals * (service @ slots))
    assert law @ slots == pytest.approx(wait + delay_law(loss, 1e-9)[0] @ slots, rel=1e-4)
    expected = {"delay": law @ slots, "undelivered": loss ** (RETRIES + 1), "packet_error": loss}
    for name, value in (expected | {"delay_p99": np.argmax(law.cumsum() >= 0.99)}).items():
        low, found, high = (result[name + end].item() for end in ENDS)
        # Half as wide again as a 95% interval, since four are held.
        assert 1.5 * (low - found) <= value - found <= 1.5 * (high - found), name


def test_delay_and_undelivered_agree_with_a_closed_form_where_losses_are_independent():
    result = validation.study(
        SYSTEM, lossy, 400, 8, retries=RETRIES, backoff=BACKOFF, measures="packets"
    )
    assert_closed_form(result, LOSS, ARRIVALS)
    with pytest.raises(AssertionError, match="delay"):
        assert_closed_form(result, LOSS, 0.01)
    for show in ("delay", "delay_p99", "undelivered"):
        assert validation.plot(result, show=show).axes[0].get_ylabel()


@pytest.mark.slow
def test_so_does_the_receiver_on_a_channel_that_is_new_in_every_slot():
    packets = {"payload_bits": 24, "payload_symbols": 40, "pilots": np.ones((4, 1))}
    system = models.paper_system(1, 2, rho=0.0, activity=ARRIVALS, **packets)
    loss = validation.study(system.replace(activity=0.99), "auto", 250, 20, measures="packets")
    closed = {"retries": RETRIES, "backoff": BACKOFF, "measures": "packets"}
    result = validation.study(system, "auto", 500, 10, **closed)
    assert 0.2 < loss["packet_error"].item() < 0.6
    assert_closed_form(result, loss["packet_error"].item(), ARRIVALS)


def stepping(monkeypatch):
    monkeypatch.setattr(sources, "is_long", lambda *_: True)


def test_the_closed_loop_with_no_retries_is_the_open_one(monkeypatch):
    def studied():
        entry = (lossy, {"rng": np.random.default_rng(1)})
        system = SYSTEM.replace(pilot_only=0.3, data_only=0.1)
        return validation.study(system, entry, 60, 6, measures="packets")

    whole = studied()
    stepping(monkeypatch)
    stepped, run = studied(), sources.SteppedRun
    monkeypatch.setattr(sources, "SteppedRun", lambda *x: run(*x[:-1], Retries(0, 1)))
    closed = studied()
    names = ["packets", "throughput", "packet_error_low", "undelivered_high", "delay", "delay_p99"]
    assert closed[names].equals(stepped[names]) and closed["delay"] == 1
    assert closed["undelivered"] == closed["packet_error"]
    for name in ("throughput", "undelivered"):
        assert whole[f"{name}_low"] < closed[f"{name}_high"]
        assert closed[f"{name}_low"] < whole[f"{name}_high"]


def test_a_stepped_study_equals_that_of_the_same_slots_as_a_data_set(monkeypatch):
    system = models.paper_system(3, 2, pilots=np.eye(2, 3) + 1j, data_only=0.3, **PACKETS)
    trackers = {"pilots": ("lmmse", {"passes": 0}), "old": "perfect"}
    asked = {"beams": ["mrt", "rzf"], "served": 2, "delay": 2, "measures": ["error", "detection"]}
    cells = [models.OnlineCell(system, run=run) for run in range(2)]
    runs = [[cell.step() for _ in range(50)] for cell in cells]
    names = {"block": "y", **{x: x for x in ("payload", "q", "q_payload", "h", "bits")}}
    arrays = {k: [[getattr(slot, x) for slot in run] for run in runs] for k, x in names.items()}
    data = models.make_dataset(system, h0=[cell.known["h0"].values for cell in cells], **arrays)
    expected = validation.study(data, trackers, **asked)
    stepping(monkeypatch)
    found = validation.study(system, trackers, 50, 2, **asked)
    for name in ("mse", "nmse", "rate", "rate_by_age", "equal_error_high", "senders_nmse_db"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)


def test_the_memory_of_a_long_study_of_packets_is_flat(monkeypatch):
    def peak(slots):
        tracemalloc.start()
        validation.study(SYSTEM.replace(antennas=256), silent, slots, 1, measures="packets")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    def silent(system):
        said = {"h_mean": np.zeros((8, 256)), "decoded": [0] * 8, "decoded_bits": [[0]] * 8}
        return inference.Tracker(lambda h0: None, lambda x, seen: (x, said), ("payload",))

    monkeypatch.setattr(sources, "_WHOLE_BYTES", 0)
    monkeypatch.setattr(sources, "_WHOLE_SLOTS", 0)
    peak(40)
    assert peak(400) < 1.3 * peak(40)


def test_queues_that_do_not_settle_draw_a_warning():
    entry, busy = (lossy, {"loss": 0.9}), SYSTEM.replace(activity=0.8)
    with pytest.warns(UserWarning, match="still queued"):
        validation.study(busy, entry, 60, 1, retries=5, measures="packets")


@pytest.mark.parametrize(
    ("source", "tracker", "message"),
    [
        (SYSTEM.without("payload"), "auto", "a System with a payload"),
        (SYSTEM, "perfect", "perfect does not give them"),
        (SYSTEM, "lmmse(passes=0)", r"lmmse.* does not give them"),
    ],
)
def test_retries_that_nobody_could_acknowledge_are_refused(source, tracker, message):
    with pytest.raises(models.InputError, match=message):
        validation.study(source, tracker, 10, 1, retries=1)


def test_a_sweep_over_retries_is_drawn_and_tabulated(tmp_path):
    settings = {"model": SYSTEM, "trackers": lossy, "slots": 60, "runs": 5, "errors": 0}
    with warnings.catch_warnings(action="ignore"):
        result = validation.sweep(tmp_path, retries="0:2:2", **settings).squeeze()
        assert result["undelivered_high"][1] < result["undelivered_low"][0]
        assert result["delay"][0] == 1 < result["delay_low"][1] < result["delay_p99"][1]
        outputs = ["-o", str(tmp_path / "d.png"), "-o", str(tmp_path / "d.md")]
        with pytest.raises(SystemExit, match="0"):
            main(["plot", str(tmp_path / "sweep.nc"), "--show", "delay_p99", *outputs])
    assert "99th percentile" in (tmp_path / "d.md").read_text()
    assert ",undelivered," in (tmp_path / "sweep.csv").read_text()
    with pytest.raises(models.InputError, match="no axis delay"):
        validation.sweep(retries=1, delay=1, **settings)
