"""The trackers, and learning a system from data."""

from .cell import track_cell
from .interface import Estimate, Observation, Tracker
from .learning.channels import Fit, fit
from .learning.pilots import PilotFit, fit_pilots
from .online import OnlineTracker
from .registry import TRACKERS, make_tracker
from .tracking import track

__all__ = [
    "TRACKERS",
    "Estimate",
    "Fit",
    "Observation",
    "OnlineTracker",
    "PilotFit",
    "Tracker",
    "fit",
    "fit_pilots",
    "make_tracker",
    "track",
    "track_cell",
]
