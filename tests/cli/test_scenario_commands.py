"""One scenario from the command line, from Python, in a study and in a sweep."""

import numpy as np
import pytest
import xarray as xr

from pilottrack import inference, models, validation
from pilottrack.validation.studies.sources import as_told

FLAGS = "--devices 12 --array 4x2 --activity 0.3 --noise 0.1 --pilot-length 3 --slots 40 --runs 2"
SYSTEM = models.cell_system(models.paper_system(12, 8, activity=0.3, noise=0.1), 3)
SCENARIO = models.Scenario(fading="jakes", array="4x2", cell_radius=300, power_control=0.9)
SAME = "--fading jakes --cell-radius 300 --power-control 0.9"


@pytest.mark.slow
def test_the_command_the_study_and_the_sweep_see_the_same_runs(command):
    data = models.simulate(SYSTEM, 40, 2, scenario=SCENARIO)
    assert command(f"simulate {FLAGS} {SAME} -o a.nc").status == 0
    xr.testing.assert_identical(models.load("a.nc"), data)
    entries = {"powers": "lmmse", "speeds": ("lmmse", {"told": "speeds"})}
    mse = validation.study(SYSTEM, entries, 40, 2, scenario=SCENARIO).steady_mse
    error = abs(inference.track(data, "lmmse").h_mean - data.h)[:, 20:] ** 2
    assert mse.sel(tracker="powers") == pytest.approx(8 * float(error.mean()))
    assert mse.sel(tracker="speeds") < mse.sel(tracker="powers")

    grid = "--neighbour-db -inf,0 --trackers lmmse,'lmmse(told=speeds)' --measures error"
    assert command(f"sweep {FLAGS} {SAME} {grid} -o out").status == 0
    swept = models.load("out/sweep.nc").mse.squeeze()
    np.testing.assert_allclose(swept.sel(neighbour_db=-np.inf), mse)
    assert (swept.sel(neighbour_db=0) > swept.sel(neighbour_db=-np.inf)).all()


@pytest.mark.parametrize(("options", "told"), [({}, False), ({"told": "powers"}, True)])
def test_in_a_study_a_receiver_that_adapts_is_told_nothing(options, told):
    cell = models.with_system(xr.Dataset(), SYSTEM)
    data, rest = as_told(cell, "auto", {"adapt": True, **options}, SCENARIO, SYSTEM)
    assert rest == {"adapt": True} and "pilots" in data
    assert [name in data for name in ("A", "Q", "R", "activity")] == [told] * 4


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate --speed-kmh 3 --rho 0.9 -o a.nc", "Leave out rho"),
        ("simulate --speed-kmh 3 --pilot-length 2 --doppler 1 -o a.nc", "Leave out doppler"),
        ("simulate --speed-kmh 3 --subcarriers 4 -o a.nc", "one narrow band"),
        ("simulate --speed-kmh 3 --channels h.npy -o a.nc", "--channels"),
        ("sweep --speed-kmh 3 --power-range 10", "Leave out power_range"),
        ("sweep --access-points 1,3", "do not make 3 arrays"),
        ("sweep --fading rays --measures price", "no price"),
    ],
)
def test_what_a_scenario_settles_is_refused(command, line, cause):
    finished = command(line)
    assert finished.status == 2 and cause in " ".join(finished.err.split())


@pytest.mark.slow
def test_a_grid_varies_in_the_command_and_in_the_study(command):
    mask = np.zeros((14, 2), bool)
    mask[[2, 11]] = True
    link = models.cell_system(models.paper_system(12, 8, activity=0.3, noise=0.1), 4)
    link = link.replace(pilot_mask=mask, subcarrier_spacing=30e3)
    scenario = models.Scenario(speed_kmh=120, slot_length=5e-4)
    models.save(models.with_system(xr.Dataset(), link), "grid.nc")
    flags = "--model grid.nc --speed-kmh 120 --slot-length 5e-4 --slots 10 --runs 2"
    assert command(f"simulate {flags} -o a.nc").status == 0
    assert command(f"simulate {flags} --within-slot still -o b.nc").status == 0
    data, still = models.simulate(link, 10, 2, scenario=scenario), models.load("b.nc")
    xr.testing.assert_identical(models.load("a.nc"), data)
    assert data.h.equals(still.h) and abs(data.block - still.block).mean() > 0.1
    with pytest.warns(UserWarning, match="ignores the system's delay_spread and doppler"):
        mse = validation.study(link, "lmmse", 10, 2, scenario=scenario, measures="error").steady_mse
        error = abs(inference.track(data, "lmmse").h_mean - data.h)[:, 5:] ** 2
    assert mse.item() == pytest.approx(8 * float(error.mean()))
