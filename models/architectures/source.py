"""The true modules of a string, each of which carries a current of its own.

Within a period a module is a source behind R0. The hardware around it fills in the mean, mean square and
peak of its current, and `carry` then advances the circuit.
"""

from ..cells.circuit import advance, evaluate, set_step, warm
from ..compiled.kernel import Record, Records, kernel, record_type

LIMITS = ("current", "cell_voltage", "soc", "temperature")
_IDLE_C = 0.02

SOURCE = record_type(
    emf_v=float,
    resistance_ohm=float,
    voltage_v=float,  # at the mean current, as a filtered sensor sees it
    failed=bool,
    ambient_c=float,
    cooling=float,
    # Over the last period.
    mean_a=float,
    square_a2=float,
    peak_a=float,
    duty=float,
)


@kernel
def refresh(cells: Records, modules: Records, circuits: Records, sources: Records) -> None:
    for j in range(len(modules)):
        circuit, source = circuits[j], sources[j]
        evaluate(cells[modules[j].cell], circuit)
        source.emf_v = modules[j].cells * circuit.emf_v
        source.resistance_ohm = modules[j].cells * circuit.r0_ohm
        source.voltage_v = source.emf_v - source.resistance_ohm * source.mean_a


@kernel
def carry(
    cells: Records,
    modules: Records,
    circuits: Records,
    sources: Records,
    step_s: float,
    min_soc: float,
    max_soc: float,
) -> tuple[float, int]:
    """Returns the modules' heat in watts, and the limits that they broke as bits in the order of LIMITS."""
    total_w, broken = 0.0, 0
    for j in range(len(modules)):
        cell: Record = cells[modules[j].cell]
        circuit, source = circuits[j], sources[j]
        set_step(cell, step_s)
        ocv_v, emf_v, ohmic_w = circuit.ocv_v, circuit.emf_v, circuit.r0_ohm * source.square_a2
        advance(cell, circuit, source.mean_a)
        evaluate(cell, circuit)
        heat_w = source.mean_a * ((ocv_v + circuit.ocv_v) / 2.0 - emf_v) + ohmic_w
        warm(cell, circuit, heat_w, source.ambient_c, source.cooling)
        total_w += modules[j].cells * heat_w
        if abs(source.peak_a) > _IDLE_C * cell.capacity_ah:
            broken |= _broken(cell, circuit, source, min_soc, max_soc)
    refresh(cells, modules, circuits, sources)
    return total_w, broken


@kernel
def _broken(cell: Record, circuit: Record, source: Record, min_soc: float, max_soc: float) -> int:
    """A module that is beyond a limit breaks it only while current drives it further."""
    peak_a = source.peak_a
    voltage_v = circuit.emf_v - circuit.r0_ohm * peak_a
    current = not -cell.max_charge_a <= peak_a <= cell.max_discharge_a
    voltage = voltage_v < cell.min_voltage_v if peak_a > 0.0 else voltage_v > cell.max_voltage_v
    soc = circuit.soc < min_soc if source.mean_a > 0.0 else circuit.soc > max_soc
    temperature = not cell.min_temperature_c <= circuit.temperature_c <= cell.max_temperature_c
    return current + 2 * voltage + 4 * soc + 8 * temperature
