"""Slips that would otherwise give a believable wrong result, or a traceback."""

from pathlib import Path

import numpy as np
import pytest

from pilottrack import inference, models

SMALL = "--devices 2 --antennas 3 --slots 7 --runs 2"
DATA = models.simulate(models.paper_system(2, 3), 7, 2)
MINE = """
def hold(system, gain=1):
    return (lambda h0: h0), (lambda h0, observation: (h0, gain * h0))

def forgetful(system):
    return (lambda h0: h0), (lambda h0, observation: (h0, observation.q @ h0))
"""


@pytest.mark.parametrize("cut", [slice(3, None), slice(None, None, 2)])
def test_a_cut_that_does_not_follow_h0_draws_a_warning(cut):
    with pytest.warns(UserWarning, match="directly follow h0"):
        inference.track(DATA.isel(slot=cut))


@pytest.mark.filterwarnings("error")
def test_slots_may_be_counted_from_zero():
    inference.track(DATA.assign_coords(slot=np.arange(7)))


@pytest.mark.parametrize("shape", [(16, 3, 300), (300, 16, 3)])
def test_channels_in_another_order_draw_a_warning(tmp_path, shape):
    np.save(tmp_path / "h.npy", np.ones(shape))
    with pytest.warns(UserWarning, match="--axes h="):
        models.load(tmp_path / "h.npy")


def test_channels_that_drown_in_the_noise_draw_a_warning(command):
    np.save("h.npy", 1e-5 * DATA.h[0])
    assert "--unit-power" in command("simulate --channels h.npy -o a.nc").err
    assert "--unit-power" not in command("simulate --channels h.npy --noise 1e-11 -o a.nc").err


def test_a_scalar_of_another_name_is_not_dropped_unsaid(command):
    np.savez("a.npz", y=DATA.y, h0=DATA.h0, q=DATA.q, A=0.9, Q=0.19, activity=0.5, sigma2=0.3)
    assert "Not read from a.npz: sigma2" in command("track a.npz").err
    assert models.load("a.npz", names={"noise": "sigma2"})["R"] == 0.3


def test_every_command_takes_options_in_parentheses(command):
    Path("mine.py").write_text(MINE)
    models.save(DATA, "a.nc")
    assert command("track a.nc --tracker 'mine.py:hold(gain=2)' -o b.nc").status == 0
    np.testing.assert_allclose(models.load("b.nc").h_mean[:, 0], 2 * DATA.h0)

    line = "validate --data a.nc --slots 2 --tracker 'mine.py:hold(gain=2)' --expect"
    assert command(f"{line} 'mine.py:hold(gain=2)'").status == 0
    assert command(f"{line} mine.py:hold").status == 1

    swept = command(f"sweep {SMALL} --trackers 'mine.py:hold,mine.py:hold(gain=9)' --json").json()
    errors = {row["tracker"]: row["value"] for row in swept["results"] if row["measure"] == "mse"}
    assert errors["hold(gain=9)"] > 10 * errors["hold"]


def test_an_error_in_a_users_tracker_names_its_line(command):
    Path("mine.py").write_text(MINE)
    models.save(DATA, "a.nc")
    finished = command("track a.nc --tracker mine.py:forgetful")
    assert finished.status == 2 and "mine.py:6" in finished.err and "needs" in finished.err
