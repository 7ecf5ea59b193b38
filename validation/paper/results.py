"""The experiments' numbers by tracker and setting, each as one value a batch."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.stats
import xarray as xr
from jaxtyping import Float

from ...models.support.uncertainty import Measured, mean_over_runs
from .experiments import SLOTS, Experiment

# Devices and antennas.
Setting = tuple[int, int]
SETTINGS: tuple[Setting, ...] = ((6, 16), (6, 256), (2, 16), (2, 256))


class Quantity(NamedTuple):
    """Values whose mean over the batches is the estimate, and whose spread gives its error."""

    label: str
    batches: Float[np.ndarray, "batches ..."]

    @property
    def measured(self) -> Measured:
        return mean_over_runs(self.batches)

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Student's 95% interval."""
        value, error = self.measured
        reach = scipy.stats.t.ppf(0.975, len(self.batches) - 1) * error
        return value - reach, value + reach


@dataclasses.dataclass(frozen=True)
class Results:
    cells: dict[Experiment, xr.Dataset]

    def source(self, tracker: str, setting: Setting, slots: int = SLOTS) -> xr.Dataset | None:
        """The cells of the first experiment that ran `tracker` at `setting`."""
        for experiment, cells in self.cells.items():
            fits = (experiment.devices, experiment.antennas, experiment.slots) == (*setting, slots)
            if fits and tracker in cells["tracker"]:
                return cells
        return None

    def cells_of(self, tracker: str, setting: Setting, slots: int = SLOTS) -> xr.Dataset:
        cells = self.source(tracker, setting, slots)
        if cells is None:
            raise KeyError(f"No experiment ran {tracker} at {setting}.")
        return cells

    def runs(self, tracker: str, setting: Setting, slots: int = SLOTS) -> int:
        cells = self.cells_of(tracker, setting, slots)
        return int(cells.attrs["runs"]) * cells.sizes["batch"]

    def nmse(
        self, tracker: str, setting: Setting, *, steady: bool = True, kind: str = "mse"
    ) -> Quantity:
        """The error over jc-kf's variance on the same runs. `kind` may be "sampled_mse"."""
        cells = self.cells_of(tracker, setting)
        top = _window(cells[kind].sel(tracker=tracker), steady)
        bottom = _window(cells["mse"].sel(tracker="jc-kf"), steady)
        # Linearised about the ratio of the means, so that differences keep their pairing.
        ratio = top.mean(axis=0) / bottom.mean(axis=0)
        return Quantity(tracker, ratio + (top - ratio * bottom) / bottom.mean(axis=0))

    def rate(
        self,
        tracker: str,
        setting: Setting,
        beam: str = "mrt",
        *,
        steady: bool = True,
        slots: int = SLOTS,
    ) -> Quantity:
        rate = self.cells_of(tracker, setting, slots)["rate"].sel(tracker=tracker, beam=beam)
        return Quantity(tracker, _window(rate, steady))


def describe(setting: Setting) -> str:
    return f"K={setting[0]}, M={setting[1]}"


def _window(values: xr.DataArray, steady: bool) -> np.ndarray:
    by_slot = values.transpose("batch", "slot").values
    return by_slot[:, by_slot.shape[1] // 2 :].mean(axis=1) if steady else by_slot
