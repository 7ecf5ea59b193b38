"""Systems, the one generative model, data sets and their files."""

# The names load on first use, so that `pilottrack --help` can read parts/fields.py without JAX.
# ruff: noqa: F403, F405
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .public import *
else:

    def __getattr__(name: str) -> object:
        public = importlib.import_module(".public", __name__)
        globals().update({x: getattr(public, x) for x in __all__})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Activity",
    "ActivityChain",
    "Code",
    "InputError",
    "OnlineCell",
    "Scenario",
    "System",
    "cell_system",
    "despread",
    "draw_activity",
    "draw_channels",
    "draw_payload",
    "draw_pilots",
    "example_channels",
    "exponential_correlation",
    "jakes_correlation",
    "jakes_system",
    "load",
    "make_cell",
    "make_dataset",
    "make_setup",
    "one_ring_correlation",
    "paper_system",
    "path_loss",
    "pilot_model",
    "received_grid",
    "save",
    "simulate",
    "simulate_cell",
    "structure_of",
    "superpose",
    "system_from_sionna",
    "system_of",
    "with_system",
]
