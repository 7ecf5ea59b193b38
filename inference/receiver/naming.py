"""Whose packet a stream is, where devices share a port: the one whose scrambling decodes it."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .decoding import decode, likelihoods
from .slot import CERTAIN, Slot

# Every name costs a decoding, so a stream must seem to carry this share of its bits.
_PROMISING = 1.1


def rename(slot: Slot) -> dict[str, Any]:
    """The slot's parts, once each stream that failed has tried the other devices of its port.

    A device that is named so takes the stream's place, and gives it any stream of its own.
    """
    link, packet, streams = slot.link, slot.link.packet, slot.equalized
    assert packet is not None and link.ports is not None
    llr, information = likelihoods(slot, *streams[2:])[2:]
    # At a low rate, one stream can hold two packets. A later pass would find the second.
    unnamed = ~slot.packets.decoded[streams.devices]
    failed = streams.tried & (unnamed | (link.passes == 1))
    failed &= information > _PROMISING * packet.bits
    order, N, possible = jnp.argsort(~failed), link.devices, slot.prediction.log_odds > -CERTAIN

    def try_names(index: Array, carry: tuple) -> tuple:
        holder, decoded, bits, symbols = carry
        stream = order[index]
        device = streams.devices[stream]
        names = link.ports[(link.ports == device).any(axis=1).argmax()]  # pyright: ignore
        wanted = (names < N) & (names != device) & ~decoded[names] & possible[names]
        found = decode(packet, jnp.tile(llr[stream], (len(names), 1)), names, wanted)
        # Devices that share an RNTI would all pass with the same packet.
        twins = (found.bits[:, None] == found.bits).all(axis=-1) & found.passed
        passed = found.passed & ~jnp.tril(twins, -1).any(axis=1)
        passed &= unnamed[stream] | (found.bits != bits[device]).any(axis=-1)
        named, moves = jnp.where(passed, names, N), passed.any() & unnamed[stream]
        name = jnp.where(moves, named.min(), N)
        place = jnp.where(moves, (holder == device).argmax(), N)
        exact = packet.modulate(found.bits, names).astype(symbols.dtype)
        return (
            holder.at[place].set(holder[name], mode="drop").at[name].set(device, mode="drop"),
            decoded.at[named].set(True, mode="drop"),
            bits.at[named].set(found.bits, mode="drop"),
            symbols.at[named].set(exact, mode="drop"),
        )

    # `holder` says under which device each device's stream was found.
    old, found = slot.packets, slot.detection
    first = jnp.arange(N, dtype="int32"), *old[:3]
    holder, decoded, bits, symbols = jax.lax.fori_loop(0, failed.sum(), try_names, first)
    # Soft symbols under a wrong name are those of the demapper, and stay good.
    symbols = jnp.where(decoded[:, None], symbols, old.symbols[holder])
    return {
        "packets": type(old)(decoded, bits, symbols, old.variance[holder] * ~decoded),
        "pilot_odds": slot.pilot_odds[holder],
        "detection": found._replace(
            log_odds=found.log_odds[holder], channels=found.channels[holder]
        ),
        "equalized": streams._replace(devices=jnp.argsort(holder).astype("int32")[streams.devices]),
    }
