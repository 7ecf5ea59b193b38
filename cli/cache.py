"""The folder of compiled code, with which a repeated command does not compile again."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**28


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Enter it before JAX is imported. A folder that the user has named is theirs to empty."""
    ours = platformdirs.user_cache_dir("pilottrack")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", ours)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    try:
        yield
    finally:
        if folder == ours:
            _prune(Path(ours))


def cache_folder() -> Path:
    """The folder in use, within `compilation_cache`."""
    return Path(os.environ["JAX_COMPILATION_CACHE_DIR"])


def _prune(folder: Path) -> None:
    """Keep what was used last. JAX's own bound fails on entries that were made without it."""
    entries = []
    # The folder may be unwritable, and another command may be pruning it too.
    with suppress(OSError):
        for path in (*folder.glob("*-cache"), *folder.glob("*-trace")):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
        kept = 0
        for _, size, path in sorted(entries, reverse=True):
            if (kept := kept + size) > _MOST_BYTES:
                path.unlink(missing_ok=True)
