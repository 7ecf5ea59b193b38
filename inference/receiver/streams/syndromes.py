"""Whose word a stream is, by the parity checks that it keeps under each device's scrambling.

Scrambling only flips the sign of a check. So all names cost one product of matrices, where trying
each would cost a decoding.
"""

from __future__ import annotations

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ....models.coding import PacketFormat
from ....models.coding.transport import TransportBlock

# The lightest checks say the most. Further ones cost more than they add.
_MOST_CHECKS = 512
# One wrong bit in a hundred leaves a check of this weight half of its worth.
_HEAVIEST = 32
# A punctured bit's lightest check is added to all its others, and the next so many to each other.
_PAIRED = 3


def agreement(
    packet: PacketFormat, llr: Float[Array, "*word coded_bit"], devices: int
) -> Float[Array, "*word N"]:
    """How well the checks hold under each name, in standard deviations of a wrong name's."""
    checks = light_checks(packet.transport_block)
    signs = 1 - 2 * packet.scrambling(jnp.arange(devices)).astype("float32")

    def held(bits: Array) -> Array:
        padded = jnp.concatenate([bits, jnp.ones_like(bits[..., :1])], axis=-1)
        return padded[..., checks].prod(axis=-1)

    soft = held(jnp.tanh(llr / 2))
    return soft @ held(signs).T / jnp.sqrt((soft**2).sum(axis=-1, keepdims=True) + 1e-30)


@functools.cache
def light_checks(block: TransportBlock) -> Int[np.ndarray, "check weight"]:
    """Sets of sent bits that add up to zero, as places on the air, filled up with one past the end.

    They are the first code block's.
    """
    code, places = block.ldpc, block.deinterleaved(np.arange(1, block.coded_bits + 1))[0] - 1
    sent, place_of = block.selected[places >= 0], {}
    pairs = zip(sent.tolist(), places[places >= 0].tolist(), strict=True)
    # A bit that is sent again checks itself.
    found = [{place_of.setdefault(position, place), place} for position, place in pairs]
    rows = (row for layer in code.layers[: code.depth(sent)] for row in layer.T)
    checks = [set(row[~code.is_filler(row)].tolist()) for row in rows]
    found += [{place_of[x] for x in check} for check in _eliminated(checks, set(place_of))]
    light = {(len(check), *sorted(check)) for check in found if 1 < len(check) <= _HEAVIEST}
    light = [check[1:] for check in sorted(light)[:_MOST_CHECKS]]
    table = np.full((len(light), max(map(len, light), default=1)), block.coded_bits, "int32")
    for row, check in zip(table, light, strict=True):
        row[: len(check)] = check
    return table


def _eliminated(checks: list[set[int]], sent: set[int]) -> list[set[int]]:
    """Sums of `checks` that hold only bits that were `sent`, as few of the code's own checks do."""
    holding: dict[int, set[int]] = {}
    for index, check in enumerate(checks):
        for position in check - sent:
            holding.setdefault(position, set()).add(index)
    further = []
    for position in sorted(holding, key=lambda x: len(holding[x])):
        order = sorted(holding[position], key=lambda x: (len(checks[x] - sent), len(checks[x])))
        pivot = checks[order[0]] if order else set()
        further += [checks[a] ^ checks[b] for a, b in itertools.pairwise(order[1 : _PAIRED + 1])]
        for index in order:
            checks[index] = checks[index] ^ pivot
            for other in pivot - sent:
                holding[other] ^= {index}
    return [check for check in checks + further if check <= sent]
