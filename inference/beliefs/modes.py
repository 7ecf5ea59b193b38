"""What a history holds of one slot besides its Gaussian: who sent, at which phase, in what noise.

The model's parts give the next slot's prior from it, and later slots revise what it left in doubt.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from ...models.blocks import BlockModel, first_memory, next_memory, sending_chance, transfers
from .receiving import Pilot

# The activity that a coordinated tracker is told, NaN where it is not known, or None.
Told = Float[Array, " K"] | None
# A phase that is known exactly has this variance, and a fresh one its inverse.
_LEAST_DRIFT = 1e-8


class Mode(NamedTuple):
    """A part that the system lacks is None.

    Attributes:
        state: q and then any outlier, as 0 or 1, or as probabilities while in doubt.
        memory: the law of the hidden states of activity that the next slot starts from.
        phase, drift: each device's exp(i phase), and the variance of that phase.
        symbols: each device's pilot and payload, or zeros, where messages are weighed.
    """

    state: Float[Array, " S"]
    memory: Float[Array, "K n"] | None = None
    phase: Complex[Array, " K"] | None = None
    drift: Float[Array, " K"] | None = None
    symbols: Complex[Array, "K L"] | None = None

    @property
    def gains(self) -> Inexact[Array, "*N S"]:
        """The state as the Kalman filter takes it, whose channels are without their phases."""
        if self.symbols is not None:  # They say who sent what, also where no pilot was sent.
            return self.state.at[..., : self.symbols.shape[-2]].set(1)
        return with_phases(self.state, self.phase)

    def sending(self, pilot: Pilot) -> Pilot:
        """`pilot`, as made of this mode's symbols."""
        return pilot if self.symbols is None else pilot._replace(pilots=self.symbols.T)

    @property
    def concentration(self) -> Float[Array, " K"]:
        assert self.drift is not None
        return 1 / jnp.maximum(self.drift, _LEAST_DRIFT)


def with_phases(
    states: Float[Array, "*H S"], phases: Complex[Array, "*#H K"] | None
) -> Inexact[Array, "*H S"]:
    if phases is None:
        return states
    devices = phases.shape[-1]
    return jnp.concatenate([states[..., :devices] * phases, states[..., devices:]], axis=-1)


def first_mode(model: BlockModel) -> Mode:
    """That of the acquisition."""
    zeros = jnp.zeros(model.devices)
    phases = (None, None) if model.phase_noise is None else (zeros + (1 + 0j), zeros)
    memory = None if model.memory_chain is None else first_memory(model)
    return Mode(jnp.zeros(model.devices + (model.outliers is not None)), memory, *phases)


def expect(model: BlockModel, last: Mode, slot: Int[Array, ""], told: Told = None) -> Mode:
    """The prior of row `slot`. Its `memory` is still the one that the slot starts from."""
    chances = jnp.asarray(model.activity)
    if last.memory is not None:
        chances = sending_chance(model, slot, last.memory)
    if told is not None:
        chances = jnp.where(jnp.isnan(told), chances, told)
    if model.outliers is not None:
        chances = jnp.append(chances, model.outliers)
    drift = None if last.drift is None else last.drift + _phase_steps(model)
    return last._replace(state=chances, drift=drift)


def settle(model: BlockModel, prior: Mode, slot: Int[Array, ""], state: Float[Array, " S"]) -> Mode:
    """The slot's mode, from its prior and the state that was found, or its probabilities."""
    if prior.memory is None:
        return prior._replace(state=state)
    memory = next_memory(model, slot, prior.memory, state[: model.devices])
    return prior._replace(state=state, memory=memory)


def in_hindsight(model: BlockModel, modes: Mode, first: Int[Array, ""] | int) -> Mode:
    """T modes given all of them, from T + 1 that begin with the one before row `first`.

    Later slots say who sent where there was no observation, and where a silent device's phase was.
    """
    later = jax.tree.map(lambda x: x[1:], modes)
    if modes.memory is not None:
        K, slots = model.devices, first + jnp.arange(len(later.state))
        sent = _smoothed_activity(model, slots, modes.memory[:-1], later.state[:, :K])
        later = later._replace(state=later.state.at[:, :K].set(sent))
    if later.phase is None or later.drift is None:
        return later
    step = _phase_steps(model)

    def retreat(after: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (phase, drift), share = now, now[1] / jnp.maximum(now[1] + step, _LEAST_DRIFT**2)
        turned = phase * jnp.exp(1j * share * jnp.angle(after[0] * phase.conj()))
        return (turned, drift * (1 - share) + share**2 * after[1]), after

    filtered = later.phase, later.drift
    last, earlier = tuple(x[-1] for x in filtered), tuple(x[:-1] for x in filtered)
    oldest, rest = jax.lax.scan(retreat, last, earlier, reverse=True)
    phase, drift = (jnp.concatenate([x[None], more]) for x, more in zip(oldest, rest, strict=True))
    return later._replace(phase=phase, drift=drift)


def future_of(
    model: BlockModel, slots: Int[Array, " T"], sent: Float[Array, "T K"]
) -> tuple[Float[Array, "T K n"], Float[Array, " T"]]:
    """The chance of the later rows of `sent` from each state that a row leads to.

    It comes as a factor that sums to 1 and the logarithm of the rest. A q in doubt says nothing.
    """

    def retreat(later: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        possible = jnp.stack([row[1] < 1, row[1] > 0], axis=-1)[..., None, None]
        earlier = (possible * transfers(model, row[0]) * later[0][:, None, None]).sum(axis=(1, 3))
        total = earlier.sum(axis=-1, keepdims=True)
        scaled = jnp.where(total > 0, earlier / jnp.where(total > 0, total, 1), 1)
        return (scaled, later[1] + jnp.log(total).sum()), later

    end = jnp.ones((model.devices, model.states)), jnp.zeros(())
    return jax.lax.scan(retreat, end, (slots, sent), reverse=True)[1]


def _smoothed_activity(
    model: BlockModel,
    slots: Int[Array, " T"],
    before: Float[Array, "T K n"],
    sent: Float[Array, "T K"],
) -> Float[Array, "T K"]:
    moves = jax.vmap(transfers, (None, 0))(model, slots)
    odds = jnp.einsum("tks,tkqsn,tkn->tkq", before, moves, future_of(model, slots, sent)[0])
    doubtful = (sent * (1 - sent) > 0) & (odds.sum(axis=-1) > 0)
    return jnp.where(doubtful, odds[..., 1] / odds.sum(axis=-1), sent)


def _phase_steps(model: BlockModel) -> Float[Array, " K"]:
    return jnp.minimum(jnp.asarray(model.phase_noise) ** 2, 1 / _LEAST_DRIFT)
