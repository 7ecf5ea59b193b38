"""The likely cause of each failure of honesty, the most telling first."""

from __future__ import annotations

_LEAK = (
    "The estimates know part of the error of jc-kf, which nothing causal can. They have likely "
    "seen later pilots (smoothing, or rows shifted one slot early) or the true channels."
)
_PEEK = (
    "The estimates follow the noise of the next slot, so they have seen later pilots. Look for "
    "smoothing, or for rows shifted one slot early."
)
_SIZED = (
    "h_mse follows the chance size of the true error, which no tracker can know. It was likely "
    "computed from the true channels."
)
_BIAS = "The estimates are biased ({part}). Look for an offset, or a wrong mean at slot 0."
_SCALE = (
    "The estimates are scaled or turned ({part}). Look for a wrong A, normalisation or conjugate."
)
_GAIN = "Look for a wrong noise level, or rows that are a slot late."
_PRIOR = "Look at the prior of q, and at the order of the devices."
_SMALL = "Look for a missing spread of the means, too little noise, or a missing sum over antennas."
_LARGE = "Look for too much noise, or a covariance taken before the correction."

# For a figure below its ideal, and above it.
CAUSES: dict[str, tuple[str, str]] = {
    "past_change": (
        "",
        "Its output for {part} changed when only later pilots did, so it is not causal. It likely "
        "keeps pilots from one call to the next.",
    ),
    "truth": (
        "",
        "The estimates are nearly the true channels, far nearer than even the exact posterior "
        "given q. They were likely made from h itself.",
    ),
    "next_noise": (_PEEK, _PEEK),
    "foresight": (_LEAK, _LEAK),
    "use_of_q": (
        "",
        "{part} is nearer to what the true q gives than to what an equally likely q gives, so the "
        "tracker was likely told q. If so, say --coordinated.",
    ),
    "variance_foresight": (_SIZED, _SIZED),
    "bias": (_BIAS, _BIAS),
    "evidence_excess": (
        "",
        "log_lik is higher than any density of y can be. It likely lacks a constant or a "
        "determinant, was taken after the correction, or belongs to other data.",
    ),
    "nees": (
        f"The errors are smaller than h_mse says. {_LARGE}",
        f"The errors are larger than h_mse says. {_SMALL}",
    ),
    "part_nees": (
        "h_mse is underconfident for {part}. Look for a wrong parameter or index there.",
        "h_mse is overconfident for {part}. Look for a wrong parameter or index there.",
    ),
    "coverage": (
        f"The 95% intervals cover too little. {_SMALL}",
        f"The 95% intervals cover too much. {_LARGE}",
    ),
    "gain_error": (
        f"The estimates move too far with each pilot. {_GAIN}",
        f"The estimates move too little with each pilot. {_GAIN}",
    ),
    "evidence_shortfall": (
        "log_lik is far lower than a tracker this accurate would give. It is likely not the log "
        "density of one slot's y: look for a running sum, a wrong factor or a wrong constant.",
        "",
    ),
    "scale_error": (_SCALE, _SCALE),
    "activity_bias": (f"q_prob is too low. {_PRIOR}", f"q_prob is too high. {_PRIOR}"),
    "device_activity_bias": (
        f"q_prob is too low for {{part}}. {_PRIOR}",
        f"q_prob is too high for {{part}}. {_PRIOR}",
    ),
    "activity_overconfidence": (
        "q_prob is less sure than it could be. Look for a likelihood that is too flat.",
        "q_prob is surer than it should be. It likely holds decisions, or the odds of too few "
        "hypotheses.",
    ),
}


def cause_of(measure: str, above: bool, part: str = "") -> str:
    return CAUSES[measure][int(above)].format(part=part)
