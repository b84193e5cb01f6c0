"""Running over one cell's log: the supervisor's estimators (`estimate`), or the circuit alone."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..models.cells.cell import Cell
from ..models.cells.circuit import advance, cell_records, evaluate, new_circuits, set_step
from ..models.compiled.kernel import Floats, Record, Records, kernel, record_type
from ..models.errors import InputError
from ..models.units import HOUR_S
from .logs import Log, as_log, filled
from .module import cell_voltage, fresh_sample, new_estimates, observe_temperature, observe_voltage, predict
from .power import POWER_HORIZONS_S, state_of_power
from .smoothing import FILTERED, LASTING, smoothed
from .soc import SCALE, SOC, soc_std, soh_std

if TYPE_CHECKING:
    import pandas as pd

_INITIAL_SOC_STD = 0.25  # the default of `initial_soc_std`
_SOH_STD = 0.04  # the default of `soh_std`
_GAP_C = 0.2  # the C-rate that may have flowed during a gap in the log

_ROW = record_type(
    **dict.fromkeys(("soc", "soc_std", "predicted_voltage_v", "r0_ohm", "resistance_growth"), float),
    **dict.fromkeys(("resistance_growth_std", "soh", "soh_std", "temperature_c", "temperature_std_c"), float),
    power_w=(float, (len(POWER_HORIZONS_S), 2)),
)


def estimate(
    log: "pd.DataFrame",
    cell: Cell,
    *,
    initial_soc: float | None = None,
    initial_soc_std: float | None = None,
    soh_std: float | None = None,
    temperature_c: float | None = None,
    smooth: bool = False,
) -> "pd.DataFrame":
    """Run the supervisor's online estimators over one cell's log.

    - `log`: a DataFrame with the columns `time_s`, `current_a` (positive on discharge), `voltage_v` and
      optionally `temperature_c`. Other columns are not used.
    - `cell`: the model of the logged cell.
    - `initial_soc`: a guess at the first SoC, from 0 to 1. Without it, SoC is found from the voltage alone.
    - `initial_soc_std`: the standard deviation of that guess. The default is 0.25.
    - `soh_std`: the standard deviation of the cell's capacity, as a fraction of it. The default is 0.04. For
      a cell of unknown age give 0.15, as the supervisor does.
    - `temperature_c`: a constant temperature that replaces the log's column.
    - `smooth`: if True, SoC, SoH and capacity are estimated from the whole log. Otherwise each row uses only
      that row and earlier ones.

    Returns a DataFrame with the log's index and these columns, where `_std` is one standard deviation:

    - `time_s`, `current_a` and `voltage_v`, from the log.
    - `soc` and `soc_std`, from 0 to 1.
    - `predicted_voltage_v`: the voltage that was predicted before the row's voltage was used.
    - `r0_ohm`, and its ratio to the cell's value in `resistance_growth` and `resistance_growth_std`.
    - `capacity_ah`, and its ratio to the cell's value in `soh` and `soh_std`.
    - `temperature_c` and `temperature_std_c`.
    - `discharge_power_2s_w`, `charge_power_2s_w` and the same for `10s` and `30s`: the power at the largest
      steady current that the cell can carry for that time. None is negative.

    Raises `InputError` if an argument is out of range, or if the log is not valid or does not suit the cell.
    """
    import pandas as pd

    if not isinstance(cell, Cell):
        raise InputError(f"cell should be a Cell, such as Cell.from_file(path), got {type(cell).__name__}")
    for name, value in (
        ("initial_soc", initial_soc),
        ("initial_soc_std", initial_soc_std),
        ("soh_std", soh_std),
    ):
        if value is not None and not 0 <= value <= 1:
            raise InputError(f"{name} must be a fraction from 0 to 1, got {value:g}")
    if initial_soc is None and initial_soc_std is not None:
        raise InputError(
            "initial_soc_std is the uncertainty of initial_soc, which is missing; give both, or neither"
        )
    data = as_log(log, "log", temperature_c)
    _check(data, cell)

    circuits = new_circuits(1, 0.5 if initial_soc is None else initial_soc)
    estimates = new_estimates(np.array([cell.capacity_ah]))
    estimates["covariance"][:, SCALE, SCALE] = (_SOH_STD if soh_std is None else soh_std) ** 2
    if initial_soc is not None:
        std = _INITIAL_SOC_STD if initial_soc_std is None else initial_soc_std
        estimates["prior_std"], estimates["covariance"][:, SOC, SOC] = std, std**2
    doubts = np.where(data.gaps, np.minimum(_GAP_C * data.step_s / HOUR_S, 0.3) ** 2, 0.0)
    rows, filtered = np.zeros(len(doubts), _ROW), np.zeros(len(doubts), FILTERED)
    carried_a = data.carried_a(use_counter=False)
    _estimate(
        cell_records([cell] * (1 + len(POWER_HORIZONS_S))), circuits, estimates, data.step_s,
        carried_a, data.current_a, data.voltage_v, data.temperature_c, doubts, rows, filtered,
    )  # fmt: skip

    columns = {"time_s": data.time_s, "current_a": data.current_a, "voltage_v": data.voltage_v}
    columns |= {name: rows[name] for name in (_ROW.names or ())[:-1]}
    if smooth:
        moved_soc = carried_a * data.step_s / (HOUR_S * cell.capacity_ah)
        columns |= smoothed(filtered, data.step_s, moved_soc, doubts, cell.capacity_ah)
    columns["capacity_ah"] = columns["soh"] * cell.capacity_ah
    for way, name in enumerate(("discharge", "charge")):
        for k, span_s in enumerate(POWER_HORIZONS_S):
            columns[f"{name}_power_{span_s:g}s_w"] = rows["power_w"][:, k, way]
    return pd.DataFrame(columns, index=log.index)


def _check(log: Log, cell: Cell) -> None:
    typical_v = np.nanmedian(log.voltage_v)
    if not 0.8 * cell.min_voltage_v < typical_v < 1.1 * cell.max_voltage_v:
        raise InputError(
            f"{log.name}: the voltage is about {typical_v:.4g} V, but the cell spans {cell.min_voltage_v:g} "
            f"to {cell.max_voltage_v:g} V; give the log of a single cell of this type"
        )
    if (largest_a := np.abs(log.current_a).max()) > 20 * max(cell.max_discharge_a, cell.max_charge_a):
        raise InputError(
            f"{log.name}: the current reaches {largest_a:.4g} A, but the cell is rated for "
            f"{cell.max_discharge_a:g} A; check the unit of the current"
        )
    log.check_sign()


def open_loop_v(
    log: Log, cell: Cell, soc: float, hysteresis: float = 0.0, history_a: float = 0.0, offset_c: float = 0.0
) -> Floats:
    """Return the circuit's voltage for the log's current and temperature, without any correction.

    `soc`, `hysteresis` and `history_a` (the current through the RC pairs' resistors) are the initial state.
    `offset_c` is added to the log's temperature.
    """
    circuits, voltage_v = new_circuits(1, soc), np.empty(len(log.time_s))
    circuits["hysteresis"], circuits["rc_a"] = hysteresis, history_a
    temperature_c = filled(log.time_s, log.temperature_c, 25.0) + offset_c
    carried_a = log.carried_a(use_counter=True)
    _simulate(cell_records([cell]), circuits, log.step_s, carried_a, log.current_a, temperature_c, voltage_v)
    return voltage_v


@kernel
def _simulate(
    cells: Records,
    circuits: Records,
    step_s: Floats,
    carried_a: Floats,
    current_a: Floats,
    temperature_c: Floats,
    voltage_v: Floats,
) -> None:
    cell, circuit = cells[0], circuits[0]
    for n in range(len(step_s)):
        set_step(cell, step_s[n])
        advance(cell, circuit, carried_a[n])
        circuit.temperature_c = temperature_c[n]
        evaluate(cell, circuit)
        voltage_v[n] = circuit.emf_v - circuit.r0_ohm * current_a[n]


@kernel
def _estimate(
    cells: Records,
    circuits: Records,
    estimates: Records,
    step_s: Floats,
    carried_a: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    doubts: Floats,
    rows: Records,
    filtered: Records,
) -> None:
    """Fill `rows` and `filtered` by running the estimators over the log.

    `cells` has one copy of the cell for the log's steps, and one for each horizon of the state of power.
    """
    cell, circuit, estimate = cells[0], circuits[0], estimates[0]
    evaluate(cell, circuit)
    for n in range(len(rows)):
        row = rows[n]
        set_step(cell, step_s[n])
        estimate.doubt += doubts[n]
        if not math.isnan(temperature_c[n]):
            observe_temperature(circuit, estimate, temperature_c[n])
        predict(cell, circuit, estimate, carried_a[n], 1.0, 0.0)
        row.predicted_voltage_v = cell_voltage(circuit, estimate, current_a[n])
        if not math.isnan(voltage_v[n]):
            observe_voltage(cell, circuit, estimate, fresh_sample(voltage_v[n], current_a[n]))

        row.soc, row.soc_std = min(max(circuit.soc, 0.0), 1.0), soc_std(estimate)
        row.soh, row.soh_std = circuit.soh, soh_std(circuit, estimate)
        _keep(circuit, estimate, filtered[n])
        row.r0_ohm, row.resistance_growth = circuit.r0_ohm, circuit.r0_scale
        row.resistance_growth_std = math.sqrt(estimate.rls_covariance[0])
        row.temperature_c = circuit.temperature_c
        row.temperature_std_c = math.sqrt(estimate.temperature_variance)
        for k in range(len(POWER_HORIZONS_S)):
            set_step(cells[1 + k], POWER_HORIZONS_S[k])
            row.power_w[k, 0], row.power_w[k, 1] = state_of_power(cells[1 + k], circuit, estimate, 0.0, 1.0)


@kernel
def _keep(circuit: Record, estimate: Record, filtered: Record) -> None:
    """Store the filter's present result for the smoother."""
    filtered.fresh, filtered.reopenings = estimate.started and estimate.pending_s == 0.0, estimate.reopenings
    filtered.state[0], filtered.state[1], filtered.state[2] = (
        circuit.soc,
        1.0 / circuit.soh,
        estimate.offset_a,
    )
    filtered.lasting_std = estimate.lasting_std
    for row in range(len(LASTING)):
        for column in range(len(LASTING)):
            filtered.covariance[row, column] = estimate.covariance[LASTING[row], LASTING[column]]
