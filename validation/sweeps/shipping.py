"""A tracker packed with the user's own modules, for a worker that cannot import them."""

from __future__ import annotations

import dataclasses
import inspect
import io
import pickle
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from ...inference.registry import BLOCKS, users_block
from ..studies.imports import imported_by


@dataclasses.dataclass(frozen=True)
class Parcel(MetaPathFinder, SourceLoader):
    """The scheduler sees only bytes. On a worker, the parcel is where its modules are found."""

    pickled: bytes
    # The path and the text of each module, and the folders of each package.
    files: dict[str, tuple[str, bytes]]
    packages: dict[str, list[str]]

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        folders = self.packages.get(fullname)
        if fullname not in self.files:
            return None if folders is None else ModuleSpec(fullname, None, is_package=True)
        file, text = self.files[fullname]
        # An equal copy on the worker knows where its data files lie.
        own = PathFinder.find_spec(fullname, path)
        if own and own.origin and Path(own.origin).read_bytes() == text:
            return own
        return spec_from_file_location(
            fullname, file, loader=self, submodule_search_locations=folders
        )

    def get_filename(self, fullname: str) -> str:
        return self.files[fullname][0]

    def get_data(self, path: str) -> bytes:
        texts = dict(self.files.values())
        return texts[path] if path in texts else Path(path).read_bytes()


def with_blocks_loaded(entry: tuple[Any, dict[str, Any]] | None) -> Any:
    """A receiver's block that is named by its file must travel as that file does."""
    if entry is None or entry[0] != "auto":
        return entry
    named = {x: given for x, given in entry[1].items() if x in BLOCKS and isinstance(given, str)}
    return "auto", entry[1] | {x: users_block(x, given) for x, given in named.items()}


def pack(entry: Any) -> Parcel:
    """Pickle a tracker with its options, and add every local module that they lead to."""
    import cloudpickle  # It comes with Dask.

    named = set()

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            named.add(obj.__name__ if inspect.ismodule(obj) else getattr(obj, "__module__", None))
            return super().reducer_override(obj)

    Noting(pickled := io.BytesIO()).dump(entry)
    found = imported_by(name for name in named if isinstance(name, str))
    # What the running script defines is in the pickle, and the script must not run again.
    files = {
        name: (str(path), path.read_bytes())
        for name, path in found.files.items()
        if name != "__main__" and path.suffix == ".py"
    }
    return Parcel(pickled.getvalue(), files, found.packages)


@contextmanager
def unpacked(parcel: Parcel) -> Iterator[Any]:
    """What was packed. One thread at a time, as it swaps entries of sys.modules.

    A worker outlives a sweep, so neither an earlier parcel's modules nor its own may be used.
    """
    names = {*parcel.files, *parcel.packages}
    displaced = {name: sys.modules.pop(name) for name in names if name in sys.modules}
    sys.meta_path.insert(0, parcel)
    try:
        yield pickle.loads(parcel.pickled)
    finally:
        sys.meta_path.remove(parcel)
        for name in names:
            sys.modules.pop(name, None)
        sys.modules.update(displaced)
