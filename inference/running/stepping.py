"""The one place where a tracker's functions are called: for batches, streams and online steps."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact

from ...models.missing import require_whole_payloads
from ...models.support.errors import InputError
from ..interface import DIAGNOSTICS, Estimate, Observation, as_estimate, observation_of, traceable
from ..plan import Plan
from ..registry import users_errors
from ..wrappers.eager import SLOTS_BETWEEN_RESIZING


def usual_outputs(covariance: bool = False) -> frozenset[str]:
    return frozenset(Estimate._fields) - DIAGNOSTICS - (set() if covariance else {"h_cov"})


class Stepper:
    """A tracker's state for a batch of runs. Call it where JAX computes in double precision.

    It gives only the `wanted` outputs, and compiled code then leaves out the work of the others.
    """

    def __init__(
        self,
        plan: Plan,
        h0: Inexact[np.ndarray, "R K M"],
        wanted: frozenset[str],
        *,
        many_pieces: bool = True,
        in_place: bool = False,
    ) -> None:
        self._plan, self._wanted, self._in_place, self._slot = plan, wanted, in_place, 0
        self.step = plan.tracker.step
        if plan.tracker.jit:
            # Handing the model over costs more than passing it to a single call.
            self.step = (jax.device_put if many_pieces else traceable)(traceable(self.step))
            self.state = start(traceable(plan.tracker.init), h0)
        else:
            with _blamed(plan):
                self.state = plan.tracker.init(h0[0].copy())

    def __copy__(self) -> Stepper:
        twin = object.__new__(Stepper)
        with jax.enable_x64(True):
            vars(twin).update(vars(self), state=copy.deepcopy(self.state))
        return twin

    def advance(self, inputs: dict[str, np.ndarray]) -> dict[str, Any]:
        """Inputs start with the axes (run, slot), and outputs with (slot, run)."""
        tracker, slots = self._plan.tracker, inputs["y"].shape[1]
        _check(self._plan, inputs)
        if tracker.make_room and self._slot % SLOTS_BETWEEN_RESIZING == 0:
            self.state = tracker.make_room(self.state, max(slots, SLOTS_BETWEEN_RESIZING))
        self._slot += slots
        if tracker.jit:
            scan = _scan_in_place if self._in_place else _scan
            self.state, outputs = scan(self.step, self.state, observation_of(inputs), self._wanted)
            return outputs
        rows = []
        for slot in range(slots):
            # Copies both ways, since a NumPy tracker may work in place.
            seen = observation_of({name: x[0, slot].copy() for name, x in inputs.items()})
            with _blamed(self._plan):
                result = self.step(self.state, seen)
            if not isinstance(result, tuple) or len(result) != 2:
                raise InputError(f"The step of {self._plan.name} must return (state, estimate).")
            self.state, said = result
            rows.append({name: np.array(x) for name, x in _outputs(said, self._wanted).items()})
        return {name: np.stack([row[name] for row in rows])[:, None] for name in rows[0]}


def smooth(
    plan: Plan,
    h0: Inexact[np.ndarray, "K M"],
    inputs: dict[str, np.ndarray],
    wanted: frozenset[str],
) -> dict[str, Any]:
    """The outputs of one whole run. They and the inputs start with the axis of slots."""
    assert plan.tracker.smooth is not None
    _check(plan, inputs)
    if plan.tracker.jit:
        return _smooth(traceable(plan.tracker.smooth), h0, observation_of(inputs), wanted)
    with _blamed(plan):
        return _outputs(plan.tracker.smooth(h0, observation_of(inputs)), wanted)


@jax.jit
def start(init: Callable[..., Any], h0: Inexact[jax.Array, "R K M"]) -> Any:
    return init(h0[0]) if len(h0) == 1 else jax.vmap(init)(h0)


def _check(plan: Plan, inputs: dict[str, np.ndarray]) -> None:
    if plan.algorithm.ours and plan.algorithm.name == "optimal" and "payload" in inputs:
        require_whole_payloads(inputs["y"], inputs["payload"])


def _blamed(plan: Plan) -> AbstractContextManager[None]:
    return nullcontext() if plan.algorithm.ours else users_errors(plan.name)


def _steps(
    step: Callable[..., Any], state: Any, observations: Observation, wanted: frozenset[str]
) -> tuple[Any, dict[str, jax.Array]]:
    def one_run(state: Any, observation: Observation) -> tuple[Any, dict[str, Any]]:
        state, said = step(state, observation)
        return state, _outputs(said, wanted)

    runs, slots = observations.y.shape[:2]
    if runs > 1:
        by_slot = jax.tree.map(lambda x: x.swapaxes(0, 1), observations)
        return jax.lax.scan(jax.vmap(one_run), state, by_slot)
    # Without vmap, a tracker's branches and loops stay lazy.
    own = jax.tree.map(lambda x: x[0], observations)
    state, outputs = jax.lax.scan(one_run, state, own, unroll=slots == 1)
    return state, {name: x[:, None] for name, x in outputs.items()}


_scan = jax.jit(_steps, static_argnums=3)
_scan_in_place = jax.jit(_steps, static_argnums=3, donate_argnums=1)


@partial(jax.jit, static_argnums=3)
def _smooth(
    smooth: Callable[..., Any], h0: jax.Array, observations: Observation, wanted: frozenset[str]
) -> dict[str, jax.Array]:
    return _outputs(smooth(h0, observations), wanted)


def _outputs(said: Any, wanted: frozenset[str]) -> dict[str, Any]:
    return {k: x for k, x in as_estimate(said)._asdict().items() if x is not None and k in wanted}
