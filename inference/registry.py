"""Trackers by name, and the forms in which users give their own."""

from __future__ import annotations

import dataclasses
import inspect
import json
import re
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..models.support.errors import InputError, suggestion
from ..models.support.users_code import users_object
from ..models.system import System
from .interface import Estimate, Observation, Tracker, as_estimate
from .trackers import (
    coordinated,
    decisions,
    ergodic,
    exact_pdaf,
    hypotheses,
    linear,
    particle,
    pdaf,
)
from .trackers.access import baselines, ep

# A name, a `Tracker`, an (init, step) pair, an object with both, or a function of the system
# that returns any of those.
TrackerLike = str | Tracker | tuple[Any, Any] | Callable[..., Any]


class Auto(NamedTuple):
    """The options of `auto`, from which the plan chooses its method. See docs/auto.md.

    Attributes:
        effort: scales the memory and the most time a slot.
        seed: picks the random stream.
        coordinated: read q.
        adapt: go on learning the system.
        search: search histories in place of sampling them. By default it does under phase noise,
            and where a sharp per-mode system starts cold or adapts.
        up_to_phase: under phase noise, give each channel at its likeliest phase and the error that
            is left then, in place of the posterior mean. That is the default with `adapt`, and
            where a phase is fresh in every slot, which makes a silent device's mean zero.
        memory: if False, the packet receiver knows no device from earlier slots.
        array: for `adapt` in a cell, the sides of the panel, as in "8x4". The default is a line,
            or with a payload that of the data's scenario.
        genie: the packet receiver reads who sent, and the true `h_grid` or else `h`.
        standard: "ls" or "lmmse": on a grant, the standard receiver with that estimator.
        h_grid: also give the channels on every element of a resource grid.
        front_end, prior, detector, equalizer, decoder, canceller: your own function for that
            block of the packet receiver, or its FILE.py:NAME. See docs/blocks.md.
    """

    effort: float = 1.0
    seed: int = 0
    coordinated: bool = False
    adapt: bool = False
    search: bool | None = None
    up_to_phase: bool | None = None
    memory: bool = True
    array: Any = None
    genie: Any = False
    standard: str | None = None
    h_grid: bool = False
    front_end: Any = None
    prior: Any = None
    detector: Any = None
    equalizer: Any = None
    decoder: Any = None
    canceller: Any = None


# What `genie` becomes on data that hold the true channels on the whole grid.
ON_THE_GRID = "h_grid"
BLOCKS = Auto._fields[Auto._fields.index("front_end") :]
BUILDERS: dict[str, Callable[..., Any]] = {
    "jc-kf": coordinated.jc_kf,
    "ci-kf": coordinated.ci_kf,
    "bp-kf": coordinated.bp_kf,
    "ergodic": ergodic.ergodic,
    "optimal": hypotheses.optimal,
    "gnn": hypotheses.gnn,
    "mht": hypotheses.mht,
    "pdaf": exact_pdaf.pdaf,
    "gnn-discard": hypotheses.gnn_discard,
    "mht-discard": hypotheses.mht_discard,
    "pdaf-discard": exact_pdaf.pdaf_discard,
    "soft-ls": decisions.soft_ls,
    "hard-ls": decisions.hard_ls,
    "ml": decisions.maximum_likelihood,
    "map": decisions.maximum_posterior,
    "pdaf-fast": pdaf.pdaf_fast,
    "lmmse": linear.lmmse,
    "particle": particle.particle,
    "auto": Auto,
    "covariance-ml": baselines.covariance_ml,
    "m-sbl": baselines.m_sbl,
    "amp": baselines.amp,
    "somp": baselines.somp,
    "ep": ep.ep,
}
TRACKERS: tuple[str, ...] = tuple(BUILDERS)
# Arguments of `track` that may be written among a tracker's options, with their defaults.
_OF_EVERY_TRACKER = {"smooth": False, "lag": 0, "ahead": 0, "coordinated": False, "passes": None}
_OF_EVERY_TRACKER |= {"beam": False}


def tracker_name(tracker: TrackerLike) -> str:
    """What tables and files call a tracker."""
    return tracker if isinstance(tracker, str) else getattr(tracker, "__name__", "custom")


def tracker_options(tracker: TrackerLike) -> list[str]:
    """The names of a tracker's options, as far as its signature tells."""
    build = BUILDERS.get(tracker) if isinstance(tracker, str) else tracker
    parameters = inspect.signature(build).parameters.values() if callable(build) else ()
    return [p.name for p in parameters if p.default is not p.empty]


def check_options(name: str, options: Mapping[str, Any]) -> None:
    """Refuse an option that our tracker `name` lacks, or of the wrong kind: switch or number."""
    known = tracker_options(name)
    for option, value in options.items():
        if option not in known and option not in _OF_EVERY_TRACKER:
            raise _unknown_option(name, option, known)
        if option in ("array", "standard", *BLOCKS) or (option == "genie" and value is ON_THE_GRID):
            continue  # These may be text, and are checked where they are read.
        parameter = inspect.signature(BUILDERS[name]).parameters.get(option)
        default = _OF_EVERY_TRACKER[option] if parameter is None else parameter.default
        switch = isinstance(default, bool)
        if value is not default and not isinstance(value, bool | np.bool_ if switch else Real):
            kind = "true or false" if switch else "a number"
            raise InputError(f"{option} must be {kind}, not {value!r}.")


def _unknown_option(name: str, option: str, known: list[str]) -> InputError:
    cure = suggestion(option, known) if known else "It takes none."
    return InputError(f"{name} has no option {option!r}. {cure}")


def parse_options(texts: Iterable[str]) -> dict[str, Any]:
    """Options written as `name=value`. A value that is not JSON is text."""
    options = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(
                f"{text!r} is not an option. Write name=value, as in hypotheses=8. For several "
                "values, sweep and compare take a range, as in hypotheses=2:2:8."
            )
        try:
            parsed = json.loads(value.lower() if value.lower() in ("true", "false") else value)
        except ValueError:
            parsed = value
        options[name.replace("-", "_")] = parsed
    return options


def split_options(text: str) -> tuple[str, dict[str, Any]]:
    """The name and the options in `mht(hypotheses=8)`, or in a bare name."""
    # Only parentheses at the end count, since a path may hold some too.
    found = re.fullmatch(r"(.*?)\(([^()]*)\)?", text.strip())
    name, options = found.groups() if found else (text, "")
    return name.strip(), parse_options(filter(None, options.split(",")))


def with_options(tracker: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A tracker and all its options, of which a name may hold some, as `split_options` reads."""
    if not isinstance(tracker, str):
        return tracker, dict(options)
    name, inline = split_options(tracker)
    return name.lower(), inline | dict(options)


@contextmanager
def users_errors(name: str) -> Iterator[None]:
    """Report what a user's tracker raises as bad input, with the line of theirs that raised it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # The first two frames are this one and our call.
        frames = traceback.extract_tb(error.__traceback__)[2:]
        where = f" at {Path(frames[0].filename).name}:{frames[0].lineno}" if frames else ""
        cure = "".join(
            f' It reads observation.{x}, which is None unless the Tracker has needs=("{x}",).'
            for x in _read_unasked(error)
        )
        if isinstance(error, AttributeError) and isinstance(error.obj, Observation):
            cure = " What was received is observation.y, which in a cell is the (M, L) block."
        raise InputError(
            f"{name} raised {type(error).__name__}{where}: {str(error).rstrip('. ')}."
            + (cure or " Mend the tracker.")
        ) from error


def _read_unasked(error: Exception) -> list[str]:
    """The fields of its observation that the failing code names, and was not given."""
    return sorted(
        {
            field
            for frame, _ in traceback.walk_tb(error.__traceback__)
            for value in frame.f_locals.values()
            if isinstance(value, Observation)
            for field in ("q", "y_idle")
            if getattr(value, field) is None and field in frame.f_code.co_names
        }
    )


def _check_users_options(build: Callable[..., Any], options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(build).parameters if options else {}
    if all(x.kind is not x.VAR_KEYWORD for x in parameters.values()):
        for option in (x for x in options if x not in parameters):
            raise _unknown_option(tracker_name(build), option, [*parameters][1:])


def users_block(block: str, given: Any) -> Callable[..., Any]:
    """A function for a block of the receiver, given as itself or by its name."""
    if isinstance(given, str):
        source, _, name = given.rpartition(":")
        given = users_object(source, name) if source and name else given
    if not callable(given):
        raise InputError(
            f"{block} must be a function of the slot, or its file.py:name, not {given!r}."
        )
    return given


def users_tracker(tracker: Any, system: System, options: dict[str, Any]) -> Tracker:
    """A `Tracker` from any of the forms in which users give one."""
    if callable(tracker):
        _check_users_options(tracker, options)
        with users_errors(tracker_name(tracker)):
            tracker = tracker(system, **options)
    elif options:
        raise InputError(f"A tracker that is already built takes no options: {', '.join(options)}.")
    if isinstance(tracker, tuple) and len(tracker) == 2 and all(map(callable, tracker)):
        tracker = Tracker(*tracker)
    init, step = getattr(tracker, "init", None), getattr(tracker, "step", None)
    if init is None or step is None:
        raise InputError(
            f"A {type(tracker).__name__} is not a tracker. Give a function of the system that "
            "returns inference.Tracker(init, step)."
        )
    if not isinstance(tracker, Tracker):
        supports = getattr(tracker, "supports", None)
        tracker = Tracker(init, step, tuple(getattr(tracker, "needs", ())), supports=supports)
    if not set(tracker.needs) <= {"q", "y_idle", "payload", "h"}:
        raise InputError(f"A tracker can need only q, y_idle, payload and h, not {tracker.needs}.")
    return _on_folded_channels(tracker, system)


def _on_folded_channels(tracker: Tracker, system: System) -> Tracker:
    """Drivers fold subcarriers into the antennas. A user's tracker gets and gives them apart."""
    if not system.subcarriers:
        return tracker
    shape, smooth = system.channel_shape, tracker.smooth

    def unfolded(y: Any, leading: int) -> Any:
        grid = y.reshape(*y.shape[:leading], *shape, *y.shape[leading + 1 :])
        return grid if system.pilots is None else grid.swapaxes(-1, -2)

    def apart(seen: Observation, leading: int) -> Observation:
        y, y_idle = (x if x is None else unfolded(x, leading) for x in (seen.y, seen.y_idle))
        return Observation(y, seen.q, y_idle)  # pyright: ignore

    def folded(said: Any, leading: int) -> Estimate:
        estimate = as_estimate(said)
        wide = {x: y for x in ("h_mean", "beam") if (y := getattr(estimate, x)) is not None}
        return estimate._replace(**{k: x.reshape(*x.shape[:leading], -1) for k, x in wide.items()})

    def step(state: Any, observation: Observation) -> tuple[Any, Estimate]:
        state, said = tracker.step(state, apart(observation, 0))
        return state, folded(said, 1)

    return dataclasses.replace(
        tracker,
        init=lambda h0: tracker.init(h0.reshape(-1, *shape)),
        step=step,
        smooth=smooth
        and (lambda h0, seen: folded(smooth(h0.reshape(-1, *shape), apart(seen, 1)), 2)),
    )
