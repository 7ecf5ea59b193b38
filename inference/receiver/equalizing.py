"""From a payload and estimates of its channels to packets, or else to soft symbols."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...models.coding import PacketFormat
from ...models.support.arrays import adjoint
from .decoding import decode, demap, soft_symbols
from .slabs import power

# The decoder is compiled once, for so many words.
_WORDS = 32
# A word whose channel carries less than this share of its bits is not worth decoding.
_HOPELESS = 0.5


class Words(NamedTuple):
    """`symbols` are exact for a word that `passed`. For another they are a Gaussian message,
    of this `variance`, that leaves out what the equaliser itself said."""

    passed: Bool[np.ndarray, " k"]
    bits: Int[np.ndarray, "k B"]
    symbols: Complex[np.ndarray, "k D"]
    variance: Float[np.ndarray, " k"]


def equalize(
    payload: Complex[np.ndarray, "M D"],
    channels: Complex[np.ndarray, "k M"],
    noise: Complex[np.ndarray, "M M"],
    mean: Complex[np.ndarray, "k D"],
    variance: Float[np.ndarray, " k"],
) -> tuple[Complex[np.ndarray, "k D"], Float[np.ndarray, " k"]]:
    """Unbiased LMMSE estimates of each word and their variances, given the others' soft symbols."""
    H = channels.T.astype(complex)
    filters = adjoint(np.linalg.solve((H * variance) @ adjoint(H) + noise, H))
    gain = np.maximum(np.einsum("km,mk->k", filters, H).real, 1e-12)
    filters = (filters / gain[:, None]).astype(np.complex64)
    return mean + filters @ (payload - channels.T @ mean), np.maximum(1 / gain - variance, 1e-6)


def read(
    packet: PacketFormat,
    estimate: Complex[np.ndarray, "k D"],
    heard: Int[np.ndarray, " D"],
    variance: Float[np.ndarray, " k"],
    devices: Int[np.ndarray, " k"],
    iterations: int,
) -> Words:
    """Decode the words that have a chance, from their symbols at the places `heard`."""
    # A word with more energy than it should have is noisier than the model says.
    excess = power(estimate).mean(axis=1) - 1
    variance = np.maximum(variance, excess - 2 * (1 + variance) / len(heard) ** 0.5)
    wanted = np.log2(1 + 1 / variance) * len(heard) > _HOPELESS * packet.bits
    there = np.zeros(packet.symbols, bool)
    whole = np.zeros((len(devices), packet.symbols), np.complex64)
    whole[:, heard], there[heard] = estimate, True
    inputs = whole, variance.astype(np.float32), devices.astype(np.int32), wanted
    batches = [
        _read(packet, iterations, there, *(_padded(x[first : first + _WORDS]) for x in inputs))
        for first in range(0, len(devices), _WORDS)
    ]
    passed, bits, exact, mean, spread = (
        np.concatenate([np.asarray(part) for part in x])[: len(devices)]
        for x in zip(*batches, strict=True)
    )
    exact, mean = exact.take(heard, axis=1), mean.take(heard, axis=1)
    # Expectation propagation's quotient of the posterior and the equaliser's estimate.
    slope = np.minimum(spread / variance, 0.9).astype(np.float32)[:, None]
    message = (mean - slope * estimate) / (1 - slope)
    width = np.minimum(spread / (1 - slope[:, 0]), 1)
    return Words(passed, bits, np.where(passed[:, None], exact, message), width * ~passed)


def _padded(words: np.ndarray) -> np.ndarray:
    padded = np.zeros((_WORDS, *words.shape[1:]), words.dtype)
    padded[: len(words)] = words
    return padded


@partial(jax.jit, static_argnums=(0, 1))
def _read(
    packet: PacketFormat,
    iterations: int,
    there: Array,
    estimate: Array,
    variance: Array,
    devices: Array,
    wanted: Array,
) -> tuple[Array, ...]:
    llr = demap(packet, estimate, variance[:, None] + 1e-6) * there.repeat(packet.order)
    found = decode(packet, llr, devices, wanted, iterations)
    mean, spread = soft_symbols(packet, found.llr)
    exact = packet.modulate(found.bits, devices).astype(np.complex64)
    return found.passed, found.bits, exact, mean, spread.mean(axis=1, where=there)
