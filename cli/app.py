"""The commands, and what they share: exit statuses, warnings and the compilation cache."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from importlib.metadata import version
from typing import Annotated, Any

import typer

from .cache import cache_folder, compilation_cache
from .commands import COMMANDS
from .output import notify
from .startup import short_lived

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# Not so for a caller in Python, whose changes to our functions a saved trace would not show.
_own_process = ContextVar("own_process", default=False)


def _interruptible(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        from ..models.support.compiling import keeping_traces
        from ..models.support.interrupts import heeding_interrupts

        traces = keeping_traces(cache_folder()) if _own_process.get() else nullcontext()
        with heeding_interrupts(), traces:
            command(**arguments)

    return run


for command in COMMANDS:
    app.command()(_interruptible(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pilottrack {version('pilottrack')}")
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Track channels on a shared massive-MIMO pilot, and hold trackers against exact posteriors.

    Exit status: 0 done, 1 a check failed, 2 bad input, 130 interrupted.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    _own_process.set(arguments is None and "xarray" not in sys.modules)
    process = short_lived(sys.argv[1:]) if _own_process.get() else nullcontext()
    with process, compilation_cache(), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        # A cache that cannot be written costs time, but changes no result.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            app(args=arguments, prog_name="pilottrack")
        except MemoryError as error:
            notify("error", f"Out of memory. Ask for a smaller job. {error}")
            sys.exit(2)
        except (ValueError, OSError) as error:
            from ..models import InputError

            if not isinstance(error, InputError | OSError):
                raise
            notify("error", str(error))
            sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    notify("warning", str(message))
