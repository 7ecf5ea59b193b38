"""What the receiver knows before any slot: the pilots, the grid, the modes and the packets."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...models.coding import PacketFormat
from ...models.parts.grid import layout_of, modes_of, offsets_of
from ...models.system import System

# Modes that hold less than this share of a channel's power in all are taken as noise. That
# leaves room for 16-QAM, and each further 10 dB would cost a mode or two in each direction.
_LEFT_OUT = 2e-3
# What `adapt` allows for on a grid whose system states neither: 200 Hz in a slot of 0.5 ms, and a
# delay spread of a seventh of the cyclic prefix. The modes that a device lacks fade out.
_USUAL_DOPPLER, _USUAL_SPREAD = 0.6, 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """N devices, M antennas, and T = L + D resource elements: the pilots, then the payload.

    Attributes:
        pilots: each device's, as sent.
        places: each element's time, in slots, and its frequency, in bandwidths.
        offsets: each device's stated turn along those two, in radians.
        shapes, powers, at_reference: the R modes of a channel. A flat one has a single mode.
        pilot_space: orthonormal rows that span all pilots in all modes, if fewer than L do.
        passes: the most passes of the decoder in a slot.
        capacity: K, the most senders that a slot is searched for. Any others stay in the noise.
        retries: how often a slot may be searched again under a wider prior.
    """

    pilots: Complex[Array, "L N"]
    places: Float[Array, "2 T"]
    offsets: Float[Array, "N 2"]
    shapes: Complex[Array, "R T"]
    powers: Float[Array, " R"]
    at_reference: Complex[Array, " R"]
    pilot_space: Complex[Array, "l L"] | None
    passes: Int[Array, ""]
    retries: Int[Array, ""]
    antennas: int = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})
    packet: PacketFormat | None = dataclasses.field(metadata={"static": True})
    real: bool = dataclasses.field(metadata={"static": True})

    @property
    def devices(self) -> int:
        return self.pilots.shape[1]

    @property
    def modes(self) -> int:
        return len(self.shapes)

    def turns(self, offsets: Float[Array, "k 2"], elements: slice = slice(None)) -> Array:
        """What these offsets multiply each of the `elements` by."""
        angles = offsets @ self.places[:, elements]
        return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))

    def in_modes(self, symbols: Complex[Array, "k t"]) -> Complex[Array, "k R t"]:
        """Symbols of the first t elements, as each mode sends them."""
        return symbols[:, None] * self.shapes[:, : symbols.shape[1]]


def link_of(system: System, passes: int, adapt: bool = False, retries: int = 1) -> Link:
    """With no `passes`, only the pilots are read."""
    pilots, layout = pilots_of(system), layout_of(system)
    doppler, spread = float(system.doppler), float(system.delay_spread * system.subcarrier_spacing)
    if adapt and system.pilot_mask is not None and not (doppler or spread):
        doppler, spread = _USUAL_DOPPLER, _USUAL_SPREAD
    shapes, powers, at_reference = modes_of(layout, doppler, spread, _LEFT_OUT)
    L, N = pilots.shape
    read = slice(None if passes else L)
    arrays = {
        "pilots": pilots,
        "places": layout.places[:, read],
        "offsets": offsets_of(system),
        "shapes": shapes[:, read],
        "powers": powers / powers.sum(),
        "at_reference": at_reference,
        "pilot_space": _pilot_space(system, pilots, shapes[:, :L] * powers[:, None] ** 0.5),
    }
    # An equaliser separates about M senders at once, cancellation doubles that, and orthogonal
    # pilots with a code of low rate carry L more.
    capacity = min(N, 8 * -(-(2 * system.width + L) // 8)) if passes else N
    return Link(
        **jax.tree.map(_single, arrays),
        passes=np.int32(passes),  # pyright: ignore
        retries=np.int32(retries),  # pyright: ignore
        antennas=system.width,
        capacity=capacity,
        packet=system.packets if passes else None,
        real=not system.complex_valued,
    )


def pilots_of(system: System) -> Complex[np.ndarray, "L N"]:
    """Each device's pilot. The paper's is one symbol."""
    if system.pilots is None:
        return np.ones((1, system.devices), complex)
    return system.pilots[:, system.group].astype(complex)


def _pilot_space(
    system: System, pilots: Complex[np.ndarray, "L N"], shapes: Complex[np.ndarray, "R L"]
) -> Complex[np.ndarray, "l L"] | None:
    """A grid's pilots are long, and devices share a few ports."""
    if system.pilot_mask is None:
        return None
    turned = pilots * np.exp(1j * offsets_of(system) @ layout_of(system).places[:, : len(pilots)]).T
    turned /= np.linalg.norm(turned, axis=0)
    values, axes = np.linalg.eigh((turned @ turned.conj().T) * (shapes.T @ shapes.conj()))
    kept = values > _LEFT_OUT * values[-1]
    return None if kept.all() else axes[:, kept].conj().T


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)
