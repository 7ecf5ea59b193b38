"""The README's figure: error against SNR for four trackers. It writes error-against-snr.png.

python benchmarks/overview.py
"""

from __future__ import annotations

import numpy as np

from pilottrack import models, validation
from pilottrack.models.measures import in_decibels
from pilottrack.models.support.uncertainty import Measured
from pilottrack.validation.reports import plotting

DEVICES, ANTENNAS, SLOTS, RUNS, SEED = 4, 64, 100, 24, 1000
SNRS = np.arange(-10, 21, 5)
TRACKERS = {
    "gnn": "gnn: the likeliest senders",
    "lmmse": "lmmse: the best linear tracker",
    "auto": "auto",
    "jc-kf": "jc-kf: told who sent",
}


def main() -> None:
    systems = [models.paper_system(DEVICES, ANTENNAS, noise=10 ** (-snr / 10)) for snr in SNRS]
    studies = [validation.study(system, list(TRACKERS), SLOTS, RUNS, SEED) for system in systems]
    figure, axes = plotting.new_figure(width=7.4, height=3.6)
    for name, label in TRACKERS.items():
        # A channel's mean energy is its number of antennas.
        mse = (
            np.array([x[key].sel(tracker=name) for x in studies]) / ANTENNAS
            for key in ("steady_mse", "steady_mse_error")
        )
        value, error = in_decibels(Measured(*mse))
        plotting.draw_curve(axes, name, SNRS, value, error)
        axes.lines[-1].set_label(label)
        print(name, *(Measured(*pair) for pair in zip(value, error, strict=True)), sep=" | ")
    axes.set(xlabel="SNR (dB)", ylabel=plotting.ERROR_LABELS["error_db"])
    axes.set_title(f"{DEVICES} devices on one pilot, {ANTENNAS} antennas", fontsize="medium")
    plotting.add_legend(axes)
    validation.save_figure(figure, "error-against-snr.png", seed=SEED)


if __name__ == "__main__":
    main()
