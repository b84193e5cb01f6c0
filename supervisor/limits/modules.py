"""The currents that one module can carry within its ratings, its cells' voltage limits and the SoC window.

In each direction, a module's limit is the smallest of three currents:

    rating    the cell's rating at its temperature, less a margin
    voltage   (distance of the outermost cell from its voltage limit - margins) / resistance
    SoC       (SoC left to the end of the SoC window - margins) x capacity / taper time

For example, a module of 100 Ah with 1 percentage point of SoC left after the margins, and a taper time of
20 s, may carry 0.01 x 360,000 As / 20 s = 180 A. `records` defines the tiers SUSTAINED, PEAK and LASTING.
"""

from ...estimators.module import cell_gaps_v
from ...estimators.site import Model
from ...estimators.weakest import usable_capacity_ah, usable_soc
from ...models.cells.circuit import look_ahead
from ...models.compiled.kernel import Record, Records, kernel
from ...models.units import HOUR_S
from ..monitor.faults import HOLD, NO_CHARGE, NO_DISCHARGE
from ..request import CHARGE, DISCHARGE
from .records import LASTING, SUSTAINED

# Each of these pairs has the value for the SUSTAINED tier first, and then the value for the PEAK tier.

# The fraction of a rating that may be used. The rest allows for the gain error of a current sensor.
RATED_FRACTION = (0.98, 0.99)
# The margin to a cell's voltage limit. A module's sensor is off by about 2 mV for each cell.
VOLTAGE_MARGIN_V = (0.007, 0.005)
# A further margin, as a fraction of the distance from the OCV to the limit. Polarisation is hard to predict.
_POLARISATION_MARGIN = (0.12, 0.06)
# A rise of the current may meet this multiple of the estimated resistance.
_RESISTANCE_FACTOR = (1.5, 1.15)
# The margin to the end of the SoC window, as a fraction of the capacity.
SOC_MARGIN = (0.002, 0.001)
# A further margin, in standard deviations of the SoC estimate.
_SOC_STDS = (1.0, 0.8)
# The taper time is the longer of these two. The limit falls so that reaching the end of the SoC window would
# always take at least that long.
_TAPER_S, _TAPER_PERIODS = (20.0, 5.0), (6.0, 3.0)

MOST_SOC_STD = 0.005  # a larger standard deviation of SoC counts as this value in the margin
_HORIZON_S, _HORIZON_PERIODS = 3.0, 3.0  # `horizon_s` is the longer of these two


def horizon_s(period_s: float) -> float:
    """Return the time for which a cell must be able to carry its current limit within its voltage limits.

    It is the time that a reading, a command and a lagging inverter together need to end a current.
    """
    return max(_HORIZON_S, _HORIZON_PERIODS * period_s)


@kernel
def limit_module(
    cell: Record, model: Model, j: int, pack_a: float, status: Record, settings: Record, limits: Record
) -> None:
    """Write the current limits of module `j` to `limits`, for every tier and both directions.

    `pack_a` is the present current of the module's pack. The caller must have set the time step of `cell` to
    `horizon_s`.
    """
    circuit, estimate = model.circuits[j], model.estimates[j]
    emf_v, resistance_ohm = look_ahead(cell, circuit)
    emf_v += estimate.bias_v + estimate.residual_v
    below_v, above_v = cell_gaps_v(estimate)
    present_a = model.outlook[j].state * pack_a
    soc, capacity_as = usable_soc(circuit, estimate), HOUR_S * usable_capacity_ah(cell, circuit, estimate)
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
            voltage_a = min(voltage_a, flowing_a + (voltage_a - flowing_a) / _RESISTANCE_FACTOR[tier])
            taper_s = max(_TAPER_S[tier], _TAPER_PERIODS[tier] * settings.period_s)
            soc_a = (left_soc - SOC_MARGIN[tier] - _SOC_STDS[tier] * soc_std) * capacity_as / taper_s
            limit_a = min(RATED_FRACTION[tier] * status.rated_a[way], voltage_a, soc_a)
            limits.current_a[tier, way] = limit_a if limit_a > 0.0 and not forbidden else 0.0
        lasting_v = (1.0 - _POLARISATION_MARGIN[SUSTAINED]) * rested_v - VOLTAGE_MARGIN_V[SUSTAINED]
        limits.current_a[LASTING, way] = min(
            limits.current_a[SUSTAINED, way], max(lasting_v, 0.0) / settled_ohm
        )
    limits.usable = status.stuck_state != 0 if status.faults & HOLD else not status.barred


@kernel
def pack_current_limit(limits: Record, tier: int, way: int, state: int) -> float:
    """Return the limit that a module in `state` puts on its pack's current in the direction `way`.

    The directions are swapped for a reversed module, because it is charged while its pack discharges.
    """
    return limits.current_a[tier, 1 - way if state < 0 else way]


@kernel
def sort_modules(pack: Record, module_status: Records, limits: Records) -> None:
    """Sort a pack's modules into `order`: stuck modules first, and the others by falling LASTING current.

    This is an insertion sort, which is quick because the order hardly changes from one period to the next.
    """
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
