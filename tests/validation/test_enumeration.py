import ast
from pathlib import Path

import numpy as np
import pytest
from systems import random_system

from pilottrack import inference, models, validation
from pilottrack.validation.references import enumeration

VECTORS = Path(__file__).parents[1] / "vectors"
OUTPUTS = ("h_mean", "h_mse", "q_prob", "log_lik")


def vector_cases():
    for path in sorted(VECTORS.glob("*.expected.npz")):
        with np.load(path) as expected:
            for tracker in ("optimal", "jc-kf"):
                if f"{tracker}.h_mean" in expected:
                    yield path.name.split(".")[0], tracker


@pytest.mark.parametrize(("name", "tracker"), list(vector_cases()))
def test_it_matches_the_reference_vectors(name, tracker):
    data = models.load(VECTORS / f"{name}.npz")
    exact = validation.enumerate_posterior(data, given_q=tracker == "jc-kf")
    with np.load(VECTORS / f"{name}.expected.npz") as expected:
        for key in (key for key in expected if key.startswith(f"{tracker}.")):
            np.testing.assert_allclose(
                exact[key.split(".")[1]], expected[key], 0, 1e-9, err_msg=key
            )


def test_references_import_nothing_from_inference():
    sources = list(Path(enumeration.__file__).parent.glob("*.py"))
    assert len(sources) > 2
    for source in sources:
        for node in ast.walk(ast.parse(source.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "inference" not in ast.unparse(node)
            if isinstance(node, ast.ImportFrom) and node.level > 1:
                assert node.module.split(".")[0] == "models"


@pytest.mark.parametrize(("structure", "complex_valued"), [("per-mode", True), ("dense", False)])
def test_lags_bases_and_missing_slots_agree_with_optimal(structure, complex_valued, monkeypatch):
    monkeypatch.setattr(enumeration, "_CHUNK_ENTRIES", 2000)
    system = random_system(structure, lags=2, complex_valued=complex_valued)
    data = models.simulate(system, slots=3, runs=3, seed=1)
    data.y[0, 0] = data.y[1, 2] = np.nan
    exact, tracked = validation.enumerate_posterior(data), inference.track(data, "optimal")
    for name in OUTPUTS:
        np.testing.assert_allclose(exact[name], tracked[name], rtol=0, atol=1e-10, err_msg=name)


def test_the_price_is_the_spread_of_the_histories_means():
    data = models.simulate(models.paper_system(2, 4), slots=3, seed=2)
    exact, mixture = validation.enumerate_posterior(data), validation.enumerate_histories(data)
    likeliest = inference.track(data.assign(q=mixture.q[0]), "jc-kf").isel(slot=-1)
    np.testing.assert_allclose(mixture.h_mean[0], likeliest.h_mean, atol=1e-12)
    apart = ((mixture.h_mean - exact.h_mean[-1]) ** 2).sum("antenna")
    np.testing.assert_allclose(exact.price[-1], mixture.probability @ apart)
    np.testing.assert_allclose((exact.h_mse - exact.price)[-1], mixture.probability @ mixture.h_mse)


def test_certain_activity_costs_no_histories_and_no_price():
    data = models.simulate(models.paper_system(2, 4, activity=[0, 1]), slots=25)
    exact = validation.enumerate_posterior(data)
    np.testing.assert_allclose(
        exact.h_mean, validation.enumerate_posterior(data, given_q=True).h_mean
    )
    assert not exact.price.any()


def test_too_many_histories_are_refused_with_what_would_fit():
    system = models.paper_system(6, 4)
    data = models.make_dataset(system, y=np.zeros((200, 4)), h0=np.zeros((6, 4)))
    assert validation.enumeration_fits(system, 3)
    assert not validation.enumeration_fits(system, 4)
    with pytest.raises(models.InputError, match=r"2\^1200 histories.*at most 3 slots"):
        validation.enumerate_posterior(data)
