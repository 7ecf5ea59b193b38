"""Every history of a model's discrete sites, with the prior that those sites give it."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...models.blocks import BlockModel
from ...models.model import Generative
from ...models.parts.payload import PAYLOAD, PILOT, options_of, payload_law
from ...models.support.arrays import even_share
from ...models.support.errors import InputError
from ...models.system import System
from .program import NotEnumerableError, Program, total_density, unknowns

_PER_CALL = 2**14
# The names and shapes of the discrete sites. A history is their V elements in a row.
Layout = tuple[tuple[str, tuple[int, ...]], ...]


class Space(NamedTuple):
    """Element v of a history takes `choices[v]` values, from `lowest[v]` up.

    With a payload, a device's element is a row of `options`, as `options_of` gives them.
    """

    layout: Layout
    lowest: Int[np.ndarray, " V"]
    choices: Int[np.ndarray, " V"]
    # The one slot whose pilot an element bears on, or -1 if it may bear on anything.
    slot: Int[np.ndarray, " V"]
    # Where the activity lies, unless the model computes it from other sites.
    q: Int[np.ndarray, "T K"] | None
    options: Int[np.ndarray, "option 3"] | None = None

    @property
    def bits(self) -> float:
        return float(np.log2(self.choices).sum())

    def given(
        self, q: Int[np.ndarray, "T K"] | int, q_payload: Int[np.ndarray, "T K"] | None = None
    ) -> Space:
        if self.q is None:
            raise NotEnumerableError(
                "The model computes q, so q cannot be given. Draw it as the sites q_0, q_1, ..."
            )
        lowest, count = self.lowest.copy(), self.choices.copy()
        lowest[self.q], count[self.q] = q, 1
        if self.options is not None:
            fits = self.options[:, PILOT] == np.asarray(q)[..., None]
            if q_payload is not None:
                fits &= self.options[:, PAYLOAD] == q_payload[..., None]
            lowest[self.q], count[self.q] = fits.argmax(axis=-1), fits.sum(axis=-1)
        return self._replace(lowest=lowest, choices=count)


class Histories(NamedTuple):
    values: Int[np.ndarray, "H V"]
    log_prior: Float[np.ndarray, " H"]
    # The chances of sending and, last, of being jammed.
    indicators: Float[np.ndarray, "H T K+1"]


def space_of(system: System, slots: int, model: Generative | None = None) -> Space:
    """The histories to sum over. In `pilot_model`, a device that is certain to send adds none."""
    if model is not None:
        return _users_space(system, slots, model)
    K, rows, options = system.devices, np.arange(slots), options_of(system.blocks)
    levels, (without, with_pilot) = len(system.blocks.noise_levels), np.bincount(options[:, PILOT])
    silent, sending = possible_outcomes(system.blocks, slots).reshape(-1, 2).T
    return Space(
        (("q", (slots, K)), ("outlier", (slots,))),
        np.concatenate([without * ~silent, 0 * rows]),
        np.concatenate([without * silent + with_pilot * sending, np.full(slots, levels)]),
        np.concatenate([np.repeat(rows, K), rows]),
        np.arange(slots * K).reshape(slots, K),
        None if system.packets is None else options,
    )


def possible_outcomes(model: BlockModel, slots: int) -> Bool[np.ndarray, "T K 2"]:
    """Whether any history lets a device be silent in a slot, and whether any lets it send."""
    if model.memory_chain is None:
        activity = np.asarray(model.activity)
        return np.tile(np.column_stack([activity < 1, activity > 0]), (slots, 1, 1))
    moves, reached, outcomes = np.asarray(model.chain) > 0, np.asarray(model.chain_start) > 0, []
    for row in range(slots):
        step = 1 + (row - 1) % (len(moves) - 1) if row and len(moves) > 1 else 0
        onward = (reached[:, None, :, None] & moves[step]).any(axis=2)
        outcomes.append(onward.any(axis=-1))
        reached = onward.any(axis=1)
    return np.array(outcomes)


def named(layout: Layout, values: Int[Array, " V"]) -> dict[str, Array]:
    """One history as the values of its sites."""
    ends = np.cumsum([math.prod(shape) for _, shape in layout], dtype=int)
    pieces = jnp.split(values.astype(int), ends)
    return {name: x.reshape(shape) for (name, shape), x in zip(layout, pieces, strict=False)}


def every_history(program: Program, space: Space, given_q: bool = False) -> Histories:
    """All histories, the last free element running fastest. Impossible ones are among them."""
    free, total = np.flatnonzero(space.choices > 1), math.prod(space.choices.tolist())
    values = np.tile(space.lowest.astype(np.int16), (total, 1))
    values[:, free] += (
        np.indices(space.choices[free].tolist(), np.int16).reshape(len(free), total).T
    )
    if program.system is None and total == 1:
        q, jammed = np.split(values[0], [-program.slots])
        return Histories(values, np.zeros(1), np.column_stack([q[space.q], jammed])[None])
    if space.options is not None:
        return _with_payloads(program, space, values, given_q)
    size = even_share(total, _PER_CALL)
    with jax.enable_x64(True):
        batches = (values[np.arange(i, i + size) % total] for i in range(0, total, size))
        pieces = [_priors(program, space.layout, given_q, batch) for batch in batches]
        log_prior, indicators = (np.concatenate(x)[:total] for x in zip(*pieces, strict=True))
    if not np.isfinite(log_prior.max()):
        raise InputError(
            f"Under {program.name}, "
            + ("the data's q is impossible." if given_q else "no history has a finite prior.")
            + " Check its discrete sites."
        )
    return Histories(values, log_prior - log_sum(log_prior), indicators)


def _with_payloads(
    program: Program, space: Space, values: Int[np.ndarray, "H V"], given_q: bool
) -> Histories:
    """Each history of the other sites, shared among who sends a payload, and their messages."""
    assert space.options is not None and space.q is not None
    pilot, payload, message = space.options.T.astype(np.int16)
    bare, ends = values.copy(), np.stack([space.lowest, space.lowest + space.choices - 1])
    bare[:, space.q], ends[:, space.q] = pilot[values[:, space.q]], pilot[ends[:, space.q]]
    others = space._replace(lowest=ends[0], choices=ends[1] - ends[0] + 1, options=None)
    found, index = every_history(program, others, given_q), np.zeros(len(values), int)
    for element in np.flatnonzero(others.choices > 1):
        index = 2 * index + bare[:, element]
    with jax.enable_x64(True), np.errstate(divide="ignore"):
        chance = np.asarray(payload_law(program.blocks, pilot[:, None]).mean)  # pyright: ignore
        each = np.log(np.where(payload[:, None], chance / (1 + message.max()), 1 - chance))
    each = np.broadcast_to(each, (len(each), space.q.shape[1]))
    log_prior = found.log_prior[index]
    for k, elements in enumerate(space.q.T):
        log_prior = log_prior + each[values[:, elements], k].sum(axis=1)
    if not np.isfinite(log_prior.max()):
        raise InputError("The data's q_payload is impossible. Check pilot_only and data_only.")
    return Histories(values, log_prior - log_sum(log_prior), found.indicators[index])


def summed_over(
    histories: Histories, space: Space, kept: Bool[np.ndarray, " V"], targets: Int[np.ndarray, " U"]
) -> Histories:
    """The possible histories of the `kept` elements, with the indicators of the slots `targets`.

    The other elements must bear on no pilot that is seen. Summing them out of the prior carries
    a burst through a missing slot, and predicts.
    """
    free = space.choices > 1
    order = np.argsort(~kept[free], kind="stable")
    index = np.arange(len(histories.values)).reshape(space.choices[free]).transpose(order)
    index = index.reshape(math.prod(space.choices[free & kept].tolist()), -1)
    index = index[np.isfinite(histories.log_prior[index].max(axis=1))]
    log_prior, weights = normalised(histories.log_prior[index].T)
    indicators = np.einsum("jh,hjuk->huk", weights, histories.indicators[:, targets][index])
    return Histories(histories.values[index[:, 0]], log_prior, indicators)


def normalised(log_weights: Float[np.ndarray, "H ..."]) -> tuple[np.ndarray, np.ndarray]:
    """The log of the total, and weights that sum to one however large their logs are."""
    top = log_weights.max(axis=0)
    weights = np.exp(log_weights - top)
    total = weights.sum(axis=0)
    return top + np.log(total), weights / total


def log_sum(log_weights: Float[np.ndarray, "H ..."]) -> Float[np.ndarray, "..."]:
    return normalised(log_weights)[0]


@partial(jax.jit, static_argnums=(1, 2))
def _priors(
    program: Program, layout: Layout, given_q: bool, values: Int[Array, "H V"]
) -> tuple[Float[Array, " H"], Int[Array, "H T K+1"]]:
    given = program.zeros()
    if program.system is None:  # Given channels spare the tracing of their dynamics.
        given["h"] = jnp.zeros((program.slots, *given["h0"].shape))

    def prior(history: Array) -> tuple[Array, Array]:
        fixed = named(layout, history)
        sites = program.run(fixed, jax.random.key(0), **given)
        if program.system is None:
            # Nothing else depends on q, so a given q counts for nothing, even if it is impossible.
            drawn = ("outlier",) if given_q else ("outlier", "q")
            fixed = [name for name in sites if name.startswith(drawn)]
        return total_density(sites, fixed), program.indicators(sites).astype(jnp.int8)

    return jax.vmap(prior)(values)


def _users_space(system: System, slots: int, model: Generative) -> Space:
    sites = {name: x for name, x in unknowns(system, slots, model).items() if x.values}
    lowest, count, places = [], [], {}
    for name, (shape, values, _) in sites.items():
        assert values is not None
        places[name] = len(count) + np.arange(math.prod(shape)).reshape(shape)
        lowest += [values[0]] * math.prod(shape)
        count += [len(values)] * math.prod(shape)
    devices = [places.get(f"q_{k}") for k in range(system.devices)]
    drawn = [x for x in devices if x is not None]
    return Space(
        tuple((name, site.shape) for name, site in sites.items()),
        np.array(lowest, int),
        np.array(count, int),
        np.full(len(count), -1),
        np.stack(drawn, axis=-1) if len(drawn) == len(devices) else places.get("q"),
    )
