"""What is learned of the cell as a whole: its directions, and how often devices send."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ....models.support.arrays import adjoint

# The cell's averages, and each device's activity, are over about so many slots.
_CELL_SLOTS, _ACTIVITY_SLOTS = 50, 300
# After a long silence, it still expects so many senders in a slot.
_FEWEST = 0.05
# A given system counts as so many slots.
GIVEN_SLOTS = 10


class Cell(NamedTuple):
    """`received` is the covariance of the signal without its noise, over `averaged` slots.

    `sent` is each device's share of the `slots`, and `activity` is that of a typical one.
    """

    received: Complex[Array, "M M"]
    averaged: Float[Array, ""]
    sent: Float[Array, " N"]
    activity: Float[Array, ""]
    slots: Float[Array, ""]

    def taking(self, sample: Complex[Array, "M M"], counts: Array, afresh: Array) -> Cell:
        """With one more slot's covariance, if that `counts`."""
        averaged = self.averaged * ~afresh + counts
        share = counts / jnp.clip(averaged, 1, _CELL_SLOTS)
        received = self.received + share * (sample - self.received)
        return self._replace(received=received, averaged=averaged)

    def typical(
        self, noise: Array, energy: Array
    ) -> tuple[Complex[Array, "M M"], Float[Array, ""]]:
        """A typical channel's covariance at unit power, and its power. `energy` is a symbol's."""
        levels, axes = jnp.linalg.eigh(self.received)
        levels = jnp.maximum(levels, 0.01 * noise)
        power = levels.mean() / (energy * self.activity * len(self.sent))
        return (axes * levels) @ adjoint(axes) / levels.mean(), power

    def chances(self, own: bool) -> Float[Array, " N"]:
        """Each device's `own` rate counts as far as the rates differ by more than chance."""
        slots = jnp.clip(self.slots, 1, 2 * _ACTIVITY_SLOTS)
        by_chance = self.activity * (1 - self.activity) / slots
        trust = own * jnp.maximum(1 - by_chance / (self.sent.var() + 1e-12), 0)
        trust *= slots / (slots + GIVEN_SLOTS)
        return jnp.clip(self.activity + trust * (self.sent - self.activity), 1e-6, 0.99)

    def learning(self, chances: Float[Array, " N"], observed: Array) -> Cell:
        slots, mean = self.slots + observed, jnp.maximum(chances.mean(), _FEWEST / len(chances))
        sent = self.sent + observed * (chances - self.sent) / jnp.clip(slots, 1, _ACTIVITY_SLOTS)
        step = observed * (mean - self.activity) / jnp.minimum(slots + 2, _CELL_SLOTS)
        return self._replace(sent=sent, activity=self.activity + step, slots=slots)


def new_cell(activity: Float[Array, " N"], antennas: int) -> Cell:
    mean, none = jnp.maximum(activity.mean(), _FEWEST / len(activity)), jnp.zeros((), "float32")
    return Cell(jnp.zeros((antennas, antennas), "complex64"), none, activity, mean, none)
