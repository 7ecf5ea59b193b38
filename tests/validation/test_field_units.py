"""Studies and sweeps in dB, on data sets, schedules, models and channels."""

import numpy as np
import pytest

from pilottrack import inference, models, validation
from pilottrack.validation.sweeps.ranges import expanded

SYSTEM = models.paper_system(2, 3)
SMALL = {"slots": 6, "runs": 4}


def late_error_db(data, tracker):
    late = data.isel(slot=slice(3, None))
    error = inference.track(data, tracker).h_mean - late.h
    return 10 * np.log10(((abs(error) ** 2).sum() / (abs(late.h) ** 2).sum()).item())


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-10:5:4", [-10, -5, 0]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("3:-1:2", [3, 2]),
        ("1:2", [1, 2]),
    ],
)
def test_ranges_are_matlabs(text, values):
    assert expanded(text) == values


@pytest.mark.parametrize("text", ["1:0:5", "5:1", "a:b", "0:1:2:3", "0:1e-9:1", "0:nan", "0:inf:1"])
def test_bad_ranges_are_refused(text):
    with pytest.raises(models.InputError, match="first:step:last"):
        expanded(text)


def test_a_data_set_and_its_schedules_give_the_same_study():
    q = np.random.default_rng(0).integers(2, size=(4, 6, 2))
    q[0] = 0
    scheduled = validation.study(SYSTEM, ["lmmse", "perfect"], q=q)
    each = [models.simulate(SYSTEM, 6, 1, first_run=run, q=q[run]) for run in range(4)]
    arrays = {name: np.concatenate([x[name] for x in each]) for name in ("y", "h", "h0", "q")}
    data = models.make_dataset(SYSTEM, **arrays)
    recorded = validation.study(data, ["lmmse", "perfect"])
    np.testing.assert_allclose(recorded.mse, scheduled.sampled_mse)
    assert recorded.steady_error_db.values == pytest.approx([late_error_db(data, "lmmse"), -np.inf])
    assert validation.study(data.isel(run=1), "perfect").runs == 1
    with pytest.raises(models.InputError, match="compare"):
        validation.study(data.drop_vars("q"), "lmmse")


def test_scaling_a_model_changes_no_error_at_an_snr():
    settings = {"trackers": "lmmse", **SMALL}
    plain = validation.sweep(devices=2, antennas=3, noise=[0.1, 10], **settings)
    weak = SYSTEM.replace(process_noise=1e-12 * SYSTEM.process_noise)
    swept = validation.sweep(model=weak, snr_db="-10:20:10", **settings)
    np.testing.assert_allclose(swept.error_db.values.ravel(), plain.error_db.values.ravel()[::-1])
    with pytest.raises(models.InputError, match="one of them"):
        validation.sweep(noise=1, snr_db=0)


def test_a_sweep_lays_pilots_over_channels_and_knows_them_from_others(tmp_path):
    h = 2 * models.simulate(SYSTEM, 7).h.values
    np.save(tmp_path / "h.npy", h)
    settings = {"model": SYSTEM, "snr_db": 10, "trackers": "lmmse", "runs": 4}
    swept = validation.sweep(tmp_path / "out", channels=tmp_path / "h.npy", **settings)
    data = models.simulate(SYSTEM.replace(noise=np.mean(h**2) / 10), runs=4, channels=h)
    assert swept.error_db.item() == pytest.approx(late_error_db(data, "lmmse"))
    with pytest.raises(models.InputError, match="other settings: channels"):
        validation.sweep(tmp_path / "out", channels=-h, **settings)
