"""Propose the settings that tuning tries next."""

import math
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from ...models.optional import require
from .trial import OBJECTIVES, Trial

# The number of trials that are proposed at once. It is fixed, so the result does not depend on the workers.
_ROUND = 6
_FLAWED = 10.0  # the score of a flawed trial, which is worse than any real change


class Proposer:
    """Proposes trials from two Optuna samplers, both of which learn from all trials.

    One sampler explores the whole Pareto front. The other looks for the small part of the front that beats
    the baseline on every objective at once.
    """

    def __init__(self, ranges: Mapping[str, tuple[float, float]], seed: int) -> None:
        require("studies", "optuna")
        self._optuna = optuna = import_module("optuna")
        self._space = {
            key: optuna.distributions.FloatDistribution(low, high, log=True)
            for key, (low, high) in ranges.items()
        }
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        self._studies = [
            optuna.create_study(
                directions=["minimize"] * count,
                sampler=optuna.samplers.TPESampler(seed=(2 * seed + index) % 2**32, multivariate=True),
            )
            for index, count in enumerate((1, len(OBJECTIVES)))
        ]
        optuna.logging.set_verbosity(verbosity)

    def search(self, count: int, evaluate: Callable[[Sequence[Trial]], None]) -> list[Trial]:
        trials: list[Trial] = []
        while len(trials) < count:
            numbers = range(len(trials), min(len(trials) + _ROUND, count))
            proposed = [self._propose(self._studies[number % 3 == 2]) for number in numbers]
            evaluate(proposed)
            for trial in proposed:
                self.learn(trial.control, trial)
            trials += proposed
        return trials

    def learn(self, control: Mapping[str, float], trial: Trial) -> None:
        params = {key: min(max(control[key], span.low), span.high) for key, span in self._space.items()}
        flawed = [_FLAWED] * len(OBJECTIVES)
        values = (flawed[:1], flawed) if trial.flaw else ([trial.score()], trial.changes().tolist())
        for study, own in zip(self._studies, values, strict=True):
            study.add_trial(
                self._optuna.trial.create_trial(params=params, distributions=self._space, values=own)
            )

    def _propose(self, study: Any) -> Trial:
        """Return a new trial. Its values are rounded up to three digits, so the saved settings are those
        run."""
        asked = study.ask(self._space)
        # Discard Optuna's own trial. `learn` adds the rounded trial later.
        study.tell(asked, state=self._optuna.trial.TrialState.FAIL)
        return Trial({key: _rounded_up(value) for key, value in asked.params.items()})


def _rounded_up(value: float) -> float:
    places = 2 - math.floor(math.log10(value))
    return round(math.ceil(value * 10**places) / 10**places, places)
