"""Activity with hidden states: a user's chain, and energy harvesting."""

import itertools

import jax
import numpy as np
import pytest
from numpyro import handlers

from pilottrack import models
from pilottrack.models.parts.fields import PARTS, small_cases

# A device must rest for two slots after it has sent.
RESTING = models.ActivityChain(
    sending=[0.5, 0, 0],
    moves=[[1, 0, 0], [0, 0, 1], [1, 0, 0]],
    moves_after_sending=[[0, 1, 0]] * 3,
)


def battery_paths(capacity, harvest, demand, slots, runs):
    """Who sends, by a plain loop over a battery that has run for long."""
    rng, level, sent = np.random.default_rng(0), np.zeros(runs, int), []
    for _ in range(100 + slots):
        sent.append((level > 0) & (rng.random(runs) < demand))
        level = np.minimum(level - sent[-1] + (rng.random(runs) < harvest), capacity)
    return np.array(sent[-slots:]).T


def test_harvesting_draws_and_weighs_histories_as_a_battery_does():
    system = models.paper_system(1, 1, activity=0.8, battery=2, harvest=0.4)
    histories = np.array(list(itertools.product((0, 1), repeat=4)))
    with jax.enable_x64(True):
        site = handlers.trace(handlers.seed(models.pilot_model, 0)).get_trace(system, 4)["q_0"]
        chances = np.exp(site["fn"].log_prob(histories).sum(axis=-1))
    assert chances.sum() == pytest.approx(1)

    def departure(q):
        shares = (q[:, None] == histories).all(axis=-1).mean(axis=0)
        return np.max(abs(shares - chances) / np.sqrt(chances * (1 - chances) / len(q)))

    assert departure(battery_paths(2, 0.4, 0.8, 4, 40000)) < 4
    assert departure(battery_paths(1, 0.4, 0.8, 4, 40000)) > 4
    many = models.simulate(system.replace(devices=20000), 4).q.values.T
    assert departure(many) < 4
    share = chances @ histories[:, 0]
    assert system.blocks.activity == pytest.approx(share)
    assert system.without("activity_chain").activity == pytest.approx(share)


def test_a_users_chain_is_obeyed_and_gives_the_share_of_slots():
    system = models.paper_system(2, 1, activity=RESTING)
    assert system.parts == ("activity_chain",) and system.activity == pytest.approx([0.25] * 2)
    q = models.simulate(system, 200).q.values
    assert np.diff(np.flatnonzero(q[:, 0])).min() == 3
    assert system.replace(activity=0.3).parts == ()


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.name)
@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
def test_each_part_goes_through_a_file_and_can_be_turned_off(part, suffix, tmp_path):
    system = models.paper_system(2, 3, **small_cases(2)[part.name])
    *needed, own = system.parts
    assert own == (part.form or part.name) and set(needed) <= {"pilots", "grid", "payload"}
    assert system.without(*system.parts).parts == ()
    models.save(system, tmp_path / f"model{suffix}")
    assert models.system_of(models.load(tmp_path / f"model{suffix}")) == system


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"battery": 2}, "both battery"),
        ({"harvest": 0.2}, "both battery"),
        ({"activity": RESTING, "persistence": 0.5}, "Keep one"),
        ({"activity": models.ActivityChain([0, 1], [[0.5, 0.6], [1, 0]])}, "sum to 1"),
        ({"activity": models.ActivityChain([0, 1], np.eye(3))}, r"Give \(2, 2\)"),
        ({"activity": models.ActivityChain([0, 1], np.eye(2))}, "Give its start"),
    ],
)
def test_bad_chains_are_refused(parts, message):
    with pytest.raises(models.InputError, match=message):
        models.paper_system(3, 2, **parts)
