"""Histories of q that are as likely as the true one."""

from __future__ import annotations

import itertools

import jax
import numpy as np
import xarray as xr
from jaxtyping import Int

from ...inference.smoothing.gibbs import chain_bytes, sweep
from ...models import System
from ...models.acquisition import starting_point
from ...models.blocks import to_blocks
from ...models.support.parallel import in_parallel
from ..references.witness import noise_covariances
from .findings import Arrays
from .subjects import arrays_of

MOST_DEVICES = 12
_BATCH_BYTES = 2**24
_sweeps = jax.jit(jax.vmap(sweep, in_axes=(None, 0, 0, 0, 0, None)))


def given_pilots(data: xr.Dataset, seed: int) -> Int[np.ndarray, "R T K"]:
    """A draw from p(q | all of y). The true q is one, and a Gibbs sweep from it gives another.

    The horizon is the whole run, so the draw is fair to estimates that use any of its pilots.
    """
    data, system = starting_point(data, coordinated=True)
    model, (h0, y, q) = to_blocks(system), arrays_of(data, "h0", "y", "q").values()
    runs, slots = y.shape[:2]
    batch = int(np.clip(_BATCH_BYTES // chain_bytes(model, slots), 1, 8))

    def redraw(start: int) -> np.ndarray:
        rows = np.minimum(start + np.arange(batch), runs - 1)
        # A stream apart from the simulation's, which folds in the run alone.
        stream = jax.random.fold_in(jax.random.key(seed), 2**31 + 3)
        keys = jax.random.split(jax.random.fold_in(stream, start), batch)
        signals = (x[rows].astype(model.dtype) for x in (h0, y))
        return np.asarray(_sweeps(model, *signals, q[rows].astype(float), keys, slots).q)

    return np.concatenate(in_parallel(redraw, range(0, runs, batch)))[:runs].astype(np.int8)


def given_channels(truth: Arrays, system: System, seed: int) -> Int[np.ndarray, "R T K"]:
    """A draw from p(q | h, y), slot by slot. With h and y it has the law of the true q."""
    rng = np.random.default_rng([seed, 3])
    patterns = np.array(list(itertools.product((0, 1), repeat=system.devices)), np.int8)
    prior = np.where(patterns, system.activity, 1 - system.activity).prod(axis=-1)
    patterns, log_prior = patterns[prior > 0], np.log(prior[prior > 0])
    precision = np.linalg.inv(noise_covariances(system, system.horizon or 1))
    drawn = []
    for h, y in zip(truth["h"], truth["y"], strict=True):
        weighted = h.conj() @ precision[: len(y)]
        gram, pull = np.real(weighted @ h.swapaxes(1, 2)), np.real(weighted @ y[..., None])
        fit = 2 * pull[..., 0] @ patterns.T - ((patterns @ gram) * patterns).sum(axis=-1)
        scores = log_prior + np.nan_to_num(fit) / (1 if system.complex_valued else 2)
        drawn.append(patterns[np.argmax(scores + rng.gumbel(size=scores.shape), axis=-1)])
    return np.stack(drawn)
