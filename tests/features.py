"""The features whose pairs the conformance test covers, and what the plan makes of each pair.

Run it to print the table of docs/auto.md.
"""

import itertools

import numpy as np

from pilottrack import models
from pilottrack.inference.plan import plan
from pilottrack.models.acquisition import cold_start
from pilottrack.models.parts.fields import small_cases

PARTS = {
    "bursts": "persistence",
    "harvesting": "harvesting",
    "outliers": "outliers",
    "phase noise": "phase_noise",
    "offsets": "frequency_offset",
    "payload": "payload",
}
# Pilots without a payload, and payloads without a pilot. It brings a payload along.
KINDS_OF_SLOT = {"pilot_only": 0.3, "data_only": 0.3}
OPTIONS = {"adapt": True, "beam": True, "smooth": True, "lag": 2, "ahead": 2}
FEATURES = (
    *("complex", "lags", "per-mode", *PARTS, "subcarriers", "orthogonal cell", "overlapping cell"),
    *("kinds of slot", "grid", "grant", "gaps", "cold start", *OPTIONS, "online"),
)
PAIRS = list(itertools.combinations(FEATURES, 2))
WIDTH = 16


def system_with(features, tiny=False):
    """Devices differ in power and in speed, so that a cold start can tell them apart.

    A payload is in the standard's code, or in the `tiny` one, which can be enumerated.
    """
    link, K = {}, 2
    if "kinds of slot" in features:
        features = features | {"payload"}
    if "overlapping cell" in features:
        link, K = {"pilots": [[1, 0, 0.6], [0, 1, 0.8]]}, 3
    if "orthogonal cell" in features:
        link = {"pilots": link.get("pilots", [[1, 1], [1, -1]]), "group": [0, 0, 1, K - 1]}
        K = 4
    shape = (WIDTH // 2, 2) if "subcarriers" in features else (WIDTH,)
    rho, power = np.resize([0.97, 0.93], K), np.resize([1.0, 5.0], K)
    if "per-mode" in features:
        rng = np.random.default_rng(0)
        rho = np.multiply.outer(rho, np.ones(shape)) ** rng.uniform(0.5, 1.5, (K, *shape))
        power = np.multiply.outer(power, np.ones(shape)) * rng.uniform(0.2, 1.8, (K, *shape))
        link["basis"] = np.linalg.qr(rng.normal(size=(shape[0],) * 2))[0]
    transition, drive = rho, power * (1 - rho**2)
    if "lags" in features:
        transition, drive = np.stack([1.5 * rho, -0.5 * np.ones_like(rho)]), 0.75 * drive
    arguments = {"noise": 0.1, "activity": 0.5, **link}
    for feature in features & PARTS.keys():
        arguments |= small_cases(K)[PARTS[feature]]
    arguments |= KINDS_OF_SLOT if "kinds of slot" in features else {}
    if "payload" in features and not tiny:
        arguments |= {"payload_bits": 24, "payload_symbols": 40, "code": "nr"}
    if "grant" in features:
        # It has a grid and pilots of its own: two ports, which any further devices share.
        arguments |= dict.fromkeys(("pilots", "group", "payload_symbols")) | small_cases(K)["grant"]
        arguments |= {"ofdm_symbols": 4} if "payload" in features and not tiny else {}
        arguments |= {"delay_spread": 2e-7, "doppler": 0.3} if "grid" in features else {}
    elif "grid" in features:
        arguments = {"pilots": [[1, 1], [1, -1]], **arguments, **grid_around(arguments)}
    return models.System(
        K,
        shape[0],
        transition=transition,
        process_noise=drive,
        lags=1 + ("lags" in features),
        subcarriers=2 if "subcarriers" in features else None,
        complex_valued="complex" in features,
        **arguments,
    )


def grid_around(arguments):
    """Two subcarriers, with the pilots first. The channel varies over both axes."""
    elements = 2 + arguments.get("payload_symbols", 2)
    index = np.arange(elements + elements % 2).reshape(-1, 2)
    masks = {"pilot_mask": index < 2, "data_mask": (index >= 2) & (index < elements)}
    return masks | {"subcarrier_spacing": 1e6, "delay_spread": 2e-8, "doppler": 0.3}


def options_of(features):
    return {name: value for name, value in OPTIONS.items() if name in features}


def planned(features):
    system = system_with(features)
    system = cold_start(system) if "cold start" in features else system
    return plan("auto", system, options_of(features), online="online" in features)


def method_of(features):
    """`auto`'s method, or None if the plan refuses."""
    try:
        return planned(features).attrs["method"]
    except models.InputError:
        return None


def table():
    """Every feature and pair whose method is not that of the plain system, with that method."""

    def kernel(*features):
        return (method_of(set(features)) or "refused").split(",")[0]

    alone, rows = {feature: kernel(feature) for feature in FEATURES}, {}
    for features in [(feature,) for feature in FEATURES] + PAIRS:
        expected = [alone[x] for x in features if len(features) > 1 and alone[x] != kernel()]
        if (method := kernel(*features)) not in (expected or [kernel()]):
            rows.setdefault(method, []).append(" with ".join(features))
    lines = [f"|{'; '.join(cases)}|{method}|" for method, cases in rows.items()]
    return "\n".join(["|features|method|", "|---|---|", *lines, f"|any other pair|{kernel()}|"])


if __name__ == "__main__":
    print(table())
