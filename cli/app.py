"""The commands, and what they share: exit statuses, warnings and the compilation cache."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, Any

import platformdirs
import typer

from .commands import COMMANDS
from .output import notify

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in COMMANDS:
    app.command()(command)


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

    Exit status: 0 done, 1 a check failed, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    # JAX reads these on import. With them, a repeated command does not compile again.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("pilottrack"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        # A cache that cannot be written costs time, but changes no result.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            app(args=arguments, prog_name="pilottrack")
        except (ValueError, OSError) as error:
            from ..models import InputError

            if not isinstance(error, InputError | OSError):
                raise
            notify("error", str(error))
            sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    notify("warning", str(message))
