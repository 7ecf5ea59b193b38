"""The exact posterior, as a sum over every history of the model's discrete sites."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Inexact, Int

from ...models.acquisition import starting_point
from ...models.dataset import AXES, axes_of, unfolded
from ...models.missing import observed_slots
from ...models.model import Generative
from ...models.nr.constant_pilots import with_constant_pilots
from ...models.parts.payload import MESSAGE, PAYLOAD, options_of
from ...models.support.arrays import even_share
from ...models.support.errors import InputError, require_count, require_memory
from ...models.support.parallel import Progress
from ...models.system import System
from ...models.variables import senders_name
from .conditioning import Conditional, Gaussians, energy
from .histories import Histories, Space, every_history, log_sum, normalised, space_of, summed_over
from .joint import joint_gaussian, received_symbols, with_runs
from .linearised import linearised
from .program import bind
from .sizes import enumeration_fits as enumeration_fits
from .sizes import enumeration_seconds as enumeration_seconds
from .sizes import longest_enumerable as longest_enumerable
from .sizes import own_model
from .sizes import require_enumerable as require_enumerable

_CHUNK_ENTRIES = 2**19


class _Moments(NamedTuple):
    """H groups of histories: their unnormalised weights, and the averages within each."""

    log_weight: Float[np.ndarray, "H U R"]
    shift: Inexact[np.ndarray, "G H U K d R m"]
    within: Float[np.ndarray, "H U #R K"]
    spread: Float[np.ndarray, "H U #R K"]
    indicators: Float[np.ndarray, "H U #R K+1"]


def enumerate_posterior(
    data: xr.Dataset,
    system: System | None = None,
    *,
    given_q: bool = False,
    given_kind: bool = False,
    smooth: bool = False,
    lag: int = 0,
    ahead: int = 0,
    model: Generative | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """The exact posterior of every slot and run. It shares no code with the trackers.

    Args:
        data: `y` or a cell's `block`, and `h0`, with an optional leading `run` axis. If they hold a
            `payload`, the senders' messages are enumerated too, so take the code "tiny".
        system: what is assumed. The default is the one that the data carry.
        given_q: condition on all of the data's `q` too. Jammed slots and messages stay unknown.
        given_kind: condition on `q_payload` as well as on `q`.
        smooth, lag, ahead: row t is given all pilots, those up to t + lag, or those up to
            t - ahead. By default it is given those up to t.
        model: a NumPyro function of your own, in place of `pilot_model`. Unless it is linear and
            Gaussian given its discrete sites, it is refused with `NotEnumerableError`.
        progress: called with the runs done and the runs in all.

    Returns:
        `h_mean`, `h_mse`, `q_prob` and, if slots can be jammed, `outlier_prob`, as `track` gives
        them. `log_lik` is always log p(y[t] | earlier y). `price` (slot, device) is the spread of
        the histories' means: the part of `h_mse` that is due to not knowing the discrete sites.
    """
    given_q = given_q or given_kind
    data, system = with_constant_pilots(*starting_point(data, system, coordinated=given_q))
    system = system if "payload" in data else system.without("payload")
    if given_q and "q" not in data:
        raise InputError("The posterior given q needs q, the activity. Add q (slot, device).")
    runs, slots, model = data.sizes.get("run", 1), data.sizes["slot"], own_model(model)
    last_seen = last_rows_seen(slots, smooth, lag, ahead)
    require_enumerable(system, slots, runs, given_q=given_q, model=model)
    program, space = bind(system, slots, model), space_of(system, slots, model)
    y, h0 = received_symbols(data), with_runs(data, "h0")
    told = [with_runs(data, x) for x in ("q", senders_name(data))[: given_q + given_kind]]
    observed = observed_slots(y)
    histories = None if given_q else every_history(program, space)
    size = even_share(runs, _CHUNK_ENTRIES // (slots * system.devices * system.width))
    out: dict[str, np.ndarray] = {}
    for first in range(0, runs, size):
        batch = slice(first, first + size)
        gaussians = _gaussians(system, model, h0[batch], y[batch])
        # Runs that miss the same slots, and have the same histories, share their covariances.
        groups: dict[object, list[int]] = {}
        for run in range(runs)[batch]:
            groups.setdefault(tuple(x[run].tobytes() for x in (observed, *told)), []).append(run)
        for group in map(np.array, groups.values()):
            own = space.given(*(x[group[0]] for x in told)) if told else space
            found = _posterior(
                gaussians.of_runs(group - first),
                own,
                histories or every_history(program, own, given_q),
                np.flatnonzero(observed[group[0]]),
                last_seen,
            )
            for name, x in found.items():
                if name not in out:
                    out[name] = np.empty((runs, *x.shape[1:]), x.dtype)
                out[name][group] = x
        if progress is not None:
            progress(min(first + size, runs), runs)
    if not _can_jam(system, space, model):
        del out["outlier_prob"]
    has_runs = "run" in data.dims
    variables = {
        name: unfolded("h_mse" if name == "price" else name, x, system, has_runs)
        for name, x in out.items()
    }
    axes = {"run", *axes_of("y", True)} & set(data.dims)
    coords = {axis: data.coords[axis].variable for axis in data.coords if axis in axes}
    return xr.Dataset(variables, coords, {"method": "enumeration"})


def enumerate_histories(
    data: xr.Dataset, system: System | None = None, *, model: Generative | None = None
) -> xr.Dataset:
    """The Gaussians whose mixture is the posterior at the last slot of one run.

    Returns each history's `q` (history, slot, device) over the slots with an observation, and its
    `outlier`, `q_payload` and `bits` if it has any; its `probability`; and the last slot's `h_mean`
    and `h_mse` under it. The likeliest comes first.
    """
    data, system = with_constant_pilots(*starting_point(data, system))
    system = system if "payload" in data else system.without("payload")
    if data.sizes.get("run", 1) > 1:
        raise InputError("enumerate_histories takes one run. Pick it with data.isel(run=0).")
    slots, model = data.sizes["slot"], own_model(model)
    require_enumerable(system, slots, model=model)
    space, y = space_of(system, slots, model), received_symbols(data)
    size = 64 * 2**space.bits * system.devices * system.width
    require_memory(size, f"Keeping 2^{space.bits:.0f} histories", "Use fewer slots.")
    gaussians = _gaussians(system, model, with_runs(data, "h0"), y)
    seen, last = np.flatnonzero(observed_slots(y)), np.array([slots - 1])
    histories = every_history(bind(system, slots, model), space)
    histories = summed_over(histories, space, _bearing_on(space, seen), seen)
    chunks = [x for _, x in _conditioned(gaussians, histories, seen, last, np.array([len(seen)]))]
    log_lik = np.concatenate([x.log_lik.sum(axis=(1, 2)) for x in chunks])
    means = np.concatenate([gaussians.channels(x.shift, last)[0, :, 0] for x in chunks])
    states, axes = histories.indicators.round().astype(np.int8), ("history", *AXES["q"])
    h_axes = ("history", *axes_of("h0", bool(system.subcarriers)))
    mixture = xr.Dataset(
        {
            "q": (axes, states[..., :-1]),
            "probability": ("history", normalised(histories.log_prior + log_lik)[1]),
            "h_mean": (h_axes, means.reshape(*means.shape[:2], *system.channel_shape)),
            "h_mse": (("history", "device"), np.concatenate([x.mse[:, 0] for x in chunks])),
        },
        {"slot": seen + 1},
    )
    if _can_jam(system, space, model):
        mixture["outlier"] = axes[:2], states[..., -1]
    if system.packets is not None:
        chosen = options_of(system.blocks)[histories.values[:, space.q][:, seen]]
        mixture["bits"] = (*axes, "bit"), system.packets.messages()[chosen[..., MESSAGE]]
        if system.blocks.kinds_of_slot:
            mixture["q_payload"] = axes, chosen[..., PAYLOAD].astype(np.int8)
    return mixture.sortby("probability", ascending=False)


def last_rows_seen(slots: int, smooth: bool, lag: int, ahead: int) -> Int[np.ndarray, " T"]:
    """The last row of y that each row of the result is given."""
    lag, ahead = require_count("lag", lag, least=0), require_count("ahead", ahead, least=0)
    if bool(smooth) + bool(lag) + bool(ahead) > 1:
        raise InputError("smooth, lag and ahead are three kinds of estimate. Ask for one.")
    return np.arange(slots) + (slots if smooth else min(lag, slots) - min(ahead, slots))


def _gaussians(
    system: System, model: Generative | None, h0: np.ndarray, y: np.ndarray
) -> Gaussians:
    if model is None:
        return joint_gaussian(system.blocks, h0, y)
    return linearised(system, model, h0, y)


def _can_jam(system: System, space: Space, model: Generative | None) -> bool:
    return "outlier" in (system.hidden_variables if model is None else dict(space.layout))


def _bearing_on(space: Space, seen: Int[np.ndarray, " n"]) -> np.ndarray:
    bears = np.zeros(space.slot.max(initial=0) + 2, bool)
    bears[-1] = bears[seen[seen < len(bears)]] = True
    return bears[space.slot]


def _posterior(
    gaussians: Gaussians,
    space: Space,
    histories: Histories,
    seen: Int[np.ndarray, " n"],
    last_seen: Int[np.ndarray, " T"],
) -> dict[str, np.ndarray]:
    """The outputs of runs that have the same slots `seen`."""
    counts, every = np.searchsorted(seen, last_seen, side="right"), np.arange(len(seen) + 1)
    # Fewer pilots tell fewer histories apart. Where they do not, one pass serves every count.
    shrinks = np.any((space.choices > 1) & (space.slot >= 0))
    passes = [every[i : i + 1] for i in every if i or i in counts] if shrinks else [every]
    pieces, evidence = [], {}
    for wanted in passes or [every]:
        pilots, targets = seen[: wanted[-1]], np.flatnonzero(np.isin(counts, wanted))
        kept = histories
        if shrinks or len(histories.values) > 1:
            kept = summed_over(histories, space, _bearing_on(space, pilots), targets)
        total, sums = None, []
        for chunk, given in _conditioned(gaussians, kept, pilots, targets, counts[targets]):
            weights = (np.arange(len(pilots)) < wanted[:, None]).astype(float) @ given.log_lik
            weights += chunk.log_prior[:, None, None]
            sums.append(log_sum(weights))
            mse, indicators = given.mse[:, :, None], chunk.indicators[:, :, None]
            weights = weights[:, counts[targets] - wanted[0]]
            pooled = _pool(_Moments(weights, given.shift, mse, 0 * mse, indicators))
            total = pooled if total is None else _pool(_concatenated(total, pooled))
        assert total is not None
        evidence.update(zip(wanted.tolist(), log_sum(np.stack(sums)), strict=True))
        rest = (x[0].swapaxes(0, 1) for x in (total.within, total.spread, total.indicators))
        pieces.append((gaussians.channels(total.shift, targets)[:, 0], *rest))
    mean, within, spread, indicators = (np.concatenate(x, 1) for x in zip(*pieces, strict=True))
    log_lik, indicators = np.zeros(mean.shape[:2]), np.clip(indicators, 0, 1)
    if len(seen):
        log_lik[:, seen] = np.diff([evidence[i] for i in every[1:]], axis=0, prepend=0).T
    return {
        "h_mean": mean,
        "h_mse": within + spread,
        "q_prob": indicators[..., :-1],
        "price": spread,
        "log_lik": log_lik,
        "outlier_prob": indicators[..., -1],
    }


def _conditioned(
    gaussians: Gaussians,
    histories: Histories,
    seen: Int[np.ndarray, " n"],
    targets: Int[np.ndarray, " U"],
    counts: Int[np.ndarray, " U"],
) -> Iterator[tuple[Histories, Conditional]]:
    size = max(_CHUNK_ENTRIES // gaussians.entries(len(seen), len(targets)), 1)
    for first in range(0, len(histories.values), size):
        chunk = Histories(*(x[first : first + size] for x in histories))
        yield chunk, gaussians.condition(chunk.values, seen, targets, counts)


def _pool(groups: _Moments) -> _Moments:
    """Merge H groups into one, by the law of total variance."""
    log_weight, weights = normalised(groups.log_weight)
    averaged = [groups.within, groups.spread, groups.indicators]
    shift = groups.shift
    if len(weights) > 1:
        shift = np.einsum("hur,ghukdrm->gukdrm", weights, shift)[:, None]
        averaged[1] = groups.spread + energy(groups.shift - shift, "ghukdrm", "hurk")
    averaged = [np.einsum("hur,hurk->urk", weights, x)[None] for x in averaged]
    return _Moments(log_weight[None], shift, *averaged)


def _concatenated(*groups: _Moments) -> _Moments:
    fields = zip(_Moments._fields, zip(*groups, strict=True), strict=True)
    return _Moments(*(np.concatenate(x, axis=int(name == "shift")) for name, x in fields))
