"""How often `fit_pilots`' 90% intervals hold the true parameters, on simulated pilots.

    python benchmarks/coverage.py [--likelihood jc-kf] [--sets 60]

Every data set has its own parameters: for each device rho from 0.8 to 0.99, power from 0.5 to 2
and activity from 0.3 to 0.8, and a noise from 0.1 to 1. Standard errors are over the data sets.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd

from pilottrack import inference, models
from pilottrack.models.support.uncertainty import mean_over_runs


def trial(seed: int, options: argparse.Namespace) -> pd.Series:
    rng, K = np.random.default_rng(seed), options.devices
    rho, power = rng.uniform(0.8, 0.99, K), 2 ** rng.uniform(-1, 1, K)
    activity, noise = rng.uniform(0.3, 0.8, K), 10 ** rng.uniform(-1, 0)
    system = models.System(
        K,
        options.antennas,
        transition=rho,
        process_noise=power * (1 - rho**2),
        noise=noise,
        activity=activity,
    )
    data = models.simulate(system, options.slots, seed=seed)
    fitted = inference.fit_pilots(data, options.likelihood, chains=2, seed=seed)
    table, truth = fitted.summary, np.hstack([rho, power, activity, noise])
    held = (table["lower"] <= truth) & (truth <= table["upper"])
    shares = held.groupby(lambda label: label.split("[")[0], sort=False).mean()
    print(f"  set {seed}: held {held.mean():.3f}, converged {fitted.converged}", flush=True)
    return pd.Series({**shares, "all": held.mean(), "converged": float(fitted.converged)})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--likelihood", default="jc-kf", help="jc-kf, gibbs, pdaf-fast or lmmse")
    for name, default in {"sets": 60, "devices": 2, "antennas": 8, "slots": 100}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    # A fit that has not converged is counted like any other, and their share is reported.
    warnings.filterwarnings("ignore", "The chains have not converged")
    trials = pd.DataFrame([trial(seed, options) for seed in range(options.sets)])
    for name, column in trials.items():
        print(f"{name:10} {mean_over_runs(column)}")


if __name__ == "__main__":
    main()
