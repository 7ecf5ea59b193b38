"""Which of the user's own files a module imports, directly or through others."""

from __future__ import annotations

import ast
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple

_INSTALLED = [
    Path(folder).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
    )
]


class Imports(NamedTuple):
    """Modules are local unless they are ours, Python's, or among the installed packages."""

    files: dict[str, Path]
    # The local packages, each with its folders.
    packages: dict[str, list[str]]
    # The local modules that are certainly loaded, since a global name leads to them.
    bound: set[str]
    # The top-level names of the modules that are not local.
    installed: set[str]


def imported_by(roots: Iterable[str]) -> Imports:
    """Follow global names, and import statements even inside functions. Nothing is imported."""
    found, seen = Imports({}, {}, set(), set()), set()

    def visit(name: str, bound: bool) -> None:
        top = name.partition(".")[0]
        if (name, bound) in seen or top == "pilottrack" or top in found.installed:
            return
        seen.add((name, bound))
        if "." in name:
            visit(name.rpartition(".")[0], False)
        file, folders = _locate(name)
        places = [file] if file else [Path(folder) for folder in folders or ()]
        if any(x.resolve().is_relative_to(folder) for x in places for folder in _INSTALLED):
            found.installed.add(top)
            return
        if folders is not None:
            found.packages[name] = folders
        if file is None:
            return
        found.files[name] = file
        if bound:
            found.bound.add(name)
            for other in _modules_of_globals(name):
                visit(other, True)
        for other in _statements(file, name if folders is not None else name.rpartition(".")[0]):
            visit(other, False)

    for root in roots:
        visit(root, root in sys.modules)
    return found


def _locate(name: str) -> tuple[Path | None, list[str] | None]:
    """A module's file if it has one, and its folders if it is a package."""
    if name in sys.modules:
        scope = getattr(sys.modules[name], "__dict__", {})
        file, folders = scope.get("__file__"), scope.get("__path__")
    elif spec := _find(name):
        file, folders = spec.origin, spec.submodule_search_locations
    else:
        return None, None
    path = Path(file) if file and Path(file).is_file() else None
    return path, None if folders is None else list(folders)


def _find(name: str) -> ModuleSpec | None:
    """For a dotted name, `find_spec` would import the packages above it."""
    parent, _, last = name.rpartition(".")
    if not parent:
        return find_spec(name)
    folders = _locate(parent)[1]
    # Under its full name, a folder without __init__.py would need its parent to be loaded.
    return PathFinder.find_spec(last, folders) if folders else None


def _modules_of_globals(name: str) -> Iterator[str]:
    for value in list(vars(sys.modules[name]).values()):
        other = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
        if isinstance(other, str) and other in sys.modules:
            yield other


def _statements(file: Path, package: str) -> Iterator[str]:
    """Every name that the file imports. Some are not modules."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # Such as a compiled extension.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
