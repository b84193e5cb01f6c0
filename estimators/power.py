"""State of power: the largest currents and powers that a module can sustain for a given time."""

from ..models.cells.circuit import rated_a, voltage_after
from ..models.compiled.kernel import Record, kernel
from ..models.units import HOUR_S
from .module import cell_gaps_v
from .soc import soc_std
from .weakest import usable_capacity_ah, usable_soc

POWER_HORIZONS_S = (2.0, 10.0, 30.0)

_VOLTAGE_MARGIN_V = 0.01  # the distance that is kept from a cell's voltage limits
# The distance that is kept from the ends of the SoC window, besides the SoC's uncertainty.
_SOC_MARGIN = 0.002
_SOC_TAPER_S = 10.0  # The current is limited so that the end of the SoC window is at least this long away.
_DERATE_C = 6.0  # Near a temperature limit, the current falls to zero over this many kelvin.
# It reaches zero this far inside the limit, which allows for a thermometer's error.
_TEMPERATURE_MARGIN_C = 1.0


@kernel
def _voltage_window(cell: Record, estimate: Record) -> tuple[float, float]:
    """Return the lowest and the highest voltage of the mean cell that keep every cell within its limits."""
    below_v, above_v = cell_gaps_v(estimate)
    return cell.min_voltage_v + _VOLTAGE_MARGIN_V + below_v, cell.max_voltage_v - _VOLTAGE_MARGIN_V - above_v


@kernel
def _within_window(
    cell: Record, circuit: Record, estimate: Record, min_soc: float, max_soc: float
) -> tuple[float, float]:
    """Return the largest discharge and charge currents that keep the module within its SoC window."""
    margin = _SOC_MARGIN + min(soc_std(estimate), 0.005)
    soc, capacity_ah = usable_soc(circuit, estimate), usable_capacity_ah(cell, circuit, estimate)
    per_soc_a = HOUR_S * capacity_ah / max(cell.step_s, _SOC_TAPER_S)
    return max(soc - min_soc - margin, 0.0) * per_soc_a, max(max_soc - margin - soc, 0.0) * per_soc_a


@kernel
def derated_a(cell: Record, circuit: Record) -> tuple[float, float]:
    """Return the discharge and charge currents that the module may carry at its temperature."""
    inside_c = min(
        cell.max_temperature_c - circuit.temperature_c, circuit.temperature_c - cell.min_temperature_c
    )
    fraction = min(max((inside_c - _TEMPERATURE_MARGIN_C) / _DERATE_C, 0.0), 1.0)
    discharge_a, charge_a = fraction * cell.max_discharge_a, fraction * cell.max_charge_a
    for error_c in (-_TEMPERATURE_MARGIN_C, _TEMPERATURE_MARGIN_C):
        discharge_a = min(discharge_a, rated_a(cell, False, circuit.temperature_c + error_c))
        charge_a = min(charge_a, rated_a(cell, True, circuit.temperature_c + error_c))
    return discharge_a, charge_a


@kernel
def state_of_power(
    cell: Record, circuit: Record, estimate: Record, min_soc: float, max_soc: float
) -> tuple[float, float]:
    """Return the mean cell's discharge and charge power at the largest steady currents within all its limits.

    The powers are those at the end of the cell's step. The function follows the curves of OCV and
    resistance, which is necessary for a long step.
    """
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
    """Return the power at the largest fraction of `most_a` that keeps the voltage within `limit_v`."""
    low, high, fraction, power_w = 0.0, 1.0, 1.0, 0.0
    for _ in range(14):
        current_a = fraction * most_a
        voltage_v = voltage_after(cell, circuit, current_a) + estimate.bias_v + estimate.residual_v
        if (voltage_v - limit_v) * most_a >= 0.0:
            low, power_w = fraction, abs(current_a) * voltage_v
        else:
            high = fraction
        if low == high:
            break
        fraction = (low + high) / 2.0
    return power_w
