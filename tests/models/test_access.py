"""Pilot books, unequal powers, and cells on pilots that overlap."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

from pilottrack import models
from pilottrack.models.acquisition import channel_power
from pilottrack.models.physical.books import BOOKS

BASE = models.paper_system(50, 2, activity=0.1)


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("length", [1, 7, 12, 64])
def test_every_pilot_has_the_energy_of_its_length(book, length):
    system = models.cell_system(BASE, length, book)
    np.testing.assert_allclose(np.sum(abs(system.pilots) ** 2, axis=0), length)
    sizes = np.bincount(system.group)
    assert len(sizes) == system.pilots.shape[1] and np.ptp(sizes) <= 1


def test_books_have_their_known_correlations():
    def correlations(book, length):
        pilots = models.cell_system(BASE, length, book).pilots
        return abs(pilots.conj().T @ pilots) / length

    np.testing.assert_allclose(correlations("orthogonal", 12), np.eye(12), atol=1e-12)
    roots = np.arange(42) // 7
    expected = np.where(roots[:, None] == roots, np.eye(42), 1 / np.sqrt(7))
    np.testing.assert_allclose(correlations("zadoff-chu", 7), expected, atol=1e-12)
    for book in ("qpsk", "gaussian"):
        squares = correlations(book, 16)[np.triu_indices(50, 1)] ** 2
        assert squares.mean() == pytest.approx(1 / 16, abs=4 * scipy.stats.sem(squares))
    short, long = (models.cell_system(BASE, length).pilots for length in (3, 5))
    np.testing.assert_array_equal(short, long[:3])
    np.testing.assert_allclose(long**4, -1)


def test_powers_follow_their_range_or_the_disc():
    base = models.paper_system(2000, 1, activity=0.1, acquisition_error=0.1)
    ranged = models.cell_system(base, power_range=15)
    power = channel_power(ranged)
    assert scipy.stats.kstest(10 * np.log10(power), "uniform", (-15, 15)).pvalue > 1e-3
    np.testing.assert_allclose(ranged.initial_covariance, 0.1 * power)
    disc = channel_power(models.cell_system(base, cell_radius=100, path_loss_exponent=4))
    assert scipy.stats.kstest(1e4 / np.sqrt(disc), "uniform", (35**2, 1e4 - 35**2)).pvalue > 1e-3
    assert ranged != models.cell_system(base, power_range=15, cell_seed=1)


def test_a_cell_on_overlapping_pilots_carries_them():
    system = models.cell_system(models.paper_system(4, 2), 3)
    cell = models.simulate_cell(system, slots=3)
    assert models.system_of(cell) == system
    xr.testing.assert_identical(
        cell, models.simulate_cell(system.without("pilots"), slots=3, pilots=system.pilots)
    )
    own = models.make_cell(system.without("pilots"), cell["block"], system.pilots)
    assert models.system_of(own) == system


@pytest.mark.parametrize(
    ("message", "settings"),
    [
        ("zadoff-chu", {"pilot_length": 4, "pilot_book": "zadoff"}),
        ("needs a length", {"pilot_book": "qpsk"}),
        ("pilot_length", {"pilot_length": 0}),
        ("power_range must", {"power_range": -15}),
        ("power_range must", {"power_range": np.nan}),
        ("cell_radius must", {"cell_radius": 1}),
        ("Give one", {"cell_radius": 100, "power_range": 3}),
        ("needs distances", {"path_loss_exponent": 3}),
    ],
)
def test_bad_settings_are_refused(message, settings):
    with pytest.raises(models.InputError, match=message):
        models.cell_system(BASE, **settings)
