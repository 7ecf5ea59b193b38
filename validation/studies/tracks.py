"""A run's truth beside a tracker's estimates, as energies by slot and device."""

from __future__ import annotations

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.special import gammaincinv

from ...models.dataset import pilots_name, read, system_of
from ...models.measures import squared_error, squared_norm
from ...models.support.errors import InputError

ByDevice = Float[np.ndarray, "T K"]

_SHARED_AXES = ("slot", "device", "antenna", "subcarrier")
# A track is lost if its error is above the channel's mean power, and above this quantile of the
# error that the tracker reports.
_LOST = 0.999
_MOST_RUNS = 100


def require_matching(data: xr.Dataset, estimates: xr.Dataset, label: str = "The estimates") -> None:
    """Refuse estimates of other sizes than the data's."""
    sizes = [
        (axis, data.sizes.get(axis, 1), estimates.sizes.get(axis, 1))
        for axis in ("run", *_SHARED_AXES)
        if axis == "run" or (axis in data.dims and axis in estimates.dims)
    ]
    for axis, ours, theirs in sizes:
        if ours != theirs:
            raise InputError(
                f"{label}: {theirs} {axis}s, but the data have {ours}. Give the data that were "
                "tracked."
            )


class Tracks:
    """One run. Whatever neither data set holds is None."""

    def __init__(self, data: xr.Dataset | None, estimates: xr.Dataset | None, run: int) -> None:
        given = [x for x in (data, estimates) if x is not None]
        if not all(isinstance(x, xr.Dataset) for x in given) or not given:
            raise InputError("Give data or estimates as xarray Datasets, as models.load does.")
        if len(given) == 2:
            # `track --slots` and `--runs` keep the first ones.
            cut = {axis: slice(given[1].sizes.get(axis, 1)) for axis in ("run", "slot")}
            data = given[0] = given[0].isel(cut, missing_dims="ignore")
            require_matching(data, given[1])
        self.data, self.estimates = (xr.Dataset() if x is None else x for x in (data, estimates))
        sizes = {**given[0].sizes, **given[-1].sizes}
        if not 0 <= run < (runs := sizes.get("run", 1)):
            raise InputError(f"run must lie in [0, {runs}), not {run}.")
        self.run, self.some_runs = run, range(min(runs, _MOST_RUNS))
        self.slots, self.devices = np.arange(1, sizes.get("slot", 0) + 1), sizes.get("device", 0)
        self.sent, self.believed = _of(self.data, "q", run), _of(self.estimates, "q_prob", run)
        self.reported, self.has_pilots = _of(self.estimates, "h_mse", run), self._has_pilots()
        self.error, self.power, self.mean_power = self._energies(run)
        self.has_curves = self.power is not None and (
            self.error is not None or self.reported is not None or "h" in self.data
        )
        self._shape = self._gamma_shape(sizes.get("antenna", 1) * sizes.get("subcarrier", 1))

    def worst(self, count: int) -> list[int]:
        """The devices with the largest relative errors, in their own order."""
        error = self.error if self.error is not None else self.reported
        size = np.zeros(self.devices) if error is None else np.nansum(error, 0) / self.mean_power
        return sorted(np.argsort(-size, kind="stable")[:count].tolist())

    def quantile(self, level: float) -> Float[np.ndarray, " K"]:
        """Of a squared error over its mean."""
        return gammaincinv(self._shape, level) / self._shape

    def lost(self, run: int) -> Bool[np.ndarray, "T K"]:
        (error, _, limit), reported = self._energies(run), _of(self.estimates, "h_mse", run)
        assert error is not None
        return error > np.fmax(limit, 0 if reported is None else reported * self.quantile(_LOST))

    def received_power(self) -> Float[np.ndarray, " T"]:
        pilots = read(self.data, pilots_name(self.data), {"run": slice(self.run, self.run + 1)})[0]
        return np.mean(abs(pilots.reshape(len(pilots), -1)) ** 2, axis=-1)

    def _has_pilots(self) -> bool:
        return pilots_name(self.data) in self.data

    def _energies(self, run: int) -> tuple[ByDevice | None, ByDevice | None, np.ndarray]:
        """The error, the channel's energy, and its mean. Without `h`, the tracker's view of it."""
        h, mean = _of(self.data, "h", run), _of(self.estimates, "h_mean", run)
        if h is not None:
            error, power = None if mean is None else squared_error(mean, h), squared_norm(h)
        elif mean is not None:
            error, power = None, squared_norm(mean)
            power = power if self.reported is None else power + self.reported
        else:
            return None, None, np.ones(self.devices)
        total, known = np.nansum(power, axis=0), np.isfinite(power).sum(axis=0)
        return error, power, np.where(total > 0, total, np.nan) / np.maximum(known, 1)

    def _gamma_shape(self, width: int) -> Float[np.ndarray, " K"]:
        """A Gaussian error's energy is near a gamma law, whose shape counts the modes it fills.

        They are counted in the process noise, which is exact where all antennas are alike.
        """
        signals = (x[name] for x in (self.data, self.estimates) for name in x.data_vars)
        modes, each = np.full(self.devices, width), 1 if any(map(np.iscomplexobj, signals)) else 0.5
        for source in (self.estimates, self.data):
            try:
                blocks = system_of(source).blocks
            except InputError:
                continue
            Q = np.asarray(blocks.process_noise)[0]
            trace, squares = np.einsum("gkii->k", Q).real, np.sum(abs(Q) ** 2, axis=(0, 2, 3))
            if squares.all() and len(trace) == self.devices:
                return each * blocks.layout[2] * trace**2 / squares
        return each * modes


def _of(source: xr.Dataset, name: str, run: int) -> np.ndarray | None:
    return read(source, name, {"run": slice(run, run + 1)})[0] if name in source else None
