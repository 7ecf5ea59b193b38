"""A tracker fed one slot at a time, as a base station would."""

from __future__ import annotations

import copy
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...models.acquisition import cold_start
from ...models.dataset import RECEIVED, check_values
from ...models.parts.grid_orders import GRID_AXES, UNUSED, order_of
from ...models.parts.unpacking import fitting, slot_of
from ...models.support.errors import InputError, require_count
from ...models.system import System
from ..interface import Estimate
from ..monitoring.monitor import Monitor
from ..monitoring.residual import OUTPUTS
from ..plan import plan
from ..registry import TrackerLike, tracker_name, with_options
from ..request import assumptions
from ..wrappers.adapt import system_in
from ..wrappers.kinds import blank_observation, run_on
from .outputs import breakdown_cure
from .stepping import Stepper, smooth, usual_outputs

_HUGE = 1e50


class OnlineTracker:
    """Holds a tracker's state between slots, and computes at the precision of `track`.

    The arguments are those of `make_tracker`, and the (K, M) acquired estimates `h0`. With no `h0`
    it starts cold. `auto` with `adapt=True` goes on learning, and `system` is what it has learned.
    With `lag=N`, a step gives the slot N back, and with `ahead=N`, a prediction made N slots ago.
    With `smooth=True`, steps only keep their pilots, and `finish` gives every slot.

    A data set may stand for the system. The tracker then starts as `track` would on it, from its
    `h0` if it has one, and the receiver learns a cell whose data carry no system.
    A packet receiver that is failing warns once of each symptom, unless `check_fit` is False.
    """

    def __init__(
        self,
        tracker: TrackerLike,
        system: System | xr.Dataset,
        h0: ArrayLike | None = None,
        *,
        slots: int | None = None,
        check_fit: bool = True,
        **options: Any,
    ) -> None:
        if isinstance(data := system, xr.Dataset):
            tracker, options, system = assumptions(data, tracker, options, None)
            h0 = data["h0"].values if h0 is None and "h0" in data else h0
        else:
            (tracker, options), system = with_options(tracker, options), data
        self._given, self._name = system, tracker_name(tracker)
        if h0 is None:
            h0, system = np.zeros((system.devices, *system.channel_shape)), cold_start(system)
        self._system = system.replace(complex_valued=system.complex_valued or np.iscomplexobj(h0))
        self._slot, self._last_slot = 0, min(filter(None, (slots, system.horizon)), default=None)
        h0 = self._checked("h0", h0, (system.devices, *system.channel_shape))
        h0, structure = h0.reshape(1, system.devices, -1), options.pop("structure", None)
        self._plan = plan(tracker, self._system, options, slots, structure, h0, online=True)
        self._h0, self._kept, self._monitor = h0[0], (), None
        if check_fit and Monitor.applies(self._plan, self._system):
            self._monitor = Monitor(self._name, self._plan, self._system, bool(h0.any()))
        self._grid = slot_of(self._system)
        self._blank = blank_observation(self._system, self._plan.tracker.needs)
        with jax.enable_x64(True):
            # Most of auto's hypotheses lie idle, and a copy of them would cost more than the step.
            self._stepper = Stepper(self._plan, h0, usual_outputs(), in_place=tracker == "auto")

    def __copy__(self) -> OnlineTracker:
        """A copy goes on by itself, so it cannot share a state that steps overwrite."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _stepper=copy.copy(self._stepper))
        twin._monitor = copy.deepcopy(self._monitor)
        return twin

    @property
    def system(self) -> System:
        """The system that the estimates rest on: the given one, or with `adapt`, the latest."""
        learned, given = system_in(self._stepper.state, self._system), self._given
        # A cold start's P0 belongs to this run, and not to the system.
        return learned.replace(initial_covariance=given.initial_covariance) if learned else given

    def step(
        self,
        y: ArrayLike | None,
        q: ArrayLike | None = None,
        y_idle: ArrayLike | None = None,
        payload: ArrayLike | None = None,
    ) -> Any:
        """Advance one slot, and give an `Estimate` of NumPy arrays, without `h_cov`.

        `y` None is no observation. Under a lag, the first steps give None, and `finish` the rest.
        On a resource grid, `y` may be the slot's whole grid (antenna, ofdm_symbol, subcarrier), in
        place of the block and the `payload`.
        """
        name, needs = self._name, self._plan.tracker.needs
        if self._slot == self._last_slot:
            raise InputError(f"{name} was built for {self._slot} slots. Build it for more.")
        given = {"y": y, "q": q, "y_idle": y_idle, "payload": payload}
        if self._grid is not None and np.ndim(y) > 2:  # pyright: ignore
            given |= self._unpacked(np.asarray(y), payload)
        if not set(needs) <= given.keys():
            raise InputError("A genie reads simulated data sets. Use inference.track.")
        inputs = {
            x: getattr(self._blank, x).copy()
            if y is None and (x != "q" or q is None)
            else self._folded(x, given[x])
            for x in ("y", *needs)
        }
        if self._plan.whole:
            self._kept, self._slot = (*self._kept, inputs), self._slot + 1
            return None
        # A step that overflows must leave the old state whole.
        before = copy.copy(self._stepper) if abs(inputs["y"]).max() > _HUGE else self._stepper
        try:
            estimate = self._advanced(self._stepper, inputs)
        except InputError:
            self._stepper = before
            raise
        self._watch(inputs, estimate)
        self._slot += 1
        return estimate if self._slot > self._plan.kind.lag else None

    def finish(self) -> list[Estimate]:
        """The slots that are still due, given all pilots so far. The state stays as it is."""
        if self._monitor is not None:
            self._monitor.warn()
        if self._kept:
            inputs = {name: np.stack([x[name] for x in self._kept]) for name in self._kept[0]}
            with jax.enable_x64(True):
                rows = jax.device_get(smooth(self._plan, self._h0, inputs, usual_outputs()))
            return [self._finished({k: x[t] for k, x in rows.items()}) for t in range(self._slot)]
        stepper, blank = copy.copy(self._stepper), self._blank._asdict()
        inputs = {name: x for name, x in blank.items() if x is not None}
        due = [self._advanced(stepper, inputs) for _ in range(self._plan.kind.lag)]
        return due[max(len(due) - self._slot, 0) :]

    def predict(self, ahead: int = 1) -> Estimate:
        """The estimate for the slot that lies `ahead` of the last one. The state stays as it is."""
        tracker, kind, state = self._plan.tracker, self._plan.kind, self._stepper.state
        # Further slots with no observation leave a prediction as it is, and bring it due.
        slots = require_count("ahead", ahead) + kind.lag
        if kind.smooth:
            raise InputError("A smoother keeps no running state. Leave out smooth to predict.")
        if ahead < kind.ahead:
            raise InputError(f"This tracker predicts {kind.ahead} slots ahead. Ask for no fewer.")
        with jax.enable_x64(True):
            go_on = _compiled_run_on if tracker.jit else run_on
            rows = go_on(self._stepper.step, self._blank, state, slots, tracker.jit)
        last = {k: np.asarray(x)[-1] for k, x in rows._asdict().items() if x is not None}
        return self._finished({name: last[name] for name in last.keys() & usual_outputs()})

    def _watch(self, inputs: dict[str, np.ndarray], estimate: Estimate) -> None:
        if self._monitor is None:
            return
        said = {k: x[None] for k, x in estimate._asdict().items() if x is not None and k in OUTPUTS}
        said["h_mean"] = said["h_mean"].reshape(1, self._system.devices, -1)
        received = {name: x[None] for name, x in inputs.items() if name in RECEIVED}
        self._monitor.add(0, self._slot, received, said)
        self._monitor.warn(stacklevel=4, so_far=True)

    def _advanced(self, stepper: Stepper, inputs: dict[str, np.ndarray]) -> Estimate:
        with jax.enable_x64(True), self._plan.blas_threads():
            outputs = stepper.advance({name: x[None, None] for name, x in inputs.items()})
            return self._finished({name: np.asarray(x)[0, 0, ...] for name, x in outputs.items()})

    def _finished(self, outputs: dict[str, Any]) -> Estimate:
        if not np.isfinite(outputs["h_mean"].sum()):
            name, cure = self._name, breakdown_cure(self._system, self._last_slot)
            raise InputError(f"{name} gave NaN or infinity at slot {self._slot + 1}. {cure}")
        for name in outputs.keys() & {"h_mean", "beam"}:
            outputs[name] = outputs[name].reshape(-1, *self._system.channel_shape)
        return Estimate(**outputs)

    def _unpacked(self, grid: np.ndarray, payload: ArrayLike | None) -> dict[str, Any]:
        assert self._grid is not None
        # Sionna has axes for the batch and the receiver.
        axes = (*[UNUSED] * (grid.ndim - 3), *GRID_AXES[1:])
        orders = fitting([order_of(axes, grid.shape, grid.shape[-2])], self._grid)
        if not orders or payload is not None:
            raise InputError(
                f"y has shape {grid.shape}. Give one slot's grid as ({', '.join(GRID_AXES[1:])}), "
                f"with {self._grid.needs}, and no payload beside it."
            )
        if (antennas := orders[0].sizes["antenna"]) != self._system.antennas:
            raise InputError(
                f"y has {antennas} antennas but the system has {self._system.antennas}. Use a "
                "system of its size."
            )
        found = {
            x: orders[0].picked(grid, at)[0] for x, at in self._grid.elements(orders[0]).items()
        }
        return {"y": found["block"], "payload": found.get("payload")}

    def _folded(self, name: str, value: ArrayLike | None) -> np.ndarray:
        """An input in the shape of a file's slot, checked, with any subcarriers folded."""
        shape, (antennas, *band) = getattr(self._blank, name).shape, self._system.channel_shape
        if name == "q":
            return self._checked(name, value, shape)
        array = self._checked(name, value, (antennas, *shape[1:], *band))
        return (np.moveaxis(array, -1, 1) if band else array).reshape(shape)

    def _checked(self, name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
        if value is None or np.shape(value) != shape:
            raise InputError(f"{self._name} needs {name} of shape {shape}.")
        if np.iscomplexobj(value) and not self._system.complex_valued:
            raise InputError(f"{name} is complex. Give a complex h0, or a complex_valued system.")
        array = np.array(value, complex if self._system.complex_valued and name != "q" else float)
        symbols = array.swapaxes(1, -1).reshape(-1, shape[1]) if name == "payload" else None
        check_values({name: array.reshape(1, -1) if symbols is None else symbols})
        return array


_compiled_run_on = jax.jit(run_on, static_argnums=(3, 4))
