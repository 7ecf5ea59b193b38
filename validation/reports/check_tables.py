"""Findings as rows of text. A row that starts a table, or a part of one, is a `Header`."""

from __future__ import annotations

import itertools
import math

from ...models.support.uncertainty import Measured
from ..checks.distance import MEASURES, OUTPUTS
from ..checks.findings import TRUTH, Finding, overall
from ..checks.honesty import IDEALS
from ..studies.detection import SUMMARIES

SIZES = ("devices", "antennas", "slots", "runs")
# For each measure, its label and what it means.
GLOSSARY = {
    "mean_distance": ("mean distance", "Distance of h_mean, in standard deviations."),
    "variance_distance": ("variance distance", "Distance of h_mse, relative to the reference's."),
    "activity_distance": ("activity distance", "Distance of q_prob, as a probability."),
    "evidence_distance": ("evidence distance", "Distance of log_lik, over 1 plus its size."),
    "outlier_distance": ("outlier distance", "Distance of outlier_prob, as a probability."),
    "excess_error": ("excess error, %", "Expected squared error beyond the least possible."),
    "nees": ("NEES", "Squared error over the reported h_mse. Above 1 is overconfident."),
    "coverage": ("coverage of 95%", "Share of coordinates within 1.96 reported deviations."),
    "gain_error": ("gain error", "Slope of the error on the estimate's last move."),
    "activity_bias": ("activity bias", "Mean of q_prob minus q."),
    "activity_overconfidence": ("activity overconfidence", "Brier score less the one promised."),
    "part_nees": ("NEES, worst part", "NEES by device, by slots, and by the size of h_mse."),
    "bias": ("bias, worst part", "Mean error, in standard deviations of the error."),
    "scale_error": ("scale error, worst part", "Slope of the error on the estimate."),
    "device_activity_bias": ("activity bias, worst", "Mean of q_prob minus q, by device."),
    "past_change": ("change of the past", "Distance moved by outputs when later pilots change."),
    "next_noise": ("foresight of noise", "Correlation of h_mean with the next slot's noise."),
    "foresight": ("foresight", "Share of the error of jc-kf that h_mean knows."),
    "variance_foresight": ("foresight of h_mse", "Slope of h_mse on the size of that error."),
    "use_of_q": ("use of q", "0 if as near to a posterior draw of q as to q; 1 for jc-kf."),
    "evidence_excess": ("log_lik over jc-kf's", "In nats a slot. No density gains on average."),
    "evidence_shortfall": ("log_lik over its floor", "In nats for each real coordinate of y."),
    "cases": ("cases passed", "Small systems that differ from the paper's in one way each."),
    "relative_error": ("error / channel energy", "Squared error over the channels' energy."),
    "nmse": ("error / error of jc-kf", "Squared error over that of the coordinated optimum."),
    "lost": ("lost tracks, %", "Worse than guessing zero over some 20 slots."),
    "swapped": ("swapped tracks, %", "Following another device over some 20 slots."),
    "missed": ("missed pilots, %", "Pilots sent while q_prob was at most 1/2."),
    "false_alarms": ("false detections, %", "Silent slots in which q_prob was above 1/2."),
    "equal_error": ("equal error rate", "Where misses equal false alarms, with a 95% interval."),
    "top_k_misses": ("misses of the K largest", "Misses if as many are declared as did send."),
    "senders_nmse_db": ("senders' NMSE, dB", "The senders' squared error over their energy."),
}
LABELS = {measure: label for measure, (label, _) in GLOSSARY.items()}
KEY = (
    "Distances are root mean squares: means in posterior standard deviations, variances and "
    "evidence relative, activity as a probability. Excess error is over the least possible. "
    "NUTS sees the last slot of one run. ± is a standard error."
)
_ROUNDING = 1e-18
_ONE_SIDED = {"evidence_excess": "at most 0", "evidence_shortfall": "at least 0"}


class Header(tuple[str, ...]):
    """A row of column names."""


def overview(findings: dict[str, list[Finding]]) -> list[tuple[str, ...]]:
    """A row for each tracker and reference."""
    columns = (*MEASURES.values(), "excess_error")
    rows: list[tuple[str, ...]] = [
        Header(("", "", *["distance"] * len(MEASURES), "excess", "")),
        Header(("tracker", "against", *(f"of {x}" for x in MEASURES), "error, %", "verdict")),
    ]
    for name, found in findings.items():
        on_truth = [x for x in found if x.against == TRUTH]
        for against, group in _by_reference(found):
            cells = {x.measure: _value(x, brief=True) for x in group}
            verdict = overall(group + on_truth) or "not judged"
            if against != TRUTH:
                rows.append((name, against, *(cells.get(x, "") for x in columns), _shout(verdict)))
    return rows


def details(name: str, findings: list[Finding]) -> list[tuple[str, ...]]:
    """A row for each figure of one tracker, under a header for each reference."""
    rows: list[tuple[str, ...]] = []
    for against, group in _by_reference(findings):
        second = "ideal" if against == TRUTH else "largest"
        judged = "verdict" * any(x.verdict or x.remark for x in group)
        if against != TRUTH and judged:
            judged += f" (limit {group[0].limit:.2g})"
        rows.append(Header((f"{name} against {against}", "value", second, judged)))
        for x in group:
            if x.measure in SUMMARIES:  # Its remark is its value with the interval.
                rows.append((LABELS[x.measure], x.remark, "", ""))
                continue
            verdict = ": ".join(part for part in (_shout(x.verdict or ""), x.remark) if part)
            rows.append((LABELS[x.measure], _value(x), _yardstick(x), verdict))
    return rows


def is_header(row: tuple[str, ...]) -> bool:
    return isinstance(row, Header)


def as_text(rows: list[tuple[str, ...]]) -> str:
    """Aligned columns. A header too long for the first column gets a line of its own."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if not widths:
        return ""
    widths[0] = min(widths[0], max(map(len, LABELS.values())))
    lines = []
    for first, *rest in rows:
        header = is_header(rows[len(lines)])
        if len(first) > widths[0]:
            first += "\n" + " " * widths[0]
        line = "  ".join(x.ljust(n) for x, n in zip((first, *rest), widths, strict=True)).rstrip()
        rule = "-" * (sum(widths) + 2 * len(rest))
        # A header with no first cell is the upper line of the next one.
        above = "\n" * (header and (not lines or bool(rows[len(lines) - 1][0])))
        lines.append(above + line + f"\n{rule}" * (header and bool(first)))
    return "\n".join(lines).lstrip("\n")


def _by_reference(findings: list[Finding]) -> list[tuple[str, list[Finding]]]:
    return [(key, list(x)) for key, x in itertools.groupby(findings, lambda x: x.against)]


def _shout(verdict: str) -> str:
    return "FAIL" if verdict == "fail" else verdict


def _distance(value: float) -> str:
    return "0" if value == 0 else f"{value:.3f}" if 0.001 <= value < 100 else f"{value:.0e}"


def _value(finding: Finding, brief: bool = False) -> str:
    if math.isnan(finding.value):
        return ""
    if finding.measure in OUTPUTS.values() and (brief or finding.value < 0.001):
        return _distance(finding.value)
    if finding.measure == "excess_error" and finding.value < 1e-5:
        return "0" if finding.value < _ROUNDING else "under 0.001"
    scale = 100 if LABELS[finding.measure].endswith(", %") else 1
    if math.isnan(finding.error):
        return f"{scale * finding.value:.3g}"
    return str(Measured(scale * finding.value, scale * finding.error))


def _yardstick(finding: Finding) -> str:
    if finding.measure in _ONE_SIDED:
        return _ONE_SIDED[finding.measure]
    if finding.measure in IDEALS:
        within = "" if math.isnan(finding.limit) else f" within {finding.limit:.2g}"
        return f"{IDEALS[finding.measure]:g}{within}"
    if math.isnan(finding.worst):
        return ""
    sampled = finding.against.startswith("NUTS")
    return f"{finding.worst:.1f} MCSE" if sampled else _distance(finding.worst)
