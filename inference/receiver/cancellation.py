"""The canceller: channels from whole packets, and what is left of the slot without them.

A decoded packet is a long pilot. The soft symbols of the others are cancelled too while it is
fitted, and sharpen their own channels. Each mode of a channel is one more sender.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ...models.support.arrays import adjoint
from ..beliefs.factoring import positive_inverse, whiten
from ..beliefs.gaussian import energy
from .forms import spherical
from .slot import Remainder, Slot

# New offsets that cancel less than this, over the noise at one antenna, are not worth another fit.
_SLIGHT = 0.1
# A fit is repeated if it finds the noise and interference off by more than this share.
_MISJUDGED, _MOST_FITS = 0.2, 2
# A size of fit takes a second to compile, so it must save so many entries of the Gram matrix.
_WORTH_A_SIZE = 5000


def cancel(slot: Slot) -> Remainder:
    """One LMMSE fit for the decoded packets, and then one for the soft symbols."""
    link, decoded, left = slot.link, slot.packets.decoded, slot.left
    tried = jnp.zeros(link.devices, bool).at[slot.equalized.devices].set(slot.equalized.tried)
    chances = jax.nn.sigmoid(slot.detection.log_odds) * (tried & ~decoded)

    def explain(devices: Array, chance: Array) -> Complex[Array, "M T"]:
        sent = chance[:, None] * _sent(slot, devices, chance > 0, slot.left.offsets[devices])
        return jnp.tensordot(slot.detection.channels[devices], link.in_modes(sent), ((0, 1),) * 2)

    explained = _on_the_fewest(explain, chances, slot)
    signal, unseen = slot.received.signal - explained, jnp.full_like(left.variance, jnp.inf)
    left = left._replace(signal=signal, variance=unseen)
    left = _on_the_fewest(partial(_without_packets, slot, left), decoded.astype("float32"), slot)
    left = jax.lax.cond(
        chances.any(),
        lambda: _on_the_fewest(partial(_with_soft_symbols, slot, left), chances, slot),
        lambda: left,
    )
    return left._replace(signal=left.signal + explained)


def _on_the_fewest(
    fit: Callable[[Array, Array], Any], chances: Float[Array, " N"], slot: Slot
) -> Any:
    """`fit` of the likeliest devices and their chances, in the least size that holds them all."""
    K, R = slot.link.capacity, slot.link.modes
    sizes = [K]
    for size in (K // 2, K // 3, K // 4, K // 8):
        if size and (sizes[-1] ** 2 - size**2) * R**2 > _WORTH_A_SIZE:
            sizes.append(size)
    chance, devices = jax.lax.top_k(chances, K)
    fits = [lambda k=k: fit(devices[:k], chance[:k]) for k in sizes]
    return jax.lax.switch(((chance > 0).sum() <= jnp.array(sizes[1:])).sum(), fits)


def _sent(
    slot: Slot, devices: Int[Array, " k"], who: Bool[Array, " k"], offsets: Float[Array, "k 2"]
) -> Complex[Array, "k T"]:
    link, received = slot.link, slot.received
    pilots = received.pilots.T[devices] * (slot.pilot_odds[devices, None] > 0)
    symbols = jnp.hstack([pilots, slot.packets.symbols[devices]])
    return symbols * who[:, None] * received.usable * link.turns(offsets)


def _without_packets(
    slot: Slot, left: Remainder, devices: Int[Array, " k"], chance: Float[Array, " k"]
) -> Remainder:
    """`left`, whose signal lacks the soft symbols, less the decoded packets too."""
    link, signal, known, read = slot.link, left.signal, chance > 0, slot.link.fitted
    (M, T), R, count = signal.shape, link.modes, slot.received.usable[read].sum(dtype="float32")
    mean, variance = spherical(slot.prediction, devices)
    mean, variance = mean.reshape(-1, M), variance.ravel() + 1e-9
    before = slot.prediction.offsets[devices], slot.prediction.offset_variance[devices]

    def fit(carry: tuple) -> tuple:
        done, _, level, (offsets, _), *_ = carry
        sent = _sent(slot, devices, known, offsets)
        X, gram = link.in_modes(sent).reshape(-1, T), link.gram(sent[:, read], read)
        heard = (signal - mean.T @ X)[:, read] @ adjoint(X[:, read])
        change, width, used = regress(heard, gram, level / variance)
        residual, free = signal - (mean + change).T @ X, jnp.maximum(count - used, 1)
        around = residual[:, read] @ adjoint(residual[:, read]) / free
        fitted = (mean + change).reshape(-1, R, M), X.reshape(-1, R, T), residual, around
        *after, gained = unrefined = offsets, before[1], jnp.float32(0)
        if link.ports is None:
            *after, gained = jax.lax.cond(
                before[1].any(),
                lambda: _refine_offsets(link.places, *fitted, offsets, *before),
                lambda: unrefined,
            )
        found = jnp.maximum(jnp.trace(around).real / M, 1)
        again = (abs(found / level - 1) > _MISJUDGED) | (gained > _SLIGHT)
        return done + 1, again, found, tuple(after), change, width, level, residual, around, free

    level = jnp.maximum(jnp.trace(left.interference).real / M, 1)
    first = 0, True, level, (left.offsets[devices], before[1]), mean, variance, level, signal
    *_, offsets, change, width, level, residual, around, free = jax.lax.while_loop(
        lambda x: x[1] & (x[0] < _MOST_FITS), fit, (*first, left.interference, count)
    )
    ours, rows = jnp.repeat(known, R), jnp.where(known, devices, link.devices)
    # The fit's own prior is taken out, so that what follows can use any other.
    kept = jnp.maximum(1 - level * width / variance, 1e-6)
    channels, error = mean + change / kept[:, None], width / kept
    return Remainder(
        residual,
        jnp.eye(M, dtype=signal.dtype) + (width * ours).sum() * around,
        left.channels.at[rows].set(channels.reshape(-1, R, M), mode="drop"),
        left.variance.at[rows].set(error.reshape(-1, R), mode="drop"),
        around,
        left.offsets.at[rows].set(offsets[0], mode="drop"),
        left.offset_variance.at[rows].set(offsets[1], mode="drop"),
        free,
    )


def _with_soft_symbols(
    slot: Slot, left: Remainder, devices: Int[Array, " k"], chance: Float[Array, " k"]
) -> Remainder:
    """`left` with what the payload says of these undecoded devices' channels."""
    link, L, soft = slot.link, len(slot.link.pilots), chance > 0
    sent = _sent(slot, devices, soft, left.offsets[devices])
    X, gram = link.in_modes(sent)[..., L:], link.gram(sent[:, L:], slice(L, None))
    heard = left.signal[:, L:] @ adjoint(X.reshape(len(gram), -1))
    change, width, _ = regress(heard, gram, jnp.ones(len(gram), "float32"))
    guess = chance[:, None, None] * slot.detection.channels[devices]
    error = (width / jnp.maximum(1 - width, 1e-6)).reshape(len(devices), -1)
    rows = jnp.where(soft, devices, link.devices)
    return left._replace(
        channels=left.channels.at[rows].set(guess + change.reshape(guess.shape), mode="drop"),
        variance=left.variance.at[rows].set(error, mode="drop"),
    )


def regress(
    heard: Complex[Array, "M k"], gram: Complex[Array, "k k"], ridge: Float[Array, " k"]
) -> tuple[Complex[Array, "k M"], Float[Array, " k"], Float[Array, ""]]:
    """Ridge regression, from a signal times X^H and from X X^H.

    It gives the channels, their variances under unit noise, and the symbols used up.
    """
    gram = gram.astype(complex)
    # Packets of a tiny code may be alike, and single precision has formed their products.
    inverse = positive_inverse(gram + jnp.diag(ridge + 1e-6 * gram.diagonal().real))[0]
    channels = heard.astype(complex) @ inverse
    width, used = inverse.diagonal().real, (inverse * gram.T).real.sum()
    return channels.T.astype(heard.dtype), width.astype("float32"), used.astype("float32")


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
