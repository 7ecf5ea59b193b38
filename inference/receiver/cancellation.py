"""The canceller: channels from whole packets, and what is left of the slot without them.

A decoded packet is a long pilot. The soft symbols of the others are cancelled too while it is
fitted, and sharpen their own channels. Each mode of a channel is one more sender.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ...models.support.arrays import adjoint
from ..beliefs.factoring import positive_inverse, whiten
from ..beliefs.gaussian import energy
from .forms import spherical
from .slot import Remainder, Slot

# New offsets that cancel less than this, over the noise at one antenna, are not worth another fit.
_SLIGHT = 0.1
# A fit is repeated if it finds the noise and interference off by more than this share.
_MISJUDGED, _MOST_FITS = 0.2, 2
# A fit of fewer rows takes no time, and a second size would only add a second of compiling.
_WORTH_A_SIZE = 24


def cancel(slot: Slot) -> Remainder:
    """One LMMSE fit for the decoded packets, and then one for the soft symbols."""
    link, packets = slot.link, slot.packets
    tried = jnp.zeros(link.devices, bool).at[slot.equalized.devices].set(slot.equalized.tried)
    chances = jnp.where(packets.decoded, 2, jax.nn.sigmoid(slot.detection.log_odds) * tried)
    chance, devices = jax.lax.top_k(chances, link.capacity)
    if (few := link.capacity // 3) * link.modes < _WORTH_A_SIZE:
        return _cancel(slot, devices, chance)
    return jax.lax.cond(
        chance[few] > 0,
        lambda: _cancel(slot, devices, chance),
        lambda: _cancel(slot, devices[:few], chance[:few]),
    )


def _cancel(slot: Slot, devices: Int[Array, " k"], chance: Float[Array, " k"]) -> Remainder:
    link, packets, signal, left = slot.link, slot.packets, slot.received.signal, slot.left
    (M, T), L, R = signal.shape, len(link.pilots), link.modes
    known, usable = packets.decoded[devices], slot.received.usable
    soft, count = (chance > 0) & ~known, usable.sum(dtype="float32")
    symbols = jnp.hstack([slot.received.pilots.T[devices], packets.symbols[devices]]) * usable

    def sent(who: Array, offsets: Array) -> Complex[Array, "KR T"]:
        return link.in_modes(who[:, None] * symbols * link.turns(offsets)).reshape(-1, T)

    guess = (chance[:, None, None] * slot.detection.channels[devices]).reshape(-1, M)
    others = sent(soft, left.offsets[devices])
    explained = guess.T @ others
    mean, variance = spherical(slot.prediction, devices)
    mean, variance = mean.reshape(-1, M), variance.ravel() + 1e-9
    before = slot.prediction.offsets[devices], slot.prediction.offset_variance[devices]

    def fit(carry: tuple) -> tuple:
        done, _, level, (offsets, _), *_ = carry
        X = sent(known, offsets)
        change, width, used = _regress(signal - explained - mean.T @ X, X, level / variance)
        residual, free = signal - explained - (mean + change).T @ X, jnp.maximum(count - used, 1)
        around = residual @ adjoint(residual) / free
        fitted = (mean + change).reshape(-1, R, M), X.reshape(-1, R, T), residual, around
        *after, gained = jax.lax.cond(
            before[1].any(),
            lambda: _refine_offsets(link.places, *fitted, offsets, *before),
            lambda: (offsets, before[1], jnp.float32(0)),
        )
        found = jnp.maximum(jnp.trace(around).real / M, 1)
        again = (abs(found / level - 1) > _MISJUDGED) | (gained > _SLIGHT)
        return done + 1, again, found, tuple(after), change, width, level, residual, around

    level = jnp.maximum(jnp.trace(left.interference).real / M, 1)
    first = 0, True, level, (left.offsets[devices], before[1]), mean, variance, level, signal
    *_, offsets, change, width, level, residual, around = jax.lax.while_loop(
        lambda x: x[1] & (x[0] < _MOST_FITS), fit, (*first, left.interference)
    )
    ours = jnp.repeat(known, R)
    noise = jnp.eye(M, dtype=signal.dtype) + (width * ours).sum() * around
    # The fit's own prior is taken out, so that what follows can use any other.
    kept = jnp.where(ours, jnp.maximum(1 - level * width / variance, 1e-6), 1)
    channels, error = mean + change / kept[:, None], width / kept

    def with_soft_symbols() -> tuple[Array, Array]:
        change, width, _ = _regress(residual[:, L:], others[:, L:], jnp.ones_like(variance))
        theirs = jnp.where(jnp.repeat(soft, R), width / jnp.maximum(1 - width, 1e-6), jnp.inf)
        return jnp.where(ours[:, None], channels, guess + change), jnp.where(ours, error, theirs)

    channels, error = jax.lax.cond(
        soft.any(), with_soft_symbols, lambda: (channels, jnp.where(ours, error, jnp.inf))
    )
    return Remainder(
        residual + explained,
        noise,
        left.channels.at[devices].set(channels.reshape(-1, R, M)),
        jnp.full_like(left.variance, jnp.inf).at[devices].set(error.reshape(-1, R)),
        around,
        left.offsets.at[devices].set(offsets[0]),
        left.offset_variance.at[devices].set(offsets[1]),
    )


def _regress(
    signal: Complex[Array, "M T"], X: Complex[Array, "k T"], ridge: Float[Array, " k"]
) -> tuple[Complex[Array, "k M"], Float[Array, " k"], Float[Array, ""]]:
    """Ridge regression: the channels, their variances under unit noise, and the symbols used up."""
    gram = (X @ adjoint(X)).astype(complex)
    # Packets of a tiny code may be alike, and single precision has formed their products.
    inverse = positive_inverse(gram + jnp.diag(ridge + 1e-6 * gram.diagonal().real))[0]
    channels = (signal @ adjoint(X)).astype(complex) @ inverse
    width, used = inverse.diagonal().real, (inverse * gram.T).real.sum()
    return channels.T.astype(X.dtype), width.astype("float32"), used.astype("float32")


def _refine_offsets(
    places: Float[Array, "2 T"],
    channels: Complex[Array, "k R M"],
    X: Complex[Array, "k R T"],
    residual: Complex[Array, "M T"],
    around: Complex[Array, "M M"],
    offsets: Float[Array, "k 2"],
    mean: Float[Array, "k 2"],
    variance: Float[Array, "k 2"],
) -> tuple[Array, Array, Float[Array, ""]]:
    """A Newton step on each sender's offsets: those, their variances, and the power it cancels."""
    (k, R, M), centred = channels.shape, places - places.mean(axis=1, keepdims=True)
    loaded = around + (1 + 1e-5 * jnp.trace(around).real) * jnp.eye(M, dtype=around.dtype)
    both = whiten(loaded, jnp.hstack([channels.reshape(-1, M).T, residual]))[0]
    H, white = both[:, : k * R].T, both[:, k * R :]
    output = ((H.conj() @ white).reshape(X.shape) * X.conj()).sum(axis=1)
    power = (energy(H).sum(axis=1).reshape(k, R, 1) * energy(X)).sum(axis=1)
    # The output's own power tells its noise better than the covariance does.
    scale = (
        2 * power.sum(axis=1, keepdims=True) / (energy(output).sum(axis=1, keepdims=True) + 1e-12)
    )
    slope, information = scale * (output.imag @ centred.T), scale * (power @ centred.T**2)
    variance, gap = variance / (1 + variance * information), offsets - mean
    step = variance * (slope + information * gap) - gap
    gained = energy(channels).sum(axis=(1, 2)) @ (step**2 @ (centred**2).mean(axis=1))
    return offsets + step, variance, gained
