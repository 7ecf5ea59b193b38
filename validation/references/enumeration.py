"""The exact posterior, as a sum over every history of q."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Inexact, Int
from scipy.special import logsumexp, softmax

from ...models.acquisition import starting_point
from ...models.blocks import BlockModel, structure_of, to_blocks
from ...models.dataset import AXES
from ...models.support.errors import InputError, require_memory
from ...models.support.parallel import Progress
from ...models.system import System
from .joint import Joint, condition, energy, joint_gaussian, observed_slots, to_antennas, with_runs

_MOST_BITS = 20
# In the units of `enumeration_seconds`.
_MOST_SECONDS = 300.0
_MOST_JOINT_ENTRIES = 2**24
_CHUNK_ENTRIES = 2**19
_AXES = AXES | {"price": ("slot", "device")}


class _Moments(NamedTuple):
    """A group of histories: its unnormalised weight, and averages under the weights within it."""

    log_weight: Float[np.ndarray, "H R"]
    mean: Inexact[np.ndarray, "G H K d R m"]
    within: Float[np.ndarray, "H R K"]
    spread: Float[np.ndarray, "H R K"]
    active: Float[np.ndarray, "H R K"]


def enumerate_posterior(
    data: xr.Dataset,
    system: System | None = None,
    *,
    given_q: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """The exact filtering posterior of every slot and run. It shares no code with the trackers.

    Args:
        data: `y` and `h0`, with an optional leading `run` axis.
        system: what is assumed. The default is the one that the data carry.
        given_q: condition on the data's `q` too, as a coordinated tracker does.
        progress: called with the runs done and the runs in all.

    Returns:
        `h_mean`, `h_mse`, `q_prob` and `log_lik` as `track` gives them, and `price` (slot,
        device): sum_q p(q | y) |m(q) - h_mean|^2, the part of `h_mse` due to not knowing q.
    """
    data, system = starting_point(data, system, coordinated=given_q)
    if given_q and "q" not in data:
        raise InputError("The posterior given q needs q, the activity. Add q (slot, device).")
    runs, slots = data.sizes.get("run", 1), data.sizes["slot"]
    require_enumerable(system, slots, runs, given_q=given_q)
    model, y, h0 = to_blocks(system), with_runs(data, "y"), with_runs(data, "h0")
    q = with_runs(data, "q") if given_q else None
    # Equal batches compile once.
    size = -(-runs // -(-runs * slots * system.devices * system.antennas // _CHUNK_ENTRIES))
    pieces = []
    for first in range(0, runs, size):
        batch = slice(first, first + size)
        joint = joint_gaussian(model, h0[batch], y[batch])
        pieces.append(_filtered(model, joint, y[batch], None if q is None else q[batch]))
        if progress is not None:
            progress(min(first + size, runs), runs)
    variables = {
        name: (("run", *_AXES[name]), np.concatenate([piece[name] for piece in pieces]))
        for name in pieces[0]
    }
    coords = {axis: data.coords[axis].variable for axis in data.coords if axis in data.y.dims}
    posterior = xr.Dataset(variables, coords, {"method": "enumeration"})
    return posterior if "run" in data.dims else posterior.isel(run=0)


def enumerate_histories(data: xr.Dataset, system: System | None = None) -> xr.Dataset:
    """The Gaussians whose mixture is the posterior at the last slot of one run.

    Returns each history's `q` (history, slot, device) over the slots with an observation, its
    `probability`, and the last slot's `h_mean` and `h_mse` under it. The likeliest comes first.
    """
    data, system = starting_point(data, system)
    if data.sizes.get("run", 1) > 1:
        raise InputError("enumerate_histories takes one run. Pick it with data.isel(run=0).")
    require_enumerable(system, data.sizes["slot"])
    bits = _bits(system, data.sizes["slot"])
    size = 64 * 2**bits * system.devices * system.antennas
    require_memory(size, f"Keeping 2^{bits} histories", "Use fewer slots.")
    model, y = to_blocks(system), with_runs(data, "y")
    joint = joint_gaussian(model, with_runs(data, "h0"), y)
    seen = np.flatnonzero(observed_slots(y))
    histories, chunks = zip(*_weighed(model, joint, seen, y.shape[1] - 1), strict=True)
    every = _concatenated(chunks)
    mixture = xr.Dataset(
        {
            "q": (("history", "slot", "device"), np.concatenate(histories).astype(np.int8)),
            "probability": ("history", softmax(every.log_weight[:, 0])),
            "h_mean": (("history", "device", "antenna"), to_antennas(model, every.mean)[0]),
            "h_mse": (("history", "device"), every.within[:, 0]),
        },
        {"slot": seen + 1},
    )
    return mixture.sortby("probability", ascending=False)


def enumeration_fits(system: System, slots: int, runs: int = 1, *, given_q: bool = False) -> bool:
    """Whether `enumerate_posterior` takes on data of this size."""
    return enumeration_seconds(system, slots, runs, given_q=given_q) <= _MOST_SECONDS


def enumeration_seconds(
    system: System, slots: int, runs: int = 1, *, given_q: bool = False
) -> float:
    """A rough count of the work, in seconds of one core. Infinite where memory rules it out."""
    K, M = system.devices, system.antennas
    G, d = {"isotropic": (1, 1), "per-mode": (M, 1), "dense": (1, M)}[structure_of(system)]
    bits, n = _bits(system, slots), slots * d
    if G * K * n**2 > _MOST_JOINT_ENTRIES or (bits > _MOST_BITS and not given_q):
        return np.inf
    histories, columns, targets = (runs, 1, slots) if given_q else (2**bits, runs, 1)
    entries = G * n * (n + targets * d) * K + M * columns * (slots + targets * K)
    products = (G * n * n + M * columns * slots) * (n + targets * K * d)
    field = 3 if system.complex_valued else 1
    return field * histories * (2e-6 * G + 8e-9 * entries + 1e-10 * products)


def require_enumerable(system: System, slots: int, runs: int = 1, *, given_q: bool = False) -> None:
    """Refuse at once an enumeration that is too large, and say what would fit."""
    if enumeration_fits(system, slots, runs, given_q=given_q):
        return
    most = longest_enumerable(system, slots, runs, _MOST_SECONDS, given_q=given_q)
    size = "one history a run" if given_q else f"2^{_bits(system, slots)} histories"
    raise InputError(
        f"Exact enumeration of {size} ({system.devices} devices, {slots} slots, "
        f"{system.antennas} antennas, {runs} runs) is too large. "
        + (f"Use at most {most} slots, or fewer runs." if most else "Use fewer devices or runs.")
    )


def longest_enumerable(
    system: System, slots: int, runs: int, seconds: float, *, given_q: bool = False
) -> int:
    """How many of the first `slots` slots can be enumerated in about `seconds`."""
    fitting, too_many = 0, slots + 1
    while too_many - fitting > 1:
        middle = (fitting + too_many) // 2
        if enumeration_seconds(system, middle, runs, given_q=given_q) <= seconds:
            fitting = middle
        else:
            too_many = middle
    return fitting


def _bits(system: System, slots: int) -> int:
    activity = np.broadcast_to(system.activity, system.devices)
    return slots * int(np.sum((activity > 0) & (activity < 1)))


def _filtered(
    model: BlockModel, joint: Joint, y: np.ndarray, q: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The outputs of a batch. Runs that miss the same slots share their covariances."""
    observed = observed_slots(y)
    (R, T), K = observed.shape, model.devices
    out = {name: np.zeros((R, T, K)) for name in ("h_mse", "q_prob", "price")}
    out = {"h_mean": np.zeros((R, T, K, model.antennas), joint.y.dtype), **out}
    out["log_lik"] = np.zeros((R, T))
    if q is not None:
        out["q_prob"][:] = q
        for run in range(R):
            seen, alone = np.flatnonzero(observed[run]), joint.of_runs(np.array([run]))
            known = condition(alone, seen, q[run, seen][None].astype(float), np.arange(T))
            out["h_mean"][run] = to_antennas(model, known.mean)[0, 0]
            out["h_mse"][run], out["log_lik"][run, seen] = known.mse[0], known.log_lik[0, :, 0]
        return out
    for mask in np.unique(observed, axis=0):
        runs = np.flatnonzero((observed == mask).all(axis=1))
        group, evidence = joint.of_runs(runs), 0.0
        for t in range(T):
            total = None
            for _, chunk in _weighed(model, group, np.flatnonzero(mask[: t + 1]), t):
                pooled = _pool(chunk)
                total = pooled if total is None else _pool(_concatenated((total, pooled)))
            assert total is not None
            out["h_mean"][runs, t] = to_antennas(model, total.mean)[:, 0]
            out["price"][runs, t] = total.spread[0]
            out["h_mse"][runs, t] = total.within[0] + total.spread[0]
            out["q_prob"][runs, t] = np.clip(total.active[0], 0, 1) if mask[t] else model.activity
            out["log_lik"][runs, t] = total.log_weight[0] - evidence if mask[t] else 0
            evidence = total.log_weight[0]
    return out


def _weighed(
    model: BlockModel, joint: Joint, seen: Int[np.ndarray, " n"], target: int
) -> Iterator[tuple[Float[np.ndarray, "H n K"], _Moments]]:
    """Every possible history of the slots `seen`, in chunks, with the channels of `target`."""
    G, _, K, d, R, m = joint.mean.shape
    activity, n = np.asarray(model.activity), len(seen)
    free = np.flatnonzero((activity > 0) & (activity < 1))
    count = 2 ** (n * len(free))
    size = max(_CHUNK_ENTRIES // (G * d * (n + K) * (R * m + n * d)), 1)
    for first in range(0, count, size):
        codes = np.arange(first, min(first + size, count))[:, None]
        q = np.tile(activity, (len(codes), n, 1))
        q[..., free] = (codes >> np.arange(n * len(free)) & 1).reshape(len(codes), n, len(free))
        log_prior = np.log(np.where(q > 0, activity, 1 - activity)).sum(axis=(1, 2))
        given = condition(joint, seen, q, np.array([target]))
        log_weight = log_prior[:, None] + given.log_lik.sum(axis=1)
        zero = np.zeros((len(q), R, K))
        latest = zero + q[:, -1:] if n else zero
        yield q, _Moments(log_weight, given.mean[:, :, 0], zero + given.mse, zero, latest)


def _pool(groups: _Moments) -> _Moments:
    """Merge H groups into one, by the law of total variance."""
    log_weight = np.asarray(logsumexp(groups.log_weight, axis=0, keepdims=True))
    weights = np.exp(groups.log_weight - log_weight)
    mean = np.einsum("hr,ghkdrm->gkdrm", weights, groups.mean)[:, None]
    spread = groups.spread + energy(groups.mean - mean, "ghkdrm", "hrk")
    averaged = (groups.within, spread, groups.active)
    return _Moments(
        log_weight, mean, *(np.einsum("hr,hrk->rk", weights, x)[None] for x in averaged)
    )


def _concatenated(chunks: tuple[_Moments, ...]) -> _Moments:
    fields = zip(_Moments._fields, zip(*chunks, strict=True), strict=True)
    return _Moments(*(np.concatenate(x, axis=int(name == "mean")) for name, x in fields))
