"""Digests of the code that determines a result, so that a saved one is never taken for new."""

from __future__ import annotations

import functools
import hashlib
import inspect
import json
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import packages_distributions, version
from types import CodeType
from typing import Any

from ...inference.registry import BLOCKS, users_block
from ...models.support.source import file_digest, our_source
from .imports import imported_by

_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy", "xarray")
# These only judge or draw numbers that are already made.
_NO_EFFECT = {"reports", "checks", "claims.py", "verdicts.py"}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


# Taken on import, because a later edit does not change the code that is running.
OUR_CODE = {"pilottrack": our_source(_NO_EFFECT), **{name: version(name) for name in _LIBRARIES}}


def tracker_code(tracker: Any, options: Mapping[str, Any]) -> str:
    """A digest of a tracker with its options. It is random if no text tells what they compute."""
    try:
        code = tracker if isinstance(tracker, str) else _users_code(tracker)
        blocks = {x: options[x] for x in BLOCKS if tracker == "auto" and options.get(x) is not None}
        texts = {name: _users_code(users_block(name, x)) for name, x in blocks.items()}
        return digest([code, sorted({**options, **texts}.items())])
    except (OSError, TypeError):
        return secrets.token_hex(8)


def _users_code(tracker: Any) -> list[Any]:
    """The text of its module and of the local ones that it imports, and the others' versions."""
    module = inspect.getmodule(tracker)
    if getattr(tracker, "__closure__", None) or not getattr(module, "__file__", None):
        raise TypeError("It depends on values that are not in a file.")
    found = imported_by([tracker.__module__])
    own = [inspect.getsource(tracker), tracker.__name__]
    defaults = [getattr(tracker, name, None) for name in ("__defaults__", "__kwdefaults__")]
    texts = [(name, file_digest(path)) for name, path in sorted(found.files.items())]
    others = sorted(found.installed - {*sys.stdlib_module_names, *OUR_CODE})
    versions = [version(x) for name in others for x in sorted(_distributions().get(name, ()))]
    # A session may have imported a file before its last edit, or have set one of its constants.
    running = _as_loaded(sys.modules[name] for name in sorted(found.bound))
    return [own, defaults, texts, versions, running]


_distributions = functools.cache(packages_distributions)


def _as_loaded(modules: Iterable[Any]) -> list[Any]:
    """The compiled functions of the modules, and the constants that those read."""
    scopes = [vars(module) for module in modules]
    codes = [x for scope in scopes for x in _compiled(scope.values(), scope["__name__"])]
    read = {name for code in codes for name in code.co_names if not name.startswith("__")}
    constants = [[x for x in code.co_consts if _is_plain(x)] for code in codes]
    constants += [
        [(k, x) for k, x in scope.items() if k in read and _is_plain(x)] for scope in scopes
    ]
    return [[(code.co_code.hex(), code.co_names) for code in codes], repr(constants)]


def _compiled(values: Iterable[Any], module: str) -> Iterator[CodeType]:
    for value in values:
        if isinstance(value, CodeType):
            yield value
            yield from _compiled(value.co_consts, module)
        elif callable(value) and getattr(value, "__module__", None) == module:
            if inspect.isclass(value):
                yield from _compiled(filter(inspect.isfunction, vars(value).values()), module)
            else:
                yield from _compiled([getattr(inspect.unwrap(value), "__code__", None)], module)


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | complex | str | None)
