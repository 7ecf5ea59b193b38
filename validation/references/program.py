"""A NumPyro model bound to a system: its sites by kind, and their log densities."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Inexact
from numpyro import handlers

from ...models.blocks import BlockModel
from ...models.model import Generative, pilot_model, run_model
from ...models.parts.activity import activity_of
from ...models.support.errors import InputError
from ...models.support.sites import traced
from ...models.system import System

Sites = dict[str, Any]


class NotEnumerableError(InputError):
    """The model is not linear and Gaussian given its discrete sites. NUTS may still sample it."""


class Unknown(NamedTuple):
    """A site that the data leave open. A discrete one has `values`."""

    shape: tuple[int, ...]
    values: tuple[int, ...] | None
    constrained: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A pytree. `pilot_model` compiles once for a shape, and a user's model once for a system."""

    blocks: BlockModel
    slots: int = dataclasses.field(metadata={"static": True})
    model: Generative = dataclasses.field(default=pilot_model, metadata={"static": True})
    system: System | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def name(self) -> str:
        return getattr(self.model, "__name__", "The model")

    @property
    def y_shape(self) -> tuple[int, ...]:
        symbols = () if self.blocks.pilots is None else (len(self.blocks.pilots),)
        return (self.slots, self.blocks.antennas, *symbols)

    def zeros(self) -> dict[str, Array]:
        """Stand-ins for `h0` and `y`, where their values do not matter."""
        shapes = {"h0": (self.blocks.devices, self.blocks.antennas), "y": self.y_shape}
        return {name: jnp.zeros(shape, self.blocks.dtype) for name, shape in shapes.items()}

    def run(self, values: Mapping[str, Any], key: Any = None, **given: Any) -> Sites:
        """The sites, with `values` put in. Without a `key`, nothing may be left to draw."""
        fixed = handlers.substitute(self.model, dict(values))
        return traced(fixed, key, self.system or self.blocks, self.slots, **given)

    def indicators(self, sites: Sites) -> Float[Array, "T K+1"]:
        """Who sent, and in the last column whether the slot was jammed."""
        jammed = sites["outlier"]["value"] if "outlier" in sites else jnp.zeros(self.slots)
        return jnp.column_stack([activity_of(sites, self.blocks.devices), jammed]).astype(float)


def bind(system: System, slots: int, model: Generative | None = None) -> Program:
    if model is None or model is pilot_model:
        return Program(system.blocks, slots)
    if not callable(model):
        raise InputError(f"model must be a NumPyro function like pilot_model, not {model!r}.")
    return Program(system.blocks, slots, model, system)


@functools.lru_cache(maxsize=16)
def unknowns(system: System, slots: int, model: Generative | None) -> dict[str, Unknown]:
    """The sites that are left to draw given `h0` and `y`. A user's model is checked on the way."""
    program, found = bind(system, slots, model), {}

    def look() -> None:
        sites = run_model(program.model, jax.random.key(0), system, slots, **program.zeros())
        if not sites["y"].get("is_observed") or log_density(sites["y"]).shape[:1] != (slots,):
            raise InputError(
                f"{program.name} must observe y slot by slot. Write "
                'numpyro.sample("y", ..., obs=y) in a plate over slots, as draw_pilots does.'
            )
        for name, site in sites.items():
            if site["type"] == "sample" and not site["is_observed"]:
                found[name] = _described(name, site)

    with jax.enable_x64(True):
        jax.eval_shape(look)
    return found


def log_density(site: Mapping[str, Any]) -> Array:
    """A site's terms, one for each element of its batch."""
    law, value = site["fn"], site["value"]
    terms, base = law.log_prob(value), getattr(law, "base_dist", law)
    if isinstance(base, dist.BernoulliProbs) and terms.shape == jnp.shape(value):
        # NumPyro gives an impossible value a small chance, which a sharp likelihood would revive.
        terms = jnp.where(base.probs == 1 - value, -jnp.inf, terms)
    return terms if site.get("scale") is None else site["scale"] * terms


def total_density(sites: Sites, names: Iterable[str]) -> Float[Array, ""]:
    return sum((log_density(sites[name]).sum() for name in names), jnp.zeros(()))


def by_slot(terms: Array) -> Float[Array, " T"]:
    return terms.reshape(len(terms), -1).sum(axis=1)


def as_reals(array: Inexact[Array, "*shape"]) -> Float[Array, "*shape parts"]:
    return jnp.stack([array.real, array.imag] if jnp.iscomplexobj(array) else [array], axis=-1)


def from_reals(parts: Any) -> Any:
    return parts[..., 0] + 1j * parts[..., 1] if parts.shape[-1] == 2 else parts[..., 0]


def _described(name: str, site: Mapping[str, Any]) -> Unknown:
    law, shape = site["fn"], jnp.shape(site["value"])
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if not support.is_discrete:
        return Unknown(shape, None, support is not dist.constraints.real)
    if support is dist.constraints.boolean:
        return Unknown(shape, (0, 1), False)
    try:
        low, high = int(np.min(support.lower_bound)), int(np.max(support.upper_bound))
    except (AttributeError, TypeError):
        raise InputError(
            f"The discrete site {name!r} has no fixed, finite set of values to sum over. "
            "Use a Bernoulli or a Categorical."
        ) from None
    return Unknown(shape, tuple(range(low, high + 1)), False)
