"""Settings on trial: how they fare against a scenario's own, on the same plants."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ...models.compiled.kernel import Floats
from .job import Outcome

# Summary keys, all to be made small, and for each a level below which differences mean nothing.
_FLOORS = {
    "voltage_rms_error_v": 1e-3,
    "current_rms_error_a": 1e-3,
    "switches_per_module_s": 1e-4,
    "soc_spread": 1e-4,
}
OBJECTIVES = tuple(_FLOORS)
TIE = 0.02  # figures within this share of one another count as equal
_LOSS_AVERSION = 4.0  # a loss on one objective against a gain on another
_CONFIDENCE = 0.95


@dataclass
class Trial:
    """`control` has keys of `[control]`. `pairs` has, for each case, its outcome and the baseline's."""

    control: dict[str, float]
    pairs: list[tuple[Outcome, Outcome]] = field(default_factory=list)

    @property
    def flaw(self) -> str:
        """Why these settings will not do, whatever their figures. A run that ends early switches little."""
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
        """Each objective's geometric mean over the cases, so that a large site outweighs no small one."""
        return np.exp(_logs([own for own, _ in self.pairs]).mean(axis=0))

    def changes(self) -> Floats:
        """For each objective, the logarithm of its ratio to the baseline's. Below 0 is better."""
        return self._changes_by_case().mean(axis=0)

    def score(self) -> float:
        """One number, lowest for settings that gain on every objective."""
        changes = self.changes()
        return float(changes.mean() + _LOSS_AVERSION * np.maximum(changes, 0).mean())

    def beats_baseline(self) -> bool:
        return not self.flaw and bool(_beats(self.changes()))

    def gains_beyond_chance(self) -> bool:
        """By a one-sided paired t-test of the mean change over the objectives."""
        changes = self._changes_by_case().mean(axis=1)
        margin = stats.t.ppf(_CONFIDENCE, len(changes) - 1) * changes.std(ddof=1) / np.sqrt(len(changes))
        return bool(changes.mean() + margin < 0)

    def _changes_by_case(self) -> Floats:
        own, base = zip(*self.pairs, strict=True)
        return _logs(own) - _logs(base)


def on_front(trials: Sequence[Trial]) -> list[bool]:
    """For each, whether no other beats it."""
    sound = np.array([trial.changes() for trial in trials if not trial.flaw])
    return [not trial.flaw and not _beats(sound - trial.changes()).any() for trial in trials]


def _beats(changes: Floats) -> np.ndarray:
    """A gain on one objective, and a loss on none. It must gain overall, or ties could form a ring."""
    tie = np.log1p(TIE)
    return (changes.max(axis=-1) <= tie) & (changes.min(axis=-1) < -tie) & (changes.sum(axis=-1) < 0)


def _logs(outcomes: Sequence[Outcome]) -> Floats:
    figures = np.array([[outcome.figures.get(key) for key in OBJECTIVES] for outcome in outcomes], float)
    return np.log(np.maximum(figures, list(_FLOORS.values())))
