"""A cell stepped from NumPy is the model that `simulate` draws."""

import numpy as np
import pytest

from pilottrack import inference, models
from pilottrack.models.parts.fields import small_cases

CASES = small_cases(2)
KINDS = {"pilot_only": 0.3, "data_only": 0.4}
RUNS, SLOTS = 400, 3


def stepped(cell, slots):
    rows = [cell.step()._asdict() for _ in range(slots)]
    return {k: np.stack([row[k] for row in rows]) for k, x in rows[0].items() if x is not None}


def features(arrays):
    """Of one antenna in a run's last slots, all in a row."""
    names = ("y", "block", "payload", "h")
    parts = [
        arrays[x][-2:, ..., :1] if x == "h" else arrays[x][-2:, 0] for x in names if x in arrays
    ]
    parts += [arrays[x][-2:] for x in ("q", "q_payload") if x in arrays]
    return np.concatenate([[1], arrays["h0"][:, 0], *map(np.ravel, parts)])


def largest_gap(first, second):
    """Between all first and second moments of two samples, in standard errors."""
    products = [x[:, :, None] * x[:, None].conj() for x in map(np.array, (first, second))]
    error = np.sqrt(sum(x.var(axis=0) for x in products) / RUNS)
    return np.max(abs(products[0].mean(axis=0) - products[1].mean(axis=0)) / (error + 1e-9))


@pytest.mark.parametrize(
    "parts",
    [
        {"lags": 2, "transition": [0.9, -0.5], "initial_covariance": 0.2, **CASES["harvesting"]},
        {
            **CASES["payload"] | CASES["delay_spread"] | CASES["outliers"] | KINDS,
            **{"data_mask": [[0, 1], [1, 0]], "persistence": 0.6, "phase_noise": 0.5},
            "frequency_offset": 0.7,
        },
    ],
)
def test_its_moments_are_those_of_simulate(parts):
    system = models.paper_system(2, 2, rho=0.8, noise=0.2).replace(**parts)
    ours = []
    for run in range(RUNS):
        cell = models.OnlineCell(system, run=run)
        ours.append(features(stepped(cell, SLOTS) | {"h0": cell.known["h0"].values}))

    def simulated(system):
        arrays = {
            k: x.values for k, x in models.simulate(system, SLOTS, RUNS).items() if x.ndim > 2
        }
        return [
            features({k: x[run] for k, x in arrays.items() if len(x) == RUNS})
            for run in range(RUNS)
        ]

    assert largest_gap(ours, simulated(system)) < 4.5
    assert largest_gap(ours, simulated(system.replace(transition=system.transition / 2))) > 6


def test_on_a_scenarios_grant_it_gives_the_signal_that_simulate_does_for_the_same_packets():
    grant = {"prbs": 1, "ofdm_symbols": 4, "mcs_index": 2, "slot_number": [1, 4], **KINDS}
    system = models.paper_system(3, 2, noise=1e-20, **grant)
    settings = {"speed_kmh": 60, "offset_hz": 200, "offset_seconds": 1e-6, "told": "nothing"}
    scenario = models.Scenario(**settings)
    data = models.simulate(system, 35, seed=2, scenario=scenario)
    cell = models.OnlineCell(system, seed=2, scenario=scenario)
    for t in range(35):
        slot = cell.step(*(data[x].values[t] for x in ("q", "q_payload", "bits")))
        for ours, name in ((slot.h, "h"), (slot.y, "block"), (slot.payload, "payload")):
            np.testing.assert_allclose(ours, data[name][t], atol=1e-6, err_msg=name)
    # The variation within a slot goes with what was sent, and with nothing else.
    assert abs(cell.step(np.zeros(3), np.ones(3)).y).max() < 1e-8
    assert abs(cell.step(np.ones(3), np.zeros(3)).payload).max() < 1e-8
    assert "A" not in cell.known and "h0" not in cell.known


def test_channels_noise_and_traffic_do_not_depend_on_who_sends():
    system = models.paper_system(2, 2, persistence=0.5, subcarriers=3)
    silent, busy = models.OnlineCell(system, seed=5), models.OnlineCell(system, seed=5)
    tracker = inference.OnlineTracker("jc-kf", busy.known)
    for _ in range(4):
        np.testing.assert_array_equal(silent.traffic().q, busy.traffic().q)
        noise, slot = silent.step([0, 0]), busy.step([1, 1])
        np.testing.assert_allclose(slot.y - noise.y, slot.h.sum(axis=0), atol=1e-12)
        assert tracker.step(slot.y, slot.q).h_mean.shape == slot.h.shape == (2, 2, 3)


def test_a_neighbour_adds_its_power():
    system = models.paper_system(20, 2, noise=1e-6, activity=0.5)
    scenario = models.Scenario(fading="jakes", speed_kmh=300, neighbour_db=0.0)
    cell = models.OnlineCell(system, scenario=scenario)
    powers = [np.mean(abs(cell.step(np.zeros(20)).y) ** 2) for _ in range(400)]
    assert abs(np.mean(powers) - 10) < 4 * np.std(powers) / 20 < 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1],), "q must hold 0 and 1 in the shape"),
        (([1, 2],), "q must"),
        ((None, [1, 0]), "no payload"),
    ],
)
def test_a_wrong_step_is_refused_and_loses_no_slot(arguments, message):
    cell, twin = (models.OnlineCell(models.paper_system(2, 2)) for _ in range(2))
    with pytest.raises(models.InputError, match=message):
        cell.step(*arguments)
    np.testing.assert_array_equal(cell.step().y, twin.step().y)
