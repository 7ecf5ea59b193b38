"""The trackers, and learning a system from data."""

from .interface import Estimate, Observation, Tracker
from .online import OnlineTracker
from .registry import TRACKERS, make_tracker
from .tracking import track

__all__ = [
    "TRACKERS",
    "Estimate",
    "Observation",
    "OnlineTracker",
    "Tracker",
    "make_tracker",
    "track",
]
