"""The measures of studies, sweeps and comparisons, by the way their uncertainty is given."""

from __future__ import annotations

from ...inference.running.packet_counts import PACKET_MEASURES
from . import detection
from .retries import DELIVERY_MEASURES

# These come with a 95% interval. All others come with a standard error.
WITH_INTERVALS = (*detection.SUMMARIES, *PACKET_MEASURES, *DELIVERY_MEASURES)
# Rates of errors, which are drawn on a logarithmic axis.
ERROR_RATES = (
    *detection.RATES,
    "misses",
    "packet_error",
    "false_packets",
    "bit_error",
    "undelivered",
)
