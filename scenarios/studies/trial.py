"""A trial: one set of controller settings, compared with the baseline on the same plants.

The baseline is the scenario's own settings. A case is one scenario with one plant seed. An objective is a
figure of the summary that tuning tries to make small.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ...models.compiled.kernel import Floats
from .job import Outcome

# The objectives, each with the value below which differences mean nothing.
_FLOORS = {
    "voltage_rms_error_v": 1e-3,
    "current_rms_error_a": 1e-3,
    "switches_per_module_s": 1e-4,
    "soc_spread": 1e-4,
}
OBJECTIVES = tuple(_FLOORS)
TIE = 0.02  # figures within this fraction of one another count as equal
_WORSENING_WEIGHT = 4.0  # the extra weight in the score of an objective that gets worse
_CONFIDENCE = 0.95  # the confidence level of the test in `gains_beyond_chance`


@dataclass
class Trial:
    """`control` holds the keys of `[control]`. `pairs` holds each case's outcome and the baseline's
    outcome."""

    control: dict[str, float]
    pairs: list[tuple[Outcome, Outcome]] = field(default_factory=list)

    @property
    def flaw(self) -> str:
        """The reason why these settings are unacceptable whatever their figures, or "" if there is none.

        For example, a run that ends early would otherwise score well, because it switches little.
        """
        for own, base in self.pairs:
            if own.error:
                return own.error
            if own.figures["limit_violations"] > base.figures["limit_violations"]:
                return "breaks more limits"
            if own.figures["duration_s"] < (1 - TIE) * base.figures["duration_s"]:
                return "ends sooner"
            turned_away_wh = own.figures["curtailed_wh"] - (1 + TIE) * base.figures["curtailed_wh"]
            if turned_away_wh > TIE * abs(base.figures["energy_out_wh"]):
                return "curtails more of the load"
        return ""

    def figures(self) -> Floats:
        """Return each objective's geometric mean over the cases, so a large site does not outweigh a small
        one."""
        return np.exp(_logs([own for own, _ in self.pairs]).mean(axis=0))

    def changes(self) -> Floats:
        """Return the logarithm of each objective's ratio to the baseline. A value below 0 is an
        improvement."""
        return self._changes_by_case().mean(axis=0)

    def score(self) -> float:
        """Return one number to minimise. It is lowest for settings that improve every objective."""
        changes = self.changes()
        return float(changes.mean() + _WORSENING_WEIGHT * np.maximum(changes, 0).mean())

    def beats_baseline(self) -> bool:
        return not self.flaw and bool(_beats(self.changes()))

    def gains_beyond_chance(self) -> bool:
        """Return whether the mean change over the objectives is a gain, by a one-sided paired t-test."""
        changes = self._changes_by_case().mean(axis=1)
        margin = stats.t.ppf(_CONFIDENCE, len(changes) - 1) * changes.std(ddof=1) / np.sqrt(len(changes))
        return bool(changes.mean() + margin < 0)

    def _changes_by_case(self) -> Floats:
        own, base = zip(*self.pairs, strict=True)
        return _logs(own) - _logs(base)


def on_front(trials: Sequence[Trial]) -> list[bool]:
    """Return for each trial whether it is on the Pareto front: it has no flaw, and no other trial beats
    it."""
    acceptable = np.array([trial.changes() for trial in trials if not trial.flaw])
    return [not trial.flaw and not _beats(acceptable - trial.changes()).any() for trial in trials]


def _beats(changes: Floats) -> np.ndarray:
    """Return whether the changes improve at least one objective and worsen none, beyond a tie.

    Their sum must be a gain too. Otherwise ties could let several trials beat one another in a circle.
    """
    tie = np.log1p(TIE)
    return (changes.max(axis=-1) <= tie) & (changes.min(axis=-1) < -tie) & (changes.sum(axis=-1) < 0)


def _logs(outcomes: Sequence[Outcome]) -> Floats:
    figures = np.array([[outcome.figures.get(key) for key in OBJECTIVES] for outcome in outcomes], float)
    return np.log(np.maximum(figures, list(_FLOORS.values())))
