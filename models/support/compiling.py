"""`jax.jit` whose traces outlive the process.

JAX keeps compiled code on disk, but traces a function again to look it up, and for a small job
that is most of the time. Within `keeping_traces`, a trace is saved under the name of the function
and the types of its arguments. A call that involves a user's code is never saved.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import io
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import jax

from ..files.atomic import atomic_path
from .errors import InputError
from .source import our_source

_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro")
# The code of these is covered by the key, or never changes.
_KNOWN = {"pilottrack", "builtins", "functools", *_LIBRARIES}


class _Store(NamedTuple):
    folder: Path
    code: bytes


class _Call(NamedTuple):
    """All that a trace depends on, apart from the code."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]
    tree: Any
    types: tuple[tuple[Any, ...], ...]
    x64: bool


_stores: list[_Store] = []
_locks: dict[_Call, threading.Lock] = {}


@contextmanager
def keeping_traces(folder: Path) -> Iterator[None]:
    """Keep traces in `folder`, for as long as our source and the libraries stay the same."""
    settings = sorted(x for x in os.environ.items() if x[0].startswith("JAX_"))
    code = (our_source(), [*map(version, _LIBRARIES)], settings)
    _stores.append(_Store(folder, repr(code).encode()))
    try:
        yield
    finally:
        _stores.pop()


def compiled(function: Callable[..., Any], *static: str) -> Any:
    """`jax.jit` of a function at the top level of its module, with these `static` arguments."""
    jitted, signature = jax.jit(function, static_argnames=static), inspect.signature(function)

    def call(*args: Any, **kwargs: Any) -> Any:
        if not _stores:
            return jitted(*args, **kwargs)
        arguments = signature.bind(*args, **kwargs).arguments
        fixed = tuple((name, arguments.pop(name)) for name in static if name in arguments)
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
        key = _Call(function, fixed, tree, types, jax.enable_x64.value)
        with _locks.setdefault(key, threading.Lock()):
            program = _program(_stores[-1], key)
        return jitted(*args, **kwargs) if program is None else program(leaves)

    call.jitted = jitted  # pyright: ignore
    return functools.update_wrapper(call, function)


def compiled_with(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """`compiled` as a decorator, for a function with `static` arguments."""
    return lambda function: compiled(function, *static)


@functools.cache
def _program(store: _Store, call: _Call) -> Callable[[list[Any]], Any] | None:
    """The function of the arguments' leaves, or None if the call has no lasting name."""
    try:
        name = (call.function.__module__, call.function.__qualname__, *call[1:])
        path = store.folder / f"{hashlib.sha256(store.code + _pickled(name)).hexdigest()}-trace"
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    try:
        tree, saved = pickle.loads(path.read_bytes())
        exported = jax.export.deserialize(saved)
    except Exception:  # A missing or damaged entry only costs the time to make it again.
        tree, saved = _trace(call)
        # Saving drops weak types, so this run too must use what was saved.
        exported = jax.export.deserialize(saved)
        with suppress(OSError, InputError), atomic_path(path) as partial:
            partial.write_bytes(pickle.dumps((tree, saved)))
    run = jax.jit(exported.call)
    return lambda leaves: jax.tree.unflatten(tree, run(*leaves))


def _trace(call: _Call) -> tuple[Any, bytearray]:
    trees = []

    def flat(*leaves: Any) -> list[Any]:
        arguments: Any = jax.tree.unflatten(call.tree, leaves) | dict(call.static)
        bound = inspect.BoundArguments(inspect.signature(call.function), arguments)
        outputs, tree = jax.tree.flatten(call.function(*bound.args, **bound.kwargs))
        trees.append(tree)
        return outputs

    shapes = [jax.ShapeDtypeStruct(*kind, weak_type=weak) for *kind, weak in call.types]
    exported = jax.export.export(jax.jit(flat))(*shapes)
    return trees[-1], exported.serialize()


class _OurPickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, FunctionType | type) and obj.__module__.split(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{obj} may be edited without our knowing.")
        return NotImplemented


def _pickled(value: Any) -> bytes:
    pickler = _OurPickler(stream := io.BytesIO())
    # Without a memo, equal values give equal bytes.
    pickler.fast = True
    pickler.dump(value)
    return stream.getvalue()
