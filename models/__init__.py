"""Systems, the one generative model, data sets and their files."""

from .blocks import structure_of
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
    "load",
    "make_dataset",
    "paper_system",
    "pilot_model",
    "save",
    "simulate",
    "structure_of",
    "system_of",
    "with_system",
]
