"""Pilots without a payload and payloads without a pilot, in the model and the exact methods."""

import numpy as np
import pytest
from scipy.stats import binomtest

from pilottrack import inference, models, validation
from pilottrack.models.parts.fields import small_cases
from pilottrack.validation.checks.witnessed import witnessed

TINY = small_cases(2)["payload"]
KINDS = {"pilot_only": [0.3, 0.6], "data_only": [0.5, 0.2]}
OUTPUTS = ("h_mean", "h_mse", "q_prob", "log_lik")


def system_with(antennas=2, **parts):
    return models.paper_system(2, antennas, **{"noise": 0.3, **TINY, **KINDS, **parts})


@pytest.mark.parametrize("law", ["payload", "persistence", "harvesting", "activity_chain"])
def test_the_kinds_have_their_chances_under_any_law_of_activity(law):
    data = models.simulate(system_with(**small_cases(2)[law]), 2000)
    for k in range(2):
        q, sent = (data[x].values[:, k] == 1 for x in ("q", "q_payload"))
        for hits, name in ((~sent[q], "pilot_only"), (sent[~q], "data_only")):
            assert binomtest(hits.sum(), len(hits), KINDS[name][k]).pvalue > 1e-4
            assert binomtest(hits.sum(), len(hits), KINDS[name][1 - k]).pvalue < 1e-4


@pytest.mark.parametrize("link", ["payload", "pilots", "grid"])
def test_the_signal_holds_the_pilots_of_q_and_the_packets_of_q_payload(link):
    system = system_with(noise=1e-20, **small_cases(2)[link])
    data = models.simulate(system, 12)
    q, sent, h, bits = (data[x].values for x in ("q", "q_payload", "h", "bits"))
    symbols = np.asarray(system.packets.modulate(bits, np.arange(2)))
    np.testing.assert_allclose(
        data["payload"], np.einsum("tk,tkm,tkd->tmd", sent, h, symbols), atol=1e-5
    )
    pilots = np.ones((1, 2)) if system.pilots is None else system.pilots
    received = data["y"].values[..., None] if "y" in data else data["block"]
    np.testing.assert_allclose(received, np.einsum("tk,tkm,lk->tml", q, h, pilots), atol=1e-5)
    assert (q != sent).any() and not bits[sent == 0].any()


@pytest.mark.parametrize(
    "parts",
    [{"data_only": 0.0}, {"pilot_only": [0, 1], "persistence": 0.6, **small_cases(2)["pilots"]}],
)
@pytest.mark.parametrize("told", [False, True])
def test_enumeration_and_optimal_equal_the_witness(parts, told):
    data = models.simulate(system_with(**parts), 2, 2)
    expected = witnessed(data, told)
    optimal = inference.track(data, "optimal", coordinated=told, check_fit=False)
    for found in (optimal, validation.enumerate_posterior(data, given_q=told)):
        for name in OUTPUTS:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-9, err_msg=name)
    ignoring = models.system_of(data).without("pilot_only", "data_only")
    wrong = validation.enumerate_posterior(data, ignoring, given_q=told)
    assert abs(wrong["h_mean"] - expected["h_mean"]).max() > 1e-2


def test_told_the_kinds_the_posterior_is_that_of_the_histories_that_agree():
    data = models.simulate(system_with(), 2, seed=3)
    histories = validation.enumerate_histories(data)
    agree = (histories["q"] == data["q"]) & (histories["q_payload"] == data["q_payload"])
    weights = histories["probability"] * agree.all(("slot", "device"))
    expected = (weights * histories["h_mean"]).sum("history") / weights.sum()
    told = validation.enumerate_posterior(data, given_kind=True)
    np.testing.assert_allclose(told["h_mean"][-1], expected, atol=1e-9)


def test_the_price_of_the_kind_is_part_of_the_whole_and_agrees_with_the_plain_difference():
    price = validation.price_of_anarchy(system_with(rho=0.8), 2, 600).isel(slot=-1)
    assert 4 * price["kind_error"] < price["kind"] < price["upper"]
    error = np.hypot(price["difference_error"], price["upper_error"])
    assert abs(price["difference"] - price["upper"]) < 4 * error
    data = models.simulate(system_with(rho=0.8), 2, 600, seed=1)
    unknown, told = (validation.enumerate_posterior(data, given_kind=x) for x in (False, True))
    gained = (unknown["h_mse"] - told["h_mse"])[:, -1].sum("device") / price["coordinated_mmse"]
    error = np.hypot(gained.std() / 600**0.5, price["kind_error"])
    assert abs(gained.mean() - price["kind"]) < 4 * error < price["kind"]


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
def test_a_file_keeps_the_kinds_in_a_format_that_older_releases_refuse(tmp_path, suffix):
    data = models.simulate(system_with(), 4)
    models.save(data, tmp_path / f"data{suffix}")
    loaded = models.load(tmp_path / f"data{suffix}")
    assert models.system_of(loaded) == system_with() and loaded["q_payload"].equals(data.q_payload)
    pilots = models.load(tmp_path / f"data{suffix}", names={"payload": ""})
    assert "payload" not in pilots and "decoded" not in inference.track(pilots, "lmmse")
    assert models.files.metadata.version_of(data[["q_payload"]]) == 4


def test_a_kind_needs_a_payload_and_goes_with_it():
    with pytest.raises(models.InputError, match="data_only says when a payload is sent"):
        models.paper_system(2, 2, data_only=0.1)
    with pytest.raises(models.InputError, match="pilot_only"):
        system_with(pilot_only=1.5)
    assert system_with().parts == ("payload", "pilot_only", "data_only")
    assert system_with().without("payload").parts == ()
