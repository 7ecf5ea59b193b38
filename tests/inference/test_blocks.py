"""The receiver's blocks: a user's in the place of each, and all of them over a batch of cells."""

import jax
import numpy as np
import pytest
from packet_cells import DEVICES, cell, drawn, lost, received

from pilottrack import inference, models
from pilottrack.inference.interface import FullObservation
from pilottrack.inference.receiver import tracker as receiving
from pilottrack.inference.registry import BLOCKS
from pilottrack.validation.studies.fingerprints import tracker_code

SYSTEM = cell(3)
DATA = drawn(SYSTEM, 12, seed=3)
SABOTAGE = {
    "front_end": lambda slot: {"signal": slot.received.signal.conj()},
    "prior": lambda slot: {"log_odds": -np.inf},
    "detector": lambda slot: {"channels": np.roll(slot.detection.channels, 1, axis=-1)},
    "equalizer": lambda slot: {"symbols": slot.equalized.symbols[:, ::-1]},
    "decoder": lambda slot: {"decoded": False},
}


def tracked(**options):
    return inference.track(received(DATA), check_fit=False, **options)


def test_blocks_that_change_nothing_give_our_estimates():
    theirs = tracked(**dict.fromkeys(BLOCKS, lambda slot: {}))
    np.testing.assert_array_equal(theirs.h_mean, tracked().h_mean)
    assert lost(DATA, theirs) == 0 and "own equalizer" in theirs.attrs["method"]


@pytest.mark.parametrize("block", SABOTAGE)
def test_a_blocks_answer_is_the_one_that_is_used(block):
    assert lost(DATA, tracked(**{block: SABOTAGE[block]})) > 0.5


def test_a_canceller_of_least_squares_sets_the_tracks():
    def least_squares(slot):
        known = slot.packets.decoded
        X = np.hstack([slot.received.pilots.T, slot.packets.symbols])[known]
        channels = slot.left.channels
        channels[known, 0] = 2 * np.linalg.lstsq(X.T, slot.received.signal.T)[0]
        return {"channels": channels}

    sent = DATA.q == 1
    ours, doubled = (
        abs(x.h_mean).where(sent).mean() for x in (tracked(), tracked(canceller=least_squares))
    )
    assert float(doubled / ours) > 1.5


def test_a_prior_sees_the_packets_and_keeps_a_memory():
    counts = []

    def counting(slot):
        if slot.retry:
            return {}
        total = 0 if slot.previous is None else slot.memory + slot.previous.packets.decoded.sum()
        counts.append(total)
        return {"memory": total}

    decoded = tracked(prior=counting).decoded.sum("device").values
    np.testing.assert_array_equal(counts[1:], decoded.cumsum()[:-1])


def test_a_block_may_be_named_by_its_file(tmp_path):
    (tmp_path / "mine.py").write_text("def deaf(slot):\n    return {'log_odds': -50}\n")
    assert lost(DATA, tracked(tracker=f"auto(detector={tmp_path / 'mine.py'}:deaf)")) == 1


def test_a_saved_result_is_not_reused_once_a_block_is_edited(tmp_path):
    def digest(text):
        (tmp_path / "edited.py").write_text(f"def block(slot):\n    return {text}\n")
        return tracker_code("auto", {"prior": f"{tmp_path / 'edited.py'}:block"})

    assert digest("{}") == digest("{}") != digest("{'log_odds': 0}")


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (lambda slot: None, "must return a dict of some of: log_odds"),
        (lambda slot: {"logodds": 0}, "Did you mean 'log_odds'"),
        (lambda slot: {"log_odds": np.zeros(3)}, rf"has shape \(3,\). Give \({DEVICES},\)"),
        (lambda slot: {"log_odds": np.nan}, "no NaN"),
        (lambda slot: {"log_odds": np.ones(DEVICES) * 1j}, "is complex"),
        (lambda slot: 1 / 0, "The detector raised ZeroDivisionError at test_blocks.py"),
        ("nowhere", "must be a function of the slot"),
    ],
)
def test_a_mistake_in_a_block_is_named(block, message):
    with pytest.raises(models.InputError, match=message):
        tracked(detector=block)


@pytest.mark.slow
def test_off_a_cpu_the_whole_loop_is_one_program_with_the_same_packets(monkeypatch):
    stepped = tracked()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert inference.make_tracker("auto", SYSTEM).jit
    np.testing.assert_array_equal(tracked().decoded_bits, stepped.decoded_bits)


@pytest.mark.slow
@pytest.mark.parametrize("adapt", [False, True])
def test_a_batch_of_cells_gives_each_the_packets_that_it_gives_alone(adapt):
    cells = [drawn(SYSTEM, 6, seed) for seed in range(64)]
    told = receiving.Told(SYSTEM.blocks, True)
    built = (
        receiving.learning(SYSTEM, 60, True, None) if adapt else receiving.told(SYSTEM, told, 60, 1)
    )
    h0, block, payload = (np.stack([x[name] for x in cells]) for name in ("h0", "block", "payload"))

    def run(built, h0, block, payload):
        def step(state, seen):
            state, said = receiving.step(built, state, seen)
            return state, said.decoded_bits * said.decoded[:, None]

        return jax.lax.scan(
            step, receiving.init(built, h0), FullObservation(block, payload=payload)
        )[1]

    with jax.enable_x64(True):
        together = jax.jit(jax.vmap(run, (None, 0, 0, 0)))(built, h0, block, payload)
    for data, bits in zip(cells, together, strict=True):
        alone = inference.track(received(data), adapt=adapt, check_fit=False)
        np.testing.assert_array_equal(bits, alone.decoded_bits * alone.decoded)
    assert together.any(axis=-1).sum() > 0.9 * sum(int(x.q.sum()) for x in cells)
