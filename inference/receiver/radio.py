"""The front end that is told nothing. It learns a radio's gain, DC, noise and pilot power.

A slot's smallest eigenvalues show a jump of the gain or the noise at once. What is left once the
packets are cancelled shows the rest: a jammer, coloured noise, DC, and the power of the pilots.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...models.support.arrays import adjoint
from ..beliefs.gaussian import energy
from .despreading import outside_the_ports
from .forms import trace, transformed
from .front_end import dither, usable_signal
from .noise import DYNAMIC_RANGE, MARGIN, noise_edge, noise_floor
from .slot import Received, Slot

# The noise's level is an average over so many slots. Its shape, the DC and the signal's power
# have more to estimate, or scatter more, and take longer.
_LEVEL_SLOTS, _SLOW_SLOTS = 10, 20
# A level that differs by this factor has jumped: several times what sampling moves it by.
_JUMP = 2.0
# A direction this far under the others' power is dead. Rounding to single precision leaves 1e-14.
_DEAD = 1e-9
# A direction in which one pilot explains this share of the pilots' block holds a sender.
_A_SENDER = 0.7


class RadioMemory(NamedTuple):
    """All but `gain` itself is in units of `gain`. `slots` and `dc_slots` are those seen so far.

    Attributes:
        noise: its covariance, in a slot that is not jammed.
        excess: the signal's usual power over that.
        sample, residual: the last slot's covariance at unit power, and that of its remainder.
        boost, boost_variance: the pilots' amplitude over the payload's, and its log's variance.
        floor: the noise that was added for single precision's sake.
        pilot_gain: the amplitude of the noise on the pilots over that on the payload.
    """

    gain: Float[Array, ""]
    noise: Complex[Array, "M M"]
    excess: Float[Array, ""]
    slots: Float[Array, ""]
    dc: Complex[Array, " M"]
    dc_slots: Float[Array, ""]
    sample: Complex[Array, "M M"]
    residual: Complex[Array, "M M"]
    boost: Float[Array, ""]
    boost_variance: Float[Array, ""]
    renewed: Bool[Array, ""]
    floor: Float[Array, ""]
    pilot_gain: Float[Array, ""]


class Radio(NamedTuple):
    """A warm start has the system's `noise`, and its signal's `excess` over that."""

    noise: Float[Array, ""]
    excess: Float[Array, ""]

    def init(self, antennas: int, warm: Bool[Array, ""]) -> RadioMemory:
        identity, zero = jnp.eye(antennas, dtype=complex), jnp.zeros(())
        gain, excess = jnp.sqrt(self.noise), self.excess * warm
        return RadioMemory(
            *(gain, identity, excess, zero + _LEVEL_SLOTS * warm, 0 * identity[0], zero),
            *(0 * identity, 0 * identity, zero + 1, zero + 0.1, jnp.array(False), zero, zero + 1),
        )

    def receive(self, memory: RadioMemory, slot: Slot) -> Received:
        (M, _), first, old = slot.signal.shape, memory.slots == 0, memory
        signal, usable = usable_signal(slot, memory.gain**2 * (memory.excess + 1) * ~first)
        usable &= signal.any()
        count = jnp.maximum(usable.sum(), 1).astype(float)
        gain = jnp.where(first & usable.any(), jnp.sqrt(energy(signal).mean()), memory.gain)
        signal, memory = _without_dc(memory._replace(gain=gain), slot, signal / gain, usable)
        signal = signal.at[:, : len(slot.link.pilots)].divide(memory.pilot_gain)
        sample = signal @ adjoint(signal) / count
        power = trace(sample) / M + 1e-30
        # A silent slot of noiseless data still needs a floor near the channels.
        floor = DYNAMIC_RANGE * jnp.maximum(power, memory.excess / 100)
        levels, axes = jnp.linalg.eigh(memory.noise)
        levels, dead = jnp.maximum(levels, 1e-3 * floor), jnp.zeros_like(axes)
        jump, louder = jnp.where(first, 0.1, 1), jnp.array(False)
        if shows_its_noise(slot):
            jump, louder, dead = _jump(memory, sample, count, levels, axes, floor)

        noise = jump * levels + floor
        live, root = jnp.eye(M) - dead, jnp.sqrt(noise)
        whitener, colour = (
            live @ (axes / root) @ adjoint(axes),
            (axes * root) @ adjoint(axes) @ live,
        )
        added = live @ (axes * jnp.sqrt(floor) / root) @ adjoint(axes) + dead
        white = (whitener @ signal + added @ dither(slot)) * usable

        # A new gain scales the signal too. A fall of the noise alone stays, and a rise may not.
        jammed, unit = (jump > 1) & ~louder & ~first, jnp.where(louder | first, jump, 1)
        kept = jnp.where(jammed, jump ** (1 / _LEVEL_SLOTS), jump)
        excess = jnp.maximum(power - noise.mean(), 0) / unit - memory.excess
        memory = memory._replace(
            gain=gain * jnp.sqrt(unit),
            noise=(axes * levels * kept / unit) @ adjoint(axes),
            excess=memory.excess + ~jammed * excess / jnp.minimum(memory.slots + 1, _SLOW_SLOTS),
            slots=memory.slots + 1,
            dc=memory.dc / jnp.sqrt(unit),
            sample=sample / power,
            floor=floor / unit,
        )
        memory = jax.tree.map(lambda x, y: jnp.where(usable.any(), x, y), memory, old)
        pilots = slot.link.pilots * memory.boost.astype("float32")
        frame = whitener / gain, colour * gain, memory.gain
        return Received(
            white.astype("complex64"), usable, pilots, *frame, jammed, old.renewed, memory
        )

    def update(self, _: RadioMemory, slot: Slot) -> RadioMemory:
        received, memory = slot.received, slot.received.memory
        rate = 1 / jnp.clip(memory.slots, 1, _LEVEL_SLOTS)
        if not shows_its_noise(slot):
            ratio = jnp.clip(_noise_ratio(slot), 1 / _JUMP**3, _JUMP)
            later = memory._replace(noise=memory.noise * ratio**rate)
        else:
            later = _with_boost(_with_noise(memory, slot, rate), slot)
            L, to_memory = len(slot.link.pilots), received.colour / memory.gain
            mean = slot.left.signal[:, L:].sum(axis=1) / jnp.maximum(received.usable[L:].sum(), 1)
            share = (memory.dc_slots > 0) / jnp.clip(memory.dc_slots, 1, _SLOW_SLOTS)
            dc, counted = memory.dc + share * to_memory @ mean, memory.dc_slots + (share > 0)
            later = later._replace(dc=dc, dc_slots=counted)
        calm = received.usable.any() & ~received.jammed
        return jax.tree.map(lambda x, y: jnp.where(calm, x, y), later, memory)


def shows_its_noise(slot: Slot) -> bool:
    """Whether a slot has the symbols for a covariance of its own."""
    antennas, symbols = slot.signal.shape
    return slot.link.packet is not None and symbols >= 2 * antennas


def _without_dc(
    memory: RadioMemory, slot: Slot, signal: Complex[Array, "M T"], usable: Bool[Array, " T"]
) -> tuple[Complex[Array, "M T"], RadioMemory]:
    """A payload is scrambled, so a mean far beyond chance, by Hotelling's test, is a new DC."""
    signal, M, L = (signal - memory.dc[:, None]) * usable, len(signal), len(slot.link.pilots)
    if not shows_its_noise(slot):
        return signal, memory
    payload, count = signal[:, L:], jnp.maximum(usable[L:].sum(), 1)
    mean, sample = payload.sum(axis=1) / count, payload @ adjoint(payload) / count
    sample += (1e-7 * trace(sample) + 1e-30) * jnp.eye(M)
    # By chance the statistic has the mean M and the variance M.
    new = count * jnp.vdot(mean, jnp.linalg.solve(sample, mean)).real > M + 6 * M**0.5 + 6
    memory = memory._replace(dc=memory.dc + new * mean, dc_slots=jnp.where(new, 1, memory.dc_slots))
    return (signal - new * mean[:, None]) * usable, memory


def _jump(
    memory: RadioMemory,
    sample: Complex[Array, "M M"],
    count: Float[Array, ""],
    levels: Float[Array, " M"],
    axes: Complex[Array, "M M"],
    floor: Float[Array, ""],
) -> tuple[Float[Array, ""], Bool[Array, ""], Complex[Array, "M M"]]:
    """The factor on the noise, whether the signal has it too, and a projector on dead directions.

    `levels` and `axes` are the noise's. A dead antenna, or one that copies another, leaves a
    direction with no noise in it. That is no reason to trust it.
    """
    M, first = len(sample), memory.slots == 0
    whitener, power = (axes / jnp.sqrt(levels + floor)) @ adjoint(axes), trace(sample) / M + 1e-30
    both, directions = jnp.linalg.eigh(transformed(whitener, sample / power + memory.sample))
    null = both < max(_DEAD, 10 * jnp.finfo(both.dtype).eps) * both[-1]
    spectrum = jnp.linalg.eigvalsh(transformed(whitener, sample))
    spectrum = jnp.maximum(spectrum, _DEAD * spectrum[-1])
    level, flat = noise_floor(spectrum, count, null.sum())
    # With no noise at all, null directions only mean few senders. Noise is flat in the others.
    noisy = jnp.where(first, flat >= jnp.maximum((M - null.sum()) / 3, 3), levels[M // 2] > floor)
    level, null = jnp.where(null.any() & ~noisy, 0, level), null & noisy

    # Many senders raise the smallest eigenvalues too, but do not leave them flat.
    risen = (level > _JUMP) & (flat >= jnp.maximum((M - null.sum()) / 2, 4))
    risen &= _is_white(spectrum, null.sum(), flat, count)
    usual = levels[M // 2]
    jump = level * (usual + floor) / usual
    jump = jnp.where(first | risen | (level < 1 / _JUMP) & (usual > floor), jump, 1)
    jump = jnp.maximum(jump, jnp.where(first, floor, 1e-3 * floor) / usual)
    excess = jnp.maximum(power - jump * levels.mean(), 0) / (memory.excess + 1e-30)
    # The signal's power scatters with the senders, so only a large jump can be told from noise.
    louder = jnp.where(jump > 1, excess > jump**0.5, excess < jump**0.5)
    louder &= (abs(jnp.log(jump)) > 2 * jnp.log(_JUMP)) & (jump * usual > floor) & ~first
    return jump, louder, (directions * null) @ adjoint(directions)


def _is_white(spectrum: Float[Array, " M"], first: Array, count: Array, symbols: Array) -> Array:
    """Mauchly's test of sphericity, on `count` ascending eigenvalues from the `first` on."""
    index, symbols = jnp.arange(len(spectrum)) - first, symbols - len(spectrum) + first + count
    among = (index >= 0) & (index < count)
    spread = jnp.log(spectrum.mean(where=among)) - jnp.log(spectrum).mean(where=among)
    # White noise gives about count / (2 symbols), give or take 0.7 / symbols.
    return spread * symbols < 0.75 * count + 2


def _noise_ratio(slot: Slot) -> Float[Array, ""]:
    """The noise that is left over the assumed, in a slot of few symbols."""
    if slot.link.packet is None and slot.link.ports is None:
        return slot.detection.noise_ratio
    sample, free = _noise_sample(slot)
    if slot.link.packet is None:
        return trace(sample) / len(sample)
    return noise_floor(jnp.linalg.eigvalsh(sample), free)[0]


def _noise_sample(slot: Slot) -> tuple[Complex[Array, "M M"], Float[Array, ""]]:
    """The covariance of what is left, and its degrees of freedom.

    A device that sends in every slot and fails is as steady as a jammer. So where the ports leave
    room among the pilots, only that is read.
    """
    left, free = slot.left.signal[:, slot.link.fitted].astype(complex), slot.left.free
    squares = left @ adjoint(left)
    if slot.link.ports is not None:
        outside, room = outside_the_ports(slot)
        enough = room >= (1 if slot.link.packet is None else len(left))
        squares = jnp.where(enough, outside @ adjoint(outside), squares)
        free = jnp.where(enough, room, free)
    return squares / jnp.maximum(free, 1), jnp.maximum(free, 1)


def _with_noise(memory: RadioMemory, slot: Slot, rate: Float[Array, ""]) -> RadioMemory:
    """The noise falls wherever the remainder is weaker, but rises only where that is steady.

    Undecoded senders come and go, and must not be whitened away as if they were a jammer.
    """
    received, left, (now, free) = slot.received, slot.left.signal, _noise_sample(slot)
    M, L = len(left), len(slot.link.pilots)
    colour, whitener = received.colour / memory.gain, received.whitener * memory.gain
    dead = jnp.eye(M) - whitener @ colour
    second = memory.residual.any()
    before = jnp.where(second, transformed(whitener, memory.residual) + dead, now)
    levels, axes = jnp.linalg.eigh((now + before) / 2)
    levels = jnp.maximum(levels, _DEAD * levels[-1])
    change = transformed(adjoint(axes / jnp.sqrt(levels)), now - before)
    # Sampling alone gives each column of `change` the energy 2 M / free.
    steady = energy(change).sum(axis=0) < 2 * (2 * M + 4) / free
    heard = adjoint(axes) @ left[:, :L]
    pilots = received.pilots / jnp.linalg.norm(received.pilots, axis=0)
    sender = energy(heard @ pilots.conj()).max(axis=1) > _A_SENDER * energy(heard).sum(axis=1)
    edge = MARGIN * noise_edge(M, (1 + second) * free)
    lower_edge = jnp.maximum(1 - (M / (1 + second) / free) ** 0.5, 0) ** 2 / MARGIN**2
    usual = (levels < edge) & (levels > lower_edge)
    # In a crowd of undecoded senders, the cell's main directions are steady too, but not all are.
    steady &= ~((levels > edge) & ~steady).any()
    new = ~usual & ((levels < 1) | (steady & ~sender & second))
    level = (levels * usual).sum() / jnp.maximum(usual.sum(), 1) + ~usual.any()
    slow = 1 + rate * (level - 1) + (levels - level) * steady / _SLOW_SLOTS
    factors = jnp.where(new, levels, jnp.where(usual, slow, 1))
    # As a factor on both sides, the change keeps the covariance positive and dead directions as is.
    step = jnp.eye(M) + colour @ (axes * (jnp.sqrt(factors) - 1)) @ adjoint(axes) @ whitener
    return memory._replace(
        noise=step @ memory.noise @ adjoint(step),
        residual=transformed(colour, now),
        renewed=(factors > _JUMP**2).any(),
    )


def _with_boost(memory: RadioMemory, slot: Slot) -> RadioMemory:
    """A Kalman step on the pilots' log amplitude, from what cancelling left of them."""
    L = len(slot.link.pilots)
    left = slot.left.signal[:, :L]
    cancelled = slot.received.signal[:, :L] - left
    power = energy(cancelled).sum() + 1e-6
    error = jnp.clip(jnp.vdot(cancelled, left).real / power, -0.5, 1)
    # Even with no noise, a fit absorbs part of the error, so one slot is not trusted beyond 3%.
    scatter = (
        1e-3 + energy(adjoint(cancelled) @ slot.left.signal[:, L:]).sum(axis=0).mean() / power**2
    )
    # Among undecoded senders, those whose pilots add up well are the ones that decode.
    scatter += (energy(slot.left.signal).mean() - 1).clip(min=0) * left.size / power
    share = memory.boost_variance / (memory.boost_variance + scatter)
    variance = (1 - share) * memory.boost_variance + 1e-5
    # Pilots that were rescaled after reception have their noise rescaled too.
    usable, rest = slot.received.usable, energy(slot.left.signal[:, L:]).sum()
    noise = energy(left - error * cancelled).sum() / usable[:L].sum().clip(min=1)
    ratio = jnp.where(rest > 0, noise * usable[L:].sum() / rest, 1).clip(1 / _JUMP, _JUMP)
    # Pilots that were not fitted also hold the fit's error, which would pass for their noise.
    step = ratio ** (
        0.5 * (not slot.link.shares_ports) / jnp.minimum(memory.slots + 2, _SLOW_SLOTS)
    )
    # So would pilots with no payload, which are not cancelled.
    step = jnp.where(slot.prediction.pilot_only.any(), 1, step)
    boost = memory.boost * (1 + error) ** share / step
    return memory._replace(
        boost=boost, boost_variance=variance, pilot_gain=memory.pilot_gain * step
    )
