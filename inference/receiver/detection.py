"""The detector: who sent, and through what channel, by expectation propagation on the pilots.

Diagonal priors go to `ep`'s own rounds. Whole covariances are first narrowed to the payload's
signal subspace, and to a shortlist of devices. Shapes are fixed, so both come in a few sizes.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...models.support.arrays import adjoint
from ..beliefs.gaussian import energy
from ..proposals import matrix_sites
from ..proposals.matrix_sites import Moments, Slabs, each, if_silent, thinned, weigh
from ..proposals.propagation import Plan, propagate
from ..proposals.sites import Slab, slab_of, unit
from .forms import (
    DIAGONAL,
    ISOTROPIC,
    WHOLE,
    along,
    by_device,
    in_blocks,
    in_form,
    slabs_of,
    trace,
    transformed,
)
from .noise import noise_edge
from .ports import detect_on_ports
from .slot import CERTAIN, NEVER, Detection, Slot, View
from .streams.kinds import is_a_packet_left

# The most rounds after a cancellation, and between two passes that cancel nothing.
_ROUNDS, _REFINING = 8, 2
# The decoder mends mistakes, so rounds end while chances still move by this much.
_SETTLED = 0.4
# A device that misses the shortlist is at least so many nats less likely than its prior says.
_DROPPED = 5.0
# Senders too leave a little outside the subspace, so this much evidence from there is ignored.
_SLACK = 2.0
# So many times the directions above the noise are read. A crowd is told apart in the next few:
# without them it loses four times as much. With all, a lone sender's slab looks too wide.
_BEYOND = 1.5
# The block's covariance is inverted in every round. Beyond so many rows, a tenth of a second.
_MOST_ROWS = 800
# The shortlist has so many devices for each direction, and at least so many.
_PER_DIRECTION, _SHORTEST = 3, 24
# For single precision's sake, the noise is raised by these shares of the pilots' power at an
# antenna, and of the strongest prior's energy.
_LOADING, _PRIOR_LOADING = 3e-3, 3e-5


def detect(plan: Plan, beams: Complex[Array, "M M"] | None, slot: Slot) -> Detection:
    """With no payload to show the signal subspace, whole covariances are diagonal in `beams`."""
    if slot.link.ports is not None:
        return detect_on_ports(slot)
    found = _weighed(plan, beams, slot)
    # A sender spoils the others' cancelling, so its pilot can pass for their error. A retry knows
    # from the payload that somebody is left, and the first one takes the odds given that.
    lift = jnp.clip(-jax.nn.logsumexp(found.log_odds), 0, CERTAIN)
    lift *= (slot.retry == 1) & ~slot.prediction.data_only.any()
    return found._replace(log_odds=found.log_odds + lift)


def _weighed(plan: Plan, beams: Complex[Array, "M M"] | None, slot: Slot) -> Detection:
    link, left = slot.link, slot.left
    slabs = slabs_of(slot.prediction)
    slabs = slabs._replace(log_odds=jnp.where(slot.packets.decoded, -NEVER, slabs.log_odds))
    if slot.prediction.covariance.ndim < WHOLE:
        return _by_direction(plan, slot, slabs, None)
    if link.packet is None:
        return _by_direction(plan, slot, slabs, beams)
    # Once no packet is left, only the pilots show the subspace. They are too few to part it from
    # their noise, so the largest size is read.
    L, alone = len(link.pilots), slot.prediction.pilot_only.any() & ~is_a_packet_left(slot)
    read = slot.received.usable & ((jnp.arange(len(slot.received.usable)) < L) | ~alone)
    symbols = jnp.maximum(read.sum(dtype="float32"), 1)
    levels, axes = jnp.linalg.eigh((left.signal * read) @ adjoint(left.signal) / symbols)
    ranks, axes = _ranks(slot), axes[:, ::-1]
    if not ranks:
        return _by_direction(plan, slot, slabs, axes)
    strong = jnp.maximum((levels > noise_edge(link.antennas, symbols)).sum(), 1)
    wanted = jnp.where(alone, link.antennas, (_BEYOND * strong).astype(strong.dtype))
    # While packets come out, the weak directions are not worth a larger size.
    rank = jnp.where(slot.fresh & (slot.retry == 0) & ~alone, strong, wanted)
    sizes = [partial(_in_subspace, size) for size in ranks]
    return jax.lax.switch((rank > jnp.array(ranks[:-1])).sum(), sizes, slot, slabs, axes, wanted)


def undetected(slot: Slot) -> Detection:
    """The prior's odds, and a view of nobody."""
    link, covariance = slot.link, slot.prediction.covariance
    (N, R, M), K = slot.prediction.mean.shape, link.capacity
    identity, form = jnp.eye(M, dtype="complex64"), covariance.ndim
    form = DIAGONAL if form == WHOLE and (link.packet is None or not _ranks(slot)) else form
    view = View(
        jnp.full(K, N, "int32"),
        identity if covariance.ndim == WHOLE else None,
        jnp.zeros((K, R, M), "complex64"),
        in_form(jnp.ones((K, R), "float32"), form, M),
    )
    if link.ports is not None:
        whole = in_form(view.covariance, WHOLE, M)
        view = view._replace(axes=None, covariance=whole, log_odds=slot.prediction.log_odds)
    channels, ratio = jnp.zeros((N, R, M), "complex64"), jnp.ones((), "float32")
    return Detection(slot.prediction.log_odds, channels, 0 * identity, view, ratio)


def arriving(slot: Slot) -> tuple[Complex[Array, "l R N"], Complex[Array, "l M"]]:
    """Each mode of each pilot as it arrives, and what is left of the received pilots."""
    link, L = slot.link, len(slot.link.pilots)
    pilots = slot.received.pilots.T * link.turns(slot.prediction.offsets, slice(L))
    A, y = link.in_modes(pilots * slot.received.usable[:L]).T, slot.left.signal[:, :L].T
    if link.pilot_space is None:
        return A, y
    return jnp.tensordot(link.pilot_space, A, 1), link.pilot_space @ y


def _ranks(slot: Slot) -> list[int]:
    """The sizes of subspace. Each costs seconds to compile, so a small array has one."""
    link, M = slot.link, slot.link.antennas
    rows = len(link.pilots if link.pilot_space is None else link.pilot_space)
    ranks = [M] if M <= 12 else [eighths * M // 8 for eighths in (1, 2, 3, 4, 6)]
    fitting = [rank for rank in ranks if rank * rows <= _MOST_ROWS]
    return fitting if fitting and 2 * fitting[-1] >= min(M, 2 * link.devices) else []


def _in_subspace(
    rank: int, slot: Slot, slabs: Slabs, axes: Complex[Array, "M M"], wanted: Array
) -> Detection:
    """Of `rank` directions, the `wanted` first are read."""
    (N, R, M), K = slot.prediction.mean.shape, slot.link.capacity
    (A, y), read = arriving(slot), jnp.arange(rank) < wanted
    back = adjoint(axes[:, :rank] * read)
    gains = energy(A).sum(axis=0)
    inside = slabs._replace(mean=back @ slabs.mean, cov=transformed(back, slabs.cov))
    inside = inside._replace(log_odds=slabs.log_odds - _unseen_power(slabs, inside, gains))
    powers = gains * (trace(inside.cov) + energy(inside.mean).sum(axis=(2, 3)))
    strongest = powers.max(where=slabs.log_odds > -CERTAIN, initial=0)
    loading = (_LOADING * energy(y).mean() + _PRIOR_LOADING * strongest) * jnp.eye(rank, dtype="c8")
    seen, noise = y @ back.T, transformed(back, slot.left.noise) + loading + jnp.diag(~read)
    odds = slot.detection.log_odds
    odds = jnp.where(slot.fresh, jnp.maximum(odds, inside.log_odds), odds)
    odds = jnp.where(slot.packets.decoded, slabs.log_odds, odds)
    # Sites that hold more power than the pilots do would hide a sender from the screening.
    arrived = jnp.maximum(energy(seen).sum() - len(seen) * read.sum(dtype="float32"), len(seen))
    odds -= jnp.log(jnp.maximum(jax.nn.sigmoid(odds) @ powers.sum(axis=0) / arrived, 1))
    start, few = jax.nn.sigmoid(odds), jnp.arange(N, dtype="int32")
    if (size := min(max(_PER_DIRECTION * rank, _SHORTEST), K)) < N:

        def screened() -> Array:
            sites = thinned(inside, start)
            found = matrix_sites.unmix(A.reshape(len(A), -1), seen, noise, sites)
            return inside.log_odds + matrix_sites.rough_evidence(inside, sites, start, *found)

        rough = jax.lax.cond(slot.fresh, screened, lambda: slot.detection.log_odds)
        soft = jnp.isfinite(slot.left.variance[:, 0]) & ~slot.packets.decoded
        odds = jnp.where(slot.packets.decoded, slabs.log_odds, rough)
        few = jax.lax.top_k(jnp.where(soft, CERTAIN, odds), size)[1]
    shortlist = _with_soft_symbols(slot, inside.of(few), few, adjoint(back), WHOLE)
    pilots, rounds = A[..., few].reshape(len(A), -1), jnp.where(slot.fresh, _ROUNDS, _REFINING)
    exact, found = matrix_sites.propagate(
        pilots, seen, noise, shortlist, start[few], rounds, _SETTLED
    )
    mean, cov = found.moments(shortlist)
    error = transformed(adjoint(back), (each(jax.nn.sigmoid(exact)) * cov).sum(axis=(0, 1)))
    channels = jnp.zeros((N, R, M), y.dtype).at[few].set(by_device(mean, R) @ back.conj())
    odds = jnp.minimum(odds, slabs.log_odds - _DROPPED).at[few].set(exact)
    # Outside the subspace the pilots hold noise, so their view there is no news but its width.
    outside = jnp.arange(M) >= rank
    alone = (1 + loading[0, 0].real) / (gains.T[few] + 1e-12)
    # If the pilots alone chose the subspace, it hides the other senders' interference there too.
    within = (found.view.cov.diagonal(0, 2, 3).real @ read).T / read.sum(dtype="float32")
    alone = jnp.where(slot.prediction.pilot_only.any(), jnp.maximum(alone, within), alone)
    alone = alone[..., None, None] * jnp.diag(outside)
    rest, wider = (0, K - size), (0, M - rank)
    view = View(
        jnp.pad(few, rest, constant_values=N),
        axes,
        jnp.pad(by_device(found.view.mean, R), (rest, (0, 0), wider)),
        jnp.pad(
            jnp.pad(found.view.cov.swapaxes(0, 1), ((0, 0), (0, 0), wider, wider)) + alone,
            (rest, (0, 0), (0, 0), (0, 0)),
        ),
    )
    return Detection(odds, channels, error, view, jnp.ones((), "float32"))


def _unseen_power(slabs: Slabs, inside: Slabs, gains: Float[Array, "R N"]) -> Float[Array, " N"]:
    """The evidence against each device from its power outside the subspace, where none arrived.

    A slab there is taken as of rank one, its best case.
    """
    known, spread = (
        (gains * jnp.maximum(x, 0)).sum(axis=0)
        for x in (
            energy(slabs.mean).sum(axis=(2, 3)) - energy(inside.mean).sum(axis=(2, 3)),
            trace(slabs.cov) - trace(inside.cov),
        )
    )
    # A wide slab leaves much outside even if it sent, so its width alone must not drop it.
    width = jnp.minimum(jnp.log1p(spread), _SLACK + _DROPPED / 2)
    return jnp.maximum(known / (1 + spread) + width - _SLACK, 0)


def _by_direction(
    plan: Plan, slot: Slot, slabs: Slabs, axes: Complex[Array, "M M"] | None
) -> Detection:
    """Each of the `axes`, or each antenna, by itself. Only who sent ties them together."""
    link, (N, R, M), (A, y) = slot.link, slot.prediction.mean.shape, arriving(slot)
    mean, covariance, noise = slot.prediction.mean, slot.prediction.covariance, slot.left.noise
    if axes is not None:
        mean, covariance, y = mean @ axes.conj(), along(axes, covariance), y @ axes.conj()
        noise = transformed(adjoint(axes), noise)
    form, everyone = covariance.ndim, jnp.arange(N, dtype="int32")
    slabs = Slabs(*in_blocks(mean, covariance), *slabs[2:])
    slabs = _with_soft_symbols(slot, slabs, everyone, axes, form)
    noise = in_form(noise[None, None], form, M).reshape(-1, 1, 1)
    y, scale = (
        y.T[..., None] if form == DIAGONAL else y[None],
        jnp.repeat(noise, R, axis=0)[:, None],
    )

    def precise(x: Array) -> Array:
        return x.real.astype(float) if link.real else x.astype(complex)

    def predicted(devices: Array | slice) -> Slab:
        mean, cov, coherence, _ = slabs.of(devices)  # pyright: ignore
        coherence = None if link.real else precise(coherence)
        return slab_of(precise(mean / scale**0.5), precise(cov / scale), coherence)

    chance = jax.nn.sigmoid(slabs.log_odds.astype(float))
    found = propagate(
        precise(A.reshape(len(A), -1)), precise(y / noise**0.5), predicted, chance, plan
    )
    slab, turn = predicted(slice(None)), each(unit(found.phasor))
    total = 1 / jnp.maximum(found.precision, 1e-12 / (1 + slab.variances))
    shrink = jnp.clip(1 - slab.variances / total, 1e-9, 1)
    sent = by_device(turn * (slab.mean + slab.variances * found.pull) * scale**0.5, R)
    error = (each(jax.nn.sigmoid(found.log_odds)) * slab.variances * shrink * scale).sum(axis=1)
    error = jnp.diag(jnp.broadcast_to(error.reshape(-1, R).sum(axis=1), M)).astype("complex64")
    odds = found.log_odds.astype("float32")
    few = jax.lax.top_k(odds, link.capacity)[1] if link.capacity < N else everyone
    width = by_device(total * shrink * scale, R)[few].astype("float32")
    seen = by_device(turn * (slab.mean + total * found.pull) * scale**0.5, R)[few]
    view = View(few, axes, seen.astype("complex64"), width[..., 0] if form == ISOTROPIC else width)
    if axes is not None:
        sent, error = sent @ axes.T, transformed(axes, error)
    ratio = jnp.asarray(found.noise_ratio, "float32")
    return Detection(odds, sent.astype("complex64"), error, view, ratio)


def _with_soft_symbols(
    slot: Slot, slabs: Slabs, devices: Array, axes: Complex[Array, "M r"] | None, form: int
) -> Slabs:
    """The slabs of these `devices`, given what their undecoded payloads say of their channels."""
    if slot.link.packet is None:
        return slabs
    left = slot.left
    M, T = left.signal.shape
    mean, variance = left.channels[devices], left.variance[devices]
    shape = left.interference
    soft = jnp.isfinite(variance[:, 0]) & ~slot.packets.decoded[devices]
    if axes is not None:
        mean, shape = mean @ axes.conj(), transformed(adjoint(axes), shape)
    # A sample covariance's smallest eigenvalues are too small, and would be trusted most.
    shape += M / T * jnp.eye(len(shape), dtype=mean.dtype)
    shape = in_form(shape[None, None], form, len(shape))
    variance = jnp.where(soft[:, None], variance, 1).reshape(*variance.shape, *(1,) * (form - 2))
    view = in_blocks(mean, variance * shape)

    def given_the_view() -> Slabs:
        found = weigh(slabs, view)
        odds = slabs.log_odds + found.fit - if_silent(view)[0]
        new: Moments = found.moments(slabs)
        mean, cov = (jnp.where(each(soft), x, y) for x, y in zip(new, slabs[:2], strict=True))
        return Slabs(
            mean, cov, jnp.where(soft, 1, slabs.coherence), jnp.where(soft, odds, slabs[3])
        )

    return jax.lax.cond(soft.any(), given_the_view, lambda: slabs)
