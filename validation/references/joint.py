"""The joint Gaussian of all channels and pilots under `pilot_model`, given a history.

There is no filter here, and no law. The model's channels are linear in their white inputs, so
columns of the identity give their covariance over all slots. Its site `y` is probed for the
pilots' matrix and noise, and its site `payload` for each message's symbols. All that is assumed is
what is independent: devices, blocks and symbols. A channel's further modes count as further
devices, which follow the first K and send when those do.
"""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Inexact, Int

from ...models.blocks import BlockModel
from ...models.dataset import check_values, pilots_name, read
from ...models.missing import require_whole_payloads
from ...models.parts.dynamics import channel_path, never_acquired
from ...models.parts.payload import options_of
from ...models.support.arrays import adjoint
from ...models.support.errors import InputError, require_memory
from .conditioning import Conditional, energy, log_normal, project
from .conditioning import real_parts as real_parts
from .program import Program, log_density

# Where a variance falls under this share of its prior value, square roots take over.
_DELICATE_SHARE = 1e-5
# The most that the rounding of the mean may be, in standard deviations of a pilot.
_MOST_ROUNDING = 1e-3


class Joint(NamedTuple):
    """The `Gaussians` of `pilot_model`, in blocks. Runs share all but `mean` and `y`."""

    model: BlockModel
    mean: Inexact[np.ndarray, "G T K d R m"]
    root: Inexact[np.ndarray, "G K T d W"]
    cov: Inexact[np.ndarray, "G K T d T d"]
    # What a device puts into each symbol of a slot, for each value of its element of a history.
    symbols: Inexact[np.ndarray, "V K L"]
    # In a quiet slot, and in a jammed one if there are any.
    noise: Inexact[np.ndarray, "J T G d d"]
    y: Inexact[np.ndarray, "G T L d R m"]

    def of_runs(self, runs: Int[np.ndarray, " R"]) -> Joint:
        return self._replace(mean=self.mean[..., runs, :], y=self.y[..., runs, :])

    def entries(self, seen: int, targets: int) -> int:
        G, _, K, d, R, m = self.mean.shape
        rows = seen * self.symbols.shape[-1]
        return G * d * (rows + max(targets, 1) * K) * (R * m + rows * d)

    def channels(self, shift: np.ndarray, targets: np.ndarray) -> Inexact[np.ndarray, "R H U K M"]:
        mean = self.mean[:, None, targets, : self.model.devices]
        blocks = np.moveaxis(shift + mean, (-2, 0), (0, -3))
        if not len(targets):
            return blocks.reshape(*blocks.shape[:-3], self.model.antennas)
        return np.asarray(self.model.join(blocks))  # pyright: ignore

    def condition(
        self, values: np.ndarray, seen: np.ndarray, targets: np.ndarray, counts: np.ndarray
    ) -> Conditional:
        G, T, K, d, R, m = self.mean.shape
        H, L, U = len(values), self.symbols.shape[-1], len(targets)
        # Each symbol of each slot is a row.
        slots, n = np.repeat(seen, L), len(seen) * L
        devices = self.model.devices
        choices = np.tile(values[:, : T * devices].reshape(H, T, devices), self.model.modes)
        sent = self.symbols[choices[:, seen], np.arange(K)]
        matrix, jammed = sent.swapaxes(2, 3).reshape(H, n, K), values[:, T * devices + slots]
        visible = np.arange(n * d)[:, None] < np.repeat(counts * L * d, K * d)
        factors = self._by_covariances(matrix, jammed, slots, targets, visible)
        root, whiten, gain, mse = factors or self._by_roots(matrix, jammed, slots, targets, visible)

        expected = matrix.swapaxes(0, 1) @ self.mean[:, slots].reshape(G, n, K, d * R * m)
        residual = self.y[:, seen].reshape(G, 1, n, d * R * m) - expected.swapaxes(1, 2)
        white = whiten @ residual.reshape(G, H, n * d, R * m)
        diagonal = abs(np.diagonal(root, axis1=-2, axis2=-1)).reshape(G, H, len(seen), L * d)
        distance = energy(white.reshape(*diagonal.shape, R, m), "ghsarm", "hsr")
        distance += 2 * m * np.log(diagonal).sum(axis=(0, 3))[..., None]
        return Conditional(
            (adjoint(gain) @ white).reshape(G, H, U, K, d, R, m)[:, :, :, :devices],
            m * mse[..., :devices],
            log_normal(distance, G * L * d * m, self.model.complex_valued),
        )

    def _by_covariances(
        self,
        matrix: Inexact[np.ndarray, "H n K"],
        jammed: Int[np.ndarray, "H n"],
        slots: Int[np.ndarray, " n"],
        targets: Int[np.ndarray, " U"],
        visible: Bool[np.ndarray, "nd UKd"],
    ) -> tuple[np.ndarray, ...] | None:
        """The pilots' factor, its inverse, the gain and the errors; or None if digits are lost."""
        (G, K, _, d, _), (H, n, _), U = self.root.shape, matrix.shape, len(targets)
        rows = self.cov[:, :, slots]
        S = np.einsum(
            "hsk,htk,gksatb->ghsatb", matrix, matrix.conj(), rows[:, :, :, :, slots], optimize=d > 1
        )
        noise = self.noise[jammed if len(self.noise) > 1 else jammed[:1], slots]
        np.einsum("ghsasb->hsgab", S)[...] += noise
        S = S.reshape(G, H, n * d, n * d)
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(S)
            whiten = np.linalg.inv(root)
            cross = np.einsum("hsk,gksaub->ghsaukb", matrix, rows[:, :, :, :, targets])
            gain = whiten @ cross.reshape(G, H, n * d, U * K * d)
            gain *= visible
            variance = np.einsum("gktata->tk", self.cov).real[targets]
            mse = variance - energy(gain.reshape(G, H, n * d, U, K, d), "ghsuka", "huk")
            pivots, before = (np.einsum("ghss->ghs", x).real for x in (root, S))
            sound = np.all(pivots**2 >= _DELICATE_SHARE * before)
            if sound and np.all(mse >= _DELICATE_SHARE * variance):
                return root, whiten, gain, mse
        return None

    def _by_roots(
        self,
        matrix: Inexact[np.ndarray, "H n K"],
        jammed: Int[np.ndarray, "H n"],
        slots: Int[np.ndarray, " n"],
        targets: Int[np.ndarray, " U"],
        visible: Bool[np.ndarray, "nd UKd"],
    ) -> tuple[np.ndarray, ...]:
        (G, K, _, d, W), (H, n, _), U = self.root.shape, matrix.shape, len(targets)
        size = 64 * G * H * (n + U * K) * d * (K * W + n * d)
        require_memory(size, "The exact posterior under so little noise", "Use fewer slots.")
        signal = np.einsum("hsk,gksaw->ghsakw", matrix, self.root[:, :, slots])
        noise = np.linalg.cholesky(self.noise)[jammed, slots]
        noise = np.einsum("hsgab,st->ghsatb", noise, np.eye(n)).reshape(G, H, n * d, n * d)
        channels = np.einsum("gkuaw,kj->gukajw", self.root[:, :, targets], np.eye(K))
        root, gain, left = project(
            np.concatenate([signal.reshape(G, H, n * d, K * W), noise], axis=-1),
            np.pad(channels.reshape(G, 1, U * K * d, K * W), [(0, 0)] * 3 + [(0, n * d)]),
            visible,
        )
        # An upper triangle is inverted without pivoting, which would mix rows of unlike scale.
        whiten = adjoint(np.linalg.inv(adjoint(root)))
        return root, whiten, gain, left.reshape(G, H, U, K, d).sum(axis=(0, 4))


def with_runs(data: xr.Dataset, name: str) -> np.ndarray:
    """A checked variable with its axes in order, and a leading run axis."""
    array = read(data, name)
    check_values({name: array})
    return np.broadcast_to(array, (data.sizes.get("run", 1), *array.shape[1:]))


def received_symbols(data: xr.Dataset) -> Inexact[np.ndarray, "R T M ..."]:
    """The pilots, followed along their last axis by any payload."""
    y = with_runs(data, pilots_name(data))
    if "payload" not in data:
        return y
    payload = with_runs(data, "payload")
    require_whole_payloads(y, payload)
    return np.concatenate([y.reshape(*payload.shape[:3], -1), payload], axis=-1)


def joint_gaussian(
    model: BlockModel, h0: Inexact[np.ndarray, "R K M"], y: Inexact[np.ndarray, "R T M ..."]
) -> Joint:
    (G, d, m), K, (R, T, M) = model.layout, model.devices, y.shape[:3]
    dtype = complex if model.complex_valued else float
    past = model.lags * d
    white = past + T * d
    # One pass: the first columns carry each run's h0, the others one white input each.
    inputs = np.eye(white, R * m + white, k=R * m, dtype=dtype)
    acquired = np.zeros((G, K, d, R * m + white), dtype)
    acquired[..., : R * m] = _to_blocks(model, h0).reshape(G, K, d, -1)
    start = np.broadcast_to(inputs[:past], (G, K, past, R * m + white))
    drive = np.broadcast_to(inputs[past:].reshape(T, 1, 1, d, -1), (T, *acquired.shape))
    with jax.enable_x64(True):
        path, pilots, precision = map(np.asarray, _probed(model, acquired, start, drive))
        sent, K = _by_option(model, pilots), K * model.modes
    root = path[..., R * m :].transpose(1, 2, 0, 3, 4).reshape(G, K, T * d, white)
    symbols = y.reshape(R, T, M, -1).swapaxes(2, 3).reshape(R, -1, M)
    joint = Joint(
        model,
        path[..., : R * m].swapaxes(0, 1).reshape(G, T, K, d, R, m),
        root.reshape(G, K, T, d, white),
        (root @ adjoint(root)).reshape(G, K, T, d, T, d),
        sent if np.imag(sent).any() else np.real(sent),
        np.broadcast_to(np.linalg.inv(precision), (len(precision), T, G, d, d)),
        _to_blocks(model, symbols).reshape(G, T, -1, d, R, m),
    )
    _require_digits(joint)
    return joint


@jax.jit
def _probed(model: BlockModel, *inputs: Array) -> tuple[Array, Array, Array]:
    """The channels for `inputs`, the pilots' matrix (L, K), and the noise's precision."""
    (G, d, m), K, senders = model.layout, model.devices, model.modes * model.devices
    slots = min(len(model.noise), len(inputs[-1]))
    program = Program(dataclasses.replace(model, basis=None, delay_basis=None), slots)
    h0, silence = program.zeros().values()

    def site(h: Array, jammed: Array | int, y: Array | None) -> dict[str, Array]:
        state = {"q": jnp.ones((slots, K), int), "outlier": jnp.full(slots, jammed)}
        h = _every_mode(model, h, slots)
        return program.run(state, jax.random.key(0), h0=h0, h=h, y=y)["y"]

    def pilot(sender: Float[Array, " RK"]) -> Inexact[Array, " L"]:
        return jnp.atleast_1d(site(sender, 0, None)["fn"].mean[0, 0])  # pyright: ignore

    def column(jammed: Array, unit: Float[Array, " d"]) -> Inexact[Array, "T G d"]:
        probe = silence.reshape(slots, G, d, m, -1) + unit[:, None, None]
        slope = jax.grad(lambda y: log_density(site(jnp.zeros(senders), jammed, y)).sum())(probe)
        return -slope[..., 0, 0].conj() / (2 if model.complex_valued else 1)

    states = jnp.arange(len(model.noise_levels))
    precision = jax.vmap(lambda x: jax.vmap(partial(column, x), out_axes=-1)(jnp.eye(d)))(states)
    paths = [channel_path(model, *inputs)]
    if model.shapes is not None:
        copy = channel_path(never_acquired(model), 0 * inputs[0], *inputs[1:])
        paths += [copy] * (model.modes - 1)
    return jnp.concatenate(paths, axis=2), jax.vmap(pilot, out_axes=1)(jnp.eye(senders)), precision


def _every_mode(model: BlockModel, gains: Float[Array, " RK"], slots: int) -> Array:
    """Channels, as the model takes them, that are `gains` in every slot and at every antenna."""
    shape = (model.modes, slots, model.devices, model.antennas)
    h = jnp.broadcast_to(gains.reshape(model.modes, 1, model.devices, 1), shape)
    return h[0] if model.shapes is None else h


def _by_option(
    model: BlockModel, pilots: Inexact[np.ndarray, "L K"]
) -> Inexact[np.ndarray, "option K L+D"]:
    pilot, payload, message = options_of(model).T
    sent = [pilot[:, None, None] * pilots.T]
    if model.packets is not None:
        payloads = np.asarray(_payloads(model, model.packets.messages()))
        sent.append(payload[:, None, None] * payloads[message])
    return np.concatenate(sent, axis=-1)


@jax.jit
def _payloads(
    model: BlockModel, messages: Int[Array, "message B"]
) -> Inexact[Array, "message K D"]:
    K = model.devices

    def received(message: Int[Array, " B"], sender: Float[Array, " RK"]) -> Inexact[Array, " D"]:
        given = dict.fromkeys(("q", "q_payload"), jnp.ones((1, K), int))
        given |= {"bits": jnp.tile(message, (1, K, 1)), "h": _every_mode(model, sender, 1)}
        return Program(model, 1).run({}, jax.random.key(0), **given)["payload"]["fn"].mean[0, 0]

    return jax.vmap(lambda x: jax.vmap(partial(received, x))(jnp.eye(model.modes * K)))(messages)


def _require_digits(joint: Joint) -> None:
    if not (np.isfinite(joint.cov).all() and np.isfinite(joint.mean).all()):
        raise InputError("The channels' prior overflows: A is unstable. Use fewer slots.")
    noise = np.einsum("tgaa->gta", joint.noise[0]).real[:, :, None]
    spread = np.sqrt(np.einsum("gktata->gtka", joint.cov).real + noise)
    size = abs(joint.mean).max(axis=(-2, -1))
    if np.any(np.finfo(float).eps * size > _MOST_ROUNDING * spread):
        raise InputError(
            f"The channels' mean is {np.max(size / spread):.0e} times their spread and the noise, "
            "so rounding would decide the exact posterior. Check the scale of h0 against Q and R."
        )


def _to_blocks(
    model: BlockModel, vectors: Inexact[np.ndarray, "R n M"]
) -> Inexact[np.ndarray, "G n d R m"]:
    vectors = vectors.astype(complex if model.complex_valued else float)
    if model.basis is not None or model.delay_basis is not None:
        with jax.enable_x64(True):
            vectors = np.asarray(_split(model, vectors))
    return vectors.reshape(*vectors.shape[:2], *model.layout).transpose(2, 1, 3, 0, 4)


_split = jax.jit(BlockModel.split)
