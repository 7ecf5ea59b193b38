"""The packet that follows a pilot: D coded symbols through the same channel.

    payload[t] = sum_k q[t,k] h[t,k] x[t,k]^T + W[t]

W has the pilot's noise, and is jammed when the pilot is. With subcarriers, each carries every
symbol, as it does the pilot.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Complex, Inexact, Int

from ..blocks import BlockModel, payload_turns
from ..support.errors import InputError
from ..system import System
from .noise import draw_received
from .observation import slot_by_slot


def draw_payload(
    system: System | BlockModel,
    q: Int[Array, "*batch T K"],
    h: Inexact[Array, "*R T K M"],
    jammed: Int[Array, "*batch T"] | None = None,
    bits: Int[Array, "T K B"] | None = None,
    payload: Complex[Array, "T M D"] | None = None,
) -> None:
    """The sites `bits` (T, K, B) and `payload` (T, M, D). Call it in a plate over slots.

    Every device has a message in every slot, which only a sender transmits. `jammed` is what
    `draw_pilots` returned.
    """
    model = system.blocks
    if (packets := model.packets) is None:
        raise InputError("The system has no payload. Give it payload_bits and payload_symbols.")
    fair: Any = dist.Bernoulli(probs=0.5).expand((model.devices, packets.bits)).to_event(2)
    messages = jnp.asarray(numpyro.sample("bits", fair, obs=bits), jnp.int8)
    turns, devices = payload_turns(model), jnp.arange(model.devices)

    def symbols(words: Int[Array, "K B"]) -> Complex[Array, "K D"]:
        return packets.modulate(words, devices) * turns

    first = 1 if model.pilots is None else len(model.pilots)
    signal = slot_by_slot(model, q, h, range(first, first + packets.symbols), symbols, messages)
    draw_received("payload", model, signal, 2, jammed, payload)
