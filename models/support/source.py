"""A digest of our own source, so that nothing saved by other code is taken for its work."""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path


def file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def our_source(leave_out: Collection[str] = ()) -> str:
    """It covers all but the command line, and the files and folders named in `leave_out`."""
    files = []
    for package in ("models", "inference", "validation"):
        folder = Path(str(getattr(find_spec(f"pilottrack.{package}"), "origin", ""))).parent
        for path in folder.rglob("[!.]*.py"):
            if set(leave_out).isdisjoint(parts := path.relative_to(folder).parts):
                files.append((package, *parts, file_digest(path)))
    return hashlib.sha256(repr(sorted(files)).encode()).hexdigest()[:16]
