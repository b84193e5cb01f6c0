"""Score a run of parallel packs: its tracking errors and its switching, on the true values of every
period."""

import math
from typing import Any

import numpy as np

from ...estimators.site import Model
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Records, States, record_type
from ...models.compiled.stage import stage
from ...supervisor.decision import FALLBACK, LIMITED, Output
from ...supervisor.messages import Setpoint, edges_v
from ...supervisor.mpc.problem import Outcome
from ..plant.plant import Parts, Plant
from .stopwatch import Stopwatch

SITE_COLUMNS = ("time_s", "link_voltage_v", "target_voltage_v", "load_current_a", "capacitor_current_a")
SNAPSHOT = (
    "state",
    "soc",
    "soh",
    "temperature_c",
    "r0_ohm",
    "estimated_soc",
    "estimated_soh",
    "estimated_r0_ohm",
)

_TOTALS = record_type(
    # The setpoint. The link's error is its distance from the range `low_v` to `high_v`. The packs' errors are
    # measured from the setpoint's shares if it has any, and otherwise from the controller's own targets.
    low_v=float,
    high_v=float,
    has_shares=np.bool_,
    periods=np.int64,
    voltage_squares=float,
    voltage_max_error_v=float,
    current_squares=float,
    switches=float,  # the AC battery's averaged cycles count fractions
    limited=np.int64,  # this and the next two count periods
    fallback=np.int64,
    out_of_budget=np.int64,
    unsnapped=np.int64,  # the periods since the last snapshot
    snap_every=np.int64,  # the periods between two snapshots
)


class Scores(Bundle):
    """The running totals of a run, and the row of its series that is being filled.

    `row` has the `SITE_COLUMNS`, each pack's current and target, the link's window, the lowest and the
    highest cell voltage, and lastly the step time.
    """

    totals: Records  # one record
    shares: Floats  # each pack's share of the load that the targets do not cover
    last_states: States
    state_sums: Floats  # the sum of each module's states since the last snapshot
    snapshot: Floats  # a row for each name in SNAPSHOT
    row: Floats

    @classmethod
    def of(cls, plant: Plant, row: Floats) -> "Scores":
        packs, modules = np.zeros(len(plant.enabled)), np.zeros(len(plant.states))
        snapshot = np.zeros((len(SNAPSHOT), len(modules)))
        return cls(np.zeros(1, _TOTALS), packs, plant.states.copy(), modules, snapshot, row)

    def ask(self, plant: Plant, setpoint: Setpoint) -> None:
        """Score the coming periods against this setpoint."""
        totals = self.totals[0]
        totals["low_v"], totals["high_v"] = edges_v(setpoint, plant.layout.site)
        totals["has_shares"] = setpoint.shares is not None
        self.shares[:] = plant.layout.energy_shares() if setpoint.shares is None else setpoint.shares

    def tracking(self, period_s: float) -> dict[str, Any]:
        totals = self.totals[0]
        periods = max(int(totals["periods"]), 1)
        return {
            "voltage_rms_error_v": math.sqrt(totals["voltage_squares"] / periods),
            "voltage_max_error_v": float(totals["voltage_max_error_v"]),
            "current_rms_error_a": math.sqrt(totals["current_squares"] / periods),
            "switches_per_module_s": float(totals["switches"]) / (len(self.last_states) * periods * period_s),
        }

    def counts(self) -> dict[str, int]:
        return {
            f"{name}_periods": self.totals[name].item() for name in ("limited", "fallback", "out_of_budget")
        }


@stage
def record_decision(output: Output, parts: Parts, scores: Scores) -> None:
    """Count the decision's status, and pass its stated limits on to the load."""
    site, totals, now = output.site[0], scores.totals[0], parts.terminals.now[0]
    totals.limited += site.status == LIMITED
    totals.fallback += site.status == FALLBACK
    totals.out_of_budget += site.outcome == Outcome.OUT_OF_BUDGET.value
    now.link_v, now.discharge_a, now.charge_a = (
        parts.state[0].voltage_v,
        site.discharge_limit_a,
        site.charge_limit_a,
    )


@stage
def score_period(output: Output, parts: Parts, watch: Stopwatch, scores: Scores) -> None:
    """Score the period that has just ended."""
    link, branches, totals, row = parts.state[0], parts.branches, scores.totals[0], scores.row
    totals.periods += 1
    asked_v = min(max(link.voltage_v, totals.low_v), totals.high_v)
    rest_a, capacitor_a = link.load_a, -link.load_a
    for index in range(len(branches)):
        rest_a -= 0.0 if totals.has_shares else output.target_a[index]
        capacitor_a += branches[index].current_a
    row[0], row[1], row[2] = totals.periods * parts.period_s, link.voltage_v, asked_v
    row[3], row[4], row[len(row) - 1] = link.load_a, capacitor_a, watch.times[0].last_s
    for index in range(len(branches)):
        target_a = (0.0 if totals.has_shares else output.target_a[index]) + scores.shares[index] * rest_a
        row[5 + 2 * index], row[6 + 2 * index] = branches[index].current_a, target_a
        totals.current_squares += (branches[index].current_a - target_a) ** 2 / len(branches)
    totals.voltage_squares += (link.voltage_v - asked_v) ** 2
    totals.voltage_max_error_v = max(totals.voltage_max_error_v, abs(link.voltage_v - asked_v))

    lowest_v, highest_v = math.inf, -math.inf
    for j in range(len(parts.true)):
        own = parts.true[j]
        state, cell_v = own.state, own.voltage_v / parts.modules[j].cells
        lowest_v, highest_v = min(lowest_v, cell_v - own.below_v), max(highest_v, cell_v + own.above_v)
        totals.switches += abs(state - scores.last_states[j])
        scores.last_states[j] = state
        scores.state_sums[j] += state
    first, verdict = 5 + 2 * len(branches), parts.verdicts[0]
    row[first], row[first + 1], row[first + 2], row[first + 3] = (
        verdict.low_v,
        verdict.high_v,
        lowest_v,
        highest_v,
    )
    totals.unsnapped += 1


@stage
def take_snapshot(parts: Parts, model: Model, scores: Scores) -> bool:
    """Fill `scores.snapshot` if a snapshot is due, and return whether it was."""
    totals = scores.totals[0]
    if totals.unsnapped < totals.snap_every:
        return False
    for j in range(len(parts.modules)):
        true, known, cells = parts.circuits[j], model.circuits[j], parts.modules[j].cells
        state, scores.state_sums[j] = scores.state_sums[j] / totals.unsnapped, 0.0
        truths = (state, true.soc, true.soh, true.temperature_c, cells * true.r0_ohm)
        for row, value in enumerate((*truths, known.soc, known.soh, cells * known.r0_ohm)):
            scores.snapshot[row, j] = value
    totals.unsnapped = 0
    return True
