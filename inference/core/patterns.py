"""Patterns of activity: making them, and their prior."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...models.blocks import BlockModel
from ...models.support.errors import require_memory


def all_patterns(devices: int) -> Float[Array, "H K"]:
    """All 2^K patterns. The first is silence."""
    return jnp.asarray((np.arange(2**devices)[:, None] >> np.arange(devices)) & 1, float)


def collision_free_patterns(devices: int) -> Float[Array, "H K"]:
    """Silence, then each device alone."""
    return jnp.eye(devices + 1, devices, k=-1)


def log_prior(activity: Float[Array, " K"], patterns: Float[Array, "*H K"]) -> Float[Array, "*H"]:
    """log of prod_k activity^q (1 - activity)^(1 - q)."""
    return jnp.where(patterns > 0, jnp.log(activity), jnp.log1p(-activity)).sum(axis=-1)


def log_odds(activity: Float[Array, " K"]) -> Float[Array, " K"]:
    """Finite even at activity 0 or 1, so that a search can leave an impossible pattern."""
    return jnp.nan_to_num(jnp.log(activity) - jnp.log1p(-activity), posinf=1e9, neginf=-1e9)


def silent_unless(observed: Bool[Array, ""], log_weights: Float[Array, "*N H"]) -> Array:
    """With no observation, put all weight on the first pattern, so that hypotheses only predict."""
    only_first = jnp.where(jnp.arange(log_weights.shape[-1]) == 0, 0.0, -jnp.inf)
    return jnp.where(observed, log_weights, only_first)


def require_room(name: str, model: BlockModel, hypotheses: float, patterns: float) -> None:
    """Refuse a tracker whose hypotheses and their children will not fit in memory."""
    blocks, rows, columns = model.layout
    size = model.devices * model.lags * rows
    belief = blocks * size * (size + columns)
    children = patterns * blocks * rows**2
    require_memory(
        (16 if model.complex_valued else 8)
        * (hypotheses * (6 * belief + 8 * children) + patterns * model.devices**2),
        f"{name} with {hypotheses:.3g} hypotheses and {patterns:.3g} activity patterns",
        "Use fewer devices or hypotheses, or the tracker auto, which does not enumerate.",
    )
