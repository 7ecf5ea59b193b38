"""Cells on a Dask cluster. The numbers come back here, so workers need no shared disk."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError

from ...models import Code, InputError
from .cells import Cell, Outcome, failed
from .shipping import pack, with_blocks_loaded

_CONNECTION_SECONDS = 10


def on_cluster(
    work: Callable[[Cell], Outcome], cells: Sequence[Cell], scheduler: str, codes: dict[str, Code]
) -> Generator[tuple[Cell, Outcome]]:
    """Each cell with its outcome, as they finish. Dask hands a dead worker's cells to others."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install pilottrack with its extra, as pilottrack[dask]."
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}: {error}. Start one with "
            "`dask scheduler`, or leave out --scheduler to run here."
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(
                f"The scheduler has no workers, so the sweep waits. Run `dask worker {scheduler}`.",
                stacklevel=3,
            )
        futures, parcels = {}, {}
        for cell in cells:
            try:
                if cell.tracker not in parcels:
                    parcels[cell.tracker] = pack((with_blocks_loaded(cell.entry), codes))
            except Exception as error:  # Pickling the user's objects may raise anything.
                yield cell, failed(error)
                continue
            packed = dataclasses.replace(cell, entry=parcels[cell.tracker])
            futures[client.submit(work, packed, pure=False)] = cell
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:
                # Such as a cell that has killed several workers, or a scheduler that is gone.
                outcome = failed(error)
            yield futures.pop(future), outcome
