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
# A kind of slot is searched for while it seems to come so often in a slot. After a single one, that
# is for three times the cell's span.
_RAREST = 1e-3
# A given system counts as so many slots.
GIVEN_SLOTS = 10


class Cell(NamedTuple):
    """`received` is the covariance of the signal without its noise, over `averaged` slots.

    `sent` is each device's share of the `slots` with a pilot, and `activity` is a typical one's.
    `alone` holds a typical one's shares with nothing but a pilot, and with nothing but a payload.
    """

    received: Complex[Array, "M M"]
    averaged: Float[Array, ""]
    sent: Float[Array, " N"]
    activity: Float[Array, ""]
    slots: Float[Array, ""]
    alone: Float[Array, " 2"]

    def taking(self, sample: Complex[Array, "M M"], counts: Array, afresh: Array) -> Cell:
        """With one more slot's covariance, if that `counts`."""
        averaged = self.averaged * ~afresh + counts
        share = counts / jnp.clip(averaged, 1, _CELL_SLOTS)
        received = self.received + share * (sample - self.received)
        return self._replace(received=received, averaged=averaged)

    def typical(
        self, noise: Array, energy: Array
    ) -> tuple[Complex[Array, "M M"], Float[Array, ""]]:
        """A typical channel's covariance at unit power, and its power.

        `energy` is what a typical device spends on a symbol, over all slots.
        """
        levels, axes = jnp.linalg.eigh(self.received)
        levels = jnp.maximum(levels, 0.01 * noise)
        power = levels.mean() / (energy * len(self.sent))
        return (axes * levels) @ adjoint(axes) / levels.mean(), power

    def chances(self, own: bool) -> Float[Array, " N"]:
        """Each device's `own` rate counts as far as the rates differ by more than chance."""
        slots = jnp.clip(self.slots, 1, 2 * _ACTIVITY_SLOTS)
        by_chance = self.activity * (1 - self.activity) / slots
        trust = own * jnp.maximum(1 - by_chance / (self.sent.var() + 1e-12), 0)
        trust *= slots / (slots + GIVEN_SLOTS)
        return jnp.clip(self.activity + trust * (self.sent - self.activity), 1e-6, 0.99)

    def kinds_of_slot(self, proven: bool = False) -> Float[Array, " 2"]:
        """`pilot_only` and `data_only`. One too rare to search for, or to be `proven`, is 0."""
        seen = self.alone * len(self.sent) > (1 / _CELL_SLOTS if proven else _RAREST)
        return seen * jnp.minimum(self.alone / jnp.stack([self.activity, 1 - self.activity]), 0.99)

    @property
    def payloads(self) -> Float[Array, ""]:
        """A typical device's share of the slots with a payload."""
        return jnp.maximum(self.activity - self.alone[0], 0) + self.alone[1]

    def learning(self, chances: Float[Array, " N"], alone: Array, observed: Array) -> Cell:
        """`alone` counts this slot's pilots with no payload, and its payloads with no pilot."""
        slots, mean = self.slots + observed, jnp.maximum(chances.mean(), _FEWEST / len(chances))
        sent = self.sent + observed * (chances - self.sent) / jnp.clip(slots, 1, _ACTIVITY_SLOTS)
        step = observed / jnp.minimum(slots + 2, _CELL_SLOTS)
        activity = self.activity + step * (mean - self.activity)
        alone = self.alone + step * (alone / len(chances) - self.alone)
        return self._replace(sent=sent, activity=activity, slots=slots, alone=alone)


def new_cell(activity: Float[Array, " N"], alone: Float[Array, " 2"], antennas: int) -> Cell:
    mean, none = jnp.maximum(activity.mean(), _FEWEST / len(activity)), jnp.zeros((), "float32")
    return Cell(jnp.zeros((antennas, antennas), "complex64"), none, activity, mean, none, alone)
