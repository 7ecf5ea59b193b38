"""A 5G NR transport block of one code block, as on the uplink shared channel (TS 38.212, 6.2)."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from ..support.arrays import Matrices
from ..support.errors import InputError
from .ldpc import Ldpc

# TS 38.214, 5.1.3.2: the sizes of its table, then those of its formula that fit one code block.
SIZES = (
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32),
    768, 808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1352, 32), *range(1352, 1928, 64),
    1928, 2024, 2088, 2152, 2216, 2280, 2408, *range(2472, 2857, 64),
    2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
    *range(3840, 4096, 64), *range(4096, 8192, 128), 8192,
)  # fmt: skip
# The least and the greatest code rate of the tables of modulation and coding schemes.
RATES = (30 / 1024, 948 / 1024)
# By their length, the generator polynomials CRC16 and CRC24A (TS 38.212, 5.1).
_POLYNOMIALS = {16: 0x11021, 24: 0x1864CFB}


@dataclass(frozen=True)
class TransportBlock:
    """So many `bits`, before the CRC, sent as `coded_bits`, of which a symbol holds `order`.

    `code_rate` is the scheduled one. Without it, the effective rate stands in.
    """

    bits: int
    coded_bits: int
    order: int
    code_rate: float | None = None
    redundancy_version: int = 0

    def __post_init__(self) -> None:
        if self.bits not in SIZES:
            below, above = [x for x in SIZES if x < self.bits], [x for x in SIZES if x > self.bits]
            nearest = " or ".join(map(str, below[-1:] + above[:1]))
            raise InputError(
                f"payload_bits={self.bits} is not the size of a 5G NR transport block of one code "
                f"block. Take {nearest}, and pad the packet if need be."
            )
        # A rate of the tables may have been rounded to three digits.
        if self.code_rate is not None and not RATES[0] - 5e-4 <= self.rate <= RATES[1] + 5e-4:
            raise InputError(
                f"code_rate={self.rate:g} is no rate of 5G NR. Give {RATES[0]:.3f} to "
                f"{RATES[1]:.3f}: the MCS table's entry over 1024."
            )
        if self.code_rate is None and not RATES[0] <= self.rate <= RATES[1]:
            most, least = ((self.bits + self.crc_bits) / self.order / rate for rate in RATES)
            raise InputError(
                f"{self.bits} bits and their CRC in {self.coded_bits // self.order} symbols have "
                f"code rate {self.rate:.3g}, and 5G NR allows {RATES[0]:.3f} to {RATES[1]:.3f}. "
                f"Take {np.ceil(least):.0f} to {int(most)} payload_symbols, or other payload_bits."
            )
        if self.bits > 3824 and self.rate <= 0.25:
            raise InputError(
                f"At code rate {self.rate:.3g}, 5G NR splits {self.bits} bits into several code "
                "blocks, and only one is sent. Take at most 3824 payload_bits, or fewer symbols."
            )

    @property
    def crc_bits(self) -> int:
        return 24 if self.bits > 3824 else 16

    @property
    def rate(self) -> float:
        """The rate that picks the base graph: the scheduled one, or else that with the CRC."""
        effective = (self.bits + self.crc_bits) / self.coded_bits
        return effective if self.code_rate is None else self.code_rate

    @functools.cached_property
    def ldpc(self) -> Ldpc:
        second = self.bits <= 292 or (self.bits <= 3824 and self.rate <= 0.67)
        return Ldpc(2 if second else 1, self.bits + self.crc_bits)

    @functools.cached_property
    def sent(self) -> Int[np.ndarray, " coded_bit"]:
        """Where in the LDPC codeword each bit on the air is from, after interleaving (5.4.2.2)."""
        selected = self.ldpc.selected(self.coded_bits, self.redundancy_version)
        # JAX fails on a 64-bit index that it has used at both precisions.
        return selected.reshape(self.order, -1).T.ravel().astype(np.int32)

    @functools.cached_property
    def _crc_matrix(self) -> np.ndarray:
        """The CRC of each message with a single 1."""
        length, remainders = self.crc_bits, []
        remainder = 1 << length - 1
        for _ in range(self.bits):
            remainder <<= 1
            remainder ^= _POLYNOMIALS[length] * (remainder >> length)
            remainders.append(remainder)
        return (np.array(remainders)[::-1, None] >> np.arange(length)[::-1] & 1).astype(np.float32)

    def crc(self, bits: Matrices) -> Matrices:
        """The CRC (..., crc_bit) of messages (..., bit), in NumPy or JAX."""
        return (bits.astype(np.float32) @ self._crc_matrix % 2).astype(np.int8)

    def encode(self, bits: Matrices) -> Matrices:
        """The coded bits of int8 messages (..., bit), before scrambling, in NumPy or JAX."""
        message = bits.__array_namespace__().concatenate([bits, self.crc(bits)], -1)
        return self.ldpc.encode(message, self.ldpc.depth(self.sent))[..., self.sent]
