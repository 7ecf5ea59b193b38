"""Ground-truth posteriors, checks of trackers, the price of anarchy, rates and studies."""

from .checks.validating import assert_valid, validate
from .curves import plot_study
from .paper.reproduction import reproduce
from .price.anarchy import price_of_anarchy
from .price.plots import plot_price
from .price.sampling import sample_gibbs
from .price.theorems import first_slot_bounds, schedule_uniformity, stability
from .rates import beamform, rates
from .references.enumeration import enumerate_histories, enumerate_posterior, enumeration_fits
from .references.nuts import sample_posterior
from .study import study
from .sweeps.running import sweep

__all__ = [
    "assert_valid",
    "beamform",
    "enumerate_histories",
    "enumerate_posterior",
    "enumeration_fits",
    "first_slot_bounds",
    "plot_price",
    "plot_study",
    "price_of_anarchy",
    "rates",
    "reproduce",
    "sample_gibbs",
    "sample_posterior",
    "schedule_uniformity",
    "stability",
    "study",
    "sweep",
    "validate",
]
