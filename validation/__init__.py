"""Ground-truth posteriors, checks of trackers, the price of anarchy, rates and studies."""

from .references.enumeration import enumerate_histories, enumerate_posterior, enumeration_fits
from .study import study

__all__ = [
    "enumerate_histories",
    "enumerate_posterior",
    "enumeration_fits",
    "study",
]
