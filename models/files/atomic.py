"""Writing a file so that a failure or an interruption leaves the old one whole."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..support.errors import InputError
from ..support.interrupts import heeding_interrupts, raise_if_interrupted


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a file that could not be written. Returns the nearest folder above it that exists."""
    target = Path(path).resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you may write in.")
    return folder


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a new path with the same extension, which replaces `path` if the block succeeds."""
    require_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    with heeding_interrupts():
        try:
            _create(partial, path)
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            raise_if_interrupted()
            partial.replace(target)
        finally:
            with suppress(OSError):
                partial.unlink()


def _create(partial: Path, path: str | os.PathLike[str]) -> None:
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
