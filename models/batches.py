"""Simulated runs in batches, so that a study's memory does not grow with its size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import xarray as xr

from . import System, simulate
from .simulation import run_bytes
from .support.errors import InputError, require_count
from .support.parallel import cores

_BATCH_BYTES = 2**26
# Runs are numbered below this. Larger numbers name other streams of random numbers.
_MOST_RUNS = 2**31


def simulated_batches(
    system: System,
    slots: int,
    runs: int,
    seed: int,
    first_run: int = 0,
    most: int | None = None,
    **given: Any,
) -> Iterator[xr.Dataset]:
    """The runs of `simulate(system, slots, runs, seed, **given)`, a few at a time, in order."""
    runs, slots = require_count("runs", runs), require_count("slots", slots)
    if first_run + runs > _MOST_RUNS:
        raise InputError(f"A seed gives at most {_MOST_RUNS} independent runs. Ask for fewer.")
    most = min(max(_BATCH_BYTES // run_bytes(system, slots), cores()), most or runs)
    # Equal batches compile once.
    size = -(-runs // -(-runs // most))
    for first in range(0, runs, size):
        yield simulate(
            system, slots, min(size, runs - first), seed, first_run=first_run + first, **given
        )
