"""The four kinds of estimate, and how a filter gives the other three."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...models.support.errors import InputError, require_count
from ...models.system import System
from ..beliefs.gaussian import Gaussian
from ..interface import (
    OF_THE_FILTER,
    Estimate,
    Observation,
    Tracker,
    as_estimate,
    bind,
    observation_of,
    traceable,
)

# The arguments of `track` that choose a kind.
KIND_OPTIONS = ("smooth", "lag", "ahead")
_OF_ACTIVITY = ("q_prob", "q_score", "outlier_prob")


@dataclasses.dataclass(frozen=True)
class Kind:
    """Row t is given y up to t; up to t + `lag`; up to t - `ahead`; or if `smooth`, all of y."""

    smooth: bool = False
    lag: int = 0
    ahead: int = 0

    def __post_init__(self) -> None:
        counts = [require_count(x, getattr(self, x), least=0) for x in ("lag", "ahead")]
        if sum(map(bool, (self.smooth, *counts))) > 1:
            raise InputError("smooth, lag and ahead are three kinds of estimate. Give one of them.")

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> Kind:
        """The kind that the attributes of estimates state. With none, they are filtered."""
        counts = (int(attrs.get(name, 0)) for name in ("lag", "ahead"))
        return cls(attrs.get("kind") == "smoothed", *counts)

    @property
    def name(self) -> str:
        if self.smooth or self.lag:
            return "smoothed" if self.smooth else "lagged"
        return "predicted" if self.ahead else "filtered"

    @property
    def looks_back(self) -> bool:
        """Whether a row rests on later pilots."""
        return bool(self.smooth or self.lag)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `track` that ask for it."""
        return {name: x for name, x in dataclasses.asdict(self).items() if x}

    @property
    def attrs(self) -> dict[str, Any]:
        return {"kind": self.name} | {k: int(x) for k, x in self.options.items() if k != "smooth"}


def blank_observation(system: System, needs: tuple[str, ...]) -> Any:
    """A slot with no observation, for a tracker that `needs` these."""
    symbols = () if system.pilots is None else (len(system.pilots),)
    nothing = np.array(np.nan, complex if system.complex_valued else float)
    y, silence = np.full((system.width, *symbols), nothing), np.zeros(system.devices)
    known = {"y": y, "y_idle": y, "q": silence, "phase": silence, "outlier": np.zeros(())}
    known["payload"] = np.full((system.width, system.payload_symbols), nothing)
    known["h"] = np.zeros((system.devices, system.width), y.dtype)
    known["q_payload"] = silence
    if "h_grid" in needs:
        known["h_grid"] = np.zeros((*known["h"].shape, *np.shape(system.pilot_mask)), y.dtype)  # pyright: ignore
    return observation_of({name: known[name] for name in ("y", *needs)})


def predicting(tracker: Tracker, ahead: int, blank: Any) -> Tracker:
    """A tracker whose row t is the filter of slot t - `ahead`, run on over `blank` observations."""
    now = (*OF_THE_FILTER, "decoded", "decoded_bits") + ("q_prob", "q_score") * (
        "q" in tracker.needs
    )
    return _queued(tracker, blank, _start_predicting, _predict, ahead=ahead, now=now)


def lagging(tracker: Tracker, lag: int, blank: Any) -> Tracker:
    """A tracker whose step gives the slot `lag` back, given the pilots so far.

    Its first `lag` estimates are of no slot. Each belief in its state goes on correcting its last
    slots, once its method `remembering` has been called.
    """
    if tracker.lagged is not None:
        init, step = tracker.lagged(lag, blank)
        return dataclasses.replace(tracker, init=init, step=step)
    return _queued(tracker, blank, _start_lagging, _lag, lag=lag)


def _queued(
    tracker: Tracker,
    blank: Any,
    start: Callable[..., Any],
    step: Callable[..., Any],
    **settings: Any,
) -> Tracker:
    """A tracker whose state is that of `tracker` and a queue of estimates."""
    fix, take = (bind, traceable) if tracker.jit else (functools.partial, lambda x: x)
    functions, make_room = (take(tracker.init), take(tracker.step), blank), tracker.make_room
    return dataclasses.replace(
        tracker,
        init=fix(start, *functions, jit=tracker.jit, **settings),
        step=fix(step, *functions[1:], jit=tracker.jit, **settings),
        make_room=make_room and (lambda state, slots: (make_room(state[0], slots), state[1])),
    )


def run_on(step: Callable[..., Any], blank: Any, state: Any, slots: int, jit: bool) -> Estimate:
    """The estimates of `slots` further slots with no observation, stacked."""

    def one_slot(state: Any, _: None) -> tuple[Any, Estimate]:
        state, said = step(state, blank if jit else copy.deepcopy(blank))
        return state, as_estimate(said)

    if jit:
        return jax.lax.scan(one_slot, state, length=slots)[1]
    # Copies, since a NumPy tracker may work in place.
    state, rows = copy.deepcopy(state), []
    for _ in range(slots):
        state, said = one_slot(state, None)
        rows.append(copy.deepcopy(said))
    return Estimate(*(None if x[0] is None else np.array(x) for x in zip(*rows, strict=True)))  # pyright: ignore


def _remembers(node: Any) -> bool:
    return hasattr(node, "remembering")


def _held_back(state: Any, said: Any) -> dict[str, Any]:
    """The outputs that later pilots do not revise. A lone Gaussian has no belief of q."""
    beliefs = filter(_remembers, jax.tree.leaves(state, _remembers))
    names = OF_THE_FILTER + _OF_ACTIVITY * all(isinstance(x, Gaussian) for x in beliefs)
    return {name: getattr(as_estimate(said), name) for name in names}


def _start_lagging(
    init: Callable[..., Any], step: Callable[..., Any], blank: Any, h0: Any, *, lag: int, jit: bool
) -> tuple[Any, list[dict[str, Any]]]:
    state = jax.tree.map(
        lambda x: x.remembering(lag) if _remembers(x) else x, init(h0), is_leaf=_remembers
    )
    if not jit:
        return state, []
    held = _held_back(state, jax.eval_shape(step, state, blank)[1])
    return state, [jax.tree.map(jnp.zeros_like, held)] * lag


def _lag(
    step: Callable[..., Any],
    blank: Any,
    carried: tuple[Any, list[dict[str, Any]]],
    observation: Observation,
    *,
    lag: int,
    jit: bool,
) -> tuple[Any, Estimate]:
    state, said = step(carried[0], observation)
    queue = [*carried[1], _held_back(state, said)]
    return (state, queue[-lag:]), as_estimate(said)._replace(**queue[0])


def _start_predicting(
    init: Callable[..., Any],
    step: Callable[..., Any],
    blank: Any,
    h0: Any,
    *,
    ahead: int,
    now: tuple[str, ...],
    jit: bool,
) -> tuple[Any, Estimate]:
    state = init(h0)
    return state, run_on(step, blank, state, ahead, jit)


def _predict(
    step: Callable[..., Any],
    blank: Any,
    carried: tuple[Any, Estimate],
    observation: Observation,
    *,
    ahead: int,
    now: tuple[str, ...],
    jit: bool,
) -> tuple[tuple[Any, Estimate], Estimate]:
    state, queue = carried
    state, said = step(state, observation)
    due = jax.tree.map(lambda x: x[0], queue)
    due = due._replace(**{name: getattr(as_estimate(said), name) for name in now})
    join = jnp.concatenate if jit else np.concatenate
    later = run_on(step, blank, state, ahead, jit)
    return (state, jax.tree.map(lambda x, new: join([x[1:], new[-1:]]), queue, later)), due
