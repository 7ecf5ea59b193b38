"""The flags of every command that reads a file, and reading by them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .output import notify

if TYPE_CHECKING:
    import xarray as xr

    from ..models import System


def _flag(name: str, metavar: str, text: str, default: str | bool = False) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, show_default=default, rich_help_panel="Reading files"
    )


Var = Annotated[
    list[str] | None,
    _flag("--var", "OURS=THEIRS", "The file's name for a variable, as in y=rx. Repeat for more."),
]
Axes = Annotated[
    list[str] | None,
    _flag(
        "--axes", "NAME=AXES", "The file's order of axes, as in y=antenna,slot. Repeat for more."
    ),
]
MaxSize = Annotated[
    float | None, _flag("--max-size", "GB", "Refuse a file that declares more data.", "4")
]


def read_data(
    path: Path,
    var: Sequence[str] | None = None,
    axes: Sequence[str] | None = None,
    max_size: float | None = None,
    *,
    needs: Sequence[str] = (),
    lazy: bool = False,
    estimates: bool | None = None,
) -> xr.Dataset:
    """Load `path` by the flags `var: Var`, `axes: Axes` and `max_size: MaxSize`.

    Args:
        needs: variables that the file must hold. Flags that name no variable are for the first,
            or else for the channels `h`.
        lazy: as for `models.load`.
        estimates: for a command that reads data and estimates by one set of flags, which of the
            two this file is. The flags for the other are passed over.
    """
    from ..models import InputError, load
    from ..models.dataset import AXES
    from ..models.files.names import our_name
    from ..models.files.stored import SIZE_LIMIT

    def by_variable(flags: Sequence[str] | None) -> dict[str, str]:
        pairs = (flag.rpartition("=") for flag in flags or ())
        given = {our_name(name.strip() or (*needs, "h")[0]): x.strip() for name, _, x in pairs}
        outputs = ("h_mean", "h_mse", "q_prob", "log_lik")
        return {name: x for name, x in given.items() if estimates in (None, name in outputs)}

    if max_size is not None and not max_size > 0:
        raise InputError(f"--max-size must be a positive number of GB, not {max_size}.")
    limit = SIZE_LIMIT if max_size is None else max_size * 1e9
    names, orders, lone = by_variable(var), by_variable(axes), "h_mean" if estimates else "h"
    data = load(path, names=names, axes=orders, limit=limit, lazy=lazy, lone=lone)
    unread = data.encoding["unread"]
    for name in needs:
        if name not in data:
            data.close()
            held = ", ".join([*map(str, data.data_vars), *unread])
            cure = f"give the file's name for it with --var {name}={(*unread, 'NAME')[0]}"
            if held == lone:
                cure = f"if that one array is {name}, give --axes {name}={','.join(AXES[name])}"
            raise InputError(f"{path} has no {name}; it holds {held}. Add {name}, or {cure}.")
    # Where the system is incomplete, a scalar of another name may be what it lacks.
    if not estimates and not {"A", "R"} <= set(data):
        unread = [*unread, *data.encoding["unread_scalars"]]
    if unread:
        notify("note", f"Not read from {path}: {', '.join(unread[:12])}. --var can assign them.")
    return data


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be saved or that would replace another in use."""
    from ..models import InputError
    from ..models.files.saving import check_output

    used = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        check_output(path)
        if path.resolve() in used:
            raise InputError(f"Writing {path} would replace a file in use. Choose another name.")
        used.add(path.resolve())


def describe(system: System, slots: int, runs: int) -> dict[str, Any]:
    """The sizes of a data set, as `--json` gives them."""
    sizes = {"runs": runs, "slots": slots, "devices": system.devices, "antennas": system.antennas}
    return {**sizes, "complex": system.complex_valued}


def in_words(described: dict[str, Any]) -> str:
    counts = {word: described[word] for word in ("runs", "slots", "devices", "antennas")}
    words = [f"{n} {word if n > 1 else word[:-1]}" for word, n in counts.items()]
    return ", ".join([*words, "complex" if described["complex"] else "real"])
