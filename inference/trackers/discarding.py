"""Which patterns a slot considers: all of them, or no collisions (the paper's section V A)."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models.blocks import BlockModel
from ...models.support.errors import InputError
from ..core.gaussian import energy
from ..core.interface import Observation
from ..core.patterns import all_patterns, collision_free_patterns, log_prior

# The mean power of a device at one antenna; None where collisions are kept.
Power = Float[np.ndarray, ""] | None
# An estimated count from here up rounds to two or more.
COLLISION = 1.5


def device_power(model: BlockModel, power: float | None) -> Power:
    """`power` if given, else the system's own, which is 1 in the paper's."""
    if power is None:
        return np.asarray(np.real(np.einsum("gkdd->gkd", model.channel_covariance)).mean())
    if not power > 0:
        raise InputError(f"power must be positive, not {power}.")
    return np.asarray(float(power))


def needs(power: Power) -> tuple[str, ...]:
    return () if power is None else ("y_idle",)


def pattern_count(model: BlockModel, power: Power) -> float:
    return 2.0 ** min(model.devices, 1000) if power is None else model.devices + 1


def screen(
    model: BlockModel, observation: Observation, power: Power
) -> tuple[Float[Array, " M"], Float[Array, "H K"]]:
    """The slot's y, and the patterns to weigh.

    (|y|^2 - |y_idle|^2) / (M power) estimates how many devices sent. If that rounds to 2 or
    more, y becomes NaN, so the tracker only predicts.
    """
    if power is None:
        return observation.y, all_patterns(model.devices)
    excess = energy(observation.y).sum() - energy(jnp.asarray(observation.y_idle)).sum()
    patterns = collision_free_patterns(model.devices)
    possible = jnp.isfinite(log_prior(model.activity, patterns).max())
    keep = possible & (excess / (model.antennas * power) < COLLISION)
    return jnp.where(keep, observation.y, jnp.nan), patterns
