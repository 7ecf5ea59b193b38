"""Each claim of the paper's section VII, once and in order, with what would have to be true."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...inference import make_tracker
from ...models import InputError, paper_system
from .experiments import BEAM_SLOTS, COORDINATED, DISCARDING, SLOTS, UNCOORDINATED
from .results import SETTINGS, Quantity, Results, Setting, describe
from .verdicts import (
    BETTER,
    CONTRADICTED,
    HALF_DIGIT,
    HOLDS,
    NOT_MEASURED,
    SIMILAR,
    SLIGHT,
    UNDECIDABLE,
    Check,
    Claim,
    about,
    at_least,
    at_most,
    below,
    exceeded,
    judge,
    noting,
    our_choice,
    showing,
    verdict_of,
    within,
)

_LEAST_SQUARES = ("hard-ls", "soft-ls")
_BUT_ML = tuple(name for name in UNCOORDINATED if name != "ml")
# PDAF's NMSE as the paper gives it, by the number of antennas.
_PRINTED = {16: 1.5, 256: 1.1}
_ERGODIC = "The paper only cites this tracker, and ours is a reconstruction."
_ROUNDED = "The paper may have rounded the count of senders, which misses fewer collisions."
_MHT = "Ours is the corrected MHT. With the start that the paper prints, MHT is GNN."


class _At:
    """The steady-state figures of one setting."""

    def __init__(self, results: Results, setting: Setting) -> None:
        self.results, self.setting, self.antennas = results, setting, setting[1]

    def nmse(self, *trackers: str, kind: str = "mse") -> list[Quantity]:
        return [self.results.nmse(name, self.setting, kind=kind) for name in trackers]

    def rate(self, *trackers: str) -> list[Quantity]:
        return [self.results.rate(name, self.setting) for name in trackers]

    def count(self, name: str) -> Quantity:
        """A figure of the estimated number of senders."""
        label = {
            "count_bias": "mean error of the count",
            "count_error": "standard deviation of that error",
            "discarded": "share of slots discarded",
            "false_collisions": "share with a false collision",
            "missed_collisions": "share with a missed collision",
        }[name]
        return Quantity(label, self.results.cells_of("pdaf-discard", self.setting)[name].values)

    def over_prediction(self, tracker: str) -> Quantity:
        """Its error over that of dead reckoning from h0, which has a closed form."""
        rho = paper_system().transition
        blind = self.antennas * (1 - rho ** (2 * np.arange(1, SLOTS + 1)))
        error = self.results.cells_of(tracker, self.setting)["mse"].sel(tracker=tracker).values
        return Quantity(f"MSE of {tracker} / MSE of prediction", error.mean(axis=1) / blind.mean())

    def only_predicts(self, tracker: str) -> list[Check]:
        ratio = self.over_prediction(tracker)
        return at_least(ratio, 1 - SIMILAR) + at_most(ratio, 1 + SIMILAR)


def _claim(
    text: str, where: Iterable[_At], checks: Callable[[_At], list[Check]], paper: str = ""
) -> Claim:
    return judge(text, {describe(at.setting): checks(at) for at in where}, paper)


def _word(word: str, checks: list[Check]) -> list[Check]:
    return our_choice(f'It fails only by our reading of "{word}".', checks)


def _slightly_below(lower: list[Quantity], upper: list[Quantity], word: str) -> list[Check]:
    reason = f'The order is as claimed. The gap is over {SLIGHT:.0%}, our reading of "{word}".'
    return below(lower, upper) + our_choice(reason, within(lower, upper, SLIGHT))


def all_claims(results: Results) -> dict[str, list[Claim]]:
    """The claims by topic."""
    settings = [_At(results, setting) for setting in SETTINGS]
    six, two = settings[:2], settings[2:]
    return {
        "Coordinated trackers (NMSE)": list(_coordinated(six, two)),
        "Uncoordinated trackers (NMSE)": list(_uncoordinated(six)),
        "Discarding collisions (NMSE)": list(_discarding(six, two)),
        "Data rates (bit/s/Hz)": [*_coordinated_rates(six), *_other_rates(six)],
    }


def _coordinated(six: list[_At], two: list[_At]) -> Iterator[Claim]:
    def joint_is_best(at: _At) -> list[Check]:
        # The usual estimator of the error assumes this claim, so it is held to the plain one.
        joint, *others = at.nmse(*COORDINATED, kind="sampled_mse")
        return about(joint, 1) + below([joint], others)

    yield _claim("JC-KF is best", six, joint_is_best, "1")
    yield _claim(
        "With six devices, BP-KF is slightly better than CI-KF",
        six,
        lambda at: _slightly_below(at.nmse("bp-kf"), at.nmse("ci-kf"), "slightly"),
    )
    yield _claim("CI-KF only predicts", six, lambda at: at.only_predicts("ci-kf"))
    misprint = "Our BP-KF corrects a misprint in the prediction. The paper shows no figure of this."
    yield _claim(
        "CI-KF beats BP-KF",
        two,
        lambda at: noting(misprint, below(at.nmse("ci-kf"), at.nmse("bp-kf"))),
    )
    yield _claim(
        "The ergodic tracker is poor",
        six,
        lambda at: our_choice(
            _ERGODIC, below(at.nmse("bp-kf", "ci-kf"), at.nmse("ergodic"), SIMILAR)
        ),
    )


def _uncoordinated(six: list[_At]) -> Iterator[Claim]:
    small, large = six

    def price(at: _At) -> list[Check]:
        best = min(at.nmse(*UNCOORDINATED), key=lambda quantity: quantity.measured.value)
        excess = Quantity(f"{best.label}'s excess", best.batches - 1)
        bound = _PRINTED[at.antennas] - 1
        reason = f"At M={at.antennas}, {best.label} shows that the price is lower still."
        return at_most(excess, bound + HALF_DIGIT) + exceeded(
            reason, at_most(excess, bound - HALF_DIGIT)
        )

    def beat_least_squares(at: _At) -> list[Check]:
        ahead = at.nmse("mht", "gnn", *["ml"] * (at is small))
        return _slightly_below(ahead, at.nmse(*_LEAST_SQUARES), "slightly")

    yield _claim("The optimal tracker is impractical", [small], _optimal_is_impractical)
    yield _claim(
        "PDAF is best",
        six,
        lambda at: _pdaf_wins(lambda other: below(at.nmse("pdaf"), at.nmse(other))),
    )
    yield _claim(
        "PDAF's NMSE",
        six,
        lambda at: about(at.nmse("pdaf")[0], _PRINTED[at.antennas]),
        "about 1.5; about 1.1",
    )
    yield _claim(
        "The price of anarchy over the coordinated MMSE", six, price, "at most 0.5; at most 0.1"
    )
    falls = [
        check
        for few, many in zip(small.nmse(*UNCOORDINATED), large.nmse(*UNCOORDINATED), strict=True)
        for fall in [Quantity(f"{few.label} falls by", 1 - many.batches / few.batches)]
        for check in at_least(fall, 0) + _word("considerably", at_least(fall, SIMILAR))
    ]
    yield judge("Every tracker's NMSE is considerably smaller at M=256 than at 16", {"K=6": falls})
    yield _claim(
        "MHT and GNN, and ML at M=16, are slightly better than LS", six, beat_least_squares
    )
    yield _claim("ML is worst", [large], lambda at: below(at.nmse(*_BUT_ML), at.nmse("ml")))


def _pdaf_wins(against: Callable[[str], list[Check]]) -> list[Check]:
    return [x for name in UNCOORDINATED[1:] for x in noting(_MHT * (name == "mht"), against(name))]


def _optimal_is_impractical(at: _At) -> list[Check]:
    try:
        make_tracker("optimal", paper_system(*at.setting), slots=SLOTS)
    except InputError:
        return [Check((f"its 2^{at.setting[0] * SLOTS} histories do not fit in memory",), HOLDS)]
    return [Check(("it fits in memory",), CONTRADICTED)]


def _discarding(six: list[_At], two: list[_At]) -> Iterator[Claim]:
    small, large = two

    def mistakes(at: _At) -> list[Check]:
        names = ("count_bias", "count_error", "false_collisions", "missed_collisions")
        return showing(*map(at.count, names))

    def overestimates(at: _At) -> list[Check]:
        false = at.count("false_collisions")
        # An error of half a sender is what makes the nearest whole number wrong.
        wrong = _word("inaccurate", at_least(at.count("count_error"), 0.5))
        return mistakes(at) + wrong + at_least(false, 0) + _word("many", at_least(false, SIMILAR))

    def mostly_predict(at: _At) -> list[Check]:
        errors, discarded = [at.over_prediction(x) for x in DISCARDING], at.count("discarded")
        gain = verdict_of(x for error in errors for x in at_most(error, 1)) == HOLDS
        reason = "They use most slots" + ", and do better than prediction" * gain + "."
        mostly = noting(reason, at_least(discarded, 0.5), BETTER if gain else CONTRADICTED)
        return showing(*errors) + mostly

    def like_coordinated(at: _At) -> list[Check]:
        blind = at.nmse(*DISCARDING)
        near = our_choice(_ROUNDED, [x for tracker in blind for x in about(tracker, 1.2)])
        return _word("similar", within(blind, at.nmse("ci-kf"), SIMILAR)) + near

    def price(at: _At) -> list[Check]:
        best = min(at.nmse(*DISCARDING), key=lambda quantity: quantity.measured.value)
        told = at.nmse("ci-kf")[0]
        return about(Quantity(f"{best.label} minus ci-kf", best.batches - told.batches), 0)

    yield _claim(
        "Discarding leaves only prediction", six, lambda at: at.only_predicts("gnn-discard")
    )
    yield _claim("CI-KF's NMSE", [small], lambda at: about(at.nmse("ci-kf")[0], 1.2), "1.2")
    counted = Check(("an operation count for dense matrices: (KM)^3 against K M^3",), NOT_MEASURED)
    yield judge("CI-KF is cheaper than JC-KF", {"K=2": [counted]}, "4 times")
    yield _claim(
        "The count of senders is inaccurate, and finds many false collisions",
        [small],
        overestimates,
    )
    yield _claim("So the trackers only predict most of the time", [small], mostly_predict)
    yield _claim(
        "The count of senders is very accurate",
        [large],
        lambda at: mistakes(at) + _word("very accurate", at_most(at.count("count_error"), 0.5)),
    )
    yield _claim("PDAF, MHT and GNN are similar to CI-KF", [large], like_coordinated, "about 1.2")
    yield _claim("The price of anarchy when discarding", [large], price, "0")


def _coordinated_rates(six: list[_At]) -> Iterator[Claim]:
    def joint_wins(at: _At) -> list[Check]:
        others, joint = at.rate("bp-kf", "ci-kf"), at.rate("jc-kf")
        return below(others, joint) + _word("greatly", below(others, joint, SIMILAR))

    def ergodic(at: _At) -> list[Check]:
        own, others = at.rate("ergodic"), at.rate("ci-kf", "bp-kf")
        return our_choice(
            _ERGODIC, within(own, others, SIMILAR) if at is six[0] else below(others, own)
        )

    yield _claim("JC-KF greatly beats BP-KF and CI-KF", six, joint_wins)
    yield _claim(
        "BP-KF beats CI-KF, by a gain that is hardly noteworthy",
        six,
        lambda at: _slightly_below(at.rate("ci-kf"), at.rate("bp-kf"), "hardly noteworthy"),
    )
    yield _claim("The ergodic tracker matches those two at M=16, and wins at 256", six, ergodic)


def _other_rates(six: list[_At]) -> Iterator[Claim]:
    small, large = six

    def alike_and_poor(at: _At) -> list[Check]:
        rates = at.rate(*UNCOORDINATED)
        poor = _word("poor", below(rates, at.rate("jc-kf"), SIMILAR))
        return poor + _word("no significant gap", within(rates, rates, SIMILAR))

    def differ(at: _At) -> list[Check]:
        worst, *_, best = sorted(at.rate(*UNCOORDINATED), key=lambda x: x.measured.value)
        return _word("considerable", below([worst], [best], SIMILAR))

    def robust(at: _At) -> list[Check]:
        rate = at.results.rate("pdaf", at.setting, "robust", slots=BEAM_SLOTS)
        shown = rate._replace(
            label=f"pdaf's rate with ours, slots {BEAM_SLOTS // 2 + 1}-{BEAM_SLOTS}"
        )
        reason = "The paper only cites this beam. Our reconstruction of it runs at this size."
        return [Check((shown,), UNDECIDABLE, reason)]

    yield _claim(
        "The uncoordinated trackers are all poor, with no significant gap", [small], alike_and_poor
    )
    yield _claim("The uncoordinated trackers differ considerably", [large], differ)
    yield _claim(
        "PDAF has the best rate",
        [large],
        lambda at: _pdaf_wins(lambda other: below(at.rate(other), at.rate("pdaf"))),
    )
    yield _claim(
        "ML has the worst rate", [large], lambda at: below(at.rate("ml"), at.rate(*_BUT_ML))
    )
    yield _claim("The robust beam is too complex to design", [large], robust)
