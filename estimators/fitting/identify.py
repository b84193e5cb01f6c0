"""A cell from its slow tests and its logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...models.cells.cell import Cell
from ...models.errors import InputError
from ..logs import Log, as_log

if TYPE_CHECKING:
    import pandas as pd

Frames: TypeAlias = "pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame]"

MAX_LOGS = 64
NO_HEATING = "The logs do not fix heat_capacity_j_k and cooling_w_k, which keep their defaults."
POOR_FIT_ADVICE = "check its units, and its cell."
_FEWEST_ROWS = 30
_POOR_SHARE = 0.01  # of the voltage: an rms error beyond this is a poor fit


@dataclass(frozen=True)
class CellFit:
    """A fitted cell, and how well it fits. The mappings have an entry for each log.

    A trace holds `time_s`, `soc`, `current_a`, `voltage_v` and the cell's open-loop `model_voltage_v`.
    """

    cell: Cell
    rms_error_v: Mapping[str, float]
    traces: "Mapping[str, pd.DataFrame]"
    warnings: tuple[str, ...]


def identify(logs: Frames, ocv: Frames, *, chemistry: str | None = None) -> CellFit:
    """Fit a cell to dynamic logs, and to slow tests that hold a whole discharge and a whole charge.

    Each is a DataFrame, a list of them or a dict by name, with `time_s`, `current_a` (positive on
    discharge), `voltage_v` and perhaps `temperature_c`. An `ah` column bridges gaps in a log.
    `chemistry` supplies what the data cannot, and is otherwise guessed from the OCV curve.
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
        warnings.append("The fit was still improving when it stopped.")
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
        if error_v > _POOR_SHARE * cell.nominal_voltage_v:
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
        raise InputError(f"{log.name}: too short to fit; give at least {_FEWEST_ROWS} voltages")
    typical_v = np.nanmedian(log.voltage_v)
    if not 0.9 * range_v[0] < typical_v < 1.1 * range_v[1]:
        raise InputError(
            f"{log.name}: the voltage is about {typical_v:.4g} V, but the slow tests span "
            f"{range_v[0]:.4g} to {range_v[1]:.4g} V; give tests of the same cell"
        )
    if np.abs(log.current_a).max() < 0.01 * capacity_ah:
        raise InputError(f"{log.name}: the current stays below C/100; give a log under load, in amperes")
    swing = np.ptp(np.cumsum(log.carried_a(use_counter=True) * log.step_s)) / (3600 * capacity_ah)
    if swing > 1.5:
        raise InputError(
            f"{log.name}: moves {swing:.3g} times the slow tests' {capacity_ah:.4g} Ah; check the units of "
            "current and time, and that the slow tests run from full to empty"
        )
    log.check_sign()
