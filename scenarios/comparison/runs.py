"""Choose the runs of a comparison: the scenario's own load, and a whole cycle for the usable energy."""

from collections.abc import Iterable

from ...models.units import HOUR_S
from ..controllers import ControllerChoice, OwnController, controller_name, resolve
from ..definition.scenario import Output, Scenario, ScenarioLoad
from ..loads.section import WholeCycleSection
from ..results.quantities import duration
from ..runner import LONG_PERIODS_S, load_of
from ..simulation.rewire import at_one_soc

# A power from a file that lasts longer than this is taken to be an electricity meter's export.
_METER_S = HOUR_S
# A whole cycle takes hours. At this period it is simulated in seconds, and its usable energy is within one
# percentage point of the result at 10 ms.
_CYCLE_PERIOD_S = 1.0
_CYCLE_ROW_S = 60.0  # The time series can be coarse, because only the cycle's summary is kept.


def controllers_to_compare(
    scenario: Scenario, more: Iterable[ControllerChoice]
) -> dict[str, str | OwnController]:
    """Return the user's own controllers and then the built-in ones, under names that are distinct as
    folders."""
    named: dict[str, str | OwnController] = {}
    for own in (resolve(choice, scenario) for choice in more):
        if isinstance(own, OwnController):
            taken = {name.casefold() for name in (*named, *scenario.controllers)}
            names = (controller_name(own) + f"-{n}" * (n > 1) for n in range(1, len(taken) + 2))
            name = next(name for name in names if name.casefold() not in taken)
            named[name] = OwnController(name, own.make)
    return named | {name: name for name in scenario.controllers}


def suited_to_a_meter(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Adapt a scenario's defaults if its load is hours of power from a meter.

    The defaults suit a vehicle's drive: a period of 10 ms, a load that stops at the first limit, and modules
    that start out of balance. Only keys that the file leaves out are changed. Returns the scenario, and a
    note for each change.
    """
    section, notes = scenario.load, []
    if scenario.lifetime or scenario.architecture != "parallel" or section.file is None or section.repeat > 1:
        return scenario, notes
    load = load_of(scenario)
    if load.braking or not load.is_power or load.duration_s <= _METER_S:
        return scenario, notes
    if "at_limit" not in section.model_fields_set:
        scenario = scenario.model_copy(update={"load": section.model_copy(update={"at_limit": "curtail"})})
        notes.append('the grid takes what the battery cannot (load.at_limit = "curtail")')
    if not {"soc_spread", "module_soc"} & scenario.plant.model_fields_set:
        scenario = scenario.model_copy(
            update={"plant": scenario.plant.model_copy(update={"soc_spread": 0.0})}
        )
        notes.append(
            "all modules start at the same SoC, as in a fixed pack (to change this, set plant.soc_spread)"
        )
    periods_s = [period_s for period_s in LONG_PERIODS_S if period_s <= load.step_s * (1 + 1e-6)]
    if "period_s" not in scenario.control.model_fields_set and periods_s:
        scenario = _with_period(scenario, periods_s[-1])
        notes.append(
            f"the controllers run every {duration(periods_s[-1])}, "
            "to save time (to change this, set control.period_s)"
        )
    return scenario, notes


def whole_cycle_of(scenario: Scenario) -> Scenario | None:
    """Return a scenario in which the same site is charged to full and then emptied at 0.5 C.

    It keeps the link's voltage or band, and drops the events and everything else that belongs to the load.
    All modules start at the same SoC, because the usable energy should not depend on how one run begins.
    Returns None for a life study or a single string, which have no such test.
    """
    if scenario.lifetime or scenario.architecture != "parallel":
        return None
    cycle = _with_period(at_one_soc(scenario), max(scenario.control.period_s, _CYCLE_PERIOD_S))
    asked = {"shares": None, "currents_a": None, "enabled": True}
    if not scenario.setpoint.voltage_v:
        asked["voltage_v"] = None
    changes = {
        "load": ScenarioLoad(whole_cycle=WholeCycleSection(), lag_s=scenario.load.lag_s),
        "setpoint": scenario.setpoint.model_copy(update=asked),
        "plant": cycle.plant.model_copy(update={"link_voltage_v": None}),
        "control": cycle.control.model_copy(update={"solver": "search"}),
        "output": Output(interval_s=_CYCLE_ROW_S),
    }
    return cycle.model_copy(update={**changes, "events": (), "charger": None})


def _with_period(scenario: Scenario, period_s: float) -> Scenario:
    """Change the period. A horizon that is then too short, and the sub-cell capacitors, get their
    defaults."""
    control = scenario.control
    if period_s == control.period_s:
        return scenario
    is_too_short = control.horizon_s is not None and control.horizon_s < control.stages * period_s
    control = control.model_copy(
        update={"period_s": period_s} | ({"horizon_s": None} if is_too_short else {})
    )
    packs = tuple(pack.model_copy(update={"sub_cell_capacitance_f": None}) for pack in scenario.packs)
    return scenario.model_copy(update={"control": control, "packs": packs})
