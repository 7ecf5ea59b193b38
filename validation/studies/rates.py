"""The paper's data rate, log2(1 + SINR), for beams that are designed from estimates."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Float

from ...models.dataset import AXES, check_axes, check_values
from ...models.support.errors import InputError
from .beams import Beamformer, Channels

# In place of a tracker or its estimates: the true channels, known without error.
PERFECT = "perfect"
_AXES = ("run", *AXES["h"], "antenna2")
# Factoring dense covariances doubles their memory, so beams are designed a few slots at a time.
_SLOTS_AT_ONCE = 25


def beamform(
    estimates: xr.Dataset, beam: str = "mrt", *, receiver_noise: float = 1.0, radius: float = 1.0
) -> xr.DataArray:
    """Downlink beams z of unit norm, with the axes of `h_mean`. A channel h receives h^T z.

    Args:
        estimates: what `track` returns, with `covariance=True` for any beam but "mrt".
        beam: "mrt" follows the estimate. "robust" has the largest worst-case gain over the error
            ellipsoid. "rzf" is zero-forcing, regularised by the errors' covariances and the noise.
        receiver_noise: the noise variance at a device.
        radius: of the robust beam's ellipsoid, in standard deviations.
    """
    beamformer = Beamformer(beam, receiver_noise, radius)
    h_mean = _channels(estimates, "h_mean", "Give what `inference.track` returns.")
    h_cov = None
    if beamformer.needs_covariance and "h_cov" in estimates:
        h_cov = estimates["h_cov"].transpose(*_AXES, missing_dims="ignore").values
        check_values({"h_cov": h_cov})
    basis = estimates["basis"].values if "basis" in estimates else None
    beams = np.empty(h_mean.shape, np.result_type(h_mean.dtype, float))
    for run in np.ndindex(h_mean.shape[:-3]):
        for first in range(0, h_mean.sizes["slot"], _SLOTS_AT_ONCE):
            at = (*run, slice(first, first + _SLOTS_AT_ONCE))
            covariance = None if h_cov is None else h_cov[at]
            beams[at] = beamformer.beams(h_mean.values[at], covariance, basis)
    return h_mean.copy(data=beams).rename("beam")


def rates(
    data: xr.Dataset,
    estimates: xr.Dataset | Literal["perfect"],
    beam: str = "mrt",
    *,
    receiver_noise: float = 1.0,
    radius: float = 1.0,
    interference: Literal["cell", "group"] = "cell",
) -> xr.DataArray:
    """Each device's downlink rate in bit/s/Hz, by (slot, device) after an optional run axis.

    Args:
        data: holds the true channels `h`. It may be one pilot's group or a whole cell.
        estimates: what the beams are designed from, or "perfect" for the true channels.
        beam: with `receiver_noise` and `radius`, as in `beamform`.
        interference: "cell" serves all the devices of `data` at once. "group" serves each pilot's
            devices apart from the others, as the paper does.
    """
    h = _channels(data, "h", "Rates need the true channels.")
    if interference not in ("cell", "group"):
        raise InputError(f"interference must be 'cell' or 'group', not {interference!r}.")
    if isinstance(estimates, str):
        if estimates != PERFECT:
            raise InputError(f"Give what `inference.track` returns, or {PERFECT!r}.")
        exact = (h.dims[:-1], np.zeros(h.shape[:-1]))
        estimates = xr.Dataset({"h_mean": h, "h_cov": exact})
    h_mean = _channels(estimates, "h_mean", "Give what `inference.track` returns.")
    try:
        xr.align(h, h_mean, join="exact", copy=False)
    except ValueError:
        raise InputError(
            f"The estimates {dict(h_mean.sizes)} do not cover the same runs, slots, devices and "
            f"antennas as the data {dict(h.sizes)}. Give the data that were tracked."
        ) from None
    apart = interference == "group" and "group" in data
    groups = data["group"].values if apart else np.zeros(h.sizes["device"])
    result = xr.zeros_like(h.isel(antenna=0, drop=True) + h_mean.isel(antenna=0, drop=True), float)
    result = result.transpose(*_AXES, missing_dims="ignore").rename("rate")
    for group in np.unique(groups):
        served = {"device": np.flatnonzero(groups == group) if apart else slice(None)}
        beams = beamform(estimates[served], beam, receiver_noise=receiver_noise, radius=radius)
        result[served] = achieved_rates(h[served].values, beams.values, receiver_noise)
    return result.assign_attrs(units="bit/s/Hz")


def achieved_rates(h: Channels, beams: Channels, noise: float) -> Float[np.ndarray, "*batch K"]:
    """Each device's rate in bit/s/Hz, when all K beams are sent at once."""
    power = abs(h @ beams.mT) ** 2
    interference = power.sum(axis=-1, where=~np.eye(h.shape[-2], dtype=bool))
    return np.log1p(np.diagonal(power, axis1=-2, axis2=-1) / (interference + noise)) / np.log(2)


def _channels(source: xr.Dataset, name: str, cure: str) -> xr.DataArray:
    if not isinstance(source, xr.Dataset) or name not in source:
        raise InputError(f"There is no {name} (slot, device, antenna). {cure}")
    check_axes(source, name)
    channels = source[name].transpose(*_AXES, missing_dims="ignore").compute()
    check_values({name: channels.values})
    return channels
