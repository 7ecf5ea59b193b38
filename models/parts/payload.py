"""The packets of a slot: D coded symbols after the pilots, through the same channels.

    payload[t] = sum_k q_payload[t,k] h[t,k] x[t,k]^T + W[t]

q_payload is q, but for the chances `pilot_only` and `data_only`, which have no memory.
W has the pilot's noise, and is jammed when the pilot is. With subcarriers, each carries every
symbol, as it does the pilot.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Complex, Inexact, Int

from ..blocks import BlockModel, payload_turns
from ..support.errors import InputError
from ..system import System
from .noise import draw_received
from .observation import slot_by_slot

# The columns of `options_of`.
PILOT, PAYLOAD, MESSAGE = range(3)


def draw_payload(
    system: System | BlockModel,
    q: Int[Array, "*batch T K"],
    h: Inexact[Array, "*R T K M"],
    jammed: Int[Array, "*batch T"] | None = None,
    bits: Int[Array, "T K B"] | None = None,
    payload: Complex[Array, "T M D"] | None = None,
    q_payload: Int[Array, "T K"] | None = None,
) -> None:
    """The sites `bits` (T, K, B) and `payload` (T, M, D). Call it in a plate over slots.

    Every device has a message in every slot, which only a sender transmits. `jammed` is what
    `draw_pilots` returned. With `pilot_only` or `data_only`, the site `q_payload` (T, K) says who
    sends one.
    """
    model = system.blocks
    if (packets := model.packets) is None:
        raise InputError("The system has no payload. Give it payload_bits and payload_symbols.")
    fair: Any = dist.Bernoulli(probs=0.5).expand((model.devices, packets.bits)).to_event(2)
    messages = jnp.asarray(numpyro.sample("bits", fair, obs=bits), jnp.int8)
    if q_payload is not None or model.payload_chance is not None:
        q = jnp.asarray(numpyro.sample("q_payload", payload_law(model, q), obs=q_payload))
    turns, devices = payload_turns(model), jnp.arange(model.devices)

    def symbols(words: Int[Array, "K B"]) -> Complex[Array, "K D"]:
        return packets.modulate(words, devices) * turns

    first = 1 if model.pilots is None else len(model.pilots)
    signal = slot_by_slot(model, q, h, range(first, first + packets.symbols), symbols, messages)
    draw_received("payload", model, signal, 2, jammed, payload)


def payload_law(model: BlockModel, q: Int[Array, "*batch K"]) -> dist.Distribution:
    """Of who sends a payload, given who sent a pilot."""
    alone, after_a_pilot = (0.0, 1.0) if model.payload_chance is None else model.payload_chance.T
    return dist.Bernoulli(probs=jnp.where(q > 0, after_a_pilot, alone)).to_event(1)


def options_of(model: BlockModel) -> Int[np.ndarray, "option 3"]:
    """All that a device may do in a slot: its pilot, its payload, and its message's number.

    Silence, data alone, both, and a pilot alone follow one another, so each kind of slot is a
    range of rows, and so is each value of q.
    """
    if model.packets is None:
        return np.array([(0, 0, 0), (1, 0, 0)])
    messages = range(len(model.packets.messages()))
    alone = [(0, 1, x) for x in messages if "data_only" in model.kinds_of_slot]
    both = [(1, 1, x) for x in messages]
    return np.array(
        [(0, 0, 0), *alone, *both, *[(1, 0, 0)] * ("pilot_only" in model.kinds_of_slot)]
    )


def option_count(model: BlockModel) -> int:
    """The rows of `options_of`, also where they are too many to list."""
    kinds, messages = model.kinds_of_slot, 1 if model.packets is None else 2**model.packets.bits
    return 1 + messages * (1 + ("data_only" in kinds)) + ("pilot_only" in kinds)
