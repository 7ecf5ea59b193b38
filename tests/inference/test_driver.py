"""Batches, pieces, users' trackers and bad input."""

import jax
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

from pilottrack import inference, models
from pilottrack.inference.running import driver, stepping

SYSTEM = models.paper_system(2, 4)


@pytest.fixture(scope="module")
def data():
    return models.simulate(SYSTEM, 7, runs=5, seed=0)


def dead_reckoning(system):
    def step(h, observation):
        h *= system.transition
        return h, inference.Estimate(h)

    return inference.Tracker(lambda h0: h0, step)


def test_pieces_do_not_change_the_result(data, monkeypatch):
    whole = inference.track(data, "mht")
    monkeypatch.setattr(driver, "_PIECE_BYTES", 600)
    xr.testing.assert_allclose(inference.track(data, "mht"), whole, atol=1e-12)


def test_an_error_stops_the_other_threads(monkeypatch):
    monkeypatch.setattr(driver, "_pieces", lambda job: (1, 1, 2))
    job, pieces = driver.prepare(models.simulate(SYSTEM, 5000, runs=2), "lmmse"), []

    def consume(runs, slots, outputs):
        if runs.start == 1:
            raise KeyboardInterrupt
        pieces.append(slots)

    with pytest.raises(KeyboardInterrupt):
        driver.run(job, consume)
    assert len(pieces) < 5000


def test_a_run_alone_has_no_run_axis_and_the_same_result(data):
    alone = inference.track(data.isel(run=3), "mht")
    xr.testing.assert_allclose(alone, inference.track(data, "mht").isel(run=3), atol=1e-12)


def test_the_order_of_axes_does_not_matter(data):
    turned = data.transpose("antenna", "slot", "device", "run")
    xr.testing.assert_equal(inference.track(turned, "jc-kf"), inference.track(data, "jc-kf"))


def test_the_default_tracker_depends_on_q(data):
    assert driver.prepare(data).name == "jc-kf"
    assert driver.prepare(data.drop_vars("q")).name == "auto"


def test_a_numpy_tracker_may_work_in_place(data):
    before = data.copy(deep=True)
    estimates = inference.track(data, dead_reckoning)
    expected = (data.h0 * 0.95**data.slot).transpose(*estimates.h_mean.dims)
    np.testing.assert_allclose(estimates.h_mean, expected)
    xr.testing.assert_identical(data, before)


def test_a_new_system_of_the_same_shape_is_not_traced_again(data):
    inference.track(data, "jc-kf")
    compiled = stepping._scan._cache_size()
    inference.track(data, "jc-kf", SYSTEM.replace(noise=1.1, transition=0.94))
    assert stepping._scan._cache_size() == compiled


def test_tracking_is_float64_and_leaves_the_precision_alone(data):
    narrow = data.assign(y=data.y.astype("float32"), h0=data.h0.astype("float32"))
    assert inference.track(narrow, "jc-kf").h_mean.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_without_h0_tracking_starts_from_the_stationary_prior(data):
    expected = inference.track(
        data.assign(h0=0 * data.h0), "jc-kf", SYSTEM.replace(initial_covariance=1.0)
    )
    xr.testing.assert_allclose(inference.track(data.drop_vars("h0"), "jc-kf"), expected)
    with pytest.warns(UserWarning, match="cannot tell them apart"):
        inference.track(data.drop_vars("h0"), "mht")


@pytest.mark.parametrize(
    ("change", "tracker", "options", "message"),
    [
        (lambda d: d.drop_vars("q"), "jc-kf", {}, "needs q"),
        (lambda d: d.drop_vars("y_idle"), "gnn-discard", {}, "needs y_idle"),
        (lambda d: d.drop_vars("y"), "gnn", {}, "no y"),
        (lambda d: d.drop_vars("A"), "gnn", {}, "lacks A"),
        (lambda d: d.assign(q=d.q * 2), "jc-kf", {}, "only 0 and 1"),
        (lambda d: d.assign(y=d.y.where(d.y > 0)), "mht", {}, "partly NaN"),
        (lambda d: d.assign(A=1e200), "jc-kf", {}, r"run \d, slot 1"),
        (lambda d: d, "pdfa", {}, "Did you mean 'pdaf'"),
        (lambda d: d, "mht", {"hypothesis": 2}, "Did you mean 'hypotheses'"),
        (lambda d: d, "mht", {"hypotheses": 0}, "at least 1"),
        (lambda d: d, "auto", {"effort": -1}, "positive"),
        (lambda d: d, "gnn", {"system": models.paper_system(3, 4)}, "2 devices"),
        (lambda d: d, lambda system: 3, {}, "not a tracker"),
        (lambda d: d, (lambda h: h, lambda h, _: (h, h[0])), {}, "shape"),
    ],
)
def test_bad_input_is_refused(data, change, tracker, options, message):
    with pytest.raises(models.InputError, match=message):
        inference.track(change(data), tracker, check_fit=False, **options)


@pytest.mark.parametrize(
    ("name", "devices", "message"), [("optimal", 6, r"2\^1200"), ("gnn", 64, "auto")]
)
def test_what_cannot_fit_is_refused_at_once(name, devices, message):
    with pytest.raises(models.InputError, match=message):
        inference.make_tracker(name, models.paper_system(devices, 4), slots=200)


@pytest.mark.parametrize(
    "name", ["jc-kf", *(pytest.param(n, marks=pytest.mark.slow) for n in ("pdaf", "pdaf-fast"))]
)
def test_covariances_stay_sound_over_100000_slots(name):
    for settings in ({"rho": 0.9999}, {"noise": 1e-8}):
        data = models.simulate(models.paper_system(2, 2, **settings), 100_000, seed=7)
        tracker = inference.make_tracker(name, models.system_of(data))

        def step(state, observation, tracker=tracker):
            state, _ = tracker.step(state, observation)
            return state, state.belief.cov

        with jax.enable_x64(True):
            observations = inference.Observation(data.y.values, data.q.values.astype(float))
            cov = np.asarray(jax.lax.scan(step, tracker.init(data.h0.values), observations)[1])
        cov = cov.reshape(100_000, -1, round(cov[0].size ** 0.5))
        assert np.isfinite(cov).all()
        assert np.abs(cov - cov.swapaxes(1, 2)).max() <= 1e-12 * np.abs(cov).max()
        assert np.linalg.eigvalsh(cov).min() > 0


@pytest.mark.parametrize(("tracker", "expected"), [("jc-kf", 1), (dead_reckoning, 2)])
def test_only_a_users_numpy_tracker_keeps_its_blas_threads(data, tracker, expected):
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    seen = set()
    with threadpool_limits(2):
        if threads() != {2}:
            pytest.skip("This BLAS has no threads to set.")
        inference.track(data, tracker, check_fit=False, progress=lambda *_: seen.update(threads()))
        assert threads() == {2}
    assert seen == {expected}
