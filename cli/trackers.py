"""Naming a tracker on the command line: one of ours, or a user's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..inference.registry import TrackerLike
    from ..validation.sweeps.entrants import Entrants


def resolve_entry(text: str) -> tuple[TrackerLike, dict[str, Any]]:
    """A tracker, and the options that follow it, as in `mht(hypotheses=8)`."""
    from ..inference.registry import check_options, split_options

    name, options = split_options(text)
    tracker = resolve_tracker(name)
    if isinstance(tracker, str):
        check_options(tracker, options)
    return tracker, options


def resolve_labelled(texts: list[str]) -> Entrants:
    """Trackers by label, each written as in `Label=mht(hypotheses=8)`, or else by their text."""
    from ..models import InputError
    from ..validation.sweeps.entrants import split_label

    found = {}
    for label, text in dict.fromkeys(map(split_label, texts)):
        if (label := label or text) in found:
            raise InputError(f"Two trackers are called {label!r}. Give each its own label.")
        found[label] = resolve_entry(text)
    return found


def resolve_entrants(texts: list[Any]) -> Entrants:
    """Trackers by label, each written as in `Label=file.py:name(option=0:0.1:1)`."""
    from ..validation.sweeps.entrants import entrants

    return entrants((("", text) for text in texts), resolve_tracker)


def resolve_tracker(text: str) -> TrackerLike:
    """One of our names as it is, or the object that `module:name` or `file.py:name` points at."""
    from ..inference import TRACKERS
    from ..models.support.errors import InputError, suggestion
    from ..models.support.users_code import users_object

    source, colon, name = text.rpartition(":")
    if not colon and not text.endswith(".py"):
        if text.lower() not in TRACKERS:
            raise InputError(
                f"Unknown tracker {text!r}. {suggestion(text, TRACKERS)} "
                "Your own is module:name or file.py:name."
            )
        return text.lower()
    if not source or not name:
        raise InputError(f"{text!r} names no tracker. Give module:name or file.py:name.")
    return users_object(source, name)
