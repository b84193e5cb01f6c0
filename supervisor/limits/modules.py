"""The currents that one module can carry: within its ratings, its cells' voltages and the SoC window."""

from ...estimators.module import cell_gaps_v
from ...estimators.site import Model
from ...estimators.weakest import usable_capacity_ah, usable_soc
from ...models.cells.circuit import look_ahead
from ...models.compiled.kernel import Record, Records, kernel
from ..monitor.faults import HOLD, NO_CHARGE, NO_DISCHARGE
from ..request import CHARGE, DISCHARGE
from .records import LASTING, SUSTAINED

# Each pair has the sustained tier's value first, and then the peak tier's.
RATED_SHARE = (0.98, 0.99)  # of a rating; the rest is for a current sensor's gain error
VOLTAGE_MARGIN_V = (0.007, 0.005)  # for a cell; a module's sensor is off by about 2 mV a cell
_POLARISATION_MARGIN = (0.12, 0.06)  # of the way from its OCV to that limit: polarisation is hard to foresee
_RESISTANCE_DOUBT = (1.5, 1.15)  # a rise of the current may meet this many times the resistance expected
SOC_MARGIN = (0.002, 0.001)  # from the end of the window,
_SOC_STDS, MOST_SOC_STD = (1.0, 0.8), 0.005  # and so many of SoC's standard deviations, each at most this
# The current falls so that the end of the window is always this far off: in seconds, and at least in periods.
_TAPER_S, _TAPER_PERIODS = (20.0, 5.0), (6.0, 3.0)
_HORIZON_S, _HORIZON_PERIODS = 3.0, 3.0  # a cell's voltage must hold for this long


def horizon_s(period_s: float) -> float:
    """The time for a reading, a command and a lagging inverter to end a current."""
    return max(_HORIZON_S, _HORIZON_PERIODS * period_s)


@kernel
def limit_module(
    cell: Record, model: Model, j: int, pack_a: float, status: Record, settings: Record, limits: Record
) -> None:
    """`cell` must be set to the step of `horizon_s`."""
    circuit, estimate = model.circuits[j], model.estimates[j]
    emf_v, resistance_ohm = look_ahead(cell, circuit)
    emf_v += estimate.bias_v + estimate.residual_v
    below_v, above_v = cell_gaps_v(estimate)
    present_a = model.outlook[j].state * pack_a
    soc, capacity_as = usable_soc(circuit, estimate), 3600.0 * usable_capacity_ah(cell, circuit, estimate)
    soc_std = min(model.outlook[j].soc_std, MOST_SOC_STD)
    settled_ohm = circuit.r0_ohm
    for k in range(cell.pairs):
        settled_ohm += circuit.rc_ohm[k]
    for way in range(2):
        if way == DISCHARGE:
            flowing_a = max(present_a, 0.0)
            left_v, left_soc = emf_v - below_v - cell.min_voltage_v, soc - settings.min_soc
        else:
            flowing_a = max(-present_a, 0.0)
            left_v, left_soc = cell.max_voltage_v - emf_v - above_v, settings.max_soc - soc
        rested_v = max(
            circuit.ocv_v - cell.min_voltage_v if way == DISCHARGE else cell.max_voltage_v - circuit.ocv_v,
            0.0,
        )
        forbidden = status.faults & (NO_CHARGE if way == CHARGE else NO_DISCHARGE)
        for tier in range(2):
            voltage_a = (
                left_v - VOLTAGE_MARGIN_V[tier] - _POLARISATION_MARGIN[tier] * rested_v
            ) / resistance_ohm
            voltage_a = min(voltage_a, flowing_a + (voltage_a - flowing_a) / _RESISTANCE_DOUBT[tier])
            taper_s = max(_TAPER_S[tier], _TAPER_PERIODS[tier] * settings.period_s)
            soc_a = (left_soc - SOC_MARGIN[tier] - _SOC_STDS[tier] * soc_std) * capacity_as / taper_s
            limit_a = min(RATED_SHARE[tier] * status.rated_a[way], voltage_a, soc_a)
            limits.current_a[tier, way] = limit_a if limit_a > 0.0 and not forbidden else 0.0
        lasting_v = (1.0 - _POLARISATION_MARGIN[SUSTAINED]) * rested_v - VOLTAGE_MARGIN_V[SUSTAINED]
        limits.current_a[LASTING, way] = min(
            limits.current_a[SUSTAINED, way], max(lasting_v, 0.0) / settled_ohm
        )
    limits.usable = status.held != 0 if status.faults & HOLD else not status.barred


@kernel
def pack_current_limit(limits: Record, tier: int, way: int, state: int) -> float:
    """A module's limit on its pack's current. A reversed module is charged as its pack discharges."""
    return limits.current_a[tier, 1 - way if state < 0 else way]


@kernel
def sort_modules(pack: Record, module_status: Records, limits: Records) -> None:
    """Put the modules that are stuck in first, and the others by their lasting currents. It is an insertion
    sort, since the order hardly changes from one period to the next."""
    for way in range(2):
        for j in range(pack.start + 1, pack.stop):
            moving, place = limits[j].order[way], j
            rank = _rank(module_status[moving], limits[moving], way)
            while place > pack.start:
                before = limits[place - 1].order[way]
                if _rank(module_status[before], limits[before], way) >= rank:
                    break
                limits[place].order[way] = before
                place -= 1
            limits[place].order[way] = moving


@kernel
def _rank(status: Record, limits: Record, way: int) -> float:
    return 1e30 if status.faults & HOLD else limits.current_a[LASTING, way]
