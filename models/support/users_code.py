"""Finding a user's object by its name: `module:name` or `file.py:name`."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import InputError, suggestion


def users_object(source: str, name: str) -> Any:
    """A module is looked for in the current folder first."""
    try:
        module = _import(source)
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"Cannot import {source}: {type(error).__name__}: {error}. Give a module that Python "
            "can import from this folder, or the path of a .py file."
        ) from error
    try:
        return functools.reduce(getattr, name.split("."), module)  # pyright: ignore
    except AttributeError:
        defined = {word: x for word, x in vars(module).items() if not isinstance(x, ModuleType)}
        public = [word for word in defined if not word.startswith("_")]
        raise InputError(f"{source} has no {name!r}. {suggestion(name, public)}") from None


def _import(source: str) -> ModuleType:
    is_file = source.endswith(".py")
    folder = str(Path(source).resolve().parent if is_file else Path.cwd())
    # The folder stays on the path, since the tracker may import its neighbours as it runs.
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    if not is_file:
        return importlib.import_module(source)
    # Under its own name the file could displace a module that is in use.
    spec = importlib.util.spec_from_file_location(f"_tracker_{Path(source).stem}", source)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
