"""The packet receiver as a tracker, which `auto` is on a payload. See docs/packets.md."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from ...models.support.compiling import quick_options
from ...models.support.errors import InputError, require_count, require_memory
from ...models.system import System
from ..beliefs.beams import strongest_beam
from ..interface import Estimate, Tracker, bind
from ..learning.bases import array_shape, beams
from ..proposals.propagation import Plan, overlap_of
from .cancellation import cancel
from .decoding import decode_packets
from .detection import detect
from .equalization import equalize
from .front_end import KnownNoise
from .link import Link, link_of, pilots_of
from .loop import Blocks, receive
from .priors.learned import Learned
from .priors.systems import nearest_system, start_of
from .priors.told import Stated, Told
from .radio import Radio
from .replacing import Replacements
from .slot import Slot
from .standard import ESTIMATORS, Standard, decode_without_soft_symbols, interpolation

PASSES = 60
# The detector's rounds on diagonal priors, before a pass of the decoder and with no payload.
# With five, the rival without memory loses whole slots.
_ROUNDS, _ROUNDS_ALONE = 8, 20
# Each retry of `adapt` refits the beams of senders never heard before. In a crowded cold start,
# one retry alone loses a quarter more packets.
_RETRIES = 4


@cache
def compiled(block: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(
        block, compiler_options=quick_options() if jax.default_backend() == "cpu" else {}
    )


class Receiver(NamedTuple):
    """All that stays the same from slot to slot. Receivers differ in the first two."""

    front_end: KnownNoise | Radio
    prior: Told | Learned | Stated | Standard
    link: Link
    plan: Plan
    beams: Complex[Array, "M M"] | None

    def blocks(self, state: State, wrap: Callable[[Any], Any] = lambda block: block) -> Blocks:
        """The front end and the prior read this `state`. `wrap` may compile each block."""
        blocks = Blocks(
            partial(wrap(type(self.front_end).receive), self.front_end, state.radio),
            partial(wrap(type(self.prior).predict), self.prior, state.memory),
            partial(wrap(detect), self.plan, self.beams),
            *map(wrap, (equalize, decode_packets, cancel)),
        )
        if not isinstance(self.prior, Standard):
            return blocks
        detector = partial(wrap(Standard.detect), self.prior)
        return blocks._replace(detector=detector, decoder=wrap(decode_without_soft_symbols))

    def slot(self, state: State, seen: Any) -> Slot:
        signal = jnp.asarray(seen.y, complex).reshape(self.link.antennas, -1)
        if self.link.packet is not None:
            signal = jnp.hstack([signal, seen.payload])
        h = getattr(seen, "h", None)
        h = getattr(seen, "h_grid", None) if h is None else h
        truth = seen.q, h, getattr(seen, "q_payload", None)
        return Slot(self.link.in_slot(state.number), signal, state.number, *truth)


class State(NamedTuple):
    radio: Any
    memory: Any
    number: Int[Array, ""]


class Learning(State):
    def learned_system(self, given: System) -> System:
        own = bool(self.memory.directions.packets.any())
        return nearest_system(given, self.radio, self.memory, own)


def decoding_passes(system: System, passes: int | None) -> int:
    """The most passes of the decoder in a slot. With none, the pilots are tracked alone."""
    if system.packets is None and passes:
        raise InputError("passes are the decoder's, and these data have no payload. Leave it out.")
    unsent = system.packets is None or (
        np.all(system.pilot_only == 1) and not system.data_only.any()
    )
    default = 0 if unsent else PASSES
    return default if passes is None else require_count("passes", passes, least=0)


def receiver(
    system: System,
    *,
    memory: bool = True,
    adapt: bool = False,
    array: str | Sequence[int] | None = None,
    passes: int | None = None,
    genie: bool | str = False,
    standard: str | None = None,
    h_grid: bool = False,
    coordinated: bool = False,
    own: Mapping[str, Callable[[Slot], Any]] | None = None,
) -> Tracker:
    """Find the senders, decode their packets, and let those sharpen the tracks.

    Args:
        memory: if False, no device is known from earlier slots.
        adapt: learn the cell, in place of trusting `system`.
        array: the sides of the panel for `adapt`, as in "8x4". The default is a line.
        passes: the most passes of the decoder in a slot. 1 cancels nothing.
        genie: read who sent, and the true channels: `h`, or the variable of this name.
        standard: be the standard receiver, with this estimator.
        h_grid: also give the channels on the whole grid.
        coordinated: read who sent.
        own: the user's blocks, by name.
    """
    passes = decoding_passes(system, passes)
    if genie and (adapt or not passes):
        raise InputError("The genie decodes a payload, and learns nothing. Leave out genie.")
    if not (memory or passes or adapt):
        raise InputError("No memory is for a payload, or for adapt. For pilots, use covariance-ml.")
    if h_grid and system.pilot_mask is None:
        raise InputError("h_grid is for a resource grid, and these data have none. Leave it out.")
    truth = (genie,) if isinstance(genie, str) else ("h",) * bool(genie)
    truth += ("q_payload",) * bool(genie and system.blocks.kinds_of_slot)
    if standard is not None:
        if genie:
            raise InputError("standard and genie are two receivers. Leave out one of them.")
        built = standard_receiver(system, passes, standard, adapt)
    elif adapt:
        built = learning(system, passes, memory, array)
    elif genie:
        built = told(system, Stated(system.blocks), passes, 0, usual_modes="h_grid" in truth)
    else:
        built = told(system, Told(system.blocks, memory), passes, retries=int(memory))
    built = built._replace(link=dataclasses.replace(built.link, gives_grid=bool(h_grid)))
    needs = ("q",) * bool(coordinated or genie) + truth + ("payload",) * bool(passes)
    if own or jax.default_backend() == "cpu":
        return _stepped(built, own or {}, needs)
    return Tracker(bind(init, built), bind(step, built), needs, jit=True)


def _stepped(built: Receiver, own: Mapping[str, Any], needs: tuple[str, ...]) -> Tracker:
    """The loop in Python, over blocks that are compiled one by one.

    On a CPU, cells in step would each take as many passes as the slowest, and the whole loop would
    be compiled again for each length of run.
    """
    # Handed over once, and only at the precision that the steps are taken in.
    placed = cache(lambda precision: jax.device_put(built))

    def advance(carried: tuple[State, Slot | None, dict], seen: Any) -> tuple[Any, Estimate]:
        state, users, here = (
            carried[0],
            Replacements(own, *carried[1:]),
            placed(jnp.result_type(float)),
        )
        slot = receive(users.into(here.blocks(state, compiled)), here.slot(state, seen))
        state, said = compiled(finish)(here, state, slot, seen)
        return (state, jax.tree.map(np.array, slot) if own else None, users.memory), said

    return Tracker(lambda h0: (compiled(init)(built, h0), None, {}), advance, needs)


def told(
    system: System, prior: Told | Stated, passes: int, retries: int, usual_modes: bool = False
) -> Receiver:
    link, (blocks, rows, _) = link_of(system, passes, usual_modes, retries), system.blocks.layout
    _require_room(link, 100 * blocks * (system.lags * rows) ** 2 * isinstance(prior, Told))
    return Receiver(KnownNoise(system.blocks), prior, link, _plan(system, passes), None)


def init(receiver: Receiver, h0: Complex[Array, "N M"]) -> State:
    front_end, prior, link, *_ = receiver
    memory, number = prior.init(link, h0), jnp.zeros((), "int32")
    if isinstance(front_end, Radio) and isinstance(prior, Learned):
        return Learning(front_end.init(link.antennas, prior.is_warm(h0)), memory, number)
    cold = front_end.init(link.antennas, jnp.array(False)) if isinstance(front_end, Radio) else None
    return State(cold, memory, number)


def step(receiver: Receiver, state: State, seen: Any) -> tuple[State, Estimate]:
    """One slot of one cell. `jax.vmap` gives it a leading axis of independent cells."""
    prior = receiver.prior
    coupled = isinstance(prior, Told | Stated) and not prior.model.kinds_of_slot
    slot = receive(receiver.blocks(state), receiver.slot(state, seen), coupled)
    return finish(receiver, state, slot, seen)


def finish(receiver: Receiver, state: State, slot: Slot, seen: Any) -> tuple[State, Estimate]:
    memory, said = receiver.prior.update(state.memory, slot)
    radio = receiver.front_end.update(state.radio, slot)
    if said.innovation is not None:
        said = said._replace(innovation=said.innovation.reshape(seen.y.shape))
    # A prior gives `h_grid` in modes.
    modes, grid = said.h_grid, None
    if receiver.link.gives_grid:
        shapes = receiver.link.on_the_grid(slot.left.offsets)
        grid = jnp.einsum("nrm,nrsf->nmsf", modes.astype(shapes.dtype), shapes)  # pyright: ignore
    if said.beam is None:
        said = said._replace(
            beam=strongest_beam(said.h_mean, subcarriers=receiver.link.subcarriers)
        )
    said = said._replace(h_grid=grid)
    return type(state)(radio, memory, state.number + 1), said


def learning(system: System, passes: int, memory: bool, array: Any) -> Receiver:
    # Evenly spaced subcarriers of a wideband system are one more side of the array.
    sides = array_shape(array, system.antennas) + system.channel_shape[1:]
    link = link_of(system, passes, True, _RETRIES)
    if link.ports is not None and not link.shares_ports:
        # A port of its own shows a sender's beams at once.
        link = dataclasses.replace(link, retries=np.int32(1))
    _require_room(link, (300 / link.modes + 40) * system.width**2)
    radio, start = start_of(system)
    basis = None if system.subcarriers or system.basis is None else system.basis.astype("c8")
    prior = Learned(start, basis, sides, memory, band=bool(link.places[1].any()))  # pyright: ignore
    axes: Any = beams(sides, system.complex_valued).astype("complex64")
    return Receiver(radio, prior, link, _plan(system, passes), axes)


def standard_receiver(system: System, passes: int, estimator: Any, adapt: bool) -> Receiver:
    """With `adapt` it learns the noise and the interference, and nothing else."""
    if estimator not in ESTIMATORS:
        raise InputError(f"standard must be {' or '.join(ESTIMATORS)}, not {estimator!r}.")
    if not (system.prbs and passes):
        raise InputError("The standard receiver decodes a 5G NR grant. Give prbs and mcs_index.")
    modes, codes = interpolation(system) if estimator == "ls" else (None, None)
    link = link_of(system, passes, adapt, 0, modes)
    _require_room(link, 0)
    front_end = start_of(system)[0] if adapt else KnownNoise(system.blocks)
    return Receiver(front_end, Standard(codes), link, _plan(system, passes), None)  # pyright: ignore


def _plan(system: System, passes: int) -> Plan:
    return Plan(_ROUNDS if passes else _ROUNDS_ALONE, overlap_of(pilots_of(system)))


def _require_room(link: Link, bytes_a_mode: float) -> None:
    """For each device's covariances, and for the equaliser's filters and the canceller's fit."""
    K, M, T = link.capacity, link.antennas, link.places.shape[1]
    rows = K * link.modes
    elements = len(link.tiles) * (M + K) * M + rows * (rows + T) + len(link.pilots) ** 2
    require_memory(
        link.devices * link.modes * bytes_a_mode + 100 * (elements * (link.packet is not None)),
        f"The receiver, with a covariance for each of {link.devices} devices,",
        "Use fewer antennas or subcarriers.",
    )
