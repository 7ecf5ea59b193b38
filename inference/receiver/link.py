"""What the receiver knows before any slot: the pilots, the grid, the modes and the packets."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...models.coding import PacketFormat
from ...models.parts.grid import Layout, Modes, layout_of, modes_of, offsets_of
from ...models.support.arrays import adjoint
from ...models.system import System

# Modes that hold less than this share of a channel's power in all are taken as noise. That
# leaves room for 16-QAM, and is halved for each further bit. 10 dB costs a mode or two each way.
_LEFT_OUT = 2e-3
# On ports, a channel may move within a filter's tile by this share of its power, over the points
# of the constellation: 17 dB down for QPSK.
_WITHIN_A_TILE = 0.08
# A port's channel has several modes, and its pilot needs a symbol for each.
_SYMBOLS_A_PORT = 8
# What `adapt` allows for on a grid whose system states neither: 200 Hz in a slot of 0.5 ms, and a
# delay spread of a seventh of the cyclic prefix. The modes that a device lacks fade out.
_USUAL_DOPPLER, _USUAL_SPREAD = 0.6, 0.01
# On ports it also allows for 0.1 ppm at 3.5 GHz in such a slot, and for any delay within the cyclic
# prefix, in symbols. For each device that has those, so many have none.
_USUAL_OFFSET, _EARLIEST, _PREFIX, _ALIGNED = 1.1, -0.007, 0.07, 3


class Factors(NamedTuple):
    """The modes as products over the grid, as in `Modes`, and each element's place on it."""

    over_time: Complex[Array, "A S"]
    over_band: Complex[Array, "B F"]
    rows: Int[Array, "2 R"]
    elements: Int[Array, "2 T"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """N devices, M antennas, and T = L + D resource elements: the pilots, then the payload.

    Attributes:
        pilots: each device's, as sent. A DMRS is also multiplied by `sequences`: see `in_slot`.
        ports: if few long pilots are shared, the devices on each. N stands for none.
        tiles, in_tiles: the payload's elements that share a filter, and where each lies in those.
        places: each element's time, in slots, and its frequency, in bandwidths.
        offsets: each device's stated turn along those two, in radians.
        shapes, powers, at_reference: the R modes of a channel. A flat one has a single mode.
        pilot_space: orthonormal rows that span all pilots in all modes, if fewer than L do.
        passes: the most passes of the decoder in a slot.
        capacity: K, the most senders that a slot is searched for. Any others stay in the noise.
        retries: how often a slot may be searched again under a wider prior.
        subcarriers: of a wideband system, which are among the M antennas here, and run fastest.
        gives_grid: whether estimates hold the channels on the whole grid.
    """

    pilots: Complex[Array, "L N"]
    sequences: Complex[Array, "period L #N"] | None
    ports: Int[Array, "P J"] | None
    tiles: Int[Array, "tile element"]
    in_tiles: Int[Array, " D"]
    places: Float[Array, "2 T"]
    offsets: Float[Array, "N 2"]
    shapes: Complex[Array, "R T"]
    powers: Float[Array, " R"]
    at_reference: Complex[Array, " R"]
    factors: Factors
    pilot_space: Complex[Array, "l L"] | None
    passes: Int[Array, ""]
    retries: Int[Array, ""]
    antennas: int = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})
    packet: PacketFormat | None = dataclasses.field(metadata={"static": True})
    real: bool = dataclasses.field(metadata={"static": True})
    subcarriers: int = dataclasses.field(metadata={"static": True})
    gives_grid: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def devices(self) -> int:
        return self.pilots.shape[1]

    @property
    def modes(self) -> int:
        return len(self.shapes)

    @property
    def shares_ports(self) -> bool:
        return self.ports is not None and self.ports.shape[1] > 1

    @property
    def fitted(self) -> slice:
        """The elements that a decoded packet's channel is fitted on.

        A pilot that is shared would give it the channels of its port's undecoded senders too.
        """
        return slice(len(self.pilots) * self.shares_ports, None)

    def in_slot(self, row: Int[Array, ""] | int) -> Link:
        """With the pilots of that slot, counted from 0."""
        if self.sequences is None:
            return self
        pilots = self.pilots * self.sequences[row % len(self.sequences)]
        return dataclasses.replace(self, pilots=pilots, sequences=None)

    def turns(self, offsets: Float[Array, "k 2"], elements: slice = slice(None)) -> Array:
        """What these offsets multiply each of the `elements` by."""
        angles = offsets @ self.places[:, elements]
        return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))

    def in_modes(self, symbols: Complex[Array, "k t"]) -> Complex[Array, "k R t"]:
        """Symbols of the first t elements, as each mode sends them."""
        return symbols[:, None] * self.shapes[:, : symbols.shape[1]]

    def on_the_grid(self, offsets: Float[Array, "N 2"]) -> Complex[Array, "N R S F"]:
        """Each device's modes on every element, used or not. They are orthogonal."""
        time, band, (a, b), _ = self.factors
        times, frequencies = (x.astype("float32") for x in Layout(self.shape, a, b).axes)
        time = time[a] * jnp.exp(1j * offsets[:, :1, None] * times)
        return (
            time[..., None]
            * (band[b] * jnp.exp(1j * offsets[:, 1:, None] * frequencies))[:, :, None]
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors.over_time.shape[1], self.factors.over_band.shape[1]

    def gram(self, symbols: Complex[Array, "k t"], elements: slice) -> Complex[Array, "kR kR"]:
        """X X^H, for the rows X that these symbols of the `elements` make in the modes.

        Summing over time first takes an OFDM symbol's share of the work.
        """
        if self.modes == 1:
            return symbols @ adjoint(symbols)
        time, band, (a, b), places = self.factors
        k, (A, S), (B, F) = len(symbols), time.shape, band.shape
        symbol, subcarrier = places[:, elements]
        grid = jnp.zeros((F, k, S), symbols.dtype).at[subcarrier, :, symbol].set(symbols.T)
        grid = (grid[:, :, None] * time).reshape(F, k * A, S)
        pairs = (band[:, None] * band.conj()).reshape(B * B, F)
        gram = (pairs @ (grid @ adjoint(grid)).reshape(F, -1)).reshape(B, B, k, A, k, A)
        gram = gram[b[:, None], b, :, a[:, None], :, a]
        return gram.transpose(2, 0, 3, 1).reshape(k * self.modes, -1)


def link_of(
    system: System, passes: int, adapt: bool = False, retries: int = 1, modes: Modes | None = None
) -> Link:
    """With no `passes`, only the pilots are read. `modes` replace those of the system's law."""
    pilots, layout, offsets = pilots_of(system), layout_of(system), offsets_of(system)
    doppler, spread = spreads_of(system, adapt)
    packet, (L, N) = system.packets if passes else None, pilots.shape
    order, ports, band = packet.order if packet else 2, _ports(system), layout.shape[1]
    # A port's senders are told apart in modes that they share, so those take in the offsets.
    folded = None if ports is None else _with_usual_offsets(offsets, band) if adapt else offsets
    left_out = _LEFT_OUT / 2 ** max(order - 4, 0)
    chosen = modes or modes_of(layout, doppler, spread, left_out, folded)
    shapes, powers, at_reference, *factors = chosen
    read, in_modes = slice(None if passes else L), shapes[:, :L] * powers[:, None] ** 0.5
    arrays = {
        "pilots": pilots,
        "sequences": system.sequences,
        "places": layout.places[:, read],
        "offsets": offsets * (ports is None),
        "shapes": shapes[:, read],
        "powers": powers / powers.sum(),
        "at_reference": at_reference,
        "factors": Factors(*factors, np.stack(layout[1:])),  # pyright: ignore
        "pilot_space": _pilot_space(system, pilots, in_modes) if ports is None else None,
    }
    # Jakes's channel differs from its mean over a slot by doppler^2 / 24 of its power.
    stretches = np.ceil(doppler / (24 * _WITHIN_A_TILE / 2**order) ** 0.5)
    share = min(stretches / layout.shape[0], 1) if ports is not None and not modes else 1
    tile = layout.subcarrier[L:] + band * (layout.symbol[L:] * share).astype(int)
    arrays["tiles"], arrays["in_tiles"] = _grouped(tile * (len(shapes) > 1), None)
    # An equaliser separates about M senders at once, cancellation doubles that, and orthogonal
    # pilots with a code of low rate carry L more.
    most = 2 * system.width + (L if ports is None else 0)
    return Link(
        **jax.tree.map(_single, arrays),
        ports=ports,  # pyright: ignore
        passes=np.int32(passes),  # pyright: ignore
        retries=np.int32(retries),  # pyright: ignore
        antennas=system.width,
        capacity=min(N, 8 * -(-most // 8)) if passes else N,
        packet=packet,
        real=not system.complex_valued,
        subcarriers=system.subcarriers or 1,
    )


def spreads_of(system: System, adapt: bool) -> tuple[float, float]:
    """The Doppler in radians a slot, and the delay spread in symbols, that the modes allow for."""
    stated = float(system.doppler), float(system.delay_spread * system.subcarrier_spacing)
    unstated = adapt and system.pilot_mask is not None and not any(stated)
    return (_USUAL_DOPPLER, _USUAL_SPREAD) if unstated else stated


def _ports(system: System) -> Int[np.ndarray, "P J"] | None:
    """On a DMRS, or on a grid whose devices share pilots that are far longer than they are many."""
    if system.pilot_mask is None or system.group is None:
        return None
    marks, L = [system.group], system.pilot_mask.sum()
    if (sequences := system.sequences) is not None:
        own = np.unique(sequences[0], axis=1, return_inverse=True)[1]
        marks.append(np.broadcast_to(own, system.devices))
    port = np.unique(np.stack(marks), axis=1, return_inverse=True)[1]
    shared = port.max() + 1 < system.devices and _SYMBOLS_A_PORT * (port.max() + 1) <= L
    return _grouped(port, system.devices)[0] if shared or sequences is not None else None


def _grouped(
    labels: Int[np.ndarray, " n"], filler: int | None
) -> tuple[Int[np.ndarray, "label most"], Int[np.ndarray, " n"]]:
    """The indices of each label as a row, and where each index lies in the table.

    A short row is filled with `filler`, or else with its first index.
    """
    order = np.argsort(labels, kind="stable")
    _, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    there = np.arange(counts.max(initial=0)) < counts[:, None]
    table = np.where(there, 0, order[starts, None] if filler is None else filler)
    table[there] = order
    return table.astype("int32"), np.flatnonzero(there)[np.argsort(order)].astype("int32")


def _with_usual_offsets(stated: Float[np.ndarray, "N 2"], band: int) -> Float[np.ndarray, "n 2"]:
    """Draws of the offsets that `adapt` allows for. Most devices have the stated ones."""
    # Enough delays that the band does not resolve them.
    steps = np.linspace(0, 1, max(len(stated), band))
    delays = _EARLIEST + (_PREFIX - _EARLIEST) * steps
    usual = np.stack([_USUAL_OFFSET * (2 * steps - 1), -2 * np.pi * band * delays], axis=1)
    return np.vstack([usual, np.resize(stated, (_ALIGNED * len(usual), 2))])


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
    return array.astype({"c": np.complex64, "f": np.float32, "i": np.int32}[array.dtype.kind])
