"""A system as G independent blocks, each a covariance of d rows shared by m columns of the mean.

    structure   G  d  m
    isotropic   1  1  M    every parameter is a multiple of the identity
    per-mode    M  1  1    every parameter is diagonal in the system's basis
    dense       1  M  1    anything else

With p lags, a device's state in one block is its last p channels: p d rows, newest first. With F
subcarriers, a channel is folded into one axis of M F values, and that is the M of this module.
"""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .coding import PacketFormat
from .parts.chains import bursts, chain_of_law, harvesting, long_run_share
from .parts.fields import KINDS_OF_SLOT
from .parts.grid import layout_of, offsets_of, shapes_around_h
from .parts.stationary import InitialLags, covariance_root, initial_lags
from .support.arrays import adjoint
from .support.errors import InputError, require_memory, suggestion

Structure = Literal["isotropic", "per-mode", "dense"]
STRUCTURES: tuple[Structure, ...] = get_args(Structure)
_MATRICES = ("transition", "process_noise", "initial_covariance", "noise")
# A `System`, which keeps its block form, and so lies above this module.
Parameters = Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockModel:
    """A system's parameters in block form, as a pytree. A slot axis T of length 1 is constant.

    A field called `x_root` is a matrix F with F F^H = x. The model draws with those.
    """

    transition: Inexact[Array, "T G K p d d"]
    process_noise: Inexact[Array, "T G K d d"]
    noise: Inexact[Array, "T G d d"]
    # Each device's usual share of the slots.
    activity: Float[Array, " K"]
    # Given h0, the state at slot 0 has mean `initial_gain h0` and this covariance.
    initial_gain: Inexact[Array, "G K pd d"]
    initial_covariance: Inexact[Array, "G K pd pd"]
    # The covariance of a channel before acquisition: stationary if there is one, else I.
    channel_covariance: Inexact[Array, "G K d d"]
    stationary: Array
    process_root: Inexact[Array, "T G K d d"]
    noise_root: Inexact[Array, "T G d d"]
    initial_root: Inexact[Array, "G K pd pd"]
    acquisition_root: Inexact[Array, "G K d d"]
    basis: Inexact[Array, "M M"] | None
    antennas: int = dataclasses.field(metadata={"static": True})
    complex_valued: bool = dataclasses.field(metadata={"static": True})
    # A part that the system lacks is None, and costs nothing in compiled code.
    # Read these two as `chain` and `chain_start`, which hold for independent slots too.
    memory_chain: Float[Array, "S K 2 n n"] | None = None
    memory_start: Float[Array, "K n"] | None = None
    outliers: Float[Array, ""] | None = None
    outlier_noise: Float[Array, ""] | None = None
    phase_noise: Float[Array, " K"] | None = None
    # The chance of a payload without a pilot, and with one. None is a payload after every pilot.
    payload_chance: Float[Array, "K 2"] | None = None
    # What the offsets multiply the payload by. Their turn from slot to slot is in `transition`.
    turns: Complex[Array, "K D"] | None = None
    # Over a slot, a channel is shape 0 times h, plus the others times stationary copies of h.
    shapes: Complex[Array, "R L+D"] | None = None
    stationary_root: Inexact[Array, "G K pd pd"] | None = None
    # Each device's own pilot, turned by its offsets.
    pilots: Inexact[Array, "L K"] | None = None
    # What a grant multiplies those by, in one slot after another.
    sequences: Complex[Array, "period L #K"] | None = None
    delay_basis: Inexact[Array, "F F"] | None = None
    subcarriers: int = dataclasses.field(default=1, metadata={"static": True})
    packets: PacketFormat | None = dataclasses.field(default=None, metadata={"static": True})
    # Which of "pilot_only" and "data_only" can happen.
    kinds_of_slot: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    # Whether the noise is so far under the channels that the fast formulas would lose their digits.
    delicate: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def blocks(self) -> BlockModel:
        """Itself, so that the model's parts take a `System` and its block form alike."""
        return self

    @property
    def devices(self) -> int:
        return self.transition.shape[2]

    @property
    def lags(self) -> int:
        return self.transition.shape[3]

    @property
    def modes(self) -> int:
        """R, the independent channels that make up a device's over a slot. The first is h."""
        return 1 if self.shapes is None else len(self.shapes)

    @property
    def chain(self) -> Float[Array, "S K 2 n n"]:
        """P(q, next state | state). Step 0 is slot 1, and any other steps repeat in turn."""
        if self.memory_chain is not None:
            return self.memory_chain
        return jnp.stack([1 - self.activity, self.activity], axis=-1)[None, ..., None, None]

    @property
    def chain_start(self) -> Float[Array, "K n"]:
        """The law of each device's state in slot 1."""
        return jnp.ones((self.devices, 1)) if self.memory_start is None else self.memory_start

    @property
    def states(self) -> int:
        """n, the states of a device's activity: 1 if slots are independent."""
        return 1 if self.memory_start is None else self.memory_start.shape[-1]

    @property
    def noise_levels(self) -> tuple[tuple[Any, Any], ...]:
        """The chance of each level of a slot's noise, quiet first, and the variance it adds."""
        if self.outliers is None:
            return ((1.0, 0.0),)
        return (1 - self.outliers, 0.0), (self.outliers, self.outlier_noise)

    @property
    def layout(self) -> tuple[int, int, int]:
        """(G, d, m), whose product is M."""
        blocks, rows = self.transition.shape[1], self.transition.shape[-1]
        return blocks, rows, self.antennas // (blocks * rows)

    @property
    def dtype(self) -> np.dtype:
        """The type of channels, at JAX's current precision."""
        return jnp.result_type(complex if self.complex_valued else float)

    def split(self, vectors: Inexact[Array, "*batch M"]) -> Inexact[Array, "*batch G d m"]:
        """From antenna coordinates to blocks."""
        bases = (x if x is None else x.conj() for x in (self.basis, self.delay_basis))
        vectors = self._turned(jnp.asarray(vectors, self.dtype), *bases)
        return vectors.reshape(*vectors.shape[:-1], *self.layout)

    def join(self, blocks: Inexact[Array, "*batch G d m"]) -> Inexact[Array, "*batch M"]:
        """From blocks to antenna coordinates. A NumPy array stays one."""
        vectors = blocks.reshape(*blocks.shape[:-3], self.antennas)
        return self._turned(
            vectors, *(x if x is None else x.T for x in (self.basis, self.delay_basis))
        )

    def _turned(self, vectors: Any, over_antennas: Any, over_subcarriers: Any) -> Any:
        """`vectors` times the Kronecker product of two matrices, either of which may be None."""
        if self.subcarriers == 1 and over_subcarriers is None:
            return vectors if over_antennas is None else vectors @ over_antennas
        grid = vectors.reshape(*vectors.shape[:-1], -1, self.subcarriers)
        if over_antennas is not None:
            grid = (grid.swapaxes(-1, -2) @ over_antennas).swapaxes(-1, -2)
        return (grid if over_subcarriers is None else grid @ over_subcarriers).reshape(
            vectors.shape
        )


def at_slot(parameter: Inexact[Array, " T *rest"], slot: Int[Array, ""] | int) -> Array:
    """A parameter's value for row `slot` of y."""
    return jnp.asarray(parameter)[0 if len(parameter) == 1 else slot]


def transfers(model: BlockModel, slot: Int[Array, ""] | int) -> Float[Array, "K 2 n n"]:
    """P(q, next state | state) in row `slot` of y."""
    chain = jnp.asarray(model.chain)
    period = len(chain) - 1
    return chain[jnp.where(slot > 0, 1 + (slot - 1) % period, 0) if period else 0]


def first_memory(model: BlockModel) -> Float[Array, "K n"]:
    """The law of each device's state in slot 1."""
    return jnp.asarray(model.chain_start)


def sending_chance(
    model: BlockModel, slot: Int[Array, ""] | int, memory: Float[Array, "*N K n"]
) -> Float[Array, "*N K"]:
    """The chance of sending in row `slot`, exactly 0 or 1 where the other outcome cannot be."""
    odds = (memory[..., None, :] * transfers(model, slot).sum(axis=-1)).sum(axis=-1)
    return odds[..., 1] / odds.sum(axis=-1)


def next_memory(
    model: BlockModel,
    slot: Int[Array, ""] | int,
    memory: Float[Array, "*#N K n"],
    q: Float[Array, "*#N K"],
) -> Float[Array, "*N K n"]:
    """The law of the next states, given row `slot`'s q or its posterior probabilities.

    A q that the chain rules out says nothing of the state.
    """
    if memory.shape[-1] == 1:
        return jnp.ones(jnp.broadcast_shapes(memory.shape, (*jnp.shape(q), 1)))
    joint = (memory[..., None, :, None] * transfers(model, slot)).sum(axis=-2)
    chance = joint.sum(axis=-1, keepdims=True)
    possible = chance > 0
    given = jnp.where(possible, joint / jnp.where(possible, chance, 1), joint.sum(-2)[..., None, :])
    q = jnp.asarray(q, given.dtype)[..., None]
    return (1 - q) * given[..., 0, :] + q * given[..., 1, :]


def payload_turns(model: BlockModel) -> Complex[Array, "K D"]:
    """What the offsets multiply each device's symbols of payload by."""
    symbols = 0 if model.packets is None else model.packets.symbols
    return jnp.ones((model.devices, symbols), model.dtype) if model.turns is None else model.turns


def to_form(blocks: Inexact[Array, "G K d d"]) -> Inexact[Array, "K ..."]:
    """Per-device blocks in the form of a parameter: (K), (K, M) diagonal or (K, M, M)."""
    if blocks.shape[-1] > 1:
        return blocks[0]
    variances = blocks[..., 0, 0].real
    return variances[0] if len(variances) == 1 else variances.T


def structure_of(system: Parameters) -> Structure:
    """The cheapest structure that holds the system, judged by values and not by shapes."""
    return STRUCTURES[max(_simplest(system, name)[1] for name in _MATRICES)]


def to_blocks(system: Parameters, structure: Structure | None = None) -> BlockModel:
    """The block form of `system`, in its cheapest structure or in a more general one."""
    cheapest = structure_of(system)
    structure = structure or cheapest
    if structure not in STRUCTURES:
        raise InputError(f"Unknown structure {structure!r}. {suggestion(structure, STRUCTURES)}")
    rank = STRUCTURES.index(structure)
    if rank < STRUCTURES.index(cheapest):
        raise InputError(f"This system is not {structure}. Use the {cheapest} structure.")
    if structure == "dense":
        entries = system.devices * (system.lags * system.width) ** 2
        require_memory(160 * entries, "The dense form of this system", "Use fewer antennas.")

    A, Q, P0, R = (_blocks(*_simplest(system, name), rank, system.width) for name in _MATRICES)
    A, Q, P0, R = np.moveaxis(A, 0, 3), Q[0], P0[0, 0], R[0, :, :, 0]
    start = initial_lags(A[0], Q[0], P0)
    if system.frequency_offset.any():
        A, start = _turning(A, start, _each(system, "frequency_offset"))
    fields: dict[str, Any] = {
        "transition": A,
        "process_noise": Q,
        "noise": R,
        "initial_gain": start.gain,
        "initial_covariance": start.covariance,
        "channel_covariance": start.channel_covariance,
        "stationary": start.stationary,
        "process_root": covariance_root(Q),
        "noise_root": covariance_root(R),
        "initial_root": covariance_root(start.covariance),
        "acquisition_root": covariance_root(start.channel_covariance - P0),
        "basis": None if structure == "isotropic" else system.basis,
        "delay_basis": None if structure == "isotropic" else system.delay_basis,
        "subcarriers": system.subcarriers or 1,
        **_activity(system),
        **_link(system),
    }
    if (shapes := shapes_around_h(system)) is not None:
        acquired = start.gain @ (start.channel_covariance - P0) @ adjoint(start.gain)
        fields.update(shapes=shapes, stationary_root=covariance_root(start.covariance + acquired))
    return BlockModel(**fields, antennas=system.width, complex_valued=system.complex_valued)


def _each(system: Parameters, name: str) -> Float[np.ndarray, " K"]:
    return np.broadcast_to(getattr(system, name), system.devices).copy()


def _turning(
    A: Inexact[np.ndarray, "T G K p d d"], start: InitialLags, offset: Float[np.ndarray, " K"]
) -> tuple[np.ndarray, InitialLags]:
    """The dynamics of h[t] exp(i offset t), which is again an autoregression."""
    turns = np.exp(1j * np.outer(offset, np.arange(A.shape[3] + 1)))
    earlier = np.repeat(turns[:, :-1].conj(), A.shape[-1], axis=1)[..., None]
    covariance = earlier * start.covariance * adjoint(earlier)
    return A * turns[:, 1:, None, None], start._replace(
        gain=earlier * start.gain, covariance=covariance
    )


def _activity(system: Parameters) -> dict[str, Any]:
    activity, persistence = _each(system, "activity"), _each(system, "persistence")
    chain, start = system.activity_chain, system.chain_start
    if system.battery:
        chain, start = harvesting(system.battery, _each(system, "harvest"), activity, persistence)
        activity = long_run_share(chain, start)
    if chain is not None:
        chain = chain[None]
    elif system.activity_law is not None:
        chain, start = chain_of_law(system.activity_law), np.tile([1.0, 0.0], (system.devices, 1))
    elif persistence.any():
        chain = chain_of_law(bursts(activity, persistence)[1:])
        start = np.stack([1 - activity, activity], axis=-1)
    return {"activity": activity, "memory_chain": chain, "memory_start": start}


def _link(system: Parameters) -> dict[str, Any]:
    fields: dict[str, Any] = {"packets": system.packets, "sequences": system.sequences}
    if system.outliers:
        fields.update(outliers=system.outliers, outlier_noise=system.outlier_noise)
    if system.phase_noise.any():
        fields["phase_noise"] = _each(system, "phase_noise")
    if kinds := tuple(x for x in KINDS_OF_SLOT if getattr(system, x).any()):
        chances = _each(system, "data_only"), 1 - _each(system, "pilot_only")
        fields.update(payload_chance=np.stack(chances, axis=1), kinds_of_slot=kinds)
    length = 1 if system.pilots is None else len(system.pilots)
    if system.pilots is not None:
        fields["pilots"] = system.pilots[:, system.group]
    if (offsets := offsets_of(system)).any():
        turns = np.exp(1j * offsets @ layout_of(system).places)
        if system.packets is not None:
            fields["turns"] = turns[:, length:]
        if system.pilots is not None:
            fields["pilots"] = fields["pilots"] * turns[:, :length].T
    return fields


def _simplest(system: Parameters, name: str) -> tuple[Inexact[np.ndarray, "p T K ..."], int]:
    """A parameter with the fewest antenna axes that hold it (0, 1 or 2), and that number."""
    array, axes = getattr(system, name), system.axes(name)
    for position, axis in enumerate(("lag", "slot", "device")):
        if axis not in axes:
            array = np.expand_dims(array, position)
    if system.subcarriers and "antenna" in axes:
        grid = (
            array if "subcarrier" in axes else np.repeat(array[..., None], system.subcarriers, -1)
        )
        array = grid.reshape(*grid.shape[:3], -1)
    if array.ndim == 5:
        diagonal = np.diagonal(array, axis1=-2, axis2=-1)
        if np.count_nonzero(diagonal) == np.count_nonzero(array):
            array = diagonal
    if array.ndim == 4 and np.all(array == array[..., :1]):
        array = array[..., 0]
    if name != "noise":
        array = np.broadcast_to(array, (*array.shape[:2], system.devices, *array.shape[3:]))
    return array, array.ndim - 3


def _blocks(
    array: Inexact[np.ndarray, "p T K ..."], rank: int, target: int, antennas: int
) -> Inexact[np.ndarray, "p T G K d d"]:
    """Widen a parameter from `rank` antenna axes to `target`, and lay it out in blocks."""
    if rank == 0 < target:
        array = np.repeat(array[..., None], antennas, axis=-1)
    if rank < 2 == target:
        array = array[..., None] * np.eye(antennas)
    if target == 1:
        return np.moveaxis(array, -1, 2)[..., None, None].copy()
    return (array[:, :, None] if target == 2 else array[:, :, None, :, None, None]).copy()
