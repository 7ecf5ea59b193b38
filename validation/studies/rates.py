"""The paper's data rate, log2(1 + SINR), for beams that are designed from estimates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Float

from ...inference.wrappers.kinds import Kind
from ...models.dataset import check_axes, check_values
from ...models.support.errors import InputError, require_count
from ...models.system import System
from .beams import Beamformer, Channels

# In place of a tracker or its estimates: the true channels, known without error.
PERFECT = "perfect"
# Each subcarrier has beams of its own, so here it is an outer axis.
_AXES = ("run", "slot", "subcarrier", "device", "antenna", "antenna2")
# Factoring dense covariances doubles their memory, so beams are designed a few slots at a time.
_SLOTS_AT_ONCE = 25


def beamform(
    estimates: xr.Dataset, beam: str = "mrt", *, receiver_noise: float = 1.0, radius: float = 1.0
) -> xr.DataArray:
    """Downlink beams z of unit norm, with the axes of `h_mean`. A channel h receives h^T z.

    If the estimates hold a `beam`, "mrt" is its conjugate, and the others take it for a mean of
    zero, which else gets no beam. "robust" ignores interference, and is "mrt" where the error's
    covariance P is a multiple of the identity. If its ellipsoid holds the zero channel, no beam
    guarantees a gain, and it lies along P^-1 h_mean, which bears the largest radius. With dense
    covariances a slot costs K M^3 for "robust", and K M^2 + M^3 for "rzf".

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
        h_cov = _by_subcarrier(estimates).transpose(*_AXES, missing_dims="ignore").values
        check_values({"h_cov": h_cov})
    basis = estimates["basis"].values if "basis" in estimates else None
    own = _channels(estimates, "beam", "").values if "beam" in estimates else None
    beams = np.empty(h_mean.shape, np.result_type(h_mean.dtype, float))
    for run in np.ndindex(h_mean.shape[: h_mean.dims.index("slot")]):
        for first in range(0, h_mean.sizes["slot"], _SLOTS_AT_ONCE):
            at = (*run, slice(first, first + _SLOTS_AT_ONCE))
            covariance, given = (None if x is None else x[at] for x in (h_cov, own))
            beams[at] = beamformer.beams(h_mean.values[at], covariance, basis, given)
    ordered = h_mean.copy(data=beams).transpose(..., "subcarrier", missing_dims="ignore")
    return ordered.rename("beam")


def rates(
    data: xr.Dataset,
    estimates: xr.Dataset | Literal["perfect"],
    beam: str = "mrt",
    *,
    receiver_noise: float = 1.0,
    radius: float = 1.0,
    interference: Literal["cell", "group"] = "cell",
    delay: int = 0,
) -> xr.DataArray:
    """Each device's downlink rate in bit/s/Hz, by (slot, device) after an optional run axis.

    With subcarriers, each has its own beams, and the rate is their mean.

    Args:
        data: holds the true channels `h`. It may be one pilot's group or a whole cell.
        estimates: what the beams are designed from, or "perfect" for the true channels.
        beam: with `receiver_noise` and `radius`, as in `beamform`.
        interference: "cell" serves all the devices of `data` at once. "group" serves each pilot's
            devices apart from the others, as the paper does.
        delay: slot t's beams rest on pilots up to slot t - `delay`. Estimates made with
            `ahead=delay` are used as they are. Others are outdated by the difference, and the
            result then starts that many slots later.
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
    if stale := _staleness(Kind.recorded(estimates.attrs), delay, h.sizes["slot"]):
        h = h.isel(slot=slice(stale, None))
        estimates = estimates.isel(slot=slice(-stale)).assign_coords(h["slot"].coords)
        h_mean = _channels(estimates, "h_mean", "")
    apart = interference == "group" and "group" in data
    groups = data["group"].values if apart else np.zeros(h.sizes["device"])
    result = xr.zeros_like(h.isel(antenna=0, drop=True) + h_mean.isel(antenna=0, drop=True), float)
    result = result.transpose(*_AXES, missing_dims="ignore").rename("rate")
    for group in np.unique(groups):
        served = {"device": np.flatnonzero(groups == group) if apart else slice(None)}
        beams = beamform(estimates[served], beam, receiver_noise=receiver_noise, radius=radius)
        beams = beams.transpose(*_AXES, missing_dims="ignore")
        result[served] = achieved_rates(h[served].values, beams.values, receiver_noise)
    result = result.mean("subcarrier") if "subcarrier" in result.dims else result
    return result.assign_attrs(units="bit/s/Hz")


def achieved_rates(h: Channels, beams: Channels, noise: float) -> Float[np.ndarray, "*batch K"]:
    """Each device's rate in bit/s/Hz, when all K beams are sent at once."""
    power = abs(h @ beams.mT) ** 2
    interference = power.sum(axis=-1, where=~np.eye(h.shape[-2], dtype=bool))
    return np.log1p(np.diagonal(power, axis1=-2, axis2=-1) / (interference + noise)) / np.log(2)


def folded_rates(
    beamformer: Beamformer, h: Channels, outputs: Mapping[str, np.ndarray], system: System
) -> Float[np.ndarray, "*batch K"]:
    """The rates from a tracker's outputs as drivers give them, with subcarriers folded."""
    h_mean, h_cov, own = outputs["h_mean"], outputs.get("h_cov"), outputs.get("beam")
    if not system.subcarriers:
        beams = beamformer.beams(h_mean, h_cov, system.basis, own)
        return achieved_rates(h, beams, beamformer.receiver_noise)

    def grid(folded: np.ndarray) -> np.ndarray:
        return folded.reshape(*folded.shape[:-1], *system.channel_shape)

    if h_cov is not None and h_cov.ndim > h_mean.ndim:
        raise InputError("A full covariance over subcarriers gives no beam here. Use mrt.")
    if h_cov is not None and h_cov.ndim == h_mean.ndim:
        h_cov = np.moveaxis(grid(h_cov) @ _shares(system.delay_basis, system.subcarriers).T, -1, 0)
    elif h_cov is not None:
        h_cov = np.broadcast_to(h_cov, (system.subcarriers, *h_cov.shape))
    h, h_mean = (np.moveaxis(grid(x), -1, 0) for x in (h, h_mean))
    own = None if own is None else np.moveaxis(grid(own), -1, 0)
    beams = beamformer.beams(h_mean, h_cov, system.basis, own)
    return achieved_rates(h, beams, beamformer.receiver_noise).mean(axis=0)


def _shares(delay_basis: np.ndarray | None, subcarriers: int) -> Float[np.ndarray, "F F"]:
    """How much of each delay mode's variance falls on each subcarrier."""
    return np.eye(subcarriers) if delay_basis is None else abs(delay_basis) ** 2


def _by_subcarrier(estimates: xr.Dataset) -> xr.DataArray:
    """`h_cov`, for each subcarrier if there are any."""
    h_cov, count = estimates["h_cov"], estimates.sizes.get("subcarrier")
    if count is None:
        return h_cov
    if "subcarrier" not in h_cov.dims:
        return h_cov.expand_dims(subcarrier=count)
    V = estimates["delay_basis"].values if "delay_basis" in estimates else None
    h_cov = h_cov.transpose(..., "subcarrier")
    return h_cov.copy(data=h_cov.values @ _shares(V, count).T)


def _staleness(kind: Kind, delay: int, slots: int) -> int:
    """By how many slots estimates of `kind` must be held back to respect `delay`."""
    if require_count("delay", delay, least=0) and kind.looks_back:
        raise InputError("These estimates use later pilots, which a delay rules out. Filter them.")
    if (stale := max(delay - kind.ahead, 0)) >= slots:
        raise InputError(f"A delay of {delay} leaves none of the {slots} slots. Shorten it.")
    return stale


def _channels(source: xr.Dataset, name: str, cure: str) -> xr.DataArray:
    if not isinstance(source, xr.Dataset) or name not in source:
        raise InputError(f"There is no {name} (slot, device, antenna). {cure}")
    check_axes(source, name)
    channels = source[name].transpose(*_AXES, missing_dims="ignore").compute()
    check_values({name: channels.values})
    return channels
