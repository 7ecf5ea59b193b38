"""Streams of symbols with no name yet, and the rounds that separate them with no pilot or decoder.

A round equalises, demaps, and refits each channel to the extrinsic symbols. What the streams leave
unexplained is split into new ones by independent component analysis (ICA).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ....models.support.arrays import adjoint
from ...beliefs.factoring import whitener
from ...beliefs.gaussian import energy
from ...proposals.matrix_sites import each
from ...proposals.sites import unit
from ..cancellation import regress
from ..decoding import Likelihoods, extrinsic, likelihoods
from ..equalization import lmmse
from ..forms import trace
from ..noise import MARGIN, noise_edge
from ..slot import Slot

# Before new streams are added, and after. Twice as many lose no fewer packets.
_SETTLING, _SEPARATING = 3, 4
_ICA_ROUNDS = 12
# A stream that no track vouches for may move by this share of its power in a pass.
_FREE = 0.5
# Each pass starts the ICA from another rotation. This step, the golden angle, never repeats one.
_GOLDEN_ANGLE = 2.4
# A smaller size takes seconds to compile, so it must hold so many modes, and so many new streams.
_WORTH_A_SIZE, _SPARE = 32, 4
# In radians over the band. A fourth power loses a sixth of its sum between two of these.
_SLOPES = np.arange(-12, 4.1, 0.5, dtype="float32")
# For single precision's sake, a covariance is raised by this share of its trace.
LOADING = 1e-5

Covariance = Complex[Array, "M M"]


class Streams(NamedTuple):
    """K places, of which the `live` ones hold a stream. Its `device` is a guess.

    Attributes:
        anchor, doubt: the prior of its channel: the mean, and the variance at an antenna.
        turning: whether the anchor's phase is unknown.
        width, shape: the channel's error at an antenna, and its covariance over that, which is
            flattened, or else only the diagonal.
        symbols, variance: extrinsic. A `new` stream has none yet, nor a phase.
    """

    device: Int[Array, " K"]
    live: Bool[Array, " K"]
    channels: Complex[Array, "K R M"]
    anchor: Complex[Array, "K R M"]
    doubt: Float[Array, "K R"]
    turning: Bool[Array, " K"]
    width: Float[Array, "K R"]
    shape: Complex[Array, "K entry"]
    symbols: Complex[Array, "K D"]
    variance: Float[Array, " K"]
    new: Bool[Array, " K"]

    @property
    def error(self) -> Covariance:
        """What the errors of all channels add to a symbol."""
        return matrix_of((self.width.sum(axis=1) * self.live) @ self.shape, self.channels.shape[-1])


def matrix_of(entries: Array, antennas: int) -> Covariance:
    return jnp.diag(entries) if len(entries) == antennas else entries.reshape(antennas, antennas)


def white_shape(entries: int, antennas: int) -> Complex[Array, " entry"]:
    identity = jnp.eye(antennas, dtype="complex64")
    return identity.diagonal() if entries == antennas else identity.ravel()


def squares(channels: Complex[Array, "k R M"], weights: Float[Array, " k"]) -> Covariance:
    """The weighted sum of h h^H over senders and modes."""
    rows = channels.reshape(-1, channels.shape[-1])
    return (rows.T * jnp.repeat(weights, channels.shape[1])) @ rows.conj()


def unanchored(slot: Slot, channels: Complex[Array, "K R M"]) -> Float[Array, "K R"]:
    """The `doubt` of streams that are their own anchors."""
    return _FREE * energy(channels).sum(axis=1).mean(axis=1)[:, None] * slot.link.powers + 1e-6


def separate(
    slot: Slot, streams: Streams, rest: Covariance, adding: Bool[Array, ""]
) -> tuple[Streams, Likelihoods, Covariance]:
    """The streams, their words, and the `rest`: the covariance of the senders that have none.

    The live streams come first. A fit costs the cube of their modes, so it has a few sizes.
    """
    K, R, _ = streams.channels.shape
    sizes = [K] + [size for size in (K // 3, K // 6) if size * R >= _WORTH_A_SIZE]

    def in_size(size: int) -> tuple[Streams, Likelihoods, Covariance]:
        *found, left = _separated(slot, jax.tree.map(lambda x: x[:size], streams), rest, adding)
        return *jax.tree.map(lambda x: jnp.concatenate([x, x[:1].repeat(K - size, 0)]), found), left

    fitting = (streams.live.sum() + _SPARE <= jnp.array(sizes[1:])).sum()
    streams, words, rest = jax.lax.switch(fitting, [partial(in_size, size) for size in sizes])
    return (
        streams._replace(live=streams.live & (jnp.arange(K) < jnp.array(sizes)[fitting])),
        words,
        rest,
    )


def _separated(
    slot: Slot, streams: Streams, rest: Covariance, adding: Bool[Array, ""]
) -> tuple[Streams, Likelihoods, Covariance]:
    def one_round(index: Array, carry: tuple[Streams, Covariance]) -> tuple[Streams, Covariance]:
        streams, rest = jax.lax.cond(
            index == _SETTLING, lambda: _with_new_streams(slot, carry[0], adding), lambda: carry
        )
        return _refitted(slot, *_equalized(slot, streams, rest)), rest

    streams, rest = jax.lax.fori_loop(0, _SETTLING + _SEPARATING, one_round, (streams, rest))
    return *_equalized(slot, streams, rest), rest


def _payload(slot: Slot) -> tuple[Complex[Array, "M D"], Bool[Array, " D"], Float[Array, ""]]:
    """What is left of it, which of its elements are usable, and how many."""
    usable = slot.received.usable[len(slot.link.pilots) :]
    return slot.left.signal[:, -len(usable) :], usable, usable.sum(dtype="float32").clip(min=1)


def _turns(slot: Slot, streams: Streams) -> Complex[Array, "K D"]:
    return slot.link.turns(slot.left.offsets[streams.device], slice(len(slot.link.pilots), None))


def _sent(slot: Slot, streams: Streams) -> tuple[Complex[Array, "K D"], Complex[Array, "KR D"]]:
    """The soft symbols as they arrive, and the same in each mode."""
    sent = streams.symbols * _turns(slot, streams) * streams.live[:, None] * _payload(slot)[1]
    D = sent.shape[1]
    return sent, (sent[:, None] * slot.link.shapes[:, -D:]).reshape(-1, D)


def _equalized(slot: Slot, streams: Streams, rest: Covariance) -> tuple[Streams, Likelihoods]:
    """The words, with the channels scaled and turned so that those fit the constellation."""
    (_, usable, count), spread = _payload(slot), streams.variance * streams.live
    soft = _sent(slot, streams)[0]
    estimate, variance = lmmse(slot, streams.channels, streams.error + rest, soft, spread)
    estimate *= _turns(slot, streams).conj()
    # A square constellation's fourth power is negative. Less weight on the outliers suits noise.
    fourth = -(estimate**4) / (energy(estimate) + 1e-9)
    if slot.link.factors.over_band.shape[0] > 1:
        # A filter that ICA has found picks paths of some delay, which turns the band.
        ramps = jnp.exp(1j * _SLOPES[:, None] * slot.link.places[1, -len(usable) :])
        ramp = ramps[abs(fourth @ adjoint(ramps**4)).argmax(axis=1)]
        ramp = jnp.where(streams.new[:, None], ramp.conj(), 1)
        estimate, fourth = estimate * ramp, fourth * ramp**4
    fourth = fourth.sum(axis=1)
    turn = jnp.exp(0.25j * jnp.angle(fourth) * streams.new).astype("complex64")
    # Excess energy would pass for noise, and a channel that is too weak would then stay so.
    gain = jnp.sqrt(((energy(estimate) - variance) @ usable / count).clip(1, 4))
    words = likelihoods(slot, estimate / (turn * gain)[:, None], variance / gain[:, None] ** 2)
    return streams._replace(channels=streams.channels * each(turn * gain)), words


def _refitted(slot: Slot, streams: Streams, words: Likelihoods) -> Streams:
    (signal, _, count), (K, R, M) = _payload(slot), streams.channels.shape
    phase = unit((streams.anchor.conj() * streams.channels).sum(axis=(1, 2)))
    anchor = streams.anchor * each(jnp.where(streams.turning | streams.new, phase, 1))
    symbols, variance = extrinsic(slot, words)
    streams = streams._replace(symbols=symbols, variance=variance, new=streams.new & False)
    sent, X = _sent(slot, streams)
    level = (energy(signal - streams.channels.reshape(-1, M).T @ X).sum() / count / M).clip(min=1)
    heard = (signal - anchor.reshape(-1, M).T @ X) @ adjoint(X)
    gram = slot.link.gram(sent, slice(len(slot.link.pilots), None))
    change, width, _ = regress(heard, gram, level / streams.doubt.ravel())
    channels, width = anchor + change.reshape(K, R, M), level * width.reshape(K, R)
    return streams._replace(channels=channels, anchor=anchor, width=width)


def _with_new_streams(
    slot: Slot, streams: Streams, adding: Bool[Array, ""]
) -> tuple[Streams, Covariance]:
    """One for each direction with more power than the streams explain, as far as there is room."""
    (signal, _, count), (K, R, M) = _payload(slot), streams.channels.shape
    residual = signal - streams.channels.reshape(-1, M).T @ _sent(slot, streams)[1]
    model = streams.error + squares(streams.channels, streams.variance * streams.live)
    model += (1 + LOADING * trace(model)) * jnp.eye(M, dtype="complex64")
    white = (W := whitener(model)[0]) @ residual
    levels, axes = (x[..., ::-1] for x in jnp.linalg.eigh(white @ adjoint(white) / count))
    strong = levels > MARGIN * noise_edge(M, count)
    excess = model @ adjoint(W) @ (axes * jnp.sqrt((levels - 1) * strong))
    wanted = jnp.minimum(strong.sum(), (~streams.live).sum()) * adding
    within = jnp.arange(M) < wanted
    components = (adjoint(axes) @ white) * (within * jax.lax.rsqrt(levels.clip(min=1)))[:, None]
    rotation = _independent(components / count**0.5, within, count, slot.passes.astype("float32"))

    place = (~streams.live).cumsum() - 1
    new = ~streams.live & (place < wanted)
    h = jnp.zeros((K, R, M), "complex64").at[:, 0].set((excess @ rotation).T[place])
    doubt, shape = unanchored(slot, h), white_shape(streams.shape.shape[1], M)
    born = Streams(streams.device, new, h, h, doubt, new, doubt / 10, shape, 0, 1, new)  # pyright: ignore
    streams = jax.tree.map(
        lambda old, x: jnp.where(new.reshape(-1, *(1,) * (old.ndim - 1)), x, old), streams, born
    )
    return streams, (excess * ~within) @ adjoint(excess)


def _independent(
    rows: Complex[Array, "M D"], within: Bool[Array, " M"], count: Array, start: Array
) -> Complex[Array, "M M"]:
    """FastICA: the rotation that gives these orthonormal `rows` the least kurtosis, as QAM has."""
    size, index = within.sum(dtype="float32").clip(min=1), jnp.arange(len(rows), dtype="float32")
    both = within[:, None] & within
    first = jnp.exp(1j * index[:, None] * (2 * np.pi * index / size + _GOLDEN_ANGLE * start))

    def step(_: Array, U: Array) -> Array:
        y = adjoint(U) @ rows
        U = 2 * U - count * rows @ adjoint(y * energy(y))
        values, vectors = jnp.linalg.eigh(adjoint(U) @ U + jnp.diag(~within))
        return U @ (vectors * jax.lax.rsqrt(values.clip(min=1e-12))) @ adjoint(vectors) * both

    return jax.lax.fori_loop(0, _ICA_ROUNDS * (size > 1), step, first * both / size**0.5)
