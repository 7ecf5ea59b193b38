"""From estimates of symbols to packets, and back to soft symbols. All in single precision.

A log-likelihood ratio (llr) is log p(0) / p(1), in the order and the scrambling of the air.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ...models.coding import Code, PacketFormat
from ...models.coding.own import CERTAIN
from ...models.coding.symbols import amplitude_moments
from ...models.coding.transport import TransportBlock
from ..beliefs.gaussian import energy
from .slot import Packets, Slot
from .sum_product import sum_product

# The tiny code has no checks, so a word passes if its message is this probable.
_TRUSTED = 0.99
# A word whose channel carries less than this share of its bits is not worth decoding.
_HOPELESS = 0.5
# The extrinsic message divides by one less the ratio of two variances, which is held under this.
_STEEPEST = 0.9


class Decoded(NamedTuple):
    """`passed` says that all CRCs hold as well as the `parity` checks. `llr` is the posterior."""

    bits: Int[Array, "word bit"]
    passed: Bool[Array, " word"]
    parity: Bool[Array, " word"]
    llr: Float[Array, "word coded_bit"]


class Likelihoods(NamedTuple):
    """`information` is the bits that each word's channel can carry."""

    estimate: Complex[Array, "K D"]
    variance: Float[Array, "K D"]
    llr: Float[Array, "K coded_bit"]
    information: Float[Array, " K"]


def decode_packets(slot: Slot) -> Packets:
    """The decoder as a block: demap and decode each tried word, or else give its soft symbols."""
    packet, (devices, tried, *_), old = slot.link.packet, slot.equalized, slot.packets
    assert packet is not None
    heard = likelihoods(slot, *slot.equalized[2:])
    found = decode(
        packet, heard.llr, devices, tried & (heard.information > _HOPELESS * packet.bits)
    )
    symbols, width = extrinsic(slot, heard._replace(llr=found.llr))
    exact = packet.modulate(found.bits, devices).astype(symbols.dtype)
    symbols = jnp.where(found.passed[:, None], exact, symbols)
    rows = jnp.where(tried, devices, len(old.decoded))
    new = found.passed, found.bits, symbols, width * ~found.passed
    return Packets(*(x.at[rows].set(y, mode="drop") for x, y in zip(old, new, strict=True)))


def extrinsic(slot: Slot, posterior: Likelihoods) -> tuple[Complex[Array, "K D"], Array]:
    """Soft symbols and their variance: the posterior, divided by the equaliser's estimate."""
    assert slot.link.packet is not None
    mean, spread = soft_symbols(slot.link.packet, posterior.llr)
    spread = _mean(slot, spread)
    slope = jnp.minimum(spread * _mean(slot, 1 / posterior.variance), _STEEPEST)
    width = jnp.minimum(spread / (1 - slope), 1)[:, 0]
    return (mean - slope * posterior.estimate) / (1 - slope), width


def likelihoods(
    slot: Slot, estimate: Complex[Array, "K D"], variance: Float[Array, "K D"]
) -> Likelihoods:
    """Equalised words, held against their own energy, and demapped."""
    packet = slot.link.packet
    assert packet is not None
    usable = slot.received.usable[-packet.symbols :]
    count = jnp.maximum(usable.sum(dtype="float32"), 1)
    # A word with more energy than it should have, by two standard errors, is noisier than was said.
    stated, found = _mean(slot, variance), _mean(slot, energy(estimate))
    excess = found - 1 - 2 * (1 + stated) / count**0.5
    variance = variance + jnp.maximum(excess - stated, 0)
    if slot.link.shares_ports:
        # With less, it is the mean of several senders: n of them have a share 1 / n of the energy.
        share = jnp.clip(found / (1 + stated) * (1 + 2 / count**0.5), 1e-3, 1)
        estimate, variance = estimate / share, variance / share + (1 / share - 1)
    llr = demap(packet, estimate, variance) * usable.repeat(packet.order)
    information = _mean(slot, jnp.log2(1 + 1 / variance))[:, 0] * count
    return Likelihoods(estimate, variance, llr, information)


def _mean(slot: Slot, values: Float[Array, "K D"]) -> Float[Array, "K 1"]:
    """Over the payload's usable elements."""
    usable = slot.received.usable[len(slot.link.pilots) :]
    return (values * usable).sum(axis=1, keepdims=True) / jnp.maximum(usable.sum(dtype="f4"), 1)


def demap(
    packet: PacketFormat,
    estimate: Complex[ArrayLike, "*word D"],
    variance: Float[ArrayLike, "*#word #D"],
) -> Float[Array, "*word coded_bit"]:
    """The exact ratios, if `estimate` is the symbol plus complex Gaussian noise of `variance`."""
    estimate = jnp.asarray(estimate, jnp.complex64)
    parts = jnp.stack([estimate.real, estimate.imag], -1)
    precision = 1 / jnp.asarray(variance, jnp.float32)[..., None]
    if packet.order == 2:
        llr = 8**0.5 * parts * precision
    else:
        count = packet.order // 2
        labels = np.arange(2**count)[:, None] >> np.arange(count) & 1
        levels = amplitude_moments(1.0 - 2 * labels[..., None])[0].ravel().tolist()
        scores = [(2 * parts - level) * level * precision for level in levels]

        def total(chosen: Bool[np.ndarray, " level"]) -> Float[Array, "*word D 2"]:
            return functools.reduce(jnp.logaddexp, itertools.compress(scores, chosen))

        llr = jnp.concatenate([total(bit == 0) - total(bit == 1) for bit in labels.T], -1)
    return llr.reshape(*estimate.shape[:-1], packet.coded_bits)


def soft_symbols(
    packet: PacketFormat, llr: Float[Array, "*word coded_bit"]
) -> tuple[Complex[Array, "*word D"], Float[Array, "*word D"]]:
    """Each symbol's mean and variance, with its bits taken as independent."""
    signs = jnp.tanh(llr / 2).reshape(*llr.shape[:-1], packet.symbols, packet.order // 2, 2)
    means, squares = amplitude_moments(signs)
    variance = jnp.maximum(squares - means**2, 0)
    return jax.lax.complex(means[..., 0], means[..., 1]), variance[..., 0] + variance[..., 1]


def decode(
    packet: PacketFormat,
    llr: Float[ArrayLike, "word coded_bit"],
    devices: Int[ArrayLike, " word"],
    wanted: Bool[ArrayLike, " word"] | None = None,
    iterations: int = 20,
) -> Decoded:
    """Decode words that these `devices` may have sent, in at most so many `iterations`.

    A word that is not `wanted` takes no time, does not pass, and keeps its ratios. Nor does a word
    pass whose ratios are all zero, which the all-zero message would fit, or that holds NaN.
    """
    llr = jnp.asarray(llr, jnp.float32)
    usable = (abs(llr).sum(-1) > 0) & (True if wanted is None else jnp.asarray(wanted, bool))
    signs = (1 - 2 * packet.scrambling(devices)).astype(jnp.float32)
    plain = jnp.where(usable[:, None], jnp.clip(llr * signs, -CERTAIN, CERTAIN), 0)
    if isinstance(packet.code, Code):
        found = _by_callback(packet.code, packet.bits, plain, usable)
    elif packet.code == "tiny":
        found = _by_enumeration(packet, plain)
    else:
        found = _by_sum_product(packet.transport_block, plain, usable, iterations)
    return Decoded(
        jnp.where(usable[:, None], found.bits, 0),
        found.passed & usable,
        found.parity & usable,
        jnp.where(usable[:, None], found.llr * signs, llr),
    )


def _by_sum_product(
    block: TransportBlock,
    llr: Float[Array, "word coded_bit"],
    usable: Bool[Array, " word"],
    iterations: int,
) -> Decoded:
    """The code blocks of all words are one batch."""
    shape = len(llr), block.code_blocks
    heard = block.deinterleaved(llr).reshape(-1, len(block.selected))
    found = sum_product(block, heard, usable.repeat(block.code_blocks), iterations)
    messages, parity, posterior = (x.reshape(*shape, *x.shape[1:]) for x in found)
    (bits, holds), parity = block.desegmented(messages), parity.all(-1)
    return Decoded(bits, parity & holds, parity, block.interleaved(posterior))


def _by_enumeration(packet: PacketFormat, llr: Float[Array, "word coded_bit"]) -> Decoded:
    messages = jnp.asarray(packet.messages())
    ones = packet.encode(messages).astype(jnp.float32)
    chances = jax.nn.softmax(-llr @ ones.T)
    passed = chances.max(-1) >= _TRUSTED
    posterior = jnp.log(chances @ (1 - ones)) - jnp.log(chances @ ones)
    return Decoded(messages[chances.argmax(-1)], passed, passed, posterior.clip(-CERTAIN, CERTAIN))


def _by_callback(
    code: Code, bits: int, llr: Float[Array, "word coded_bit"], usable: Bool[Array, " word"]
) -> Decoded:
    shapes = (
        jax.ShapeDtypeStruct((len(llr), bits), np.int8),
        jax.ShapeDtypeStruct(usable.shape, bool),
        jax.ShapeDtypeStruct(llr.shape, np.float32),
    )
    on_host = functools.partial(_on_host, code, bits)
    messages, passed, llr = jax.pure_callback(
        on_host, shapes, llr, usable, vmap_method="broadcast_all"
    )
    return Decoded(messages, passed, passed, llr)


def _on_host(code: Code, bits: int, llr: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, ...]:
    llr, usable = np.array(llr), np.asarray(usable)
    messages, passed = np.zeros((*usable.shape, bits), np.int8), np.zeros(usable.shape, bool)
    if usable.any():
        messages[usable], passed[usable], llr[usable] = code.decoded(llr[usable], bits)
    return messages, passed, llr.clip(-CERTAIN, CERTAIN)
