"""A slot's signal as the monitor reads it: in NumPy, and apart from any receiver's front end."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jaxtyping import Complex, Int

from ...models.support.arrays import adjoint, power
from ...models.system import System
from ..receiver.link import link_of
from ..receiver.noise import DYNAMIC_RANGE


class Signals:
    """What a system says its slots look like."""

    def __init__(self, system: System, adapting: bool = False) -> None:
        self.system, self.link = system, link_of(system, int(bool(system.packets)), adapting)
        self.pilots = np.asarray(self.link.pilots)
        # Whether a decoded packet may have had no pilot.
        self.decoupled = adapting or bool(system.data_only.any())

    def sent_pilots(
        self, rows: Int[np.ndarray, " k"], devices: Int[np.ndarray, " k"]
    ) -> Complex[np.ndarray, "k L"]:
        """Of each device in its slot, counted from 0."""
        if (sequences := self.system.sequences) is None:
            return self.pilots.T[devices]
        own = sequences[rows % len(sequences), :, devices % sequences.shape[-1]]
        return self.pilots.T[devices] * own

    def turns(self, devices: np.ndarray | slice) -> Complex[np.ndarray, "k T"]:
        return np.exp(1j * np.asarray(self.link.offsets[devices] @ self.link.places))

    def whitener(self, signal: Complex[np.ndarray, "M T"], slot: int) -> Complex[np.ndarray, "M M"]:
        model, M = self.system.blocks, len(signal)
        noise = np.asarray(model.noise[slot if len(model.noise) > 1 else 0])
        noise = noise + DYNAMIC_RANGE * power(signal).mean() * np.eye(noise.shape[-1])
        modes = model.join(np.eye(M).reshape(M, *model.layout)).conj()  # pyright: ignore
        blocks = adjoint(np.linalg.cholesky(np.linalg.inv(noise)))
        return (blocks @ modes.reshape(len(blocks), noise.shape[-1], -1)).reshape(M, M)


def signal_of(
    inputs: Mapping[str, np.ndarray], row: int
) -> tuple[Complex[np.ndarray, "M T"] | None, Int[np.ndarray, " T"]]:
    """The pilots, then the payload's symbols that were not erased, and their places in the slot.

    The signal is None with no observation.
    """
    y = inputs["y"][row]
    signal = y.reshape(len(y), -1)
    signal = np.hstack([signal, inputs["payload"][row]]) if "payload" in inputs else signal
    places = np.flatnonzero(~np.isnan(signal).any(axis=0))
    return None if np.isnan(y).any() else signal.take(places, axis=1), places
