"""The one place that turns a request into a method, or refuses it with its reason.

Nothing is compiled here. Which tracker uses which part of the model is in `abilities`.
"""

from __future__ import annotations

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..models.blocks import BlockModel, Structure, structure_of, to_blocks
from ..models.nr.constant_pilots import constant_pilots
from ..models.physical.groups import group_system, splits_into_groups
from ..models.support.errors import InputError, require_count, suggestion
from ..models.support.parallel import single_threaded_blas
from ..models.system import System
from .abilities import (
    OF_A_WHOLE_CELL,
    check_system,
    senders_are_clear,
    senders_stand_out,
    starts_cold,
    usable_system,
)
from .beliefs.conditioning import guarded
from .interface import Tracker
from .receiver.feeding import fed
from .receiver.tracker import decoding_passes, receiver
from .registry import (
    BLOCKS,
    BUILDERS,
    ON_THE_GRID,
    TRACKERS,
    Auto,
    TrackerLike,
    check_options,
    tracker_name,
    tracker_options,
    users_block,
    users_tracker,
    with_options,
)
from .trackers.access.ep import ROUNDS
from .trackers.islands import islands
from .trackers.search import search
from .wrappers.adapt import adapting
from .wrappers.beams import with_beam
from .wrappers.groups import by_group
from .wrappers.kinds import KIND_OPTIONS, Kind, blank_observation, lagging, predicting
from .wrappers.sequences import with_sequence_removed

MEAN, LIKELIEST_PHASE = "posterior mean", "likeliest phase"
_METHODS = BUILDERS | {"islands": islands, "search": search}
# Told q, only the jammed slots are in doubt, and a few histories of those are enough.
_TOLD_PARTICLES = 8
# On overlapping pilots, `ep` is as good as particles beyond this many devices.
_MOST_FOR_PARTICLES = 12
# Told q, particles are exact, and only their covariance over all devices limits them.
_MOST_IF_TOLD = 256
# A decoder rejects false alarms, so a detector that feeds it does best to declare more devices.
_FOR_A_DECODER = {name: {"threshold": 0.25} for name in ("covariance-ml", "m-sbl")}


class Method(NamedTuple):
    """A builder's name and options, and those of the search that learns beside it, if any."""

    name: str
    options: dict[str, Any]
    learning: dict[str, Any] | None = None


class Algorithm(NamedTuple):
    """What a request comes to. `name` is a builder's, or "receiver", unless it is not `ours`.

    `on_the_grid` says that it reads or gives `h_grid`, which is large.
    """

    name: str
    ours: bool = True
    adapting: bool = False
    no_memory: bool = False
    genie: bool = False
    by_group: bool = False
    decoding: bool = False
    up_to_phase: bool = False
    own_blocks: tuple[str, ...] = ()
    standard: str | None = None
    on_the_grid: bool = False

    @property
    def attrs(self) -> dict[str, str]:
        traits = ("adapting", "no_memory", "genie", "by_group", "decoding")
        method = ", ".join([self.name, *(x.replace("_", " ") for x in traits if getattr(self, x))])
        method += f", standard {self.standard}" * bool(self.standard)
        method += "".join(f", own {block}" for block in self.own_blocks)
        meaning = {"h_mean_is": LIKELIEST_PHASE if self.up_to_phase else MEAN}
        return {"method": method, **(meaning if self.ours else {})}


class Plan(NamedTuple):
    """What will run for a request.

    Attributes:
        name: the tracker, as it was asked for.
        tracker: gives `kind`: by `smooth` if `whole`, and else by steps, `kind.lag` slots late.
    """

    name: str
    algorithm: Algorithm
    kind: Kind
    whole: bool
    tracker: Tracker

    @property
    def attrs(self) -> dict[str, Any]:
        """What estimates record of their origin."""
        told = {"coordinated": int("q" in self.tracker.needs)}
        return {"tracker": self.name, **self.algorithm.attrs, **self.kind.attrs, **told}

    def blas_threads(self) -> AbstractContextManager[None]:
        """Compiled code calls BLAS too. A user's own NumPy code keeps its threads."""
        return single_threaded_blas() if self.algorithm.ours or self.tracker.jit else nullcontext()


def make_tracker(
    tracker: TrackerLike,
    system: System,
    *,
    slots: int | None = None,
    structure: Structure | None = None,
    **options: Any,
) -> Tracker:
    """The `init` and `step` of a tracker for `system`. They compute at JAX's current precision.

    With subcarriers, they take and give channels folded into one axis of M F values.

    Args:
        tracker: a name from `TRACKERS`; or your own, as a `Tracker`, an (init, step) pair, an
            object with those two methods, or a function of the system that returns one of them.
        system: what it assumes.
        slots: the most steps that it will take. `optimal` needs this; `pdaf` is smaller with it.
        structure: "isotropic", "per-mode" or "dense". The default is the cheapest that fits.
        options: the tracker's own, such as `hypotheses` for `mht`.
    """
    tracker, options = with_options(tracker, options)
    planned = plan(tracker, system, options, slots, structure)
    if stray := list(planned.kind.options):
        raise InputError(f"{stray[0]} is an argument of track, and not an option of {tracker}.")
    built = planned.tracker
    if built.jit or not isinstance(tracker, str):
        return built
    # Our steps in Python overwrite their state, and the caller may want it again.
    return dataclasses.replace(built, step=lambda state, x: built.step(copy.deepcopy(state), x))


def default_entry(system: System, known: bool, options: dict[str, Any]) -> tuple[str, dict]:
    """`auto`, told q if that is `known`. Where `jc-kf` is exact, that is its name."""
    # A receiver of packets is there to find the senders.
    receiving = decoding_passes(system, options.get("passes")) or not options.get("memory", True)
    told = options.get("coordinated", known and not receiving)
    # An option at its default asks for nothing.
    usual = Auto._field_defaults
    asked = {name: x for name, x in options.items() if name not in usual or x is not usual[name]}
    of_auto = asked.keys() & usual.keys() - {"coordinated", "genie"}
    if told and system.gaussian_given_q and not (receiving or of_auto):
        return "jc-kf", asked
    return "auto", options | {"coordinated": told}


def plan(
    tracker: TrackerLike,
    system: System,
    options: dict[str, Any],
    slots: int | None = None,
    structure: Structure | None = None,
    h0: Inexact[np.ndarray, "..."] | None = None,
    online: bool = False,
) -> Plan:
    """`options` are those of `track`. `h0` shows whether the fast formulas keep their digits."""
    name, own, options = tracker_name(tracker), tracker_options(tracker), dict(options)
    if "beam" not in own and options.pop("beam", False):
        return _with_beam(
            partial(plan, tracker, system), system, options, slots, structure, h0, online
        )
    # A tracker of the user's may have an option by one of these names.
    kind = Kind(**{x: options.pop(x) for x in KIND_OPTIONS if x in options and x not in own})
    must_be_told = "coordinated" not in own and options.pop("coordinated", False)
    passes = decoding_passes(system, None if "passes" in own else options.pop("passes", None))
    receives, sequences = tracker == "auto" and _receives(system, options, passes), None
    if not (receives or getattr(tracker, "knows_sequences", False)):
        sequences, system = system.sequences, constant_pilots(system, name)
    if receives:
        built, algorithm = _receiver(system, Auto(**options), passes)
    elif isinstance(tracker, str):
        options = (_FOR_A_DECODER.get(tracker, {}) if passes else {}) | options
        built, algorithm = _ours(tracker, system, options, slots, structure, h0)
    else:
        built, algorithm = users_tracker(tracker, system, options), Algorithm(name, ours=False)
    if must_be_told and "q" not in built.needs:
        raise InputError(f"{name} cannot be told q. Use auto, particle, optimal or jc-kf.")
    if kind.ahead and "phase" in built.needs:
        raise InputError("Phases that were told cannot be predicted. Leave out genie.")
    if passes and "payload" not in built.needs:
        built, algorithm = fed(built, system, passes), algorithm._replace(decoding=True)
    if kind.looks_back and built.smooth is None and (passes or receives):
        still = " It must have no delay_spread or doppler." * ("modes" in system.hidden_variables)
        raise InputError(
            "The receiver does not look back. Leave out --smooth and --lag, or smooth the pilots "
            f"alone under a system that is given, with --option passes=0.{still}"
        )
    if kind.looks_back and (built.smooth is None or (kind.lag and not algorithm.ours)):
        raise InputError(
            f"{name} does not smooth{' with a lag' * bool(kind.lag)}. Use jc-kf, optimal, lmmse, "
            "particle, ep or auto, or leave out --smooth and --lag."
        )
    whole = kind.smooth or bool(kind.lag and slots and kind.lag >= slots - 1 and not online)
    blank = blank_observation(system, built.needs)
    if kind.ahead:
        built = predicting(built, min(kind.ahead, slots or kind.ahead), blank)
    elif kind.lag and not whole:
        built = lagging(built, kind.lag, blank)
    if sequences is not None:
        built = with_sequence_removed(built, sequences[..., 0])
    return Plan(name, algorithm, kind, whole, built)


def _with_beam(
    planning: Callable[..., Plan], system: System, options: dict[str, Any], *rest: Any
) -> Plan:
    planned, twin = planning(options, *rest), None
    if planned.algorithm.name == "receiver":
        return planned
    follows_phases = planned.algorithm.name in ("ep", "search") and planned.algorithm.ours
    if follows_phases and system.phase_noise.any() and not planned.algorithm.up_to_phase:
        twin = planning(options | {"up_to_phase": True}, *rest).tracker
    return planned._replace(tracker=with_beam(planned.tracker, system, twin))


def _receives(system: System, options: dict[str, Any], passes: int) -> bool:
    """Whether `auto` is the packet receiver, which also learns a cell from its pilots alone."""
    check_options("auto", options)
    asked = Auto(**options)
    whole = system.pilots is not None and (
        asked.array is not None or bool(system.prbs) or not splits_into_groups(system)
    )
    receives = bool(passes or asked.genie or not asked.memory or (asked.adapt and whole))
    # No other tracker follows a channel within a slot, or takes a DMRS sequence for each device.
    receives |= "modes" in system.hidden_variables or system.has_own_sequences
    receives |= asked.standard is not None or bool(asked.h_grid)
    if asked.array is not None and not (receives and asked.adapt):
        raise InputError("array is for --adapt (adapt=True), in a cell or with a payload.")
    if not receives and (own := [x for x in BLOCKS if getattr(asked, x) is not None]):
        raise InputError(f"{own[0]} is a block of the packet receiver. Give data with a payload.")
    return receives


def _receiver(system: System, asked: Auto, passes: int) -> tuple[Tracker, Algorithm]:
    if asked.search or asked.up_to_phase or asked.effort != 1:
        raise InputError("The receiver takes no effort, search or up_to_phase. It takes passes.")
    names = ("memory", "adapt", "array", "genie", "standard", "h_grid", "coordinated")
    own = {x: getattr(asked, x) for x in names}
    traits = {"adapting": asked.adapt, "genie": bool(asked.genie), "standard": asked.standard}
    traits["no_memory"] = not asked.memory or bool(asked.standard)
    traits["on_the_grid"] = asked.h_grid or asked.genie is ON_THE_GRID
    blocks = {x: users_block(x, getattr(asked, x)) for x in BLOCKS if getattr(asked, x) is not None}
    if needless := [x for x in blocks if x in BLOCKS[3:] and not passes]:
        raise InputError(f"The {needless[0]} is for a payload, and none is decoded. Leave it out.")
    built = receiver(system, passes=passes, own=blocks, **own)
    built = dataclasses.replace(built, knows_sequences=bool(system.prbs))
    return built, Algorithm("receiver", own_blocks=tuple(blocks), **traits)


def _ours(
    name: str,
    system: System,
    options: dict[str, Any],
    slots: int | None,
    structure: Structure | None,
    h0: Inexact[np.ndarray, "..."] | None,
) -> tuple[Tracker, Algorithm]:
    if name not in BUILDERS:
        raise InputError(f"Unknown tracker {name!r}. {suggestion(name, TRACKERS)}")
    check_options(name, options)
    system = usable_system(name, system, options)
    # Payloads overlap, whatever the pilots.
    linked = name in OF_A_WHOLE_CELL or (name == "optimal" and system.packets is not None)
    grouped = not linked and splits_into_groups(system)
    typical = _largest_group(system) if grouped else system
    method = _auto(typical, system, Auto(**options)) if name == "auto" else Method(name, options)

    def build(system: System, structure: Structure | None) -> Tracker:
        check_system(method.name, system)
        model = system.blocks if structure is None else to_blocks(system, structure)
        return _built(method, system, guarded(model, slots, h0), slots)

    if grouped:
        # One structure for all groups, so that their covariances have one form.
        shared = structure or structure_of(system)
        built = by_group(name, system, lambda group: build(group, shared))
    else:
        built = build(system, structure)
    turned = bool(system.phase_noise.any() and method.options.get("up_to_phase"))
    adapts = method.learning is not None
    return built, Algorithm(method.name, adapting=adapts, by_group=grouped, up_to_phase=turned)


def _built(method: Method, system: System, model: BlockModel, slots: int | None) -> Tracker:
    builder: Callable[..., Tracker] = _METHODS[method.name]
    context = {"model": model, "system": system, "slots": slots}
    context = {k: x for k, x in context.items() if k in inspect.signature(builder).parameters}
    if method.learning is None:
        return builder(**context, **method.options)
    fixed = None if method.name == "search" else builder(**context, **method.options)
    return adapting(system, model, fixed, **method.learning)


def _auto(system: System, cell: System, asked: Auto) -> Method:
    """The method for `system`, which is `cell` or, on orthogonal pilots, its largest group."""
    effort, seed, told, adapt, searching, up_to_phase, *_ = asked
    if not 0 < effort < math.inf:
        raise InputError(f"effort must be positive, not {effort}. The default is 1.")
    require_count("seed", seed, least=0)
    drifts, overlapping = bool(cell.phase_noise.any()), system.pilots is not None
    if up_to_phase is None:
        up_to_phase = adapt or bool(np.isinf(cell.phase_noise).any())
    if adapt:
        _check_adapt(cell)
    if overlapping:
        if searching:
            raise InputError("The search is for one pilot, and these overlap. Leave out search.")
        if drifts or system.devices > (_MOST_IF_TOLD if told else _MOST_FOR_PARTICLES):
            options = {"rounds": math.ceil(effort * ROUNDS), "coordinated": told}
            return Method("ep", options | ({"up_to_phase": True} if drifts and up_to_phase else {}))
    elif searching is None:
        wanted = adapt or (starts_cold(system.blocks) and not told)
        searching = drifts or (adapt and told) or (wanted and senders_stand_out(system))
    settings = {"effort": effort, "coordinated": told, "up_to_phase": bool(up_to_phase)}
    learning = settings if adapt else None
    if searching:
        return Method("search", settings, learning)
    if drifts:
        raise InputError("Only auto's search weighs phase noise. Leave out search=false.")
    if told:
        particles = math.ceil(effort * _TOLD_PARTICLES)
        options = {"particles": particles, "seed": seed, "coordinated": True}
        return Method("particle", options, learning)
    options = {"effort": effort, "seed": seed, "clear": senders_are_clear(system)}
    return Method("islands", options, learning)


def _check_adapt(system: System) -> None:
    if structure_of(system) == "dense" or system.horizon or not np.all(system.blocks.stationary):
        raise InputError(
            "adapt learns a stationary system that is isotropic or per-mode, and this one is not. "
            "Start from one that `pilottrack fit` gives."
        )


def _largest_group(cell: System) -> System:
    assert cell.group is not None and cell.pilots is not None
    pilot = np.bincount(cell.group).argmax()
    return group_system(cell, np.flatnonzero(cell.group == pilot), cell.pilots[:, pilot])
