"""Every message of every sender, for a code that is small enough: the exact receiver's proposal.

A slot with its payload is a block of L + D symbols, whose last D depend on what was sent. A
channel's further modes count as further devices, which follow the first K and send when those do.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from ...models.blocks import BlockModel, payload_turns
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
    """What each mode of each device sends for each of its C messages, pilot first."""
    K = model.devices
    book = (jnp.ones((K, 1)) if model.pilots is None else jnp.asarray(model.pilots).T)[:, None]
    if model.packets is not None:
        messages = model.packets.messages()
        payload = model.packets.modulate(messages[None].repeat(K, 0), jnp.arange(K)[:, None])
        payload = payload * payload_turns(model)[:, None]
        book = jnp.concatenate([book.repeat(len(messages), 1), payload], axis=-1)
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
    choices = (1 if model.packets is None else len(model.packets.messages())) + (not coordinated)
    return choices**model.devices * 2 ** (state_size(model) - model.devices)


def all_messages(
    book: Complex[Array, "RK C L+D"], K: int, told: Told, view: Forecast, prior: Mode, _: Array
) -> Proposed:
    """Each device is silent or sends any message. Told q, a silent one's messages are all alike."""
    senders, count = book.shape[:2]
    choices = np.array(list(itertools.product(range(-(told is None), count), repeat=K)))
    levels = all_patterns(len(prior.state) - senders)
    choices, levels = choices.repeat(len(levels), 0), jnp.tile(levels, (len(choices), 1))
    q = jnp.asarray(choices >= 0, float) * (1 if told is None else told)
    states = jnp.hstack([*[q] * (senders // K), levels])
    symbols = book[np.arange(senders), np.tile(choices, senders // K)]

    def fit(state: Array, symbols: Array) -> Array:
        carried = view._replace(pilot=view.pilot._replace(pilots=symbols.T))
        return log_likelihoods(carried, state[None])[0]

    free = np.r_[:K, senders : len(prior.state)]
    priors = log_prior(prior.state[free], states[:, free])
    priors -= math.log(count) * (choices >= 0).sum(axis=1)
    return Proposed(states, jax.vmap(fit)(states, symbols) + priors, symbols=symbols)
