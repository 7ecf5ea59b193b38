"""Laws of activity, in NumPy. Each becomes one form: a small Markov chain for each device.

A chain is a table (device, sent, state, next state) of P(q, next state | state). Under bursts and
an `Activity` the state is the last q, and the law is also a table (step, sent, device) of the
chance of sending, in which step 0 is slot 1 and the other steps repeat in turn.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ..support.errors import InputError, require_count
from ..support.parameters import TOLERANCE, numbers, require_within

Law = Float[np.ndarray, "S 2 K"]
Chain = Float[np.ndarray, "K 2 n n"]
Memory = Float[np.ndarray, "K n"]
# Every hypothesis of a tracker holds a distribution over each device's states.
MOST_STATES = 64
# The length of a run, unless another is asked for.
_FIRST_SLOTS = 200


@dataclasses.dataclass(frozen=True)
class ActivityChain:
    """Activity with a longer memory: n hidden states. Give it as a system's `activity`.

    In each slot a device sends with its state's probability, and then moves to its next state.
    Every array may have a leading axis of devices.

    Attributes:
        sending: (n), the probability of sending in each state.
        moves: (n, n), whose row i is the law of the state that follows state i.
        moves_after_sending: (n, n), in place of `moves` if the device sent.
        start: (n), the law of the state in slot 1. The default is the long-run law.
    """

    sending: ArrayLike
    moves: ArrayLike
    moves_after_sending: ArrayLike | None = None
    start: ArrayLike | None = None


class Activity:
    """A law of activity of your own. Subclass it, and give an instance as a system's `activity`.

    Attributes:
        period: the number of slots after which `chance` repeats. Slot 1 may be an exception.
    """

    period: int = 1

    def chance(self, slot: int, sent: Bool[np.ndarray, " K"]) -> ArrayLike:
        """Each device's probability of sending in `slot`, counted from 1, in plain NumPy.

        `sent` says who sent in the slot before, which is nobody in slot 1. A device's chance may
        depend on its own entry only.
        """
        raise NotImplementedError(f"{type(self).__name__} must define chance(slot, sent).")


def bursts(activity: Float[np.ndarray, " K"], persistence: Float[np.ndarray, " K"]) -> Law:
    """P(q[t] = 1) = persistence q[t-1] + (1 - persistence) activity, and `activity` in slot 1."""
    fresh = (1 - persistence) * activity
    return np.array([[activity, activity], [fresh, fresh + persistence]])


def tabulate(part: Activity, devices: int) -> Law:
    """The table of `part`, which is checked against what a table can hold."""
    name, period = type(part).__name__, require_count("period", part.period)

    def ask(slot: int, sent: Bool[np.ndarray, " K"]) -> Float[np.ndarray, " K"]:
        said = np.asarray(part.chance(slot, sent & (slot > 1)), float)
        if said.shape not in ((), (devices,)):
            raise InputError(f"{name}.chance gave the shape {said.shape}. Give ({devices},).")
        return np.broadcast_to(said, devices)

    silence = np.zeros(devices, bool)
    law = np.array([[ask(t, silence), ask(t, ~silence)] for t in range(1, period + 2)])
    mixtures = np.random.default_rng(0).random((8, devices)) < 0.5
    for slot in range(2, period + 2):
        for sent in (*mixtures, np.arange(devices) == slot % devices):
            if not np.allclose(ask(slot, sent), np.where(sent, *law[slot - 1, ::-1])):
                raise InputError(
                    f"In {name}.chance, a device depends on whether others sent. Use its own "
                    "entry of `sent` only, or write a NumPyro model of your own."
                )
        if not np.allclose([ask(slot + period, x) for x in (silence, ~silence)], law[slot - 1]):
            raise InputError(
                f"{name}.chance does not repeat after {period} slots. Set its `period`, to the "
                "number of slots if it never repeats."
            )
    return law


def mean_activity(law: Law) -> Float[np.ndarray, " K"]:
    """Each device's share of the slots, in the long run."""
    fresh, slope = law[1:, 0], law[1:, 1] - law[1:, 0]
    offset, gain = np.zeros(law.shape[-1]), np.ones(law.shape[-1])
    for step in range(len(fresh)):
        offset, gain = fresh[step] + slope[step] * offset, slope[step] * gain
    # A device that never forgets keeps the chance that it started with.
    chance = np.divide(offset, 1 - gain, out=law[0, 0].copy(), where=gain < 1)
    shares = [chance := fresh[step] + slope[step] * chance for step in range(len(fresh))]
    return np.clip(np.mean(shares, axis=0), 0, 1)


def checked_law(table: ArrayLike, devices: int) -> Law:
    law = numbers("activity_law", table)
    if law.shape[1:] != (2, devices) or len(law) < 2 or np.any(law[0, 0] != law[0, 1]):
        raise InputError(
            f"activity_law is not a table (step, 2, {devices}) whose first step is the "
            "same after silence and after sending. Give a models.Activity as `activity`."
        )
    require_within("The chance of sending", law, 1)
    return law


def chain_of_law(law: Law) -> Float[np.ndarray, "S K 2 2 2"]:
    """The chain of each step, whose state is the last q."""
    chance = law.swapaxes(1, 2)
    return np.stack([1 - chance, chance], axis=2)[..., None] * np.eye(2)[:, None, :]


def tabulate_chain(part: ActivityChain, devices: int) -> Chain:
    """The table of a user's chain."""
    sending = numbers("sending", part.sending)
    states = sending.shape[-1] if sending.ndim else 0
    if sending.shape not in ((states,), (devices, states)) or not states:
        raise InputError(f"sending has shape {sending.shape}. Give (n) or ({devices}, n).")
    require_within("sending", sending, 1)
    sending = np.broadcast_to(sending, (devices, states))[..., None]
    silent = _laws("moves", part.moves, (devices, states, states))
    after = part.moves if part.moves_after_sending is None else part.moves_after_sending
    sent = _laws("moves_after_sending", after, silent.shape)
    return np.stack([(1 - sending) * silent, sending * sent], axis=1)


def checked_chain(table: ArrayLike, start: ArrayLike | None, devices: int) -> tuple[Chain, Memory]:
    """A chain, and the law of its state in slot 1."""
    chain = numbers("activity_chain", table)
    states = chain.shape[-1] if chain.ndim else 0
    if chain.shape != (devices, 2, states, states) or not 0 < states <= MOST_STATES:
        raise InputError(
            f"activity_chain has shape {chain.shape}. Give ({devices}, 2, n, n) with at most "
            f"{MOST_STATES} states n, or a models.ActivityChain as `activity`."
        )
    require_within("activity_chain", chain, 1)
    _laws("activity_chain, summed over `sent`,", chain.sum(axis=1), (devices, states, states))
    if start is not None:
        return chain, _laws("The chain's start", start, (devices, states))
    limits = _limits(chain)
    if np.ptp(limits, axis=1).max() > TOLERANCE:
        raise InputError("This chain's long-run law depends on where it begins. Give its start.")
    return chain, limits[:, 0]


def harvesting(
    capacity: int,
    harvest: Float[np.ndarray, " K"],
    demand: Float[np.ndarray, " K"],
    persistence: Float[np.ndarray, " K"],
) -> tuple[Chain, Memory]:
    """A battery of 0 to `capacity` units, and its long-run law, in which it starts.

    A device with charge sends with the probability `demand`, and pays one unit. Then it gains one
    with the probability `harvest`, unless it is full. In bursts, a state is (charge, last q).
    """
    levels = np.arange(capacity + 1)
    stay, gain = np.eye(capacity + 1), np.eye(capacity + 1)[np.minimum(levels + 1, capacity)]
    silent = (1 - harvest)[:, None, None] * stay + harvest[:, None, None] * gain
    sent, chance = silent[:, np.maximum(levels - 1, 0)], demand[:, None]
    if persistence.any():
        chance = bursts(demand, persistence)[1].T
        silent, sent = np.kron(silent, [[1, 0], [1, 0]]), np.kron(sent, [[0, 1], [0, 1]])
    chain = tabulate_chain(ActivityChain(np.kron(levels > 0, chance), silent, sent), len(demand))
    return chain, _limits(chain)[:, -1]


def long_run_share(chain: Chain, start: Memory) -> Float[np.ndarray, " K"]:
    """Each device's share of the slots."""
    return np.clip(np.einsum("ki,kij,kjl->k", start, _limits(chain), chain[:, 1]), 0, 1)


def usual_share(
    long_run: Float[np.ndarray, " K"], steps: Float[np.ndarray, "S K 2 n n"], start: Memory
) -> Float[np.ndarray, " K"]:
    """The share of the slots for whatever ignores the memory of activity.

    It is the `long_run` one, unless the first slots make sending or silence more than twice as
    likely as that does, as when devices die out. Then it is the share in those.
    """
    state, early, slots = start, np.zeros(len(start)), max(_FIRST_SLOTS, len(steps))
    for row in range(slots):
        step = steps[1 + (row - 1) % (len(steps) - 1) if row and len(steps) > 1 else 0]
        onward = np.einsum("ki,kqij->kqj", state, step)
        state, early = onward.sum(axis=1), early + onward[:, 1].sum(axis=-1) / slots
    alike = (2 * long_run >= early) & (2 * (1 - long_run) >= 1 - early)
    return np.where(alike, long_run, early.clip(0, 1))


def _limits(chain: Chain) -> Float[np.ndarray, "K n n"]:
    """The long-run law from each state. Staying put half of the time removes any period."""
    moves = (chain.sum(axis=1) + np.eye(chain.shape[-1])) / 2
    for _ in range(50):
        moves = moves @ moves
        moves /= moves.sum(axis=-1, keepdims=True)
    return moves


def _laws(label: str, value: ArrayLike, shape: tuple[int, ...]) -> Float[np.ndarray, "K ..."]:
    """Probabilities that sum to one along the last axis, for each device."""
    array = numbers(label, value)
    if array.shape not in (shape, shape[1:]):
        raise InputError(f"{label} has shape {array.shape}. Give {shape[1:]} or {shape}.")
    if np.iscomplexobj(array) or array.min() < 0 or abs(array.sum(axis=-1) - 1).max() > TOLERANCE:
        raise InputError(f"{label} must hold probabilities that sum to 1 along each row.")
    return np.broadcast_to(array, shape).copy()
