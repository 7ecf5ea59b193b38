"""The LDPC codes of TS 38.212, section 5.3.2.

A codeword is the message, filler bits that are always zero, and parity bits. Each row of a base
graph is a layer of Z parity checks that share no bit. The first four rows are the core, and every
later row adds Z parity bits of its own, so a high rate needs only the first few.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Int

from ..support.arrays import Matrices

CORE = 4
# Table 5.3.2-1: each lifting size Z, with the index of its set.
_LIFTINGS = {
    first << doublings: index
    for index, first in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if first << doublings <= 384
}
# Table 5.4.2.1-2: where in the circular buffer each redundancy version starts, in units of Z.
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


@functools.cache
def _base_graphs() -> Int[np.ndarray, "entry 11"]:
    return np.loadtxt(Path(__file__).with_name("base_graphs.csv"), int, delimiter=",")


@dataclass(frozen=True)
class Ldpc:
    """The code of base graph 1 or 2 for a message of so many `bits`, its CRC included."""

    graph: int
    bits: int

    @property
    def lifting(self) -> int:
        """Z, by section 5.2.2."""
        columns = 22
        if self.graph == 2:
            columns = 10 if self.bits > 640 else 9 if self.bits > 560 else 8
            columns = columns if self.bits > 192 else 6
        return min(size for size in _LIFTINGS if columns * size >= self.bits)

    @property
    def first_parity(self) -> int:
        return (22 if self.graph == 1 else 10) * self.lifting

    @functools.cached_property
    def layers(self) -> list[Int[np.ndarray, "degree Z"]]:
        """Each layer's checks, as positions in the codeword, without the columns of fillers."""
        Z, table = self.lifting, _base_graphs()
        table = table[table[:, 0] == self.graph]
        rows, starts, shifts = table[:, 1], table[:, 2] * Z, table[:, 3 + _LIFTINGS[Z]]
        positions = starts[:, None] + (shifts[:, None] + np.arange(Z)) % Z
        return [positions[(rows == row) & ~self.is_filler(starts)] for row in range(rows.max() + 1)]

    def is_filler(self, positions: Int[np.ndarray, "*bit"]) -> np.ndarray:
        return (self.bits <= positions) & (positions < self.first_parity)

    def selected(self, count: int, redundancy_version: int = 0) -> Int[np.ndarray, " count"]:
        """The positions that rate matching sends, from a whole buffer (section 5.4.2.1)."""
        Z = self.lifting
        buffer = np.arange(2 * Z, self.first_parity + len(self.layers) * Z)
        buffer = np.roll(buffer, -_STARTS[self.graph][redundancy_version] * Z)
        return np.resize(buffer[~self.is_filler(buffer)], count)

    def depth(self, positions: Int[np.ndarray, " count"]) -> int:
        """How many layers it takes to reach these positions."""
        return max(CORE, int(positions.max() - self.first_parity) // self.lifting + 1)

    def encode(self, message: Matrices, depth: int) -> Matrices:
        """Codewords as far as `depth` layers, of int8 messages (..., bit) in NumPy or JAX."""
        xp, Z = message.__array_namespace__(), self.lifting

        def extended(word: Matrices, length: int) -> Matrices:
            return xp.pad(word, [(0, 0)] * (word.ndim - 1) + [(0, length - word.shape[-1])])

        def syndrome(word: Matrices, layer: np.ndarray) -> Matrices:
            """Of the bits that are known so far."""
            return word[..., layer[layer[:, 0] < word.shape[-1]]].sum(-2, dtype=xp.int8) & 1

        word = extended(message, self.first_parity)
        # In the sum of the core's layers, all parity bits cancel but for one shift of the first Z.
        core = np.concatenate(self.layers[:CORE])
        shifts = core[core[:, 0] // Z == self.first_parity // Z, 0] % Z
        shift = int(np.bitwise_xor.reduce(shifts))
        word = xp.concatenate([word, xp.roll(syndrome(word, core), shift, -1)], -1)
        for layer in self.layers[: CORE - 1]:
            word = xp.concatenate([word, syndrome(word, layer)], -1)
        return xp.concatenate([word, *(syndrome(word, x) for x in self.layers[CORE:depth])], -1)
