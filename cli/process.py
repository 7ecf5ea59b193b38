"""Settings for a process that runs one command and ends. A caller in Python keeps its own."""

from __future__ import annotations

import gc
import os
from collections.abc import Sequence

from ..models.support.compiling import quick_options

# Importing and tracing make many objects that last, and at Python's 700 they are walked too often.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def prepare_process(arguments: Sequence[str]) -> None:
    """Call it before JAX starts. The user's own XLA_FLAGS come last, and so win."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # It compiles many programs and runs each briefly.
    if list(arguments[:1]) == ["validate"]:
        os.environ["XLA_FLAGS"] = f"{quick_compilation()} {os.environ.get('XLA_FLAGS', '')}".strip()


def quick_compilation() -> str:
    """As XLA_FLAGS, for every program of the process."""
    return " ".join(f"--{name}={value}".lower() for name, value in quick_options().items())
