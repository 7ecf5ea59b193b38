"""The standard's usual receiver, as a rival: one stream for each DMRS port, and no past.

A port's channel comes from its DMRS alone, by least squares and linear interpolation, or by a
Wiener filter over time and frequency. The equaliser is then MMSE-IRC, since the front end has
whitened the interference. Only packets that passed their CRC are cancelled.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...models.parts.grid import Modes, layout_of
from ...models.system import System
from ..beliefs.gaussian import energy
from ..interface import Estimate
from .decoding import decode_packets
from .despreading import despread, port_pilots
from .evidence import decisions, evidence_of
from .link import Link
from .slot import CERTAIN, NEVER, Detection, Packets, Prediction, Slot, odds_of

ESTIMATORS = ("ls", "lmmse")
# A port is in use if its energy is so many deviations above the noise's. At 3, about one empty
# port in 500 takes a stream.
_DEVIATIONS = 3.0


class Standard(NamedTuple):
    """The prior and the detector. `despreading` sums each code of the DMRS, for least squares."""

    despreading: Float[Array, "R L"] | None

    def init(self, link: Link, h0: Complex[Array, "N M"]) -> None:
        return None

    def predict(self, _: None, slot: Slot) -> Prediction:
        """Any one device may have all the power of the slot."""
        link, N = slot.link, slot.link.devices
        power = jnp.maximum(energy(slot.received.signal).mean() - 1, 1 / link.antennas)
        return Prediction(
            jnp.zeros(N, "float32") if slot.q is None else odds_of(slot.q),
            jnp.zeros((N, link.modes, link.antennas), "complex64"),
            jnp.tile(power * link.powers, (N, 1)),
            jnp.ones(N, "complex64"),
            link.offsets,
            0 * link.offsets,
            *jnp.zeros((2, N), "float32"),
        )

    def detect(self, slot: Slot) -> Detection:
        """A port in use goes to its first device that may have sent. Scrambling then names it."""
        link, (N, _, M) = slot.link, slot.prediction.mean.shape
        assert link.ports is not None
        z, width = despread(slot) if self.despreading is None else self._least_squares(slot)
        weights = (link.powers / width) ** 2
        excess = (weights * (energy(z).mean(axis=2) - width) / link.powers).sum(axis=1)
        power = jnp.maximum(excess / weights.sum(axis=1), 1e-9)
        deviations = power * jnp.sqrt(M * weights.sum(axis=1))
        if self.despreading is None:
            wiener = 1 / (1 + width / (power[:, None] * link.powers))
            z, width = wiener[..., None] * z, wiener * width
        odds = jnp.where(slot.packets.decoded, -NEVER, slot.prediction.log_odds)
        odds = odds.at[link.ports].get(mode="fill", fill_value=-NEVER)
        # With no new packet to cancel, another pass would repeat the last.
        used = (odds.max(axis=1) + deviations > _DEVIATIONS) & slot.fresh
        first = jnp.take_along_axis(link.ports, odds.argmax(axis=1)[:, None], 1)[:, 0]
        rows, blank = jnp.where(used, first, N), slot.detection
        log_odds = jnp.full(N, -CERTAIN, "float32").at[rows].set(CERTAIN / 2, mode="drop")
        return blank._replace(
            log_odds=log_odds,
            channels=jnp.zeros_like(blank.channels).at[rows].set(z, mode="drop"),
            error=(used @ width.sum(axis=1)) * jnp.eye(M, dtype="complex64"),
            view=blank.view._replace(log_odds=log_odds),
        )

    def update(self, _: None, slot: Slot) -> tuple[None, Estimate]:
        known = slot.packets.decoded[:, None, None]
        channels = jnp.where(known, slot.left.channels, slot.detection.channels)
        channels = channels @ slot.received.colour.T
        said = decisions(slot, evidence_of(slot)) | {"q_score": None}
        return None, Estimate(slot.link.at_reference @ channels, h_grid=channels, **said)

    def _least_squares(self, slot: Slot) -> tuple[Complex[Array, "P R M"], Float[Array, "P R"]]:
        assert self.despreading is not None
        pilots, L = port_pilots(slot), len(slot.link.pilots)
        codes = pilots.conj()[:, None] * self.despreading
        gain = jnp.maximum(energy(pilots) @ jnp.sign(self.despreading).T, 1e-9)
        width = energy(codes).sum(axis=2) / gain**2
        return codes @ slot.left.signal[:, :L].T / gain[..., None], width.clip(min=1e-30)


def decode_without_soft_symbols(slot: Slot) -> Packets:
    packets = decode_packets(slot)
    known = packets.decoded
    return packets._replace(
        symbols=packets.symbols * known[:, None], variance=1 - known.astype("f4")
    )


def interpolation(system: System) -> tuple[Modes, Float[np.ndarray, "R L"]]:
    """Linear interpolation between the DMRS's codes as modes, and the pilots of each code.

    The modes are common to all ports, so they are the mean over the CDM groups.
    """
    allocation: Any = system.allocation
    layout, pairs = layout_of(system), allocation.dmrs_subcarriers
    (S, F), positions, L = layout.shape, allocation.dmrs_symbols, allocation.pilot_mask.sum()

    def hats(size: int, knots: np.ndarray) -> Float[np.ndarray, "n size"]:
        ones = np.eye(len(knots)).repeat(knots.shape[1], axis=1)
        return np.stack([np.interp(np.arange(size), knots.ravel(), x) for x in ones])

    time, band = hats(S, positions), np.mean([hats(F, x) for x in pairs], axis=0)
    rows = np.indices((len(time), len(band))).reshape(2, -1)
    powers = (time**2).mean(axis=1)[rows[0]] * (band**2).mean(axis=1)[rows[1]]
    time, band = (x / np.sqrt((x**2).mean(axis=1, keepdims=True)) + 0j for x in (time, band))
    shapes = time[rows[0]][:, layout.symbol] * band[rows[1]][:, layout.subcarrier]
    code = np.ravel_multi_index(
        (time.real[:, layout.symbol[:L]].argmax(axis=0), layout.subcarrier[:L] * len(band) // F),
        (len(time), len(band)),
    )
    modes = Modes(shapes, powers, time[rows[0], 0] * band[rows[1], F // 2], time, band, rows)
    codes = (code == np.arange(len(shapes))[:, None]) * np.sqrt(powers)[:, None]
    return modes, codes.astype("float32")
