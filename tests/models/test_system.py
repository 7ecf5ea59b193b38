import numpy as np
import pytest
import xarray as xr
from systems import random_system

from pilottrack import models

PLAIN = models.paper_system(2, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.ones(3)}, r"A \(transition\) has shape \(3,\)"),
        ({"transition": np.nan}, "NaN"),
        ({"transition": "fast"}, "must be a number"),
        ({"lags": 2}, r"Give one of: \(2\), \(2, 2\)"),
        ({"process_noise": [1, -1]}, "not positive semi-definite"),
        ({"process_noise": 1j}, "not a symmetric"),
        ({"noise": 1e-20 * np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1]])}, "semi-definite"),
        ({"noise": np.triu(np.ones((3, 3)))}, "not a symmetric"),
        ({"noise": 0}, "positive definite"),
        ({"initial_covariance": np.zeros((4, 2, 3, 3))}, "P0"),
        ({"activity": 1.1}, r"\[0, 1\]"),
        ({"basis": np.ones((3, 3))}, "not unitary"),
        ({"devices": 0}, "at least 1"),
        ({"transition": np.ones((4, 2, 3, 3)), "noise": np.tile(np.eye(3), (5, 1, 1))}, "cover"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    with pytest.raises(models.InputError, match=message):
        PLAIN.replace(**change)


def test_the_structure_follows_from_values_not_shapes():
    def structure(matrix):
        return models.structure_of(PLAIN.replace(transition=np.tile(matrix, (5, 2, 1, 1))))

    assert structure(0.9 * np.eye(3)) == "isotropic"
    assert structure(np.diag([0.9, 0.8, 0.7])) == "per-mode"
    assert structure(np.eye(3, k=1)) == "dense"


@pytest.mark.parametrize("structure", ["isotropic", "per-mode", "dense"])
def test_a_data_set_carries_its_system_whole(structure):
    system = random_system(structure, lags=2, complex_valued=True)
    assert models.system_of(models.with_system(xr.Dataset(), system)) == system
    assert system != system.replace(activity=0.1)


def test_cutting_a_data_set_cuts_its_system():
    system = random_system("per-mode", devices=3)
    data = models.make_dataset(system, y=np.zeros((4, 3)), h0=np.zeros((3, 3)))
    cut = models.system_of(data.isel(device=[2]))
    np.testing.assert_array_equal(cut.transition, system.transition[[2]])


def test_arrays_that_disagree_are_refused():
    with pytest.raises(models.InputError, match="h0 has 5 antennas but y has 3"):
        models.make_dataset(y=np.zeros((4, 3)), h0=np.zeros((2, 5)))
