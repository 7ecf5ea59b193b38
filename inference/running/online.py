"""A tracker fed one slot at a time, as a base station would."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ...models.dataset import check_values
from ...models.support.errors import InputError
from ...models.system import System
from ..core.interface import Estimate, Observation
from ..registry import TrackerLike, make_tracker, tracker_name
from .driver import NAN_CURE, SLOTS_BETWEEN_RESIZING, as_estimate, traceable


class OnlineTracker:
    """Holds a tracker's state between slots, and computes in float64.

    The arguments are those of `make_tracker`, and the (K, M) acquired estimates `h0`.
    """

    def __init__(
        self,
        tracker: TrackerLike,
        system: System,
        h0: ArrayLike,
        *,
        slots: int | None = None,
        **options: Any,
    ) -> None:
        self._system = system.replace(complex_valued=system.complex_valued or np.iscomplexobj(h0))
        self._name, self._slot = tracker_name(tracker), 0
        self._last_slot = min(filter(None, (slots, system.horizon)), default=None)
        self._tracker = make_tracker(tracker, self._system, slots=slots, **options)
        with jax.enable_x64(True):
            h0 = self._checked("h0", h0, (system.devices, system.antennas))
            if self._tracker.jit:
                self._step = jax.device_put(traceable(self._tracker.step))
                self._state = _call(traceable(self._tracker.init), h0)
            else:
                self._state = self._tracker.init(h0)

    def step(
        self, y: ArrayLike | None, q: ArrayLike | None = None, y_idle: ArrayLike | None = None
    ) -> Estimate:
        """Advance one slot, and give NumPy arrays without `h_cov`. `y` None is no observation."""
        if self._slot == self._last_slot:
            raise InputError(f"{self._name} was built for {self._slot} slots. Build it for more.")
        K, M = self._system.devices, self._system.antennas
        if y is None:
            y = y_idle = np.full(M, np.nan)
            q = np.zeros(K) if q is None else q
        given = {"y": (y, M), "q": (q, K), "y_idle": (y_idle, M)}
        inputs: Any = {
            name: self._checked(name, given[name][0], (given[name][1],))
            for name in ("y", *self._tracker.needs)
        }
        with jax.enable_x64(True):
            state = self._state
            if self._tracker.make_room and self._slot % SLOTS_BETWEEN_RESIZING == 0:
                state = self._tracker.make_room(state, SLOTS_BETWEEN_RESIZING)
            if self._tracker.jit:
                state, said = _compiled_step(self._step, state, Observation(**inputs))
            else:
                state, said = self._tracker.step(state, Observation(**inputs))
        estimate = jax.tree.map(np.asarray, as_estimate(said)._replace(h_cov=None))
        if not np.isfinite(estimate.h_mean.sum()):
            raise InputError(
                f"{self._name} gave NaN or infinity at slot {self._slot + 1}. {NAN_CURE}"
            )
        self._state, self._slot = state, self._slot + 1
        return estimate

    def _checked(self, name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
        if value is None or np.shape(value) != shape:
            raise InputError(f"{self._name} needs {name} of shape {shape}.")
        if np.iscomplexobj(value) and not self._system.complex_valued:
            raise InputError(f"{name} is complex. Give a complex h0, or a complex_valued system.")
        array = np.array(value, complex if self._system.complex_valued and name != "q" else float)
        check_values({name: array})
        return array


@jax.jit
def _call(function: Callable[..., Any], argument: Any) -> Any:
    return function(argument)


@jax.jit
def _compiled_step(
    step: Callable[..., Any], state: Any, observation: Observation
) -> tuple[Any, Estimate]:
    state, said = step(state, observation)
    return state, as_estimate(said)._replace(h_cov=None)
