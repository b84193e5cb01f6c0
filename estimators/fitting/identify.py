"""`identify`, which fits a cell's model to its slow tests and its dynamic logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...models.cells.cell import Cell
from ...models.errors import InputError
from ...models.units import HOUR_S
from ..logs import Log, as_log

if TYPE_CHECKING:
    import pandas as pd

Frames: TypeAlias = "pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame]"

MAX_LOGS = 64
NO_HEATING = "The logs do not determine heat_capacity_j_k and cooling_w_k, so both keep their defaults."
POOR_FIT_ADVICE = "check its units, and that it is a log of the same cell."
_FEWEST_ROWS = 30
_POOR_FIT_FRACTION = 0.01  # An rms error above this fraction of the nominal voltage is a poor fit.


@dataclass(frozen=True)
class CellFit:
    """A fitted cell and the quality of the fit, as `identify` returns them.

    Both mappings have an entry for each dynamic log, under the log's name.

    - `cell`: the fitted `Cell`. `cell.to_toml()` gives the text of its cell file.
    - `rms_error_v`: the rms difference between the model's voltage and the measured voltage, in volts. The
      model runs open loop through the whole log, from a fitted initial state.
    - `traces`: a DataFrame with a row for each row of the log. Its columns are `time_s`, `soc` (counted from
      the fitted initial SoC), `current_a` (positive on discharge), the measured `voltage_v` and the model's
      `model_voltage_v`.
    - `warnings`: sentences about what the data did not determine, and about logs that fit poorly.
    """

    cell: Cell
    rms_error_v: Mapping[str, float]
    traces: "Mapping[str, pd.DataFrame]"
    warnings: tuple[str, ...]


def identify(logs: Frames, ocv: Frames, *, chemistry: str | None = None) -> CellFit:
    """Fit a cell's equivalent circuit to measurements.

    - `logs`: 1 to 64 dynamic logs, such as pulse tests or drives. They give the resistances and the heating.
    - `ocv`: 1 to 64 slow tests, which together should contain a whole discharge and a whole charge. They give
      the capacity and a first OCV curve.
    - `chemistry`: the chemistry whose defaults supply what the data cannot. If it is left out, the chemistry
      with the nearest OCV curve is used.

    `logs` and `ocv` are each a DataFrame, a list of DataFrames, or a dict of DataFrames by name. Each has the
    columns `time_s`, `current_a` (positive on discharge), `voltage_v` and optionally `temperature_c`. An
    optional `ah` column, the tester's charge counter (rising on discharge), bridges gaps in a log.

    Returns a `CellFit`. Raises `InputError` if a table is not valid, or does not match the slow tests.
    """
    import pandas as pd

    from ..trace import open_loop_v
    from .assemble import doubts, fitted_cell, generic_cell
    from .problem import Problem
    from .slow import read_slow_tests

    dynamic, slow = _as_logs(logs, "logs"), read_slow_tests(_as_logs(ocv, "ocv"))
    for log in dynamic:
        _check(log, slow.capacity_ah, slow.voltage_range_v)
    generic = generic_cell(slow, chemistry)
    problem = Problem(dynamic, slow, generic)
    vector, covariance, settled = problem.solve()
    blocks = problem.blocks(vector)
    cell, heated = fitted_cell(problem, blocks, covariance, generic)

    warnings = [*slow.warnings, *doubts(problem, blocks, covariance)]
    if not heated:
        warnings.append(NO_HEATING)
    if not settled:
        warnings.append(
            "The fit was still improving when it reached its limit of iterations, so it may not be the best."
        )
    traces, errors_v = {}, {}
    for run, own in zip(problem.runs, blocks["own"], strict=True):
        log, model_v = run.log, open_loop_v(run.log, cell, *own)
        columns = {
            "time_s": log.time_s,
            "soc": own[0] - np.cumsum(run.drive[:, 2]),
            "current_a": log.current_a,
        }
        traces[log.name] = pd.DataFrame({**columns, "voltage_v": log.voltage_v, "model_voltage_v": model_v})
        errors_v[log.name] = error_v = float(np.sqrt(np.nanmean((model_v - log.voltage_v) ** 2)))
        if error_v > _POOR_FIT_FRACTION * cell.nominal_voltage_v:
            warnings.append(f"{log.name} fits poorly ({1e3 * error_v:.0f} mV rms); {POOR_FIT_ADVICE}")
    return CellFit(cell, errors_v, traces, tuple(warnings))


def _as_logs(frames: Frames, argument: str) -> list[Log]:
    if isinstance(frames, Sequence) and not isinstance(frames, str):
        frames = {f"{argument}[{index}]": frame for index, frame in enumerate(frames)}
    if not isinstance(frames, Mapping):
        return [as_log(frames, argument)]  # pyright: ignore[reportArgumentType]
    if not 1 <= len(frames) <= MAX_LOGS:
        raise InputError(f"{argument}: give 1 to {MAX_LOGS} tables, got {len(frames)}")
    return [as_log(frame, str(name)) for name, frame in frames.items()]


def _check(log: Log, capacity_ah: float, range_v: tuple[float, float]) -> None:
    read = ~np.isnan(log.voltage_v)
    if read.sum() < _FEWEST_ROWS or log.time_s[-1] == log.time_s[0]:
        raise InputError(
            f"{log.name}: the log is too short to fit; give at least {_FEWEST_ROWS} voltage readings at "
            "different times"
        )
    typical_v = np.nanmedian(log.voltage_v)
    if not 0.9 * range_v[0] < typical_v < 1.1 * range_v[1]:
        raise InputError(
            f"{log.name}: the voltage is about {typical_v:.4g} V, but the slow tests span "
            f"{range_v[0]:.4g} to {range_v[1]:.4g} V; give tests of the same cell"
        )
    if np.abs(log.current_a).max() < 0.01 * capacity_ah:
        raise InputError(f"{log.name}: the current stays below C/100; give a log under load, in amperes")
    swing = np.ptp(np.cumsum(log.carried_a(use_counter=True) * log.step_s)) / (HOUR_S * capacity_ah)
    if swing > 1.5:
        raise InputError(
            f"{log.name}: the log moves {swing:.3g} times the slow tests' capacity of {capacity_ah:.4g} Ah; "
            "check the units of current and time, and that the slow tests run from full to empty"
        )
    log.check_sign()
