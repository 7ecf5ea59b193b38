"""Who sends. Each device is a two-state Markov chain, whose chances may follow a schedule.

A law is a table (step, sent, device) of the chance of sending, after silence and after sending.
Step 0 is slot 1, and the other steps repeat in turn. No table means independent slots.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from ..support.errors import InputError, require_count
from ..support.sites import supplied

if TYPE_CHECKING:
    from ..blocks import BlockModel
    from ..system import System

Law = Float[np.ndarray, "S 2 K"]
# Up to this many devices each has a site of its own, which a sampler can enumerate.
MOST_SITES = 128


class Activity:
    """A law of activity of your own. Subclass it, and give an instance as a system's `activity`.

    Attributes:
        period: the number of slots after which `chance` repeats. Slot 1 may be an exception.
    """

    period: int = 1

    def chance(self, slot: int, sent: Bool[np.ndarray, " K"]) -> ArrayLike:
        """Each device's probability of sending in `slot`, counted from 1, in plain NumPy.

        `sent` says who sent in the slot before, which is nobody in slot 1. A device's chance may
        depend on its own entry only.
        """
        raise NotImplementedError(f"{type(self).__name__} must define chance(slot, sent).")


def bursts(activity: Float[np.ndarray, " K"], persistence: Float[np.ndarray, " K"]) -> Law:
    """P(q[t] = 1) = persistence q[t-1] + (1 - persistence) activity, and `activity` in slot 1."""
    fresh = (1 - persistence) * activity
    return np.array([[activity, activity], [fresh, fresh + persistence]])


def tabulate(part: Activity, devices: int) -> Law:
    """The table of `part`, which is checked against what a table can hold."""
    name, period = type(part).__name__, require_count("period", part.period)

    def ask(slot: int, sent: Bool[np.ndarray, " K"]) -> Float[np.ndarray, " K"]:
        said = np.asarray(part.chance(slot, sent & (slot > 1)), float)
        if said.shape not in ((), (devices,)):
            raise InputError(f"{name}.chance gave the shape {said.shape}. Give ({devices},).")
        return np.broadcast_to(said, devices)

    silence = np.zeros(devices, bool)
    law = np.array([[ask(t, silence), ask(t, ~silence)] for t in range(1, period + 2)])
    mixtures = np.random.default_rng(0).random((8, devices)) < 0.5
    for slot in range(2, period + 2):
        for sent in (*mixtures, np.arange(devices) == slot % devices):
            if not np.allclose(ask(slot, sent), np.where(sent, *law[slot - 1, ::-1])):
                raise InputError(
                    f"In {name}.chance, a device depends on whether others sent. Use its own "
                    "entry of `sent` only, or write a NumPyro model of your own."
                )
        if not np.allclose([ask(slot + period, x) for x in (silence, ~silence)], law[slot - 1]):
            raise InputError(
                f"{name}.chance does not repeat after {period} slots. Set its `period`, to the "
                "number of slots if it never repeats."
            )
    return law


def mean_activity(law: Law) -> Float[np.ndarray, " K"]:
    """Each device's share of the slots, in the long run."""
    fresh, slope = law[1:, 0], law[1:, 1] - law[1:, 0]
    offset, gain = np.zeros(law.shape[-1]), np.ones(law.shape[-1])
    for step in range(len(fresh)):
        offset, gain = fresh[step] + slope[step] * offset, slope[step] * gain
    # A device that never forgets keeps the chance that it started with.
    chance = np.divide(offset, 1 - gain, out=law[0, 0].copy(), where=gain < 1)
    shares = [chance := fresh[step] + slope[step] * chance for step in range(len(fresh))]
    return np.clip(np.mean(shares, axis=0), 0, 1)


def chances(model: BlockModel, slot: Int[Array, "*T"] | int) -> Float[Array, "*T 2 K"]:
    """The chances of sending in row `slot` of y: after silence, and after sending."""
    if model.activity_law is None:
        return jnp.broadcast_to(model.activity, (*jnp.shape(slot), 2, model.devices))
    period = len(model.activity_law) - 1
    return jnp.asarray(model.activity_law)[jnp.where(slot > 0, 1 + (slot - 1) % period, 0)]


def chance_after(
    model: BlockModel, slot: Int[Array, ""] | int, last: Float[Array, "*N K"] | None
) -> Float[Array, "*#N K"]:
    """The chance of sending in row `slot`, given the last pattern or its probabilities."""
    if model.activity_law is None or last is None:
        return jnp.asarray(model.activity)
    after_silence, after_sending = chances(model, slot)
    return (1 - last) * after_silence + last * after_sending


def draw_activity(
    system: System | BlockModel, slots: int, q: Int[Array, "T K"] | None = None
) -> Int[Array, "*batch T K"]:
    """The sites `q_0` .. `q_{K-1}` (T), or above 128 devices one site `q` (T, K).

    Call it in a plate over slots. A site's `log_prob` is that of each slot given the one before.
    """
    model = system.blocks
    q = supplied("q") if q is None else q
    table = chances(model, jnp.arange(slots))
    if model.devices > MOST_SITES:
        return jnp.asarray(numpyro.sample("q", _Chain(table), obs=q))
    drawn = []
    for k in range(model.devices):
        law: Any = _Chain(table[..., k])
        infer: Any = {}
        if model.activity_law is None:
            law, infer = dist.Bernoulli(probs=model.activity[k]), {"enumerate": "parallel"}
        drawn.append(numpyro.sample(f"q_{k}", law, obs=None if q is None else q[:, k], infer=infer))
    return jnp.stack(jnp.broadcast_arrays(*drawn), axis=-1)


def activity_of(sites: dict[str, Any], devices: int) -> Int[Array, "T K"]:
    """The patterns in a trace of a model."""
    if "q" in sites:
        return sites["q"]["value"]
    return jnp.stack([sites[f"q_{k}"]["value"] for k in range(devices)], axis=-1)


class _Chain(dist.Distribution):
    """Bernoulli variables along the slots, each with a chance that follows from the one before."""

    pytree_data_fields = ("table",)

    def __init__(self, table: Float[Array, "T 2 *K"]) -> None:
        self.table = table
        super().__init__(table.shape[:1], table.shape[2:])

    @property
    def support(self) -> Any:  # pyright: ignore
        return dist.constraints.independent(dist.constraints.boolean, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def advance(last: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            row, uniform = inputs
            sent = uniform < jnp.where(last, row[1], row[0])
            return sent, sent

        uniforms = jax.random.uniform(key, (len(self.table), *sample_shape, *self.event_shape))
        _, sent = jax.lax.scan(advance, jnp.zeros(uniforms.shape[1:], bool), (self.table, uniforms))
        return jnp.moveaxis(sent, 0, len(sample_shape)).astype(int)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        # Slot 1 has the same chance after either value, so the wrap-around does no harm.
        last = jnp.roll(value, 1, axis=-1 - len(self.event_shape))
        chance = jnp.where(last > 0, self.table[:, 1], self.table[:, 0])
        terms = jnp.log(jnp.where(value > 0, chance, 1 - chance))
        return terms.sum(axis=-1) if self.event_shape else terms
