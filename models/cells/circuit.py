"""The equivalent circuit of a cell. The plant and the estimators both run these kernels.

With the current i positive on discharge, the temperature T in kelvin and the SoC s:

    v       = OCV(s) + M h - R0 i - sum_k R_k i_k       terminal voltage
    ds/dt   = -i / (3600 Q)
    di_k/dt = (i - i_k) / tau_k                         the current through pair k's resistor
    dh/dt   = -(h + sign i) |ds/dt| / hysteresis_soc    -1 after discharge, +1 after charge
    R       = R(25 °C) f(z) A,  A = exp(activation_k (1/T - 1/298.15)), each with its own f and A
    M       = hysteresis_v A, with its own A
    z       = s - diffusion_s A_n i_n / (3600 Q)        the surface's SoC; n is the slowest pair
    C dT/dt = i (OCV(s) - v) - cooling (T - ambient)

Each equation is solved exactly for a current that is constant over the step. The step's length is a field of
the cell's record, which `set_step` writes.

Throughout the package, `cell` is a `CELL` record (a data sheet) and `circuit` is a `CIRCUIT` record (the
state of one module's mean cell). A quick pair is an RC pair whose time constant is below `QUICK_S`, and the
others are the slower pairs. The polarisation is the voltage over all the pairs.
"""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from ..compiled.kernel import Record, Records, kernel, record_type
from ..units import HOUR_S, ZERO_CELSIUS_K
from .cell import MAX_DERATING_POINTS, MAX_FACTOR_POINTS, MAX_OCV_POINTS, MAX_RC_PAIRS, Cell

REFERENCE_K = 25.0 + ZERO_CELSIUS_K  # the temperature at which a data sheet gives its resistances
_SAME_C = 0.01  # The Arrhenius factors are recomputed only after this change of temperature, to save time.
QUICK_S = 5.0  # An RC pair with a shorter time constant is hard to tell from R0, and is taken to age with it.
_RESISTORS = 1 + MAX_RC_PAIRS  # R0 and each R_k
_POINTS = MAX_OCV_POINTS + MAX_FACTOR_POINTS
_COPIED = (
    "capacity_ah",
    "hysteresis_v",
    "hysteresis_soc",
    "hysteresis_activation_k",
    "min_voltage_v",
    "max_voltage_v",
    "max_discharge_a",
    "max_charge_a",
    "min_temperature_c",
    "max_temperature_c",
    "heat_capacity_j_k",
    "cooling_w_k",
)

# A `Cell` in the form that kernels read, with all its curves on one SoC grid.
CELL = record_type(
    **dict.fromkeys(_COPIED, float),
    # Row 0 is discharge and row 1 charge. The last point is repeated to fill the row.
    derating_c=(float, (2, MAX_DERATING_POINTS)),
    derating=(float, (2, MAX_DERATING_POINTS)),
    # The fields of the cell's `Uncertainty`.
    ocv_std_v=float,
    hysteresis_std_v=float,
    polarisation_std=float,
    tested_c=(float, 2),
    tested_a=(float, 2),
    # The curves. Column 0 of the resistances is R0, and the other columns are the RC pairs.
    points=np.int64,  # the number of grid points in use
    soc=(float, _POINTS),
    ocv_v=(float, _POINTS),
    slope_v=(float, _POINTS),  # dOCV/ds from each point to the next
    ohm=(float, (_POINTS, _RESISTORS)),
    slope_ohm=(float, (_POINTS, _RESISTORS)),
    activation_k=(float, _RESISTORS),
    depletion_per_a=float,  # how far each ampere puts the surface's SoC below the mean SoC
    pairs=np.int64,
    quick_pairs=np.int64,
    tau_s=(float, MAX_RC_PAIRS),  # in rising order
    step_s=float,  # the length of a step, from `set_step`
    decay=(float, MAX_RC_PAIRS),  # exp(-step_s / tau_s)
)

# The state of one module's mean cell.
CIRCUIT = record_type(
    # How the cell differs from its data sheet, as factors.
    soh=float,  # on the capacity
    r0_scale=float,  # on R0 and the quick pairs
    rc_scale=float,  # on the slower pairs
    # The state variables.
    soc=float,
    rc_a=(float, MAX_RC_PAIRS),  # the current through each pair's resistor
    hysteresis=float,  # h, from -1 to 1
    temperature_c=float,
    # The values that `evaluate` derives from the fields above.
    segment=np.int64,  # the segment of the SoC grid that contains `soc`
    surface_segment=np.int64,
    ocv_v=float,
    slope_v=float,  # dOCV/ds
    r0_ohm=float,
    rc_ohm=(float, MAX_RC_PAIRS),
    arrhenius=(float, _RESISTORS),
    hysteresis_v=float,
    arrhenius_c=float,  # the temperature for which `arrhenius` and `hysteresis_v` were computed
    quick_v=float,  # the voltage over the quick pairs
    polarisation_v=float,  # the voltage over all pairs
    emf_v=float,  # the voltage behind R0
)


def cell_records(cells: Sequence[Cell]) -> Records:
    """Return a `CELL` record for each cell."""
    records = np.zeros(len(cells), CELL)
    for record, cell in zip(records, cells, strict=True):
        for name in _COPIED:
            record[name] = getattr(cell, name)
        for way, table in enumerate((cell.discharge_derating, cell.charge_derating)):
            for name, values in (("derating_c", table.temperature_c), ("derating", table.share)):
                record[name][way] = np.pad(values, (0, MAX_DERATING_POINTS - len(values)), "edge")
        uncertainty = cell.uncertainty
        record["ocv_std_v"], record["hysteresis_std_v"] = uncertainty.ocv_v, uncertainty.hysteresis_v
        record["polarisation_std"] = uncertainty.polarisation
        record["tested_c"] = uncertainty.temperature_c or (-math.inf, math.inf)
        record["tested_a"] = uncertainty.current_a or (-math.inf, math.inf)
        factor = cell.resistance_factor
        soc = np.union1d(cell.ocv.soc, factor.soc)
        record["points"] = points = len(soc)
        record["soc"][:points] = soc
        record["ocv_v"][:points] = np.interp(soc, cell.ocv.soc, cell.ocv.voltage_v)
        record["slope_v"][: points - 1] = np.diff(record["ocv_v"][:points]) / np.diff(soc)
        record["ohm"][:points, 0] = cell.r0_ohm * np.interp(soc, factor.soc, factor.r0)
        record["activation_k"] = cell.activation_k
        record["pairs"] = len(cell.rc)
        record["quick_pairs"] = sum(pair.tau_s < QUICK_S for pair in cell.rc)
        record["depletion_per_a"] = cell.diffusion_s / (HOUR_S * cell.capacity_ah) if cell.rc else 0.0
        pairs = sorted(zip(cell.rc, cycle(factor.rc)), key=lambda item: item[0].tau_s)
        for k, (pair, curve) in enumerate(pairs):
            record["ohm"][:points, 1 + k] = pair.r_ohm * np.interp(soc, factor.soc, curve)
            record["tau_s"][k] = pair.tau_s
            if pair.activation_k is not None:
                record["activation_k"][1 + k] = pair.activation_k
        record["slope_ohm"][: points - 1] = np.diff(record["ohm"][:points], axis=0) / np.diff(soc)[:, None]
        record["decay"] = 1.0
    return records


def new_circuits(count: int, soc: float = 0.5, temperature_c: float = 25.0) -> Records:
    """Return rested circuits that match the data sheet. Call `evaluate` on each before reading it."""
    circuits = np.zeros(count, CIRCUIT)
    circuits["soh"] = circuits["r0_scale"] = circuits["rc_scale"] = 1.0
    circuits["soc"] = soc
    circuits["temperature_c"] = temperature_c
    circuits["arrhenius_c"] = math.nan
    return circuits


@kernel
def rated_a(cell: Record, charging: bool, temperature_c: float) -> float:
    """Return the data sheet's rated current at a temperature, as a positive number."""
    way, n = int(charging), 0
    while n < MAX_DERATING_POINTS and cell.derating_c[way, n] < temperature_c:
        n += 1
    fraction = cell.derating[way, min(n, MAX_DERATING_POINTS - 1)]
    if 0 < n < MAX_DERATING_POINTS:
        span_c = cell.derating_c[way, n] - cell.derating_c[way, n - 1]
        fraction += (
            (cell.derating[way, n - 1] - fraction) * (cell.derating_c[way, n] - temperature_c) / span_c
        )
    return fraction * (cell.max_charge_a if charging else cell.max_discharge_a)


@kernel
def evaluate(cell: Record, circuit: Record) -> None:
    """Bring the derived fields up to date. Beyond 0 and 1, the OCV continues along its end slopes."""
    if not abs(circuit.temperature_c - circuit.arrhenius_c) < _SAME_C:
        circuit.arrhenius_c = circuit.temperature_c
        coldness = 1.0 / (circuit.temperature_c + ZERO_CELSIUS_K) - 1.0 / REFERENCE_K
        for k in range(1 + cell.pairs):
            circuit.arrhenius[k] = math.exp(cell.activation_k[k] * coldness)
        circuit.hysteresis_v = cell.hysteresis_v * math.exp(cell.hysteresis_activation_k * coldness)

    circuit.segment = n = _locate(cell, circuit.segment, circuit.soc)
    circuit.slope_v = cell.slope_v[n]
    circuit.ocv_v = cell.ocv_v[n] + cell.slope_v[n] * (circuit.soc - cell.soc[n])

    surface = _surface(cell, circuit, circuit.soc, circuit.rc_a[max(cell.pairs - 1, 0)])
    circuit.surface_segment = n = _locate(cell, circuit.surface_segment, surface)
    circuit.r0_ohm = _resistance(cell, circuit, 0, n, surface)
    quick_v = slow_v = 0.0
    for k in range(cell.pairs):
        circuit.rc_ohm[k] = _resistance(cell, circuit, 1 + k, n, surface)
        if k < cell.quick_pairs:
            quick_v += circuit.rc_ohm[k] * circuit.rc_a[k]
        else:
            slow_v += circuit.rc_ohm[k] * circuit.rc_a[k]
    circuit.quick_v, circuit.polarisation_v = quick_v, quick_v + slow_v
    circuit.emf_v = circuit.ocv_v + circuit.hysteresis_v * circuit.hysteresis - circuit.polarisation_v


@kernel
def ocv_at(cell: Record, circuit: Record, soc: float) -> float:
    """Return the OCV at `soc`. The look-up is quickest where `soc` is near the circuit's SoC."""
    n = _locate(cell, circuit.segment, soc)
    return cell.ocv_v[n] + cell.slope_v[n] * (soc - cell.soc[n])


@kernel
def voltage_after(cell: Record, circuit: Record, current_a: float) -> float:
    """Return the terminal voltage after one step at a constant current, at the present temperature."""
    used = current_a * cell.step_s / (HOUR_S * cell.capacity_ah * circuit.soh)
    last = max(cell.pairs - 1, 0)
    slowest_a = current_a + (circuit.rc_a[last] - current_a) * cell.decay[last]
    surface = _surface(cell, circuit, circuit.soc - used, slowest_a)
    n = _locate(cell, circuit.surface_segment, surface)
    drop_v = _resistance(cell, circuit, 0, n, surface) * current_a
    for k in range(cell.pairs):
        through_a = current_a + (circuit.rc_a[k] - current_a) * cell.decay[k]
        drop_v += _resistance(cell, circuit, 1 + k, n, surface) * through_a
    hysteresis = _hysteresis_after(cell, circuit, used)
    return ocv_at(cell, circuit, circuit.soc - used) + circuit.hysteresis_v * hysteresis - drop_v


@kernel
def _surface(cell: Record, circuit: Record, soc: float, slowest_a: float) -> float:
    """Return the SoC at the particles' surface, given the current through the slowest pair's resistor."""
    return min(max(soc - cell.depletion_per_a * circuit.arrhenius[cell.pairs] * slowest_a, 0.0), 1.0)


@kernel
def _hysteresis_after(cell: Record, circuit: Record, used: float) -> float:
    """Return the hysteresis state after the SoC has fallen by `used`, which is negative on charge."""
    if cell.hysteresis_v == 0.0 or used == 0.0:
        return circuit.hysteresis
    end = -1.0 if used > 0.0 else 1.0
    return end + (circuit.hysteresis - end) * math.exp(-abs(used) / cell.hysteresis_soc)


@kernel
def _locate(cell: Record, n: int, soc: float) -> int:
    """Return the segment of the grid that contains `soc`, by walking from segment `n`."""
    while n > 0 and soc < cell.soc[n]:
        n -= 1
    while n < cell.points - 2 and soc > cell.soc[n + 1]:
        n += 1
    return n


@kernel
def _resistance(cell: Record, circuit: Record, resistor: int, n: int, soc: float) -> float:
    sheet_ohm = cell.ohm[n, resistor] + cell.slope_ohm[n, resistor] * (soc - cell.soc[n])
    scale = circuit.r0_scale if resistor <= cell.quick_pairs else circuit.rc_scale
    return sheet_ohm * circuit.arrhenius[resistor] * scale


@kernel
def set_step(cell: Record, step_s: float) -> None:
    """Set the length of the step that `advance`, `warm`, `voltage_after` and `look_ahead` cover."""
    if step_s != cell.step_s:
        cell.step_s = step_s
        for k in range(cell.pairs):
            cell.decay[k] = math.exp(-step_s / cell.tau_s[k])


@kernel
def look_ahead(cell: Record, circuit: Record) -> tuple[float, float]:
    """Return (e, r) such that the terminal voltage is e - r i after one step at a constant current i."""
    emf_v = circuit.emf_v
    resistance_ohm = circuit.r0_ohm
    for k in range(cell.pairs):
        reached_ohm = circuit.rc_ohm[k] * (1.0 - cell.decay[k])
        emf_v += reached_ohm * circuit.rc_a[k]
        resistance_ohm += reached_ohm
    return emf_v, resistance_ohm + circuit.slope_v * cell.step_s / (HOUR_S * cell.capacity_ah * circuit.soh)


@kernel
def look_back(
    cell: Record, circuit: Record, age_s: float, then_a: float, since_a: float
) -> tuple[float, float, float]:
    """Reconstruct the circuit as it was `age_s` ago, for comparison with a reading of that age.

    `then_a` is the current at that time, and `since_a` is the mean current since then. Returns three
    voltages: the rise of the OCV since then, the drop at that time over R0 and the quick pairs, and the drop
    at that time over the slower pairs.
    """
    ohmic_v, slow_v = circuit.r0_ohm * then_a + circuit.quick_v, circuit.polarisation_v - circuit.quick_v
    if age_s > 0.0:
        for k in range(cell.pairs):
            ratio, through_a = age_s / cell.tau_s[k], then_a
            if ratio < 1.0:  # A pair that settles faster than this is taken to have carried `then_a`.
                through_a = since_a + (circuit.rc_a[k] - since_a) * (1.0 + ratio * (1.0 + ratio / 2.0))
            if k < cell.quick_pairs:
                ohmic_v += circuit.rc_ohm[k] * (through_a - circuit.rc_a[k])
            else:
                slow_v += circuit.rc_ohm[k] * (through_a - circuit.rc_a[k])
    return -circuit.slope_v * since_a * age_s / (HOUR_S * cell.capacity_ah * circuit.soh), ohmic_v, slow_v


@kernel
def advance(cell: Record, circuit: Record, current_a: float) -> None:
    """Advance the SoC, the RC pairs and the hysteresis by one step at a constant current."""
    used = current_a * cell.step_s / (HOUR_S * cell.capacity_ah * circuit.soh)
    circuit.soc -= used
    for k in range(cell.pairs):
        lag_a = (circuit.rc_a[k] - current_a) * cell.decay[k]
        circuit.rc_a[k] = current_a + (lag_a if abs(lag_a) > 1e-30 else 0.0)  # Subnormal floats are slow.
    circuit.hysteresis = _hysteresis_after(cell, circuit, used)


@kernel
def warm(cell: Record, circuit: Record, heat_w: float, ambient_c: float, cooling: float) -> None:
    """Advance the temperature by one step under `heat_w`. `cooling` is a factor on the data sheet's value."""
    cooling_w_k = cooling * cell.cooling_w_k
    rate = cooling_w_k * cell.step_s / cell.heat_capacity_j_k
    mean_decay = 1.0 - rate / 2.0 + rate * rate / 6.0 if rate < 1e-4 else -math.expm1(-rate) / rate
    net_w = heat_w - cooling_w_k * (circuit.temperature_c - ambient_c)
    circuit.temperature_c += net_w * mean_decay * cell.step_s / cell.heat_capacity_j_k


@kernel
def soc_at(cell: Record, ocv_v: float) -> float:
    """Return the SoC at which the OCV is `ocv_v`, clipped to the range from 0 to 1."""
    if ocv_v <= cell.ocv_v[0]:
        return 0.0
    for n in range(cell.points - 1):
        if ocv_v <= cell.ocv_v[n + 1]:
            along = (ocv_v - cell.ocv_v[n]) / (cell.ocv_v[n + 1] - cell.ocv_v[n])
            return cell.soc[n] + along * (cell.soc[n + 1] - cell.soc[n])
    return 1.0


@kernel
def stored_energy_wh(cell: Record, circuit: Record) -> float:
    """Return the energy in the cell: the integral of its OCV over the charge that it contains."""
    n = circuit.segment
    area_v = (circuit.soc - cell.soc[n]) * (circuit.ocv_v + cell.ocv_v[n]) / 2.0
    for k in range(n):
        area_v += (cell.soc[k + 1] - cell.soc[k]) * (cell.ocv_v[k + 1] + cell.ocv_v[k]) / 2.0
    return area_v * cell.capacity_ah * circuit.soh
