"""The prior that is told nothing. It predicts each channel from the last one heard, up to a
phase, with a covariance made of that device's earlier channels and the cell's."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ....models.support.arrays import adjoint
from ...beliefs.beams import strongest_beam
from ...beliefs.gaussian import energy
from ...beliefs.phases import outer
from ...interface import Estimate
from ...proposals.matrix_sites import Posterior, Slabs, each, incoherence, weigh
from ...proposals.sites import summed, unit
from ..evidence import Evidence, decisions, evidence_of, views
from ..forms import WHOLE, trace, transformed
from ..link import Link
from ..slot import Prediction, Slot, odds_of
from ..streams.kinds import payloads_alone
from .cell import GIVEN_SLOTS, Cell, new_cell
from .directions import ERROR, Blend, Directions, new_directions, toeplitz_average
from .motion import Oscillators, Phases, Speeds, new_motion
from .sectors import in_sectors

# With no packets to go by, a device is learned from if it sent with this chance.
_LIKELY = 0.3
# The change of a channel that has all but forgotten its last value.
FORGOTTEN = 0.8
# A given system counts as so many packets of each device.
_GIVEN = 4.0
# In the first retry, a device gets this share of the cell's directions, in case its own mislead.
_OPEN = 0.2
# Powers that are all off by this factor show another gain, and not fading.
_MISJUDGED = 4.0
# Senders are taken in so many at a time, so that a slot's cost follows their number.
_AT_ONCE = 8


class Memory(NamedTuple):
    """Channels are at the antennas, in units of the front end's gain times `scale`.

    `last` is each device's last channel, which was heard `age` slots ago.
    """

    cell: Cell
    directions: Directions
    speeds: Speeds
    phases: Phases
    oscillators: Oscillators
    last: Complex[Array, "N R M"]
    age: Float[Array, " N"]
    scale: Float[Array, ""]


class Start(NamedTuple):
    """A given system, in units of its noise's `amplitude`. `renewal` is a slot's share of change.

    It is used if it `has_directions`, or if channels were acquired.
    """

    activity: Float[Array, " N"]
    alone: Float[Array, " 2"]
    covariance: Complex[Array, "N M M"]
    error: Complex[Array, "N M M"]
    renewal: Float[Array, " N"]
    amplitude: Float[Array, ""]
    has_directions: Bool[Array, ""]


class Forecast(NamedTuple):
    """The `memory` a slot later, and each channel's law in its units, but for the phase."""

    memory: Memory
    change: Float[Array, " N"]
    blend: Blend
    mean: Complex[Array, "N R M"]
    covariance: Complex[Array, "N M M"]
    whitener: Complex[Array, "M M"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Learned:
    """With no `memory` it learns the cell, but nothing of any one device."""

    start: Start
    basis: Complex[Array, "M M"] | None
    sides: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    memory: bool = dataclasses.field(metadata={"static": True})
    band: bool = dataclasses.field(metadata={"static": True})

    def is_warm(self, h0: Complex[Array, "N M"]) -> Bool[Array, ""]:
        return self.memory & (h0.any() | self.start.has_directions)

    def init(self, link: Link, h0: Complex[Array, "N M"]) -> Memory:
        (N, M), start, warm = h0.shape, self.start, self.is_warm(h0)
        cell, directions = (
            new_cell(start.activity, start.alone, M),
            new_directions(N, M, link.powers),
        )
        speeds, phases, oscillators = new_motion(link.offsets, self.band, link.ports is None)
        h0 = (warm * h0 / start.amplitude).astype("complex64")
        error = jnp.where(h0.any(), start.error, start.covariance)
        latest = jnp.stack([error, outer(h0[..., None]), start.covariance], axis=1)
        everyone, ones = jnp.arange(N), jnp.ones(N, "float32")
        given = everyone, warm * _GIVEN * ones, ones, latest, directions.profile, ones
        slots = jnp.float32(GIVEN_SLOTS) * warm
        received = warm * jnp.tensordot(start.activity + start.alone[1], start.covariance, 1)
        cell = cell._replace(received=received, averaged=slots, slots=slots)
        gap = 1 / (cell.chances(True) + start.alone[1])
        change = 1 - (1 - start.renewal) ** gap
        speeds = speeds.learning(everyone, given[1] / 2, gap, change, 1e-3 * ones, 0 * ones)
        last = h0[:, None] * (link.powers * link.at_reference.conj())[:, None]
        directions = directions.adding(*given, self.sides)
        return Memory(cell, directions, speeds, phases, oscillators, last, 0 * ones, ones[0])

    def predict(self, memory: Memory, slot: Slot) -> Prediction:
        """The first retry is for devices whose past misleads, and the others for new ones."""
        retrying = slot.left is not None
        forgetting = retrying and slot.retry == 1
        memory, change, blend, mean, cov, W = self._forecast(memory, slot, forgetting)
        if retrying:
            opened = forgetting & (memory.directions.packets > 0)
            cov += each(_OPEN * blend.power * opened) * blend.shared[0]
        if slot.link.ports is not None and slot.link.shares_ports:
            # The first retry goes without sectors, since the channels may have no directions.
            unheard = (memory.directions.packets == 0) & (slot.retry != 1)
            shift = jnp.float32(slot.retry / (slot.link.retries + 1))
            cov = in_sectors(cov, unheard, slot.link.ports, self.sides[0], shift)
        coherence = memory.phases.coherence(memory.age, change) * (not retrying)
        white = transformed(W, cov)
        if retrying:
            white = self._for_a_retry(memory, slot, white, W)
        return Prediction(
            odds_of(memory.cell.chances(self.memory) if slot.q is None else slot.q),
            mean @ W.T,
            white[:, None] * memory.directions.profile[..., None, None],
            jnp.ones_like(coherence) if slot.link.real else coherence,
            *memory.oscillators.expected(),
            *jnp.tile(memory.cell.kinds_of_slot()[:, None], slot.link.devices),
        )

    def update(self, memory: Memory, slot: Slot) -> tuple[Memory, Estimate]:
        link, evidence, forecast = slot.link, evidence_of(slot), self._forecast(memory, slot)
        (memory, _, blend, mean, cov, W), K = forecast, link.capacity
        coherence = memory.phases.coherence(memory.age, forecast.change)
        coherence = jnp.ones_like(coherence) if link.real else coherence
        factor = _gain_error(memory, slot)
        memory = memory._replace(scale=memory.scale * factor)
        forecast, unit_ = forecast._replace(whitener=W * factor), slot.received.gain * memory.scale
        colour, size = (slot.received.colour / unit_).astype("complex64"), min(_AT_ONCE, K)
        devices, chances = (jnp.pad(x, (0, -K % size)) for x in evidence[1:3])

        def take_in(index: Array, carry: tuple) -> tuple:
            few, chance = (
                jax.lax.dynamic_slice(x, [index * size], [size]) for x in (devices, chances)
            )
            known = forecast, coherence, evidence, colour
            later, sent = self._taken_in(carry[0], slot, *known, few, chance)
            place = zip(carry[1:], sent, strict=True)
            return later, *(
                jax.lax.dynamic_update_slice_in_dim(x, y, index * size, 0) for x, y in place
            )

        none = jnp.zeros((len(devices), *cov.shape[1:]), "complex64")
        modes = jnp.zeros((len(devices), *mean.shape[1:]), "complex64")
        batches = -(-(chances > 0).sum() // size)
        shares = memory.directions.profile @ energy(link.at_reference)
        # The likeliest covariance errs on the wide side, so no error is put above the new power.
        renewed = jnp.where(memory.directions.packets > 0, forecast.change, 1)
        most = link.antennas * blend.power * renewed + (1 - renewed) * trace(
            memory.directions.own[:, ERROR]
        )
        shares *= jnp.minimum(most / (trace(cov) + 1e-30), 1)
        memory, *sent = jax.lax.fori_loop(0, batches, take_in, (memory, modes, none))
        observed, left = slot.received.usable.any(), slot.left
        alone = jnp.stack([evidence.pilot_only.sum(), payloads_alone(slot)]).astype("float32")
        offsets = slot.packets.decoded, left.offsets, left.offset_variance, self.memory
        memory = memory._replace(
            cell=memory.cell.learning(jax.nn.sigmoid(evidence.log_odds), alone, observed),
            oscillators=memory.oscillators.learning(*offsets),
        )
        silent = mean, cov, shares, coherence
        channels = self._channels(link, unit_, *silent, devices, chances, *sent)
        return memory, Estimate(**channels, **decisions(slot, evidence))

    def _forecast(self, memory: Memory, slot: Slot, forgetting: Any = False) -> Forecast:
        received, L = slot.received, len(slot.link.pilots)
        unit_, count = received.gain * memory.scale, received.usable.sum(dtype="float32")
        W, colour = (
            x.astype("complex64") for x in (received.whitener * unit_, received.colour / unit_)
        )
        sample = received.signal @ adjoint(received.signal) / jnp.maximum(count, 1)
        sample = transformed(colour, sample - jnp.eye(len(W), dtype=W.dtype))
        cell = memory.cell.taking(sample, (count > 0) & ~received.jammed, received.renewed)
        share = L / len(received.usable)
        symbol = (
            share * energy(received.pilots).mean() * cell.activity + (1 - share) * cell.payloads
        )
        memory = memory._replace(cell=cell, speeds=memory.speeds.a_slot_later(), age=memory.age + 1)
        change = jnp.maximum(
            memory.speeds.expected(memory.age), jnp.float32(FORGOTTEN) * forgetting
        )
        noise = len(W) / (energy(W).sum() + 1e-30)
        blend = memory.directions.blend(change, *cell.typical(noise, symbol))
        mean = each(jnp.sqrt(1 - change)) * memory.last
        return Forecast(memory, change, blend, mean, memory.directions.covariance(blend), W)

    def _for_a_retry(
        self, memory: Memory, slot: Slot, cov: Complex[Array, "N M M"], W: Complex[Array, "M M"]
    ) -> Complex[Array, "N M M"]:
        """Devices never heard before lean towards the beams that this slot has shown for them."""
        left, few = slot.left, slot.equalized.devices
        shown = jnp.isfinite(left.variance[few, 0]) & (memory.directions.packets[few] == 0)
        unit_ = slot.received.gain * memory.scale
        channels = slot.detection.channels[few] @ (slot.received.colour / unit_).astype(W.dtype).T
        beams = toeplitz_average(channels.swapaxes(1, 2) @ channels.conj(), self.sides)
        leaning = _OPEN * cov[few] + transformed(W, beams)
        cov = cov.at[few].set(jnp.where(each(shown), leaning, cov[few]))
        # If the gain is not what was thought, only the slot's own power tells.
        sending = memory.cell.chances(self.memory) * memory.cell.payloads / memory.cell.activity
        expected = sending @ trace(cov) / len(W)
        ratio = (energy(slot.received.signal).mean() - 1) / (expected + 1e-30)
        ratio = jnp.maximum(ratio, 1e-6)
        return cov * jnp.where(abs(jnp.log(ratio)) > jnp.log(jnp.float32(_MISJUDGED)), ratio, 1)

    def _taken_in(
        self,
        memory: Memory,
        slot: Slot,
        forecast: Forecast,
        coherence: Complex[Array, " N"],
        evidence: Evidence,
        colour: Complex[Array, "M M"],
        devices: Int[Array, " k"],
        chance: Float[Array, " k"],
    ) -> tuple[Memory, tuple[Complex[Array, "k R M"], Complex[Array, "k M M"]]]:
        """The memory with these devices, and if they sent, their modes and the error of their h."""
        link, W, profile = slot.link, forecast.whitener, memory.directions.profile[devices].T
        before, width = forecast.mean[devices].swapaxes(0, 1), forecast.covariance[devices]
        white = (before @ W.T)[..., None], transformed(W, width) * profile[..., None, None]
        slabs = Slabs(*white, coherence[devices], chance)
        found = weigh(slabs, views(slot, evidence, devices, WHOLE))
        mean, cov = found.moments(slabs)
        mean, powers = mean[..., 0] @ colour.T, (energy(mean).sum(axis=(2, 3)) + trace(cov)).T
        # An error in the frequency offset turns the channel at the slot's first symbol.
        # With no payload, offsets are not learned, and are taken as stated.
        h = jnp.tensordot(link.at_reference, mean, 1)
        turning = slot.left.offset_variance[devices, 0] * (link.packet is not None)
        error = transformed(colour, cov.sum(axis=0)) + each(turning / 4) * _squares(mean)
        at_reference = error
        if link.modes > 1:
            at_reference = transformed(colour, jnp.tensordot(energy(link.at_reference), cov, 1))
            at_reference += each(turning / 4) * outer(h[..., None])

        heard = slot.packets.decoded | evidence.pilot_only
        weights = chance * (chance > _LIKELY if link.packet is None else heard[devices])
        unsure = each(incoherence(found.coherence)) * outer(found.information)
        scores = jnp.stack([outer(found.pull) + unsure, found.precision], axis=2)
        scores = transformed(adjoint(W), (scores * profile[..., None, None, None]).sum(axis=0))
        directions = memory.directions.climbing(forecast.blend, devices, weights, scores)
        memory = memory._replace(directions=directions)
        if not self.memory:
            return memory, (mean.swapaxes(0, 1), at_reference)

        memory = _compared(memory, devices, weights, found, powers.sum(axis=1), forecast)
        # The last channel becomes the moments of having sent or not, turned to one phase.
        p, turn = each(weights), unit((before.conj() * mean).sum(axis=(0, 2)))
        gap = before * turn[:, None] - mean
        last, square = mean + (1 - weights[:, None]) * gap, _squares(mean) + error
        worth = jnp.maximum(1 - trace(error) / (trace(square) + 1e-30), 1e-3)
        latest = [p * error + (1 - p) * (width + p * _squares(gap)), _squares(last), square]
        new = (
            devices,
            weights,
            worth,
            jnp.stack(latest, axis=1),
            powers,
            forecast.blend.power[devices],
        )
        rows = jnp.where(weights > 0, devices, link.devices)
        memory = memory._replace(
            directions=directions.adding(*new, self.sides),
            last=memory.last.at[rows].set(last.swapaxes(0, 1), mode="drop"),
            age=memory.age.at[rows].set(0, mode="drop"),
        )
        return memory, (mean.swapaxes(0, 1), at_reference)

    def _channels(
        self,
        link: Link,
        unit_: Float[Array, ""],
        modes: Complex[Array, "N R M"],
        cov: Complex[Array, "N M M"],
        shares: Float[Array, " N"],
        coherence: Complex[Array, " N"],
        devices: Int[Array, " K"],
        chance: Float[Array, " K"],
        sent: Complex[Array, "K R M"],
        error: Complex[Array, "K M M"],
    ) -> dict[str, Any]:
        """The moments of h, over silence and sending. Only `h_cov` needs every whole matrix."""
        doubt, rows = incoherence(coherence), jnp.where(chance > 0, devices, link.devices)
        mean, modes = link.at_reference @ modes, each(coherence) * modes
        h_mse = shares * trace(cov) + doubt * energy(mean).sum(axis=1)
        h_cov = each(shares) * cov + each(doubt) * outer(mean[..., None])
        p, gap = each(chance), sent - modes[devices]
        if_sent = error + (1 - p) * outer((link.at_reference @ gap)[..., None])
        modes = modes.at[rows].add(p * gap, mode="drop")
        mean = link.at_reference @ modes
        h_mse = h_mse.at[rows].add(chance * (trace(if_sent) - h_mse[devices]), mode="drop")
        h_cov = h_cov.at[rows].add(p * (if_sent - h_cov[devices]), mode="drop")
        mean, h_cov = (mean.real, h_cov.real) if link.real else (mean, h_cov)
        beam, power = strongest_beam(mean, h_cov, subcarriers=link.subcarriers), unit_**2
        if self.basis is not None:
            h_cov = transformed(adjoint(self.basis.real if link.real else self.basis), h_cov)
        return {
            "beam": beam,
            "h_mean": unit_ * mean,
            "h_mse": power * h_mse.clip(min=0),
            "h_cov": power.astype("float32") * h_cov,
            "h_grid": unit_ * modes,
        }


def _squares(channels: Complex[Array, "R k M"]) -> Complex[Array, "k M M"]:
    """The sum over the modes of h h^H."""
    return outer(jnp.moveaxis(channels, 0, -1))


def _gain_error(memory: Memory, slot: Slot) -> Float[Array, ""]:
    """The factor on all amplitudes, if the decoded senders' are off beyond any fading."""
    known = slot.packets.decoded & (memory.directions.packets > 0)
    unit_, count = slot.received.gain * memory.scale, jnp.maximum(known.sum(dtype="float32"), 1)
    found = slot.left.channels @ (slot.received.colour / unit_).astype("complex64").T
    ratios = energy(found).sum(axis=1).mean(axis=1) / memory.directions.power
    mean = jnp.log(jnp.where(known, ratios, 1)).sum() / count
    # One sender in a deep fade can be 20 dB down.
    return jnp.exp(mean / 2 * (abs(mean) > jnp.log(jnp.float32(_MISJUDGED)) + 3 / count**0.5))


def _compared(
    memory: Memory,
    devices: Int[Array, " k"],
    weights: Float[Array, " k"],
    found: Posterior,
    now: Float[Array, " k"],
    forecast: Forecast,
) -> Memory:
    """With speeds and phases, from how these senders' channels differ from their last ones.

    The overlap is read from the view. A posterior would repeat what was predicted.
    """
    own, view = memory.last[devices].swapaxes(0, 1), found.view
    last, error = (
        (own @ forecast.whitener.T)[..., None],
        trace(memory.directions.own[devices, ERROR]),
    )
    before = summed(energy(last))
    weights, both = weights * (before > 0), before * now + 1e-30
    overlap, noise = summed(last.conj() * view.mean), summed(last.conj() * (view.cov @ last)).real
    stale = error / (energy(own).sum(axis=(0, 2)) + error + 1e-30) + 1e-4
    noise = jnp.maximum(noise, 0) / both
    change, scatter = 1 - energy(overlap) / both + noise, 2 * jnp.sqrt(noise)
    who = devices, weights, memory.age[devices]
    return memory._replace(
        speeds=memory.speeds.learning(*who, jnp.maximum(change + scatter, 0), stale, scatter),
        phases=memory.phases.learning(
            *who, forecast.change[devices] + stale + noise, jnp.angle(overlap)
        ),
    )
