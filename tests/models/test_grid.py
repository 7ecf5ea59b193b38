"""The resource grid in the model and in files, and what becomes of it in other methods."""

import numpy as np
import pytest
import scipy.io
import xarray as xr
from scipy.special import j0

from pilottrack import inference, models, validation
from pilottrack.inference.plan import plan
from pilottrack.models.parts.fields import small_cases

S, F, SPACING = 3, 4, 3e4
MASK = np.arange(S * F).reshape(S, F) % 5 == 1
PILOTS = np.array([[1, 1], [1j, -1], [1, 1j]])
GRID = {"pilots": PILOTS, "pilot_mask": MASK, "subcarrier_spacing": SPACING}
TINY = {"payload_bits": 2, "code": "tiny"}
FADING = models.paper_system(2, 2, **small_cases(2)["delay_spread"], doppler=2.0)


def on_the_grid(data):
    grid = np.empty((*data.block.shape[:-1], S, F), complex)
    grid[..., MASK], grid[..., ~MASK] = data.block, data.payload
    return grid


def test_the_channel_has_the_stated_correlation_over_elements_and_slots():
    offsets = {"frequency_offset": [0.0, 0.8], "timing_offset": [1e-6, -3e-6]}
    rho, drift, runs = 0.8, 0.5, 3000
    parts = GRID | TINY | offsets | {"doppler": 2.5, "delay_spread": 3e-6, "phase_noise": drift}
    system = models.paper_system(2, 1, rho=rho, noise=1e-12, acquisition_error=0.4, **parts)
    data = models.simulate(system, 2, runs, seed=1, q=[[0, 1]] * 2)
    sent = np.empty((runs, 2, S, F), complex)
    sent[..., MASK] = PILOTS[:, 1]
    sent[..., ~MASK] = system.packets.modulate(data.bits.values, np.arange(2))[:, :, 1]
    channel = on_the_grid(data)[:, :, 0] / sent
    np.testing.assert_allclose(channel[:, :, 0, F // 2], data.h[:, :, 1, 0], atol=1e-3)

    slot, s, f = (x.ravel()[:, None] - x.ravel() for x in np.indices((2, S, F)))
    products = np.einsum("ri,rj->rij", *(x.reshape(runs, -1) for x in (channel, channel.conj())))

    def departure(spread):
        expected = j0(2.5 * s / S) / (1 + 2j * np.pi * spread * SPACING * f)
        expected *= np.exp(0.8j * (slot + s / S) + 2j * np.pi * 3e-6 * SPACING * f)
        expected *= (rho * np.exp(-(drift**2) / 2)) ** abs(slot)
        return np.max(abs(products.mean(axis=0) - expected) / products.std(axis=0)) * runs**0.5

    assert departure(3e-6) < 4 < departure(2e-6)


@pytest.fixture(scope="module")
def received():
    data = models.simulate(models.paper_system(2, 5, **GRID, **TINY, delay_spread=1e-6), 6, seed=2)
    return data, on_the_grid(data)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
def test_a_users_grid_is_read_as_its_block_and_payload(received, suffix, tmp_path):
    (data, grid), path = received, tmp_path / f"received{suffix}"
    if suffix == ".nc":
        axes = ("subcarrier", "symbol_index", "slot", "antenna")
        variables = {"grid": (axes, grid.transpose(3, 2, 0, 1)), "pilot_mask": (axes[:2], MASK.T)}
        variables |= {"pilots": (("symbol", "pilot"), PILOTS), "subcarrier_spacing": SPACING}
        own = xr.Dataset(variables | TINY, {"subcarrier": np.arange(F)})
        own.to_netcdf(path, engine="h5netcdf")
    elif suffix == ".mat":
        scipy.io.savemat(path, {"grid": grid, **GRID, **TINY})
    else:
        np.savez(path, grid=grid, **GRID, **TINY)
    with models.load(path, lazy=True) as found:
        for name in ("block", "payload"):
            np.testing.assert_array_equal(found[name][2:5, 1, 1:], data[name][2:5, 1, 1:])
        system = models.system_of(found, models.paper_system(2, 5), delay_spread=1e-6)
    assert system == models.system_of(data)
    assert "payload" not in models.load(path, names={"payload": ""})


def test_make_dataset_unpacks_a_grid(received):
    data, grid = received
    system = models.system_of(data)
    assert models.make_dataset(system, grid=grid).equals(data.drop_vars(["h0", "q", "h", "bits"]))
    bare = models.make_dataset(grid=grid, pilot_mask=MASK, pilots=PILOTS).assign(TINY)
    assert np.array_equal(bare.payload, data.payload)
    assert models.system_of(bare, system) == system
    with pytest.raises(models.InputError, match="not the data's"):
        models.system_of(bare, system.replace(pilot_mask=MASK[::-1], data_mask=None))
    with pytest.raises(models.InputError, match=r"grid has shape \(6, 5, 4, 3\)"):
        models.make_dataset(system, grid=grid.swapaxes(-1, -2))
    with pytest.raises(models.InputError, match="needs pilot_mask"):
        models.make_dataset(grid=grid)
    cell = models.make_cell(system, data.block, PILOTS, payload=data.payload)
    assert models.system_of(cell) == system


def test_a_grid_without_its_mask_is_refused(received, tmp_path):
    np.savez(tmp_path / "a.npz", grid=received[1], pilots=PILOTS)
    with pytest.raises(models.InputError, match="has no pilot_mask"):
        models.load(tmp_path / "a.npz")


def test_methods_that_hold_a_channel_still_warn_or_refuse():
    data = models.simulate(FADING, 2)
    for name, options in {"lmmse": {}, "ep": {}, "amp": {}, "jc-kf": {"genie": True}}.items():
        with pytest.warns(UserWarning, match="ignores the system's delay_spread and doppler"):
            inference.make_tracker(name, FADING, **options)
    assert plan("auto", FADING, {}).algorithm.name == "receiver"
    with pytest.raises(models.InputError, match="no delay_spread or doppler"):
        validation.price_of_anarchy(FADING, 2)
    with pytest.raises(models.InputError, match="no delay_spread or doppler"):
        inference.track(data, "auto", smooth=True)
    with pytest.raises(models.InputError, match="still within a slot"):
        models.simulate(FADING, channels=data.h.values)
    with pytest.raises(models.InputError, match="leading axis of modes"):
        models.superpose(FADING, data.q.values, data.h.values)


def test_orthogonal_pilots_are_despread_only_if_the_channel_is_still():
    still = FADING.without("doppler", "delay_spread").replace(pilots=[[1, 1], [1, -1]])
    assert len(dict(models.despread(models.simulate(still, 2)))) == 2
    assert plan("jc-kf", still, {}).algorithm.by_group
    late = still.replace(timing_offset=[0, 4e-6])
    assert not plan("jc-kf", late, {}).algorithm.by_group
    with pytest.raises(models.InputError, match="leak"):
        next(models.despread(models.simulate(late, 2)))


def test_optimal_is_the_exact_posterior_of_the_pilots_alone():
    data = models.simulate(FADING, 3, seed=3)
    exact, found = validation.enumerate_posterior(data), inference.track(data, "optimal")
    for name in ("h_mean", "h_mse", "q_prob", "log_lik"):
        np.testing.assert_allclose(found[name], exact[name], atol=1e-9, err_msg=name)
