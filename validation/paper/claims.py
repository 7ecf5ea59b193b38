"""Every claim of the paper's section VII, in its order, with what would have to be true."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...inference import make_tracker
from ...models import InputError, paper_system
from .experiments import BEAM_SLOTS, COORDINATED, DISCARDING, SLOTS, UNCOORDINATED
from .results import SETTINGS, Quantity, Results, Setting, describe
from .verdicts import (
    FAILS,
    HALF_DIGIT,
    HOLDS,
    NOT_MEASURED,
    SIMILAR,
    SLIGHT,
    Check,
    Claim,
    about,
    at_least,
    at_most,
    below,
    judge,
    within,
)

_LEAST_SQUARES = ("hard-ls", "soft-ls")
_BUT_ML = tuple(name for name in UNCOORDINATED if name != "ml")


class _At:
    """The steady-state figures of one setting."""

    def __init__(self, results: Results, setting: Setting) -> None:
        self.results, self.setting = results, setting

    def nmse(self, *trackers: str, kind: str = "mse") -> list[Quantity]:
        return [self.results.nmse(name, self.setting, kind=kind) for name in trackers]

    def rate(self, *trackers: str) -> list[Quantity]:
        return [self.results.rate(name, self.setting) for name in trackers]

    def share(self, name: str, label: str) -> Quantity:
        return Quantity(label, self.results.cells_of("pdaf-discard", self.setting)[name].values)

    def only_predicts(self, tracker: str) -> list[Check]:
        """Its error is that of dead reckoning from h0, which has a closed form."""
        rho = paper_system().transition
        blind = self.setting[1] * (1 - rho ** (2 * np.arange(1, SLOTS + 1)))
        error = self.results.cells_of(tracker, self.setting)["mse"].sel(tracker=tracker).values
        label = f"MSE of {tracker} / MSE of prediction"
        ratio = Quantity(label, error.mean(axis=1) / blind.mean())
        return at_least(ratio, 1 - SIMILAR) + at_most(ratio, 1 + SIMILAR)

    def says(self, claim: str, paper: str, *checks: list[Check]) -> Claim:
        return judge(describe(self.setting), claim, paper, *checks)


def all_claims(results: Results) -> dict[str, list[Claim]]:
    """The claims by topic."""
    small, large, pair_small, pair_large = (_At(results, setting) for setting in SETTINGS)
    return {
        "Coordinated trackers (NMSE)": list(_coordinated((small, large), (pair_small, pair_large))),
        "Uncoordinated trackers (NMSE)": list(_uncoordinated(small, large)),
        "Discarding collisions (NMSE)": list(_discarding((small, large), pair_small, pair_large)),
        "Data rates (bit/s/Hz)": [*_coordinated_rates(small, large), *_other_rates(small, large)],
    }


def _coordinated(six: tuple[_At, _At], two: tuple[_At, _At]) -> Iterator[Claim]:
    for at in six:
        # The usual estimator of the error assumes this claim, so it is held to the plain one.
        joint, *others = at.nmse(*COORDINATED, kind="sampled_mse")
        yield at.says("JC-KF is best", "1", about(joint, 1), below([joint], others))
        bp, ci = at.nmse("bp-kf"), at.nmse("ci-kf")
        yield at.says("BP-KF beats CI-KF", "", below(bp, ci))
        yield at.says("BP-KF's lead over CI-KF is slight", "", within(bp, ci, SLIGHT))
        yield at.says("CI-KF only predicts", "", at.only_predicts("ci-kf"))
        yield at.says(
            "The ergodic tracker is poor", "", below(bp + ci, at.nmse("ergodic"), SIMILAR)
        )
    for at in two:
        yield at.says("CI-KF beats BP-KF", "", below(at.nmse("ci-kf"), at.nmse("bp-kf")))


def _uncoordinated(small: _At, large: _At) -> Iterator[Claim]:
    yield _optimal_is_impractical(small.setting)
    for at, printed in ((small, 1.5), (large, 1.1)):
        pdaf, *others = at.nmse(*UNCOORDINATED)
        yield at.says("PDAF is best", "", below([pdaf], others))
        yield at.says("PDAF's NMSE", f"about {printed}", about(pdaf, printed))
        best = min(pdaf, *others, key=lambda quantity: quantity.measured.value)
        price = Quantity(f"{best.label}'s excess", best.batches - 1)
        yield at.says(
            "The price of anarchy over the coordinated MMSE",
            f"at most {printed - 1:.1f}",
            at_most(price, printed - 1 + HALF_DIGIT),
        )
    falls = [
        Quantity(f"{few.label} falls by", 1 - many.batches / few.batches)
        for few, many in zip(small.nmse(*UNCOORDINATED), large.nmse(*UNCOORDINATED), strict=True)
    ]
    claim = "Every tracker's NMSE is a considerable share smaller at M=256 than at M=16"
    yield judge("K=6", claim, "", *(at_least(fall, SIMILAR) for fall in falls))
    ahead, behind = small.nmse("mht", "gnn", "ml"), small.nmse(*_LEAST_SQUARES)
    yield small.says("MHT, GNN and ML beat soft and hard LS", "", below(ahead, behind))
    yield small.says("Their lead over LS is slight", "", within(ahead, behind, SLIGHT))
    ahead, behind = large.nmse("mht", "gnn"), large.nmse(*_LEAST_SQUARES)
    yield large.says("MHT and GNN beat soft and hard LS", "", below(ahead, behind))
    yield large.says("Their lead over LS is slight", "", within(ahead, behind, SLIGHT))
    yield large.says("ML is worst", "", below(large.nmse(*_BUT_ML), large.nmse("ml")))


def _optimal_is_impractical(setting: Setting) -> Claim:
    try:
        make_tracker("optimal", paper_system(*setting), slots=SLOTS)
        ours, verdict = "it fits in memory", FAILS
    except InputError:
        ours, verdict = f"its 2^{setting[0] * SLOTS} histories do not fit in memory", HOLDS
    return Claim(describe(setting), "The optimal tracker is impractical", "", ours, verdict)


def _discarding(six: tuple[_At, _At], small: _At, large: _At) -> Iterator[Claim]:
    for at in six:
        yield at.says("Discarding leaves only prediction", "", at.only_predicts("gnn-discard"))
    yield small.says("CI-KF's NMSE", "1.2", about(small.nmse("ci-kf")[0], 1.2))
    counted = "an operation count for dense matrices: (KM)^3 against K M^3"
    yield Claim("K=2", "CI-KF is cheaper than JC-KF", "4 times", counted, NOT_MEASURED)
    false = "share with a false collision"
    yield small.says(
        "The estimated number of senders finds many false collisions",
        "",
        at_least(small.share("false_collisions", false), SIMILAR),
    )
    bias = small.share("count_bias", "estimated minus true senders")
    yield small.says("It overestimates that number", "", at_least(bias, HALF_DIGIT))
    discarded = small.share("discarded", "share of slots discarded")
    yield small.says("So the trackers mostly predict", "", at_least(discarded, 0.5))
    yield large.says(
        "The estimated number of senders is very accurate",
        "",
        at_most(large.share("false_collisions", false), SIMILAR / 2),
        at_most(large.share("missed_collisions", "share with a missed collision"), SIMILAR / 2),
    )
    blind, told = large.nmse(*DISCARDING), large.nmse("ci-kf")
    yield large.says("PDAF, MHT and GNN are similar to CI-KF", "", within(blind, told, SIMILAR))
    yield large.says("Their NMSE", "about 1.2", *(about(tracker, 1.2) for tracker in blind))
    price = Quantity("pdaf-discard minus ci-kf", blind[0].batches - told[0].batches)
    yield large.says("The price of anarchy when discarding", "0", about(price, 0))


def _coordinated_rates(small: _At, large: _At) -> Iterator[Claim]:
    for at in (small, large):
        joint, bp, ci = at.rate("jc-kf"), at.rate("bp-kf"), at.rate("ci-kf")
        yield at.says("JC-KF greatly beats BP-KF and CI-KF", "", below(bp + ci, joint, SIMILAR))
        yield at.says("CI-KF does dead reckoning", "", at.only_predicts("ci-kf"))
        yield at.says("BP-KF beats CI-KF", "", below(ci, bp))
        yield at.says("BP-KF's gain over CI-KF is hardly noteworthy", "", within(bp, ci, SLIGHT))
    yield small.says(
        "The ergodic tracker is similar to CI-KF and BP-KF",
        "",
        within(small.rate("ergodic"), small.rate("ci-kf", "bp-kf"), SIMILAR),
    )
    yield large.says(
        "The ergodic tracker beats CI-KF and BP-KF",
        "",
        below(large.rate("ci-kf", "bp-kf"), large.rate("ergodic")),
    )


def _other_rates(small: _At, large: _At) -> Iterator[Claim]:
    rates = small.rate(*UNCOORDINATED)
    yield small.says("The uncoordinated trackers are similar", "", within(rates, rates, SIMILAR))
    yield small.says("They are all poor", "", below(rates, small.rate("jc-kf"), SIMILAR))
    pdaf, *others = rates = large.rate(*UNCOORDINATED)
    worst, *_, best = sorted(rates, key=lambda quantity: quantity.measured.value)
    gap = below([worst], [best], SIMILAR)
    yield large.says("The uncoordinated trackers differ considerably", "", gap)
    yield large.says("PDAF is best", "", below(others, [pdaf]))
    yield large.says("ML is worst", "", below(large.rate("ml"), large.rate(*_BUT_ML)))
    robust = large.results.rate("pdaf", large.setting, "robust", slots=BEAM_SLOTS)
    slots = f"slots {BEAM_SLOTS // 2 + 1}-{BEAM_SLOTS}"
    ours = f"designed for exact pdaf, with a rate in {slots} of {robust.measured}"
    # Having run at all refutes it.
    verdict = FAILS if np.isfinite(robust.batches).all() else HOLDS
    yield Claim(
        describe(large.setting), "The robust beam is too complex to design", "", ours, verdict
    )
