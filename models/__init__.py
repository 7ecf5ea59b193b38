"""Systems, the one generative model, data sets and their files."""

from .blocks import structure_of
from .dataset import make_dataset, system_of, with_system
from .errors import InputError
from .model import pilot_model
from .simulation import simulate
from .system import System, paper_system

__all__ = [
    "InputError",
    "System",
    "make_dataset",
    "paper_system",
    "pilot_model",
    "simulate",
    "structure_of",
    "system_of",
    "with_system",
]
