"""The covariance of a device's next channel, as a weighted sum of what has been seen of it.

The weights depend on how often the device has been heard and on how much it should have changed.
They are the cell's, and climb the likelihood of each packet under its own prediction. So a term
that does not help, such as a wrong array's, fades out. Each mode takes its share of the sum.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...proposals.matrix_sites import each
from ..forms import trace

# A device's own terms: its last channel's error and outer product, a short and a long average of
# those products, and the long one's Toeplitz average. Then the two that all devices share.
ERROR, LAST, RECENT, LONG, BEAMS, CELL, WHITE = range(7)
# The weights' table has nodes at these counts of packets, and at these log odds of change.
_COUNTS, _CHANGES = np.log1p([0, 1, 3, 9, 27]), np.linspace(-6, 2, 5)
# The short and the long averages are over about so many packets.
_RECENT, _LONG = 3, 40
# The typical power, and the stated profile over the modes, count as so many packets of a device.
_TYPICAL = 0.3
# A node's weights move as averages over the packets that it has had, from and up to so many.
_FIRST, _MOST = 4.0, 40.0


class Blend(NamedTuple):
    """Each device's `weights`, and each node's part in them. `shared` are the last two terms."""

    weights: Float[Array, "N term"]
    nodes: Float[Array, "N node"]
    shared: Complex[Array, "2 M M"]
    power: Float[Array, " N"]


class Directions(NamedTuple):
    """`packets` counts clean ones, `power` is at an antenna, and `profile` its share by mode."""

    own: Complex[Array, "N 5 M M"]
    packets: Float[Array, " N"]
    power: Float[Array, " N"]
    profile: Float[Array, "N R"]
    log_weights: Float[Array, "node term"]
    experience: Float[Array, " node"]

    def blend(self, change: Float[Array, " N"], cell: Array, typical: Array) -> Blend:
        """One that was never heard has the `cell`'s directions and the `typical` power."""
        heard = self.packets > 0
        change, power = jnp.where(heard, change, 1), jnp.where(heard, self.power, typical)
        rows, columns = _tents(jnp.log1p(self.packets), _COUNTS), _tents(_logit(change), _CHANGES)
        nodes = (rows[:, :, None] * columns[:, None]).reshape(len(change), -1)
        own, shared = change * jnp.minimum(self.packets, 1), change * power
        sizes = jnp.stack([1 - change, own, own, own, own, shared, shared], axis=1)
        terms = jnp.stack([cell, jnp.eye(len(cell), dtype=cell.dtype)])
        return Blend(jnp.exp(nodes @ self.log_weights) * sizes, nodes, terms, power)

    def covariance(self, blend: Blend) -> Complex[Array, "N M M"]:
        terms = [self.own[:, term] for term in range(CELL)] + list(blend.shared)
        return sum((each(w) * x for w, x in zip(blend.weights.T, terms, strict=True)), 0 * terms[0])

    def climbing(
        self,
        blend: Blend,
        devices: Int[Array, " k"],
        chance: Array,
        scores: Complex[Array, "k 2 M M"],
    ) -> Directions:
        """A scoring step on the weights. The likelihood's gradient is the `scores`' difference."""
        flat, shared = scores.reshape(len(devices), 2, -1).conj(), blend.shared.reshape(2, -1)
        own = self.own[devices].reshape(len(devices), CELL, -1)
        traces = jnp.concatenate([flat @ own.swapaxes(1, 2), flat @ shared.T], axis=2).real
        used, expected = (traces * blend.weights[devices, None]).swapaxes(0, 1)
        nodes = (blend.nodes[devices] * chance[:, None]).T
        count = nodes.sum(axis=1)
        experience = jnp.minimum(self.experience + count, _MOST)
        # One surprising packet must not move a weight far.
        used = jnp.minimum(used, 10 * expected + 1)
        excess = (nodes @ used + 1e-9) / (nodes @ expected + 1e-9) - 1
        step = jnp.clip((count / (count + experience + _FIRST))[:, None] * excess, -0.5, 0.5)
        return self._replace(
            log_weights=(self.log_weights + step).clip(-10, 3), experience=experience
        )

    def adding(
        self,
        devices: Int[Array, " k"],
        chance: Float[Array, " k"],
        worth: Float[Array, " k"],
        latest: Complex[Array, "k 3 M M"],
        powers: Float[Array, "k R"],
        typical: Float[Array, " k"],
        sides: tuple[int, ...],
    ) -> Directions:
        """Take in senders, each `worth` so many clean packets. A `chance` of zero is no sender.

        `latest` is the new ERROR and LAST, and the channel's E h h^H if it was sent. `powers` are
        that one's by mode.
        """
        (error, last, square), own = latest.swapaxes(0, 1), self.own[devices]
        # A noisy sample mostly repeats its prior, so an average that counted it whole would crawl.
        count = self.packets[devices] + chance * worth

        def averaged(old: Array, new: Array, span: float, given: float = 0) -> Array:
            share = jnp.minimum(chance / jnp.clip(count + given, 1e-9, span), 1)
            return old + share.reshape(-1, *(1,) * (old.ndim - 1)) * (new - old)

        recent, long = (
            averaged(own[:, RECENT], square, _RECENT),
            averaged(own[:, LONG], square, _LONG),
        )
        terms = jnp.stack([error, last, recent, long, toeplitz_average(long, sides)], axis=1)
        power = averaged(typical, trace(square) / square.shape[-1], _LONG, _TYPICAL)
        shares = powers / (powers.sum(axis=1, keepdims=True) + 1e-30)
        profile = averaged(self.profile[devices], shares, _LONG, 1)
        rows = jnp.where(chance > 0, devices, len(self.packets))
        new = {"own": terms, "packets": count, "power": power, "profile": profile}
        return self._replace(**{k: getattr(self, k).at[rows].set(new[k], mode="drop") for k in new})


def new_directions(devices: int, antennas: int, profile: Float[Array, " R"]) -> Directions:
    # Near where the weights settle on channels of 3GPP's UMi. The shared terms fade with the count.
    start = np.tile([1, 0.2, 0.2, 0.2, 0.4, 0.3, 0.03], (len(_COUNTS), len(_CHANGES), 1))
    start[..., CELL:] /= np.maximum(np.expm1(_COUNTS), 1)[:, None, None] ** 0.5
    start[0, :, CELL] = 1
    log_weights = jnp.asarray(np.log(start).reshape(-1, WHITE + 1), "float32")
    own, none = jnp.zeros((devices, CELL, antennas, antennas), "c8"), jnp.zeros(devices, "f4")
    profiles = jnp.tile(profile, (devices, 1))
    return Directions(own, none, none + 1, profiles, log_weights, 0 * log_weights[:, 0])


def toeplitz_average(
    cov: Complex[Array, "k M M"], sides: tuple[int, ...]
) -> Complex[Array, "k M M"]:
    """Independent plane waves with the power that the array's beams see in `cov`."""
    places = np.indices(sides).reshape(len(sides), -1)
    spans = [2 * side - 1 for side in sides]
    lags = np.ravel_multi_index(tuple(places[:, :, None] - places[:, None]), spans, mode="wrap")
    sums = jax.ops.segment_sum(cov.reshape(len(cov), -1).T, lags.ravel(), int(np.prod(spans)))
    return (sums / cov.shape[-1])[lags.ravel()].T.reshape(cov.shape)


def _logit(chance: Float[Array, " N"]) -> Float[Array, " N"]:
    return jax.scipy.special.logit(chance.clip(1e-6, 1 - 1e-6))


def _tents(values: Float[Array, " N"], nodes: Float[np.ndarray, " n"]) -> Float[Array, "N n"]:
    """The weights of linear interpolation."""
    index = jnp.arange(len(nodes), dtype="float32")
    place = jnp.interp(values, nodes.astype("float32"), index)
    return jnp.maximum(1 - abs(place[:, None] - index), 0)
