"""Systems, the one generative model, data sets and their files."""

from .blocks import structure_of
from .cell import despread, make_cell, simulate_cell
from .dataset import make_dataset, system_of, with_system
from .errors import InputError
from .files.loading import load
from .files.saving import save
from .model import pilot_model
from .simulation import simulate
from .system import System, paper_system

__all__ = [
    "InputError",
    "System",
    "despread",
    "load",
    "make_cell",
    "make_dataset",
    "paper_system",
    "pilot_model",
    "save",
    "simulate",
    "simulate_cell",
    "structure_of",
    "system_of",
    "with_system",
]
