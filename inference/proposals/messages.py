"""Every message of every sender, for a code that is small enough: the exact receiver's proposal.

A slot with its payload is a block of L + D symbols, whose last D depend on what was sent. A
channel's further modes count as further devices, which follow the first K and send when those do.
"""

from __future__ import annotations

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from ...models.blocks import BlockModel, payload_turns
from ...models.parts.payload import MESSAGE, PAYLOAD, PILOT, options_of, payload_law
from ...models.support.arrays import adjoint
from ..beliefs.modes import Mode, Told
from ..beliefs.weighing import Forecast, log_likelihoods
from ..interface import Estimate, FullObservation, Observation
from .patterns import Proposed, all_patterns, log_prior, state_size

# The fields of a `BlockModel` whose first, second and third axis is the devices'.
_BY_DEVICE_AXIS = (
    ("activity", "stationary", "memory_start"),
    (
        *("initial_gain", "initial_covariance", "initial_root", "acquisition_root"),
        *("channel_covariance", "memory_chain", "pilots"),
    ),
    ("transition", "process_noise", "process_root"),
)


def has_codebook(model: BlockModel) -> bool:
    """Whether a slot holds more than each sender's one pilot through h."""
    return model.packets is not None or model.shapes is not None


def codebook(model: BlockModel) -> Complex[Array, "RK C L+D"]:
    """What each mode of each device sends for each of its C options, pilot first."""
    K, options = model.devices, options_of(model)
    book = (jnp.ones((K, 1)) if model.pilots is None else jnp.asarray(model.pilots).T)[:, None]
    book = book * options[:, PILOT, None]
    if model.packets is not None:
        messages = model.packets.messages()[options[:, MESSAGE]]
        payload = model.packets.modulate(messages[None].repeat(K, 0), jnp.arange(K)[:, None])
        payload = payload * payload_turns(model)[:, None] * options[:, PAYLOAD, None]
        book = jnp.concatenate([book, payload], axis=-1)
    if model.shapes is None:
        return book
    return jnp.concatenate(model.shapes[:, None, None, : book.shape[-1]] * book)


def modes_as_devices(model: BlockModel) -> BlockModel:
    """The model of R K devices, for an h0 that `for_modes` has filled up with zeros."""
    if model.stationary_root is None:
        return model
    root, R = model.stationary_root, model.modes
    starts = {"initial_root": root, "initial_covariance": root @ adjoint(root)}
    changes = {
        name: jnp.concatenate([x, *[jnp.asarray(starts.get(name, x))] * (R - 1)], axis)
        for axis, names in enumerate(_BY_DEVICE_AXIS)
        for name in names
        if (x := getattr(model, name)) is not None
    }
    return dataclasses.replace(model, shapes=None, stationary_root=None, turns=None, **changes)


def for_modes(model: BlockModel, h0: Inexact[Array, "K M"]) -> Inexact[Array, "RK M"]:
    return jnp.pad(h0, [(0, model.modes * model.devices - len(h0)), (0, 0)])


def of_devices(model: BlockModel, estimate: Estimate, axis: int = 0) -> Estimate:
    """What an estimate of all modes says of h."""
    own = (slice(None),) * axis + (slice(model.devices),)
    names = ("h_mean", "h_mse", "q_prob", "h_cov")
    return estimate._replace(**{name: getattr(estimate, name)[own] for name in names})


def as_one_block(
    model: BlockModel, seen: FullObservation
) -> tuple[BlockModel, Complex[Array, "RK C L+D"], Observation]:
    """The model and the observation, of one slot or of a run, with any payload as more symbols."""
    book = codebook(model)
    block: Inexact[Array, "..."] = seen.y[..., None] if model.pilots is None else seen.y
    if model.packets is not None:
        block = jnp.concatenate([block, jnp.asarray(seen.payload)], axis=-1)
    whole = dataclasses.replace(modes_as_devices(model), pilots=book[:, 0].T)
    return whole, book, Observation(block, seen.q)


def message_count(model: BlockModel, coordinated: bool) -> int:
    """The modes of one slot."""
    return _choices(model, coordinated) ** model.devices * 2 ** (state_size(model) - model.devices)


def all_messages(
    model: BlockModel,
    book: Complex[Array, "RK C L+D"],
    told: Told,
    view: Forecast,
    prior: Mode,
    _: Array,
) -> Proposed:
    """Each device takes any of its options. Told q, it takes those that agree, and no more."""
    senders, K, options = len(book), model.devices, options_of(model)
    pilot, payload, message = jnp.asarray(options).T
    choices = np.array(list(itertools.product(range(_choices(model, told is not None)), repeat=K)))
    levels = all_patterns(len(prior.state) - senders)
    choices, levels = choices.repeat(len(levels), 0), jnp.tile(levels, (len(choices), 1))
    if told is not None:
        choices += jnp.where(told > 0, pilot.argmax(), 0)
    q = pilot.at[choices].get(mode="clip").astype(float)
    states = jnp.hstack([*[q] * (senders // K), levels])
    symbols = book[np.arange(senders), jnp.tile(choices, senders // K)]

    def fit(state: Array, symbols: Array) -> Array:
        carried = view._replace(pilot=view.pilot._replace(pilots=symbols.T))
        return log_likelihoods(carried, Mode(state, symbols=symbols).gains[None])[0]

    free = np.r_[:K, senders : len(prior.state)]
    priors = log_prior(prior.state[free], states[:, free])
    if model.packets is not None:
        chance = payload_law(model, q).mean
        each = jnp.where(payload[choices], chance / (1 + message.max()), 1 - chance)
        priors += jnp.log(each * (choices < len(options))).sum(axis=1)
    return Proposed(states, jax.vmap(fit)(states, symbols) + priors, symbols=symbols)


def _choices(model: BlockModel, coordinated: bool) -> int:
    """For one device."""
    options = options_of(model)
    return int(np.bincount(options[:, PILOT]).max()) if coordinated else len(options)
