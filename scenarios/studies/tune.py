"""Search for weights and a horizon that beat a scenario's own, and check them on plants not used before."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from ...supervisor.mpc.weights import stage_lengths_s
from ..definition.scenario import Scenario
from ..results.writing import prepare_folder
from ..runner import Progress
from .batch import Batches, check_count
from .combinations import SEED
from .job import Outcome, Packer
from .proposals import Proposer
from .trial import Trial
from .tuning import Tuning

_WEIGHTS = ("voltage_weight", "current_weight", "switching_weight", "soc_weight")
# The search covers the scenario's own values divided and multiplied by up to these factors.
_WEIGHT_REACH, _HORIZON_REACH = 10.0, 5.0
_SHORTLIST = 4  # the number of best trials that run on a second set of seeds
_LEAST_CHECK_SEEDS = 6  # the fewest seeds of the final check
_FEWEST_PERIODS = 20  # a run that stops at its limits sooner than this shows nothing about tracking


def tune(
    scenarios: str | Path | Sequence[str | Path],
    *,
    trials: int = 48,
    seeds: int = 3,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """Search for better weights and a better horizon in `[control]`, for one or more scenarios.

    Each trial runs every scenario on several random plants. The best few trials then run on as many plants
    again, because the best of many trials is partly lucky. Finally the winner is checked against the
    scenarios' own settings, on plants that had no part in choosing it.

    Args:
        scenarios: The path of a scenario file or the name of a built-in example, or a list of them.
        trials: The number of settings to try.
        seeds: The number of random plants on which each trial runs each scenario.
        seed: The first `plant.seed`, and the seed of the search.
        overrides: Values that replace the files' in every run, by dotted key.
        out: A folder for `control.toml`, `trials.csv` and `report.html`. Runs that an earlier search finished
            in this folder are not run again.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead of locally.
        progress: A function that is called with the number of runs done and the total.

    Returns:
        The verdict, the settings to use, and every trial.

    Raises:
        InputError: An argument is not valid, or a scenario cannot be tuned or fails with its own settings.
    """
    names = list(scenarios) if isinstance(scenarios, list | tuple) else [scenarios]
    if not names or not all(isinstance(name, str | Path) for name in names):
        raise InputError("tuning takes one or more scenario files or names of examples")
    check_count("trials", trials, 1, 10_000)
    check_count("seeds", seeds, 1, 1000)
    check_count("seed", seed, 0, 2**62)
    overrides = overrides or {}
    for key in {SEED, "controller"} & overrides.keys():
        raise InputError(f"{key}: tuning sets this itself; leave it out")
    return _Tuner(names, overrides, trials, seeds, seed).run(out, workers, scheduler, progress)


class _Tuner:
    def __init__(
        self, names: Sequence[Any], overrides: Mapping[str, Any], trials: int, seeds: int, seed: int
    ) -> None:
        self._names, self._overrides, self._trials, self._packer = names, overrides, trials, Packer()
        self._search_seeds = range(seed, seed + seeds)
        self._shortlist_seeds = range(seed + seeds, seed + 2 * seeds)
        self._check_seeds = range(seed + 2 * seeds, seed + 2 * seeds + max(2 * seeds, _LEAST_CHECK_SEEDS))
        scenarios = [self._packer.job(name, overrides).scenario for name in names]
        self._own, ranges = _search_space(scenarios)
        self._shortest_s = _FEWEST_PERIODS * min(scenario.control.period_s for scenario in scenarios)
        self._proposer = Proposer(ranges, seed)
        self._baselines: dict[range, list[Outcome]] = {}

    def run(
        self, out: str | Path | None, workers: int | None, scheduler: str | None, progress: Progress | None
    ) -> Tuning:
        runs = (self._trials + _SHORTLIST + 2) * len(self._search_seeds) + 2 * len(self._check_seeds)
        folder = None if out is None else prepare_folder(out)
        with Batches(folder, workers, scheduler, progress, runs * len(self._names)) as batches:
            baseline = self._baseline(batches, self._search_seeds)
            self._proposer.learn(self._own, baseline)
            trials = self._proposer.search(
                self._trials, lambda proposed: self._evaluate(batches, proposed, self._search_seeds)
            )
            acceptable = sorted((trial for trial in trials if not trial.flaw), key=_rank)
            shortlist = [Trial(trial.control, list(trial.pairs)) for trial in acceptable[:_SHORTLIST]]
            self._evaluate(batches, shortlist, self._shortlist_seeds)
            best = min((trial for trial in shortlist if not trial.flaw), key=_rank, default=None)
            check = None
            if best:
                check = self._baseline(batches, self._check_seeds), Trial(best.control)
                self._evaluate(batches, check[1:], self._check_seeds)
        title = ", ".join(Path(name).name for name in self._names)
        tuning = Tuning(title, [baseline, *trials], check, self._check_seeds)
        if folder:
            tuning.save(folder)
        return tuning

    def _baseline(self, batches: Batches, seeds: range) -> Trial:
        """Return the trial in which each scenario runs with its own settings."""
        if seeds not in self._baselines:
            outcomes = self._baselines[seeds] = self._outcomes(batches, [{}], seeds)
            for (name, seed), outcome in zip(self._cases(seeds), outcomes, strict=True):
                _check_baseline(f"{name} with {SEED} = {seed}", outcome, self._shortest_s)
        return Trial(self._own, [(outcome, outcome) for outcome in self._baselines[seeds]])

    def _evaluate(self, batches: Batches, trials: Sequence[Trial], seeds: range) -> None:
        bases = [base for base, _ in self._baseline(batches, seeds).pairs]
        outcomes = iter(self._outcomes(batches, [trial.control for trial in trials], seeds))
        for trial in trials:
            trial.pairs += [(next(outcomes), base) for base in bases]

    def _outcomes(
        self, batches: Batches, controls: Sequence[Mapping[str, float]], seeds: range
    ) -> list[Outcome]:
        jobs = []
        for control in controls:
            settings = {**self._overrides, **{f"control.{key}": value for key, value in control.items()}}
            jobs += [self._packer.job(name, {**settings, SEED: seed}) for name, seed in self._cases(seeds)]
        return batches.run(jobs)

    def _cases(self, seeds: range) -> list[tuple[Any, int]]:
        return [(name, seed) for name in self._names for seed in seeds]


def _rank(trial: Trial) -> tuple[bool, float]:
    return not trial.beats_baseline(), trial.score()


def _search_space(scenarios: Sequence[Scenario]) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Return the first scenario's own settings, and a range around each that suits all the scenarios."""
    for scenario in scenarios:
        if scenario.lifetime:
            raise InputError(
                f"{scenario.source}: tuning judges the tracking errors, which a run with [lifetime] does "
                "not measure; use a sweep instead"
            )
        if scenario.architecture != "parallel":
            raise InputError(
                f"{scenario.source}: only parallel packs have weights to tune; use a sweep instead"
            )
    control = scenarios[0].control
    own = {key: float(getattr(control, key)) for key in _WEIGHTS}
    ranges = {key: ((value or 1) / _WEIGHT_REACH, (value or 1) * _WEIGHT_REACH) for key, value in own.items()}
    horizon_s = own["horizon_s"] = control.horizon_s or round(float(stage_lengths_s(control).sum()), 6)
    shortest_s = max(scenario.control.stages * scenario.control.period_s for scenario in scenarios)
    ranges["horizon_s"] = (
        max(horizon_s / _HORIZON_REACH, shortest_s),
        max(horizon_s, shortest_s) * _HORIZON_REACH,
    )
    return own, ranges


def _check_baseline(case: str, outcome: Outcome, shortest_s: float) -> None:
    if outcome.error:
        raise InputError(f"{case} fails with its own settings: {outcome.error}")
    if outcome.figures["end_reason"] != "load finished" and outcome.figures["duration_s"] < shortest_s:
        raise InputError(f"{case} ends at once ({outcome.figures['end_reason']}); make its load smaller")
