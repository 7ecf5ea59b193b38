"""Trackers by name, and the forms in which users give their own."""

from __future__ import annotations

import inspect
import json
import re
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..models.blocks import Structure, to_blocks
from ..models.support.errors import InputError, suggestion
from ..models.system import System
from .core.interface import Tracker
from .trackers import (
    auto,
    coordinated,
    decisions,
    ergodic,
    exact_pdaf,
    hypotheses,
    linear,
    particle,
    pdaf,
)

# A name, a `Tracker`, an (init, step) pair, an object with both, or a function of the system
# that returns any of those.
TrackerLike = str | Tracker | tuple[Any, Any] | Callable[..., Any]

_BUILDERS: dict[str, Callable[..., Tracker]] = {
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
    "auto": auto.auto,
}
TRACKERS: tuple[str, ...] = tuple(_BUILDERS)


def make_tracker(
    tracker: TrackerLike,
    system: System,
    *,
    slots: int | None = None,
    structure: Structure | None = None,
    **options: Any,
) -> Tracker:
    """The `init` and `step` of a tracker for `system`. They compute at JAX's current precision.

    Args:
        tracker: a name from `TRACKERS`; or your own, as a `Tracker`, an (init, step) pair, an
            object with those two methods, or a function of the system that returns one of them.
        system: what it assumes.
        slots: the most steps that it will take. `optimal` needs this; `pdaf` is smaller with it.
        structure: "isotropic", "per-mode" or "dense". The default is the cheapest that fits.
        options: the tracker's own, such as `hypotheses` for `mht`.
    """
    if not isinstance(tracker, str):
        return _users_tracker(tracker, system, options)
    if tracker not in _BUILDERS:
        raise InputError(f"Unknown tracker {tracker!r}. {suggestion(tracker, TRACKERS)}")
    parameters = inspect.signature(_BUILDERS[tracker]).parameters
    check_options(tracker, options)
    context = {"model": to_blocks(system, structure), "system": system, "slots": slots}
    return _BUILDERS[tracker](**{k: v for k, v in context.items() if k in parameters}, **options)


def tracker_name(tracker: TrackerLike) -> str:
    """What tables and files call a tracker."""
    return tracker if isinstance(tracker, str) else getattr(tracker, "__name__", "custom")


def tracker_options(tracker: TrackerLike) -> list[str]:
    """The names of a tracker's options, as far as its signature tells."""
    build = _BUILDERS.get(tracker) if isinstance(tracker, str) else tracker
    parameters = inspect.signature(build).parameters.values() if callable(build) else ()
    return [p.name for p in parameters if p.default is not p.empty]


def check_options(name: str, options: Mapping[str, Any]) -> None:
    """Refuse an option that our tracker `name` lacks, or of the wrong kind: switch or number."""
    known = tracker_options(name)
    for option, value in options.items():
        if option not in known:
            cure = suggestion(option, known) if known else "It takes none."
            raise InputError(f"{name} has no option {option!r}. {cure}")
        default = inspect.signature(_BUILDERS[name]).parameters[option].default
        switch = isinstance(default, bool)
        if value is not default and not isinstance(value, bool | np.bool_ if switch else Real):
            kind = "true or false" if switch else "a number"
            raise InputError(f"{option} must be {kind}, not {value!r}.")


def parse_options(texts: Iterable[str]) -> dict[str, Any]:
    """Options written as `name=value`. A value that is not JSON is text."""
    options = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{text!r} is not an option. Write name=value, as in hypotheses=8.")
        try:
            parsed = json.loads(value.lower() if value in ("True", "False") else value)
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
        raise InputError(
            f"{name} raised {type(error).__name__}{where}: {error}. Mend the tracker. It gets q "
            "and y_idle only if its `needs` names them."
        ) from error


def _users_tracker(tracker: Any, system: System, options: dict[str, Any]) -> Tracker:
    if callable(tracker):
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
        tracker = Tracker(init, step, tuple(getattr(tracker, "needs", ())))
    if not set(tracker.needs) <= {"q", "y_idle"}:
        raise InputError(f"A tracker can need only 'q' and 'y_idle', not {tracker.needs}.")
    return tracker
