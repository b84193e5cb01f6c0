"""The tests that a cycler would run on a cell: a slow test, pulse tests, and a drive.

Rates are in C of the capacity that the slow test finds, and positive on discharge.
"""

import math
import random

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ...models.units import HOUR_S
from .model import PhysicalCell

PULSE_TEMPERATURES_C = (10.0, 25.0, 40.0)
# It differs from the above, so that the drive also checks the activation energies.
DRIVE_TEMPERATURE_C = 20.0
DISCHARGE_C, CHARGE_C = 2.0, 1.0  # the highest rates of the pulse tests and of the drive

_ROOM_C = 25.0
_SLOW_C = 0.002  # far slower than a laboratory test, because simulated time costs little
_SLOW_PERIOD_S = 1500.0  # This gives 1200 rows for each leg of the slow test.
_SLOW_TIMES_S = _SLOW_PERIOD_S * np.arange(1, 6001)  # A leg is abandoned after five times the capacity.
_SLOW_REST_S = _SLOW_TIMES_S[:10]
_QUICK_C = 0.05  # the rate for the first estimate of the capacity, and for most of a recharge
_QUICK_TIMES_S = (
    HOUR_S / _QUICK_C * np.arange(1.0, 201)
)  # The nominal capacity may be up to 200 times too low.
_FINE_S = 30.0  # A step is sampled each second for this long.
_COARSE_PERIOD_S = 5.0  # After that it is sampled at this period.
# Extra samples at the start of a pulse. The supervisor's period is far below a second, so the pulse tests
# must tell R0 from the quickest RC pair.
_EARLY_S = (0.01, 0.03, 0.1, 0.3)
# One block of the pulse test as pairs of (rate, seconds), for the way down and for the way up. The blocks
# move 7 % and 14 % of the capacity.
_DOWN = (
    (DISCHARGE_C, 30), (0, 30), (-CHARGE_C, 30), (0, 30), (1.5, 45), (1.0, 60), (0.4, 240), (0, 300),
)  # fmt: skip
_UP = ((-CHARGE_C, 180), (0, 60), (1.0, 15), (-0.5, 680), (0, 300))
_EMPTY_SOC, _FULL_SOC = 0.03, 0.9  # A pulse test turns round at the first SoC, and ends at the second.
_DRIVE_END_SOC = 0.05
_DRIVE_STEP_S = (2, 30)  # the shortest and the longest step of the drive
_DRIVE_SEED = 1
# This is over twice the usual number. A cell that cannot carry the heavy steps may never become empty.
_MOST_DRIVE_STEPS = 1000


class Cycler:
    """Runs the tests on one cell. Each test begins with the cell full and rested.

    Call `slow_test` first, because it finds the capacity.
    """

    def __init__(self, cell: PhysicalCell) -> None:
        self._cell = cell
        self._capacity_ah = cell.sheet.nominal_ah
        self._begin(_ROOM_C)

    def slow_test(self) -> pd.DataFrame:
        """Return the log of a whole discharge and a whole charge between the voltage limits."""
        # A parameter set may start at any SoC, and its nominal capacity may be far from the true capacity.
        self._run_to_limit(_QUICK_C)
        self._capacity_ah = self._run_to_limit(-_QUICK_C)
        if self._capacity_ah == 0:
            raise InputError(
                f"{self._cell.sheet.name}: the cell stores no charge between its voltage limits at C/20; "
                "check the limits and the nominal capacity"
            )
        self._start_full(_ROOM_C)
        self._capacity_ah = self._run_to_limit(_SLOW_C)
        self._sample(0.0, _SLOW_REST_S)
        self._run_to_limit(-_SLOW_C)
        return self._log()

    def pulse_test(self, temperature_c: float) -> pd.DataFrame:
        """Return the log of pulses, sustained currents and rests, down to empty and back up.

        Each direction ends early if even its lightest current reaches the voltage limit.
        """
        self._start_full(temperature_c)
        for block, sign, end_soc in ((_DOWN, 1, _EMPTY_SOC), (_UP, -1, _FULL_SOC)):
            lightest_c = sign * min(sign * rate_c for rate_c, _ in block if sign * rate_c > 0)
            stopped = False
            while not stopped and sign * (self._soc - end_soc) > 0:
                for rate_c, duration_s in block:
                    stopped |= not self._step(rate_c, duration_s, _EARLY_S) and rate_c == lightest_c
        return self._log()

    def drive(self) -> pd.DataFrame:
        """Return the log of random steps of current until nearly empty.

        The steps are the same for every cell. As in a vehicle, a step is cut short at a voltage limit. The
        drive ends if that happens to a discharge below the mean rate.
        """
        self._start_full(DRIVE_TEMPERATURE_C)
        draw = random.Random(_DRIVE_SEED).random  # Its sequence is the same in every version of Python.
        shortest_s, longest_s = _DRIVE_STEP_S
        for _ in range(_MOST_DRIVE_STEPS):
            rate_c = (DISCHARGE_C + CHARGE_C) * draw() - CHARGE_C
            whole = self._step(rate_c, round(shortest_s + (longest_s - shortest_s) * draw()))
            if self._soc <= _DRIVE_END_SOC or (not whole and 0 < rate_c < (DISCHARGE_C - CHARGE_C) / 2):
                break
        return self._log()

    @property
    def _soc(self) -> float:
        return 1 - self._drawn_ah / self._capacity_ah

    def _start_full(self, temperature_c: float) -> None:
        self._begin(_ROOM_C)
        self._run_to_limit(-_QUICK_C)
        self._run_to_limit(-_SLOW_C)
        self._sample(0.0, _SLOW_REST_S)
        self._begin(temperature_c)
        self._step(0.0, 10)

    def _begin(self, temperature_c: float) -> None:
        self._temperature_c, self._time_s, self._drawn_ah = temperature_c, 0.0, 0.0
        self._rows: list[np.ndarray] = []

    def _log(self) -> pd.DataFrame:
        log = pd.DataFrame(np.vstack(self._rows), columns=["time_s", "current_a", "voltage_v"])
        return log.assign(temperature_c=self._temperature_c)

    def _run_to_limit(self, rate_c: float) -> float:
        """Run at this rate until the voltage limit, and return the charge moved in ampere-hours."""
        before_ah = self._drawn_ah
        if self._sample(rate_c, _SLOW_TIMES_S if abs(rate_c) == _SLOW_C else _QUICK_TIMES_S):
            raise InputError(
                f"{self._cell.sheet.name}: a slow {'discharge' if rate_c > 0 else 'charge'} never reaches "
                "the voltage limit; check the limits and the nominal capacity"
            )
        return abs(self._drawn_ah - before_ah)

    def _step(self, rate_c: float, duration_s: int, early_s: tuple[float, ...] = ()) -> bool:
        fine_s = np.arange(1.0, min(duration_s, _FINE_S))
        coarse_s = np.arange(_FINE_S, duration_s, _COARSE_PERIOD_S)
        return self._sample(rate_c, np.concatenate([early_s, fine_s, coarse_s, [duration_s]]))

    def _sample(self, rate_c: float, times_s: np.ndarray) -> bool:
        """Run and log one step. Returns whether the step ran to its end."""
        current_a = rate_c * self._capacity_ah
        sampled_s, voltage_v = self._cell.step(current_a, times_s, self._temperature_c)
        if not len(sampled_s):
            return False
        self._rows.append(
            np.column_stack([self._time_s + sampled_s, np.full(len(sampled_s), current_a), voltage_v])
        )
        self._time_s += sampled_s[-1]
        self._drawn_ah += current_a * sampled_s[-1] / HOUR_S
        return math.isclose(sampled_s[-1], times_s[-1], abs_tol=1e-3)
