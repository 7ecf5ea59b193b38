"""`ep` under each part of the model: its honesty, its smoother and its warnings."""

import numpy as np
import pytest
import xarray as xr

from pilottrack import inference, models
from pilottrack.inference.beliefs import devices, gaussian

slow = pytest.mark.slow


def cell(devices=16, symbols=6, antennas=8, **settings):
    settings = {"noise": 0.1} | settings
    return models.cell_system(models.paper_system(devices, antennas, **settings), symbols)


def errors(estimates, data):
    gap = abs(estimates["h_mean"] - data["h"]) ** 2
    return gap.sum([x for x in ("antenna", "subcarrier") if x in gap.dims])


def assert_honest(estimates, data):
    """For the senders, whose errors rest on the pilots and not on the prior."""
    true, said = ((x * data["q"]).sum() for x in (errors(estimates, data), estimates["h_mse"]))
    assert 0.8 < true / said < 1.25


def assert_gains(better, worse):
    gain = (worse - better).mean(("slot", "device"))
    assert gain.mean() > 3 * gain.std(ddof=1) / np.sqrt(len(gain))


@pytest.mark.slow
@pytest.mark.parametrize("activity", [0.8, 15 / 16, 1.0])
def test_it_is_honest_where_the_same_devices_keep_colliding(activity):
    data = models.simulate(cell(activity=activity), 80, runs=8)
    estimates = inference.track(data, "ep")
    assert_honest(estimates, data)
    if activity == 1:
        exact = inference.track(data.isel(run=[0]), "jc-kf")
        for name in ("h_mean", "h_mse", "log_lik"):
            np.testing.assert_allclose(estimates[name][:1], exact[name], atol=1e-6)


@slow
def test_it_is_honest_in_long_bursts():
    data = models.simulate(cell(60, rho=0.99, activity=0.15, persistence=0.9), 60, runs=8)
    assert_honest(inference.track(data, "ep"), data)


@slow
@pytest.mark.parametrize("phase_noise", [0.3, np.inf])
def test_phase_noise_costs_little_since_directions_are_kept(phase_noise):
    steady = cell(60, 6, 16, rho=0.99, activity=0.1, noise=1.0)
    data = models.simulate(steady.replace(phase_noise=phase_noise), 80, runs=8)
    estimates = inference.track(data, "ep")
    assert_honest(estimates, data)
    calm = models.simulate(steady, 80, runs=8)
    least = (errors(inference.track(calm, "ep"), calm) * calm["q"]).mean()
    assert (errors(estimates, data) * data["q"]).mean() < 1.3 * least


@slow
def test_smoothing_sharpens_q_and_h_and_a_lag_is_the_smoother_of_the_pilots_so_far():
    data = models.simulate(cell(activity=0.6, battery=3, harvest=0.3, noise=2.0), 80, runs=8)
    data["block"][:, 40] = np.nan
    filtered, smoothed = (inference.track(data, "ep", smooth=x) for x in (False, True))
    assert_honest(smoothed, data)
    assert_gains(errors(smoothed, data), errors(filtered, data))
    assert_gains(*((x["q_prob"] - data["q"]) ** 2 for x in (smoothed, filtered)))
    lagged = inference.track(data.isel(run=[0]), "ep", lag=3)
    xr.testing.assert_allclose(lagged.isel(slot=[-4]), smoothed.isel(run=[0], slot=[-4]))


@slow
def test_a_wideband_cell_is_one_of_more_antennas():
    data = models.simulate(cell(antennas=4, subcarriers=2, activity=0.5), 20)
    folded = {"block": data["block"].transpose("slot", "antenna", "subcarrier", "symbol").values}
    narrow = models.make_cell(
        cell(activity=0.5),
        folded["block"].reshape(20, 8, 6),
        data["pilots"].values,
        h0=data["h0"].values.reshape(16, 8),
    )
    wide, narrow = (inference.track(x, "ep")["h_mean"].values for x in (data, narrow))
    np.testing.assert_allclose(wide.reshape(narrow.shape), narrow, atol=1e-9)


@pytest.mark.parametrize("joint", [False, True])
def test_predicting_some_devices_gives_their_part_of_the_whole_prediction(joint):
    rng, some = np.random.default_rng(0), np.array([3, 0])
    rho, drive = rng.uniform(0.5, 0.9, (2, 5, 4))
    model = cell(5, 2, 4).replace(transition=rho, process_noise=drive).blocks
    belief = devices.acquire(model, rng.normal(size=(5, 4)), joint)
    motion = devices.motion_of(model, belief, 0)
    whole = devices.by_device(model, gaussian.marginals(gaussian.move(belief, motion)))
    part, among = devices.predicted(model, belief, motion, some)
    assert model.layout == (4, 1, 1) and (among is not None) == joint
    for ours, expected in zip(part, whole, strict=True):
        np.testing.assert_allclose(ours, expected[:, some], rtol=1e-6)


@slow
@pytest.mark.parametrize("rho", [0.995, 0.0])
def test_working_on_those_in_doubt_changes_nothing(rho, monkeypatch):
    system = cell(400, 12, 16, rho=rho, activity=0.025, noise=1.0, phase_noise=0.1)
    data = models.simulate(models.cell_system(system, power_range=10), 15)
    screened = inference.track(data, "ep")
    monkeypatch.setattr("pilottrack.inference.trackers.access.ep._WORTH_SCREENING", np.inf)
    whole = inference.track(data, "ep")
    assert abs(screened["q_prob"] - whole["q_prob"]).sum() < 0.02 * data["q"].sum()
    assert errors(screened, data).sum() < 1.002 * errors(whole, data).sum()


@slow
@pytest.mark.parametrize(
    "change", [{"phase_noise": np.inf}, {"transition": 0.0, "process_noise": 1}]
)
def test_a_wrong_model_draws_a_warning(change):
    assumed = cell(rho=0.99, activity=0.3)
    data = models.simulate(assumed.replace(**change), 80, runs=8)
    with pytest.warns(UserWarning, match="does not fit"):
        inference.track(data, "ep", assumed)


def test_blocks_in_other_units_than_the_system_draw_a_warning_from_a_detector():
    data = models.simulate(cell(activity=0.1, rho=0), 12).drop_vars(["h", "h0"])
    watts = data.assign(block=1e-6 * data["block"])
    with pytest.warns(UserWarning, match="1[12]. dB under"):
        inference.track(watts, "somp", models.system_of(data).replace(noise=1e-13))
