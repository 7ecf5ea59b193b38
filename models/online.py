"""A cell stepped one slot at a time, in which the user may say who sends what."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpy.typing import ArrayLike

from .blocks import BlockModel, at_slot, first_memory, next_memory, sending_chance
from .dataset import make_dataset, unfolded
from .model import pilot_model
from .parts.dynamics import (
    acquired_estimates,
    channel_step,
    draw_phases,
    first_past,
    never_acquired,
)
from .parts.payload import payload_law
from .scenarios.fading import SLOTS_AT_ONCE
from .scenarios.reception import (
    Sector,
    add_neighbour,
    add_variation,
    as_received,
    sectors_of,
    told_system,
    warn_of_the_timing,
)
from .scenarios.scenario import Scenario
from .simulation import acquisition_error, require_seed
from .support.errors import InputError, require_count
from .support.sites import traced
from .system import System
from .variables import pilots_name

Arrays = dict[str, np.ndarray]


class Sent(NamedTuple):
    """Who sends a pilot, who a payload, and its bits. Without packets, the last two are None."""

    q: Bool[np.ndarray, " K"]
    q_payload: Bool[np.ndarray, " K"] | None = None
    bits: Int[np.ndarray, "K B"] | None = None


class SimulatedSlot(NamedTuple):
    """A row of a data set's variables. What the system lacks is None.

    The base station has `y`, which in a cell is the block, `payload` and `y_idle`.
    """

    y: Inexact[np.ndarray, "M ..."]
    q: Bool[np.ndarray, " K"]
    h: Inexact[np.ndarray, "K M"]
    payload: Inexact[np.ndarray, "M D"] | None = None
    q_payload: Bool[np.ndarray, " K"] | None = None
    bits: Int[np.ndarray, "K B"] | None = None
    y_idle: Inexact[np.ndarray, " M"] | None = None
    outlier: Bool[np.ndarray, ""] | None = None
    phase: Float[np.ndarray, " K"] | None = None


class OnlineCell:
    """The model of `simulate`, one slot at a time and in constant memory, for a closed loop.

    Channels, noise and the system's own traffic depend on `seed` and `run` alone, so policies can
    be compared on the same draws. Those are not `simulate`'s, but for a scenario's fading.

    Args:
        system, scenario: as in `simulate`.
    """

    def __init__(
        self, system: System, seed: int = 0, *, scenario: Scenario | None = None, run: int = 0
    ) -> None:
        if not isinstance(system, System):
            raise InputError(f"Give a System to step, not a {type(system).__name__}.")
        require_seed(seed)
        self._system, self._scenario, self._seed, self._slot = system, scenario, seed, 0
        run = require_count("run", run, least=0)
        if scenario is None:
            self._told, self._cells = system, [_Devices(system, seed, run, None)]
            return
        self._told = told_system(scenario, system)
        warn_of_the_timing(scenario, system)
        sectors = sectors_of(scenario, system, seed, run)
        self._cells = [_Devices(x.link, x.seed, run, x) for x in sectors]

    @functools.cached_property
    def known(self) -> xr.Dataset:
        """What the base station knows at the start, to give to `inference.OnlineTracker`."""
        # A grant's slot numbers show how they go on only once they have come round.
        numbers = self._system.slot_number
        return outline(self, self._system.horizon or (1 if numbers is None else 2 * len(numbers)))

    def traffic(self) -> Sent:
        """What the system's own law would send in the next slot, whatever was sent before."""
        return jax.tree.map(np.copy, self._cells[0].traffic)

    def step(
        self,
        q: ArrayLike | None = None,
        q_payload: ArrayLike | None = None,
        bits: ArrayLike | None = None,
    ) -> SimulatedSlot:
        """The next slot. With no arguments, it carries the `traffic`.

        Args:
            q: (K) of 0 and 1, who sends a pilot.
            q_payload: (K), who sends a payload. If only `q` is given, the same devices do.
            bits: (K, B), their packets. By default they are random.
        """
        if self._slot == self._system.horizon:
            raise InputError(f"The time-varying parameters cover {self._slot} slots. Give more.")
        (own, *neighbours), system = self._cells, self._told
        if system.packets is None and not (q_payload is None and bits is None):
            raise InputError("The system has no payload. Give it payload_bits and payload_symbols.")
        q_payload = q if q_payload is None and system.packets else q_payload
        asked, usual = {"q": q, "q_payload": q_payload, "bits": bits}, own.traffic._asdict()
        given = {k: _checked(k, x, usual[k]) for k, x in asked.items() if x is not None}
        arrays = own.advance(self._slot, own.traffic._replace(**given))
        for neighbour in neighbours:
            add_neighbour(arrays, neighbour.advance(self._slot, neighbour.traffic))
        self._slot += 1
        if not np.isfinite(arrays["h"].sum()):
            raise InputError(f"The channels overflow in slot {self._slot}: A is unstable.")
        found = {k: unfolded(k, x[None], system, False)[1][0] for k, x in arrays.items()}
        return SimulatedSlot(y=found.pop(pilots_name(found)), **found)  # pyright: ignore


def outline(cell: OnlineCell, slots: int) -> xr.Dataset:
    """A data set with `h0`, the system, and the shape of so many slots that hold nothing."""
    system, own = cell._told, cell._cells[0]
    blank = np.array(np.nan, complex if system.complex_valued else float)
    symbols = {"y": ()} if system.pilots is None else {"block": (len(system.pilots),)}
    symbols |= {"payload": (system.payload_symbols,)} if system.packets else {}
    shapes = {
        k: (slots, system.antennas, *x, *system.channel_shape[1:]) for k, x in symbols.items()
    }
    arrays: dict[str, Any] = {name: np.broadcast_to(blank, shape) for name, shape in shapes.items()}
    data = make_dataset(system, h0=own.h0.reshape(-1, *system.channel_shape), **arrays)
    data = data.assign_attrs(seed=cell._seed)
    return data if cell._scenario is None else as_received(data, system, cell._scenario)


def _checked(name: str, value: ArrayLike, usual: np.ndarray) -> np.ndarray:
    array = np.asarray(value)
    if array.shape != usual.shape or not np.isin(array, (0, 1)).all():
        raise InputError(
            f"{name} must hold 0 and 1 in the shape {usual.shape}: a row for each device."
        )
    return array.astype(usual.dtype)


class _State(NamedTuple):
    """`past` has a leading axis of modes, and is None where a scenario gives the channels."""

    past: Inexact[Array, "R G K p d m"] | None
    phase: Float[Array, " K"]
    memory: Float[Array, "K n"]


class _Devices:
    """One cell's devices, with the `traffic` of their next slot."""

    def __init__(self, link: System, seed: int, run: int, sector: Sector | None) -> None:
        self._link, self._sector, given = link, sector, None
        if sector is not None:
            self._waves = list(sector.waves())
            given = sector.channels(self._waves, range(1))[1][0]
        with jax.enable_x64(True):
            self._model = jax.device_put(link.blocks)
            self._key, self._state, *rest = _start(self._model, seed, run, given)
        self.h0, self.traffic = jax.device_get(rest)

    def advance(self, row: int, sent: Sent) -> Arrays:
        """The variables of that row, each with an axis of one slot, and subcarriers folded."""
        sector, given, place = self._sector, None, row % SLOTS_AT_ONCE
        if sector is not None:
            if not place:
                self._fading = sector.channels(self._waves, range(row + 1, row + 1 + SLOTS_AT_ONCE))
            turn = np.exp(1j * (row + 1) * self._link.frequency_offset)
            given = self._fading[1][place] * turn[..., None]
        with jax.enable_x64(True):
            self._state, *rest = _step(self._model, self._key, self._state, row, sent, given)
        arrays, self.traffic = jax.tree.map(np.array, rest)
        if sector is not None:
            add_variation(arrays, sector, self._fading[0][place, None], self._waves, row)
        return arrays


@jax.jit
def _start(
    model: BlockModel, seed: int, run: int, given: Inexact[Array, "K M"] | None
) -> tuple[Array, _State, Inexact[Array, "K M"], Sent]:
    # A stream apart from that of `simulate`, which folds in the run alone.
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), 2**31 + 5), run)
    (G, d, m), K, (first, key) = model.layout, model.devices, jax.random.split(key)
    keys, past = jax.random.split(first, 3), None
    if given is None:
        h0 = acquired_estimates(model, jax.random.normal(keys[0], (G, K, d, m), model.dtype))
        start = jax.random.normal(keys[1], (model.modes, G, K, model.lags * d, m), model.dtype)
        acquired = model.split(h0).swapaxes(0, 1)
        copies = [first_past(never_acquired(model), 0 * acquired, x) for x in start[1:]]
        past = jnp.stack([first_past(model, acquired, start[0]), *copies])
    else:
        h0 = given + acquisition_error(model, keys[0])
    memory, traffic = _traffic(model, keys[2], 0, first_memory(model))
    return key, _State(past, jnp.zeros(K), memory), h0, traffic


@jax.jit
def _step(
    model: BlockModel, key: Array, state: _State, row: Array, sent: Sent, h: Array | None
) -> tuple[_State, dict[str, Array], Sent]:
    """The next state, the slot that `pilot_model` gives, and the traffic of the one after."""
    keys, (past, phase, memory) = jax.random.split(jax.random.fold_in(key, row), 4), state
    drawn: dict[str, Any] = {k: x[None] for k, x in sent._asdict().items() if x is not None}
    if past is not None:
        white = jax.random.normal(keys[0], past[:, :, :, 0].shape, model.dtype)
        past, h = jax.vmap(channel_step, (None, 0, None, 0))(model, past, row, white)
        h = model.join(h.swapaxes(1, 2))
    modes = jnp.reshape(h, (model.modes, 1, model.devices, -1))  # pyright: ignore
    told = {name: x.astype(int) for name, x in drawn.items()}
    if model.phase_noise is not None:
        drawn["phase"] = traced(draw_phases, keys[1], model, 1, phase)["phase"]["value"]
        phase, modes = drawn["phase"][0], modes * jnp.exp(1j * drawn["phase"])[..., None]
    told |= {"h0": modes[0, 0], "h": modes[0] if model.shapes is None else modes}
    sites = traced(pilot_model, keys[2], _from_row(model, row), 1, **told)
    drawn |= {x: sites[x]["value"] for x in ("h", "y_idle", "payload", "outlier") if x in sites}
    drawn["y" if model.pilots is None else "block"] = sites["y"]["value"]
    if model.packets is not None:
        drawn["bits"] *= drawn["q_payload"][..., None]
    memory, traffic = _traffic(model, keys[3], row + 1, memory)
    return _State(past, phase, memory), drawn, traffic


def _from_row(model: BlockModel, row: Array) -> BlockModel:
    """`model`, whose first slot has the noise and the DMRS of that row."""
    changes = {name: at_slot(getattr(model, name), row)[None] for name in ("noise", "noise_root")}
    if model.sequences is not None:
        changes["sequences"] = model.sequences[row % len(model.sequences)][None]
    return dataclasses.replace(model, **changes)


def _traffic(model: BlockModel, key: Array, row: Any, memory: Array) -> tuple[Array, Sent]:
    keys = jax.random.split(key, 3)
    q: Any = jax.random.bernoulli(keys[0], sending_chance(model, row, memory))
    if model.packets is None:
        return next_memory(model, row, memory, q), Sent(q)
    q_payload: Any = jnp.asarray(payload_law(model, q).sample(keys[1]), bool)
    bits: Any = jax.random.bernoulli(keys[2], shape=(model.devices, model.packets.bits))
    return next_memory(model, row, memory, q), Sent(q, q_payload, bits.astype("int8"))
