"""The packs' sub-cell stages, as two more variables each in the inner loop's problem.

A stage's state is t = a + b, one for each of its pairs of switches. On a "third" stage a is 0 or 1, and b is
0 or -1. On a "half" stage a is the second pair, and b is minus the state of the pack's last module. So the
solver chooses the stages together with the modules. A price on t, which rises steeply as the capacitor
strays, keeps its voltage.

The estimators and the guard know only modules. For them, a stage's voltage is a part of its pack's offset.
"""

import math
from collections.abc import Callable

import numpy as np

from ...models.errors import InputError
from ...models.kernel import Floats, States
from ...models.sub_cell import HALF, THIRD, kept_v, sub_cells
from ..messages import Measurement
from ..monitor.faults import BYPASS, HOLD
from ..monitor.intake import Intake
from ..monitor.observer import Observer
from .problem import Outcome, Problem, Solver, new_problem

_STRAY, _FURTHEST = 0.028, 1.5  # at this share of its voltage, the capacitor counts as much as a step of it
_PLAY = 0.012  # the price lags the capacitor by this share, or it would chatter where the two are even
_STEEPNESS = 7
_FLOWING_C = 0.02  # the price fades out below this current
_UNREAD_S, _UNREAD_PERIODS = 2.0, 30  # with no voltage for this long, a stage stays out


class SubCells:
    """Call `observe` before the observer does, and `solve` in place of a solver."""

    def __init__(self, observer: Observer, problem: Problem, solver_for: Callable[[Problem], Solver]) -> None:
        layout, head = observer.layout, problem.head[0]
        self._observer, self._stages = observer, sub_cells(layout)
        self._intake = Intake(layout)
        count, owner = len(layout.packs), layout.modules["pack"]
        shifts = 2 * np.arange(count + 1)
        self._problem = new_problem(
            layout.packs["start"] + shifts[:-1],
            layout.packs["stop"] + shifts[1:],
            head["length_s"][: head["stages"]],
        )
        self._solver = solver_for(self._problem)
        self._spans = self._problem.packs[["start", "stop"]].copy()
        self._places = np.arange(len(owner)) + 2 * owner  # of the modules, in the wider problem
        self._last, self._a, self._b = (self._spans["stop"] - n for n in (3, 2, 1))
        self._half, self._third = self._stages["parts"] == HALF, self._stages["parts"] == THIRD
        self._patience_s = max(_UNREAD_S, _UNREAD_PERIODS * layout.site.control.period_s)

        self.states: States = np.zeros(count, np.int8)  # as commanded
        self._reported, self._strayed = np.zeros((2, count))
        self._voltage_v, self._unread_s = np.zeros(count), np.full(count, math.inf)
        self._in_offset_v = self._switched_v = np.zeros(count)

    def observe(self, measurement: Measurement) -> None:
        """Count each capacitor's charge between its readings, and put its voltage where the pack has it."""
        self._intake.take(measurement)  # a wrong shape must change nothing
        try:
            readings = [(p.sub_cell, p.sub_cell_voltage_v) if p else (None, None) for p in measurement.packs]
            state, read_v = np.array(readings, float).reshape(-1, 2).T
        except (TypeError, ValueError, OverflowError):
            raise InputError("measurement: sub_cell and sub_cell_voltage_v take one number each") from None
        totals, period_s = self._observer.estimator.packs, self._observer.layout.site.control.period_s
        before, before_v = self._reported, self._reported * self._voltage_v
        self._reported = np.where(np.isin(state, (-1, 0, 1)), state, self._reported)
        read = (self._stages["parts"] > 0) & (read_v > -0.1) & (read_v < 1.5 * self._stages["cell_v"])
        counted_v = (
            self._voltage_v - self._reported * totals["current_a"] * period_s / self._stages["capacitance_f"]
        )
        self._voltage_v = np.maximum(np.where(read, read_v, counted_v), 0.0)
        self._unread_s = np.where(read, 0.0, self._unread_s + period_s)
        totals["anchor_v"] -= self._reported * self._voltage_v - before_v  # or it would pass for resistance
        self._switched_v = (self._reported - before) * self._voltage_v
        self._offset_by(self._reported * self._voltage_v)

    def added_v(self) -> tuple[Floats, Floats]:
        """What each stage is reported to add to its pack, and what its last report changed of that."""
        return self._reported * self._voltage_v, self._switched_v

    def solve(self, problem: Problem) -> Outcome:
        wide, terms = self._problem, self._problem.modules
        usable = (self._unread_s < self._patience_s) & self._observer.packs["on_line"]
        usable &= self._third | (
            self._observer.modules["faults"][self._stages["last"]] & (BYPASS | HOLD) == 0
        )
        half, third = usable & self._half, usable & self._third
        voltage_v, price = np.maximum(self._voltage_v, 1e-3), self._prices(problem)

        wide.head[:], wide.packs[:], terms[self._places] = problem.head, problem.packs, problem.modules
        wide.packs[["start", "stop"]] = self._spans
        wide.packs["offset_v"] -= self._in_offset_v[:, None]
        terms["voltage_v"][self._last] -= half * voltage_v
        terms["price"][self._last] -= (half * price)[:, None]
        terms["previous"][self._a] = (
            np.clip(self.states + half * terms["previous"][self._last], 0, 1) * usable
        )
        terms["previous"][self._b] = np.minimum(self.states, 0) * third
        terms["high"][self._a], terms["high"][self._b] = usable[:, None], 0
        terms["low"][self._b] = -1 * third[:, None]
        for pair in (self._a, self._b):
            terms["voltage_v"][pair], terms["price"][pair] = voltage_v, price[:, None]

        outcome = self._solver.solve(wide)
        problem.head[:], problem.plan[:] = wide.head, wide.plan[:, self._places]
        first = wide.plan[0]
        self.states = (usable * (first[self._a] + first[self._b] - half * first[self._last])).astype(np.int8)
        self._offset_by(self.states.astype(float) * self._voltage_v)
        return outcome

    def withdraw(self) -> bool:
        """Take every stage out, as it suited only the plan. Returns whether that changes anything."""
        changed = bool(self.states.any())
        self.states = np.zeros_like(self.states)
        self._offset_by(np.zeros(len(self.states)))
        return changed

    def _prices(self, problem: Problem) -> Floats:
        seen, head, share = self._observer, problem.head[0], problem.packs["share"]
        wanted_v = kept_v(self._stages, seen.estimator.outlook["emf_v"][self._stages["last"]])
        error = self._voltage_v / np.maximum(wanted_v, 1e-3) - 1
        self._strayed = np.clip(self._strayed, error - _PLAY, error + _PLAY)
        stray = np.clip(self._strayed / _STRAY, -_FURTHEST, _FURTHEST)
        step = (head["voltage_weight"] * share + head["current_weight"] * (1 - share)) * share * wanted_v**2
        switches = 2 * head["switch_cost"] / head["length_s"].sum()
        flow = seen.estimator.packs["current_a"] / (_FLOWING_C * seen.layout.packs["capacity_ah"])
        return -(step + switches) * stray**_STEEPNESS * np.clip(flow, -1, 1)

    def _offset_by(self, voltage_v: Floats) -> None:
        self._observer.estimator.packs["offset_v"] += voltage_v - self._in_offset_v
        self._in_offset_v = voltage_v
