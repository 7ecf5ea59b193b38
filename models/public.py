"""The names that `pilottrack.models` exports."""

# ruff: noqa: F401
from .blocks import structure_of
from .coding import Code
from .dataset import make_dataset, system_of, with_system
from .files.loading import load
from .files.saving import save
from .model import pilot_model
from .nr.sionna import system_from_sionna
from .online import OnlineCell
from .parts.activity import draw_activity
from .parts.chains import Activity, ActivityChain
from .parts.dynamics import draw_channels
from .parts.noise import draw_pilots
from .parts.observation import superpose
from .parts.payload import draw_payload
from .parts.unpacking import received_grid
from .physical.access import cell_system
from .physical.cell import despread, make_cell, simulate_cell
from .physical.example import example_channels
from .physical.propagation import (
    exponential_correlation,
    jakes_correlation,
    jakes_system,
    one_ring_correlation,
    path_loss,
)
from .physical.uplink import make_setup
from .scenarios.scenario import Scenario
from .simulation import simulate
from .support.errors import InputError
from .system import System, paper_system
