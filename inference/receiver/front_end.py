"""The front end that is told the noise: the signal in the system's basis, under unit noise."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...models.blocks import BlockModel, at_slot
from ...models.support.arrays import adjoint
from ..beliefs.factoring import whitener
from ..beliefs.gaussian import energy
from .forms import trace
from .noise import DYNAMIC_RANGE, noise_floor
from .slot import Received, Slot

# An element this far above the others is a glitch. With no payload, most elements may hold no
# sender's pilot, so it must be far beyond any SNR.
_GLITCH, _GLITCH_IN_PILOTS = 1e2, 1e12


class KnownNoise(NamedTuple):
    model: BlockModel

    def init(self, h0: Complex[Array, "N M"]) -> None:
        return None

    def receive(self, memory: None, slot: Slot) -> Received:
        model, M = self.model, len(slot.signal)
        noise, jamming = at_slot(model.noise, slot.number).astype(complex), model.outlier_noise
        variances, identity = jnp.diagonal(noise, 0, 1, 2).real, jnp.eye(noise.shape[-1])
        loudest = trace(model.channel_covariance).sum() + variances.max()
        signal, usable = usable_signal(slot, loudest + (0 if jamming is None else jamming))
        count = jnp.maximum(usable.sum(), 1)
        lacking = jnp.maximum(DYNAMIC_RANGE * energy(signal).mean() - variances.min(), 0)
        signal += jnp.sqrt(lacking) * dither(slot) * usable
        noise, jammed = noise + lacking * identity, jnp.array(False)
        to_modes = model.split(jnp.eye(M)).reshape(M, M).T.astype(complex)

        def whole(blocks: Array) -> Array:
            if blocks.shape[-1] > 1:
                return blocks[0]
            return jnp.diag(jnp.repeat(blocks.ravel(), model.layout[2]))

        if jamming is not None:
            # Senders fill few directions, and a jammer all of them.
            calm = whole(whitener(noise)[0]) @ to_modes @ signal
            level = noise_floor(jnp.linalg.eigvalsh(calm @ adjoint(calm) / count), count)[0]
            jammed = level > 1 + (jamming / (variances + lacking)).mean() / 2
            noise += jammed * jamming * identity
        root = whitener(noise)[0]
        matrix, back = whole(root) @ to_modes, adjoint(to_modes) @ whole(noise @ adjoint(root))
        white, gain = (matrix @ signal).astype("complex64"), jnp.ones(())
        return Received(white, usable, slot.link.pilots, matrix, back, gain, jammed, jammed & False)

    def update(self, memory: None, slot: Slot) -> None:
        return None


def usable_signal(slot: Slot, usual: Any) -> tuple[Complex[Array, "M T"], Bool[Array, " T"]]:
    """The signal with zeros for erasures and glitches, given the `usual` power of a sample.

    Nothing is usable in a slot whose pilots were not observed.
    """
    link, L = slot.link, len(slot.link.pilots)
    power: Float[Array, " T"] = energy(slot.signal).mean(axis=0)
    limit = _GLITCH_IN_PILOTS if link.packet is None else _GLITCH
    limit *= jnp.maximum(energy(link.pilots).max(), 1) * jnp.fmax(jnp.nanmedian(power), usual)
    usable = jnp.isfinite(power) & ((power <= limit) | (limit == 0))
    usable &= usable[:L].any() & ~jnp.isnan(slot.signal[:, :L]).any()
    return jnp.where(usable, slot.signal, 0), usable


def dither(slot: Slot) -> Complex[Array, "M T"]:
    """Unit noise. Where it is truly added, and not only assumed, reported errors stay right."""
    dtype = "float32" if slot.link.real else "complex64"
    return jax.random.normal(jax.random.key(slot.number), slot.signal.shape, dtype)
