"""State of power: the largest currents that a module can hold for a given time."""

from ..models.cells.circuit import rated_a, voltage_after
from ..models.compiled.kernel import Record, kernel
from .module import cell_gaps_v
from .soc import soc_std
from .weakest import usable_capacity_ah, usable_soc

POWER_HORIZONS_S = (2.0, 10.0, 30.0)

_VOLTAGE_MARGIN_V = 0.01
_SOC_MARGIN = 0.002
_SOC_TAPER_S = 10.0  # the current falls so that the window's edge is at least this far off
_DERATE_C = 6.0  # the current falls to zero over this span,
_TEMPERATURE_MARGIN_C = 1.0  # which ends this far inside the limit; a thermometer may be off by as much


@kernel
def _voltage_window(cell: Record, estimate: Record) -> tuple[float, float]:
    """What the mean cell's estimate must stay within."""
    below_v, above_v = cell_gaps_v(estimate)
    return cell.min_voltage_v + _VOLTAGE_MARGIN_V + below_v, cell.max_voltage_v - _VOLTAGE_MARGIN_V - above_v


@kernel
def _within_window(
    cell: Record, circuit: Record, estimate: Record, min_soc: float, max_soc: float
) -> tuple[float, float]:
    margin = _SOC_MARGIN + min(soc_std(estimate), 0.005)
    soc, capacity_ah = usable_soc(circuit, estimate), usable_capacity_ah(cell, circuit, estimate)
    per_soc_a = 3600.0 * capacity_ah / max(cell.step_s, _SOC_TAPER_S)
    return max(soc - min_soc - margin, 0.0) * per_soc_a, max(max_soc - margin - soc, 0.0) * per_soc_a


@kernel
def derated_a(cell: Record, circuit: Record) -> tuple[float, float]:
    """The discharge and charge currents that the module may carry at its temperature."""
    inside_c = min(
        cell.max_temperature_c - circuit.temperature_c, circuit.temperature_c - cell.min_temperature_c
    )
    share = min(max((inside_c - _TEMPERATURE_MARGIN_C) / _DERATE_C, 0.0), 1.0)
    discharge_a, charge_a = share * cell.max_discharge_a, share * cell.max_charge_a
    for error_c in (-_TEMPERATURE_MARGIN_C, _TEMPERATURE_MARGIN_C):
        discharge_a = min(discharge_a, rated_a(cell, False, circuit.temperature_c + error_c))
        charge_a = min(charge_a, rated_a(cell, True, circuit.temperature_c + error_c))
    return discharge_a, charge_a


@kernel
def state_of_power(
    cell: Record, circuit: Record, estimate: Record, min_soc: float, max_soc: float
) -> tuple[float, float]:
    """The mean cell's discharge and charge power at the end of the cell's step, at the largest steady
    currents within all its limits. It follows the curves, which a long step needs."""
    discharge_a, charge_a = _within_window(cell, circuit, estimate, min_soc, max_soc)
    out_a, in_a = derated_a(cell, circuit)
    discharge_a, charge_a = min(discharge_a, out_a), min(charge_a, in_a)
    lowest_v, highest_v = _voltage_window(cell, estimate)
    return (
        _power_w(cell, circuit, estimate, discharge_a, lowest_v),
        _power_w(cell, circuit, estimate, -charge_a, highest_v),
    )


@kernel
def _power_w(cell: Record, circuit: Record, estimate: Record, most_a: float, limit_v: float) -> float:
    """Bisect for the largest share of `most_a` that keeps the voltage from crossing `limit_v`."""
    low, high, share, power_w = 0.0, 1.0, 1.0, 0.0
    for _ in range(14):
        current_a = share * most_a
        voltage_v = voltage_after(cell, circuit, current_a) + estimate.bias_v + estimate.residual_v
        if (voltage_v - limit_v) * most_a >= 0.0:
            low, power_w = share, abs(current_a) * voltage_v
        else:
            high = share
        if low == high:
            break
        share = (low + high) / 2.0
    return power_w
