"""What a tracker is: two pure functions, `init` and `step`, over a state of its own choosing."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..models.support.errors import InputError


class Observation(NamedTuple):
    """What a tracker gets in one slot. A `y` of NaN is a slot with no observation.

    `q` and `y_idle` are None unless the tracker names them in `needs`. With subcarriers `y` is
    (M, F), and in a cell it is the received block (M, L).
    """

    y: Inexact[Array, " M"]
    q: Float[Array, " K"] | None = None
    y_idle: Inexact[Array, " M"] | None = None


class FullObservation(NamedTuple):
    """What a tracker gets in place of an `Observation` if it needs more than that holds.

    `payload` is received. The rest are the simulated truth, for a genie.
    """

    y: Inexact[Array, " M"]
    q: Float[Array, " K"] | None = None
    y_idle: Inexact[Array, " M"] | None = None
    payload: Inexact[Array, "M D"] | None = None
    outlier: Float[Array, ""] | None = None
    phase: Float[Array, " K"] | None = None
    h: Inexact[Array, "K M"] | None = None
    h_grid: Inexact[Array, "K M S F"] | None = None
    q_payload: Float[Array, " K"] | None = None


class Estimate(NamedTuple):
    """What a tracker says after one slot. Only `h_mean` is required.

    Attributes:
        h_mean: the filtered estimate, in antenna coordinates.
        h_mse: the trace of the tracker's own covariance, for each device.
        q_prob: its belief or decision on activity.
        log_lik: log p(y given the past), as it sees it; 0 with no observation.
        h_cov: each device's covariance in the system's basis, in the form of a parameter:
            (K) times the identity, (K, M) diagonal, or (K, M, M).
        collapse: for a particle filter, the variance that resampling has given the log evidence.
        outlier_prob: the probability that the slot was jammed.
        q_score: a detector's soft score of activity, for thresholds. Larger is more likely active.
        decoded, decoded_bits: whose packet passed its checks, and the bits that it holds.
        innovation: y less its prediction, whitened, so of unit power under the right system. It is
            zero with no observation. `track` reads it for its warning of misfit, and drops it.
        surprise: the excess and the information of that innovation. Summed over slots, they put the
            true error at 1 + excess / information times the reported one. It is read likewise.
        gain_error: that innovation's part along the whitened prediction, also of unit power.
        h_grid: if asked for, the estimate on every OFDM symbol and subcarrier of a grid.
        beam: the unit vector z with the largest E |z^H h|^2, on each subcarrier if h has any.
    """

    h_mean: Inexact[Array, "K M"]
    h_mse: Float[Array, " K"] | None = None
    q_prob: Float[Array, " K"] | None = None
    log_lik: Float[Array, ""] | None = None
    h_cov: Inexact[Array, "K ..."] | None = None
    collapse: Float[Array, ""] | None = None
    outlier_prob: Float[Array, ""] | None = None
    q_score: Float[Array, " K"] | None = None
    decoded: Bool[Array, " K"] | None = None
    decoded_bits: Int[Array, "K B"] | None = None
    innovation: Inexact[Array, "M ..."] | None = None
    surprise: Float[Array, " 2"] | None = None
    gain_error: Inexact[Array, "..."] | None = None
    h_grid: Inexact[Array, "K M S F"] | None = None
    beam: Inexact[Array, "K M"] | None = None


# What the check of misfit reads, and no user asked for.
DIAGNOSTICS = frozenset({"innovation", "surprise", "gain_error"})
# These describe the filter's own slot, whatever the kind of estimate.
OF_THE_FILTER = ("log_lik", "collapse", *sorted(DIAGNOSTICS))


@dataclasses.dataclass(frozen=True)
class Tracker:
    """A tracker for one system.

    Attributes:
        init: `init(h0)` gives the state at slot 0, from the (K, M) acquired estimates.
        step: `step(state, observation)` predicts, corrects, and gives `(state, estimate)`.
        needs: which of "q" and "y_idle" it reads. Reading "q" makes it coordinated.
        jit: whether JAX may trace the two functions. If not, they run in a Python loop on NumPy
            arrays.
        make_room: for a state that grows. `make_room(state, slots)` runs outside of compiled
            code, and gives an equivalent state that is just large enough for `slots` more steps.
        supports: the kinds of system that it is right for, which `validate` then tests it on.
        smooth: if it can smooth. `smooth(h0, observations)` gives the estimates of a whole run
            given all its pilots. Both have a leading axis of slots.
        lagged: if it has a fixed lag of its own. `lagged(lag, blank)` gives an `init` and a `step`
            that speaks of the slot `lag` back. `blank` is a slot with no observation.
        knows_sequences: whether it takes a grant's block as received, and applies the system's
            `sequences` itself. Any other gets the block with the shared sequence taken off.
    """

    init: Callable[[Any], Any]
    step: Callable[[Any, Observation], tuple[Any, Estimate]]
    needs: tuple[str, ...] = ()
    jit: bool = False
    make_room: Callable[[Any, int], Any] | None = None
    supports: tuple[str, ...] | None = None
    smooth: Callable[[Any, Observation], Estimate] | None = None
    lagged: Callable[[int, Observation], tuple[Any, Any]] | None = None
    knows_sequences: bool = False


def observation_of(inputs: Mapping[str, Any]) -> Any:
    """What a tracker gets, from the arrays that it needs."""
    return (Observation if inputs.keys() <= set(Observation._fields) else FullObservation)(**inputs)


def as_estimate(said: Any) -> Estimate:
    """A user's step may give an `Estimate`, a dict of its fields, or h_mean alone."""
    if isinstance(said, dict):
        if "h_mean" not in said or not said.keys() <= set(Estimate._fields):
            raise InputError(f"step gave the keys {list(said)}. Give some of {Estimate._fields}.")
        return Estimate(**said)
    return Estimate(*said) if isinstance(said, tuple) else Estimate(said)


def traceable(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as an argument that compiled code can take."""
    return function if isinstance(function, Partial) else Partial(function)


def bind(function: Callable[..., Any], *arrays: Any, **settings: Any) -> Callable[..., Any]:
    """Fix arguments so that new `arrays` of the same shapes reuse compiled code."""
    return Partial(_with_settings(function, tuple(settings.items())), *arrays)


@functools.cache
def _with_settings(
    function: Callable[..., Any], settings: tuple[tuple[str, Any], ...]
) -> Callable[..., Any]:
    # JAX knows a function by its identity, so equal settings must give the same object, and one
    # that a deep copy of a state leaves as it is.
    return lambda *arguments: function(*arguments, **dict(settings))
