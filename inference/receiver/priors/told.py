"""The prior that is told the system. It keeps `ep`'s belief for each mode, up to a common phase."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ....models.blocks import BlockModel, first_memory, next_memory, sending_chance, to_form
from ....models.parts.payload import payload_law
from ....models.support.arrays import adjoint, product
from ...beliefs import devices as belief_of
from ...beliefs.beams import strongest_beam
from ...beliefs.factoring import whiten
from ...beliefs.gaussian import Gaussian, energy, marginals, move
from ...beliefs.phases import outer
from ...interface import Estimate
from ...proposals.matrix_sites import (
    Moments,
    Posterior,
    Slabs,
    block_covariance,
    each,
    incoherence,
    thinned,
    weigh,
)
from ...proposals.sites import summed, unit
from ..evidence import decisions, evidence_of, views
from ..forms import DIAGONAL, ISOTROPIC, WHOLE, by_device, trace
from ..link import Link
from ..slot import Prediction, Slot, odds_of

# A packet contradicts its track if it is off by so many standard deviations.
_DEVIATIONS = 5.0
# The check of misfit factors the pilots' whole covariance, if that has at most so many rows.
_MOST_ROWS = 2048


class Tracks(NamedTuple):
    """`belief` has a leading axis of modes. `sending` is the law of each state of activity."""

    belief: Gaussian
    coherence: Complex[Array, " N"]
    sending: Float[Array, "N n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Told:
    """With no `memory`, every slot starts from the stationary law."""

    model: BlockModel
    memory: bool = dataclasses.field(metadata={"static": True})

    def init(self, link: Link, h0: Complex[Array, "N M"]) -> Tracks:
        shares = (jnp.sqrt(link.powers) * link.at_reference).conj()
        belief = jax.vmap(self._acquired, (None, 0))(h0, shares.astype(complex))
        return Tracks(belief, jnp.ones(link.devices, complex), first_memory(self.model))

    def predict(self, tracks: Tracks, slot: Slot) -> Prediction:
        """A retry forgets the tracks, so that one gone astray does not hide its device for good."""
        link, model = slot.link, self.model
        tracks = self._moved(tracks, slot, self.memory and slot.left is None)
        mean, cov = self._whitened(tracks.belief, slot)
        if (form := self._form) == WHOLE:
            cov = cov.swapaxes(0, 1).astype("complex64")
        else:
            cov = by_device(cov.real, link.modes).astype("float32")
        chance = sending_chance(model, slot.number, tracks.sending) if slot.q is None else slot.q
        return Prediction(
            odds_of(chance),
            by_device(mean, link.modes).astype("complex64"),
            cov[..., 0] if form == ISOTROPIC else cov,
            tracks.coherence.astype("complex64"),
            link.offsets,
            0 * link.offsets,
            *_kinds_of_slot(model, slot),
        )

    def update(self, tracks: Tracks, slot: Slot) -> tuple[Tracks, Estimate]:
        """Each track takes the moments of having sent or not, at the likeliest phase."""
        link, model, evidence = slot.link, self.model, evidence_of(slot)
        (belief, coherence, sending), few = self._moved(tracks, slot, self.memory), evidence.devices
        everyone = Slabs(*self._whitened(belief, slot), coherence, slot.prediction.log_odds)
        view = Moments(*(x.astype(complex) for x in views(slot, evidence, few, self._form)))
        slabs, chance = everyone.of(few), evidence.chance.astype(float)
        inflation = _inflation(slabs, weigh(slabs, view), slot.packets.decoded[few])
        found = weigh(slabs._replace(cov=slabs.cov * each(inflation)), view)
        turn = unit(found.coherence)
        pull = each(turn.conj()) * (found.pull + each(found.coherence - turn) * found.information)
        loss = each(chance) * (found.precision - each(1 - chance) * outer(pull))

        def by_mode(blocks: Array) -> Array:
            blocks = (
                jnp.zeros((len(blocks), link.devices, *blocks.shape[2:]), complex)
                .at[:, few]
                .set(blocks)
            )
            return blocks.reshape(-1, link.modes, *blocks.shape[1:]).swapaxes(0, 1)

        W = self._whitener(slot)
        pull, loss = product(adjoint(W), each(chance) * pull), product(product(adjoint(W), loss), W)
        wider = jnp.tile(jnp.ones(link.devices).at[few].set(inflation), model.layout[0])
        belief = belief._replace(cov=belief.cov * wider.reshape(-1, *(1,) * (belief.cov.ndim - 2)))
        motion = self._motion(belief, slot)
        belief = jax.vmap(lambda x, y: belief_of.correct(x, y, motion)[0])(
            belief, belief_of.Correction(by_mode(pull), by_mode(loss))
        )
        coherence = coherence.at[few].add(chance * (turn - coherence[few]))

        said = decisions(slot, evidence)
        # With no memory, the law moves on as if nothing had been seen.
        heard = said["q_prob"] if self.memory else sending_chance(model, slot.number, sending)
        later = Tracks(belief, coherence, next_memory(model, slot.number, sending, heard))
        if model.outliers is not None:
            observed = slot.received.usable.any()
            said["outlier_prob"] = jnp.where(observed, slot.received.jammed, model.outliers)
        said["innovation"] = self._innovation(slot, thinned(everyone, said["q_prob"]))
        return later, Estimate(**self._channels(link, later), **said)

    @property
    def _form(self) -> int:
        blocks, rows, _ = self.model.layout
        return WHOLE if rows > 1 else DIAGONAL if blocks > 1 else ISOTROPIC

    def _acquired(self, h0: Complex[Array, "N M"], share: Complex[Array, ""]) -> Gaussian:
        """The belief of a mode whose correlation with h is `share`."""
        model, belief = self.model, belief_of.acquire(self.model, share * h0)
        told = product(model.initial_gain, model.acquisition_root)
        lost = (1 - energy(share)) * (told @ adjoint(told)).reshape(belief.cov.shape)
        return Gaussian(belief.mean.astype(complex), (belief.cov + lost).astype(complex))

    def _motion(self, belief: Gaussian, slot: Slot) -> Any:
        return belief_of.motion_of(self.model, jax.tree.map(lambda x: x[0], belief), slot.number)

    def _moved(self, tracks: Tracks, slot: Slot, remembering: bool) -> Tracks:
        model, (belief, coherence, sending) = self.model, tracks
        if not remembering:
            h0, none = jnp.zeros((model.devices, model.antennas)), jnp.zeros(slot.link.modes)
            return Tracks(jax.vmap(self._acquired, (None, 0))(h0, none), coherence**0, sending)
        if model.phase_noise is not None:
            coherence *= jnp.exp(-(model.phase_noise**2) / 2)
        belief = jax.vmap(move, (0, None))(belief, self._motion(belief, slot))
        return Tracks(belief, coherence, sending)

    def _marginals(self, belief: Gaussian) -> tuple[Array, Array]:
        return belief_of.by_device(self.model, jax.vmap(marginals)(belief))

    def _whitener(self, slot: Slot) -> Complex[Array, "GR 1 d d"]:
        """From the tracks to the signal's coordinates, with each mode's amplitude."""
        blocks, rows, columns = self.model.layout
        W = (
            self.model.split(slot.received.whitener.conj())
            .conj()
            .reshape(-1, blocks * rows * columns)
        )
        W = (
            W[None]
            if rows > 1
            else W.diagonal().reshape(blocks, 1, columns).mean(-1, keepdims=True)
        )
        amplitudes = jnp.sqrt(slot.link.powers.astype(float))[:, None, None]
        return (W[:, None] * amplitudes).reshape(-1, 1, rows, rows)

    def _whitened(self, belief: Gaussian, slot: Slot) -> Moments:
        W = self._whitener(slot)
        mean, cov = (x.swapaxes(0, 1).reshape(-1, *x.shape[2:]) for x in self._marginals(belief))
        return Moments(product(W, mean), product(product(W, cov), adjoint(W)))

    def _channels(self, link: Link, tracks: Tracks) -> dict[str, Array]:
        model, (mean, cov) = self.model, self._marginals(tracks.belief)
        shares = (jnp.sqrt(link.powers) * link.at_reference).astype(complex)
        modes = each(tracks.coherence) * mean * jnp.sqrt(link.powers).reshape(-1, 1, 1, 1, 1)
        mean, cov = jnp.tensordot(shares, mean, 1), jnp.tensordot(energy(shares), cov, 1)
        bases = model.basis, model.delay_basis, model.subcarriers
        beam = strongest_beam(model.join(mean.swapaxes(0, 1)), to_form(cov), *bases)
        cov += each(incoherence(tracks.coherence)) * outer(mean)
        return {
            "beam": beam,
            "h_mean": model.join((each(tracks.coherence) * mean).swapaxes(0, 1)),
            "h_mse": jnp.maximum(model.layout[2] * trace(cov).sum(axis=0), 0),
            "h_cov": to_form(cov),
            "h_grid": model.join(jnp.moveaxis(modes, 2, 0)),
        }

    def _innovation(self, slot: Slot, sites: Moments) -> Complex[Array, "M L"] | None:
        """The pilots less their prediction, whitened, given the chances of having sent."""
        link, (G, d, m), L = slot.link, self.model.layout, len(slot.link.pilots)
        if L * d > _MOST_ROWS:
            return None
        A = link.in_modes(link.pilots.T * link.turns(link.offsets, slice(L))).T.reshape(L, -1)
        y = slot.received.signal[:, :L].T.reshape(L, G, d * m).swapaxes(0, 1)
        residual = (y - A @ sites.mean.reshape(G, -1, d * m)).reshape(G, L * d, m)
        cov = block_covariance(A.astype(complex), sites.cov.reshape(G, -1, d, d), jnp.eye(d))
        white = whiten(cov, residual)[0].reshape(G, L, d, m).swapaxes(0, 1)
        return self.model.join(white).T * slot.received.usable[:L]


def _kinds_of_slot(model: BlockModel, slot: Slot) -> Float[Array, "2 N"]:
    """`pilot_only` and `data_only`, which for a genie are 0 or 1."""
    alone, after_a_pilot = payload_law(model, jnp.arange(2)[:, None]).mean
    if slot.q is not None and slot.q_payload is not None:
        alone, after_a_pilot = slot.q_payload * (1 - slot.q), 1 - slot.q * (1 - slot.q_payload)
    kinds = jnp.stack([1 - after_a_pilot, alone]).astype("float32")
    return jnp.broadcast_to(kinds, (2, model.devices))


def _inflation(slabs: Slabs, found: Posterior, decoded: Bool[Array, " k"]) -> Float[Array, " k"]:
    """The factor on each track's covariance, if its own packet contradicts it beyond chance."""
    gain, columns = product(found.precision, slabs.cov), slabs.mean.shape[-1]
    expected = columns * trace(gain).sum(axis=0) + 1e-12
    scatter = jnp.sqrt(columns * abs(summed(gain * gain.swapaxes(2, 3)))) / expected
    ratio = summed(found.pull.conj() * product(slabs.cov, found.pull)).real / expected
    return jnp.where(decoded & (ratio > 1 + _DEVIATIONS * scatter), ratio, 1)


class Stated(NamedTuple):
    """A prior with no state: the true channels if the slot holds them, and else their powers."""

    model: BlockModel

    def init(self, link: Link, h0: Complex[Array, "N M"]) -> None:
        return None

    def predict(self, _: None, slot: Slot) -> Prediction:
        link, model, W = slot.link, self.model, slot.received.whitener
        power = trace(model.channel_covariance).mean(axis=0) / model.layout[1]
        power *= energy(W).sum() / len(W)
        h = jnp.zeros((link.devices, link.antennas)) if slot.h is None else slot.h
        if h.ndim > 2:
            modes = link.on_the_grid(link.offsets).conj() / h[0, 0].size
            mean, shares = jnp.einsum("nmsf,nrsf->nrm", h.astype(modes.dtype), modes) @ W.T, 1.0
        else:
            shares = (slot.h is not None) * jnp.sqrt(link.powers) * link.at_reference
            mean = (h @ W.T)[:, None] * (jnp.sqrt(link.powers) * shares.conj())[:, None]
        unknown = jnp.maximum(1 - energy(jnp.asarray(shares)), 0)
        return Prediction(
            odds_of(model.activity if slot.q is None else slot.q),
            mean.astype("complex64"),
            (power[:, None] * link.powers * unknown).astype("float32"),
            jnp.ones(link.devices, "complex64"),
            link.offsets,
            0 * link.offsets,
            *_kinds_of_slot(model, slot),
        )

    def update(self, _: None, slot: Slot) -> tuple[None, Estimate]:
        assert slot.h is not None and slot.q is not None
        said = decisions(slot, evidence_of(slot))
        h = slot.h[:, :, 0, slot.link.shape[1] // 2] if slot.h.ndim > 2 else slot.h
        said |= {"q_score": None, "h_grid": slot.prediction.mean @ slot.received.colour.T}
        return None, Estimate(h, 0 * slot.q, **said)
