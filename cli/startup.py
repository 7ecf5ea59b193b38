"""Settings for a process that runs one command and ends. They shorten its start and its exit."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

# Imports make many objects that last, and at Python's 700 the collector walks them over and over.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextmanager
def short_lived(arguments: Sequence[str]) -> Iterator[None]:
    """Enter it before the libraries are imported."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # xarray imports all of Dask if it finds it. Only a sweep, or a user's module:name, can need it.
    if "sweep" not in arguments and not any(":" in x for x in arguments):
        sys.modules.setdefault("dask", None)  # pyright: ignore
    try:
        yield
    finally:
        if "dask" in sys.modules and sys.modules["dask"] is None:
            del sys.modules["dask"]
        gc.freeze()
