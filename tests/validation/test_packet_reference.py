"""The exact posterior of activity and messages together, and the price of anarchy with packets."""

import numpy as np
import pytest

from pilottrack import inference, models, validation
from pilottrack.validation.checks.forms import VALUES, case
from pilottrack.validation.price.packets import told_packets

TINY = models.paper_system(2, 2, rho=0.7, payload_bits=2, payload_symbols=3, code="tiny")


def test_its_errors_are_what_it_reports_and_less_than_those_of_the_pilots_alone():
    data = models.simulate(TINY, 2, runs=1500, seed=0)

    def departure(found):
        terms = [(abs(found.h_mean - data.h) ** 2).sum("antenna") - found.h_mse]
        terms = np.hstack([*terms, (found.q_prob - data.q) * found.q_prob]).reshape(1500, -1)
        return np.max(abs(terms.mean(axis=0)) / terms.std(axis=0) * 1500**0.5)

    exact = validation.enumerate_posterior(data)
    swapped = validation.enumerate_posterior(data.assign(payload=data.payload.conj()))
    assert departure(exact) < 4 < departure(swapped)
    gain = (validation.enumerate_posterior(data.drop_vars("payload")) - exact).h_mse.mean(
        ("slot", "device")
    )
    assert gain.mean() > 4 * gain.std() / 1500**0.5


def test_the_filter_that_is_told_the_bits_is_the_true_history_s_gaussian():
    system = TINY.replace(outliers=0.3, outlier_noise=2, frequency_offset=[0.4, -0.9])
    data = models.simulate(system, 2, seed=2)
    assert data.bits.any()
    mixture = validation.enumerate_histories(data)
    same = [(mixture[x] == data[x]).all(data[x].dims) for x in ("q", "bits", "outlier")]
    true = mixture.isel(history=np.flatnonzero(np.all(same, axis=0)).item())
    told = told_packets(data).isel(slot=-1)
    for name in ("h_mean", "h_mse"):
        np.testing.assert_allclose(told[name], true[name], atol=1e-12)


@pytest.mark.slow
def test_the_price_falls_as_the_payload_grows():
    short, long = (
        validation.price_of_anarchy(TINY.replace(payload_bits=1, payload_symbols=x), 2, 1000).isel(
            slot=-1
        )
        for x in (2, 16)
    )
    assert short.method == "enumeration"
    assert short.upper - long.upper > 4 * np.hypot(short.upper_error, long.upper_error)
    for price in (short, long):
        assert abs(price.difference - price.upper) < 4 * price.difference_error


def test_what_cannot_be_summed_over_is_refused():
    data = models.simulate(TINY, 2, runs=1500, seed=0).isel(run=0)
    with pytest.raises(models.InputError, match="NUTS does not sum over messages"):
        validation.sample_posterior(data)
    with pytest.raises(models.InputError, match="not all of its payload"):
        validation.enumerate_posterior(data.assign(payload=data.payload.where(data.slot > 1)))
    system = models.paper_system(2, 2, payload_bits=24, payload_symbols=40)
    with pytest.raises(models.InputError, match="--code tiny"):
        validation.price_of_anarchy(system, 2, method="enumeration")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forms", "told", "kind"),
    [
        (("outliers", "persistence"), False, {}),
        (("cell", "subcarriers", "frequency-offset", "harvesting"), False, {"lag": 1}),
        ((), True, {"smooth": True}),
        (("delay-spread", "doppler", "timing-offset", "persistence", "lags"), False, {"lag": 1}),
        (("doppler", "frequency-offset", "outliers", "initial-covariance"), True, {"smooth": True}),
    ],
)
def test_optimal_equals_it(forms, told, kind):
    changes = (*VALUES, "payload", "gaps", "unequal-devices", *forms)
    data = case(models.paper_system(2, 2), changes, slots=3, runs=2, seed=0)
    exact = validation.enumerate_posterior(data, given_q=told, **kind)
    found = inference.track(data, "optimal", coordinated=told, **kind)
    for name in ("h_mean", "h_mse", "q_prob", "log_lik"):
        np.testing.assert_allclose(found[name], exact[name], atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_validate_gives_the_receivers_distance():
    report = validation.validate(system=TINY, runs=50)
    found = {name: report.finding("excess_error", name).value for name in ("optimal", "auto")}
    assert report.verdict == "pass"
    assert found["optimal"] < 1e-20 < found["auto"] < 1
