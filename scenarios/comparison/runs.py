"""The runs of a comparison: the scenario's own load, and a whole cycle that measures the usable energy."""

from collections.abc import Iterable

from ..controllers import ControllerChoice, OwnController, controller_name, resolve
from ..definition.scenario import Output, Scenario, ScenarioLoad
from ..loads.section import WholeCycleSection
from ..results.quantities import duration
from ..runner import load_of
from ..simulation.rewire import at_one_soc

# A power from a file that lasts longer than this is taken for a meter's.
_METER_S = 3600.0
_PERIODS_S = (0.1, 1.0, 10.0)
# A cycle takes hours. At this period it runs in seconds, and comes within a point of its result at 10 ms.
_CYCLE_PERIOD_S = 1.0
_CYCLE_ROW_S = 60.0  # nothing but its summary is kept


def contenders(scenario: Scenario, more: Iterable[ControllerChoice]) -> dict[str, str | OwnController]:
    """The user's own controllers and then the built-in ones, by names that can also be folders."""
    named: dict[str, str | OwnController] = {}
    for own in (resolve(choice, scenario) for choice in more):
        if isinstance(own, OwnController):
            taken = {name.casefold() for name in (*named, *scenario.controllers)}
            names = (controller_name(own) + f"-{n}" * (n > 1) for n in range(1, len(taken) + 2))
            name = next(name for name in names if name.casefold() not in taken)
            named[name] = OwnController(name, own.make)
    return named | {name: name for name in scenario.controllers}


def suited_to_a_meter(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """The defaults of a scenario suit a drive: a period of 10 ms, a load that stops at the first limit, and
    modules that start out of balance. For a meter's hours, choose others where the file leaves them out.

    Returns the scenario, and notes on what was chosen.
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
        notes.append("the modules start at one SoC, as a fixed pack's would (or set plant.soc_spread)")
    periods_s = [period_s for period_s in _PERIODS_S if period_s <= load.step_s * (1 + 1e-6)]
    if "period_s" not in scenario.control.model_fields_set and periods_s:
        scenario = _with_period(scenario, periods_s[-1])
        notes.append(
            f"the controllers run every {duration(periods_s[-1])}, for speed (or set control.period_s)"
        )
    return scenario, notes


def whole_cycle_of(scenario: Scenario) -> Scenario | None:
    """The same site and modules, charged to full and then emptied at 0.5 C. None where there is no such test.

    It keeps the link's voltage or band, and leaves out the events and all else that belongs to the load. All
    modules start at one SoC, since the energy that a site can use is not a matter of how one run begins.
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
    """A horizon and sub-cell capacitors that were sized for a shorter period go back to their defaults."""
    control = scenario.control
    if period_s == control.period_s:
        return scenario
    is_too_short = control.horizon_s is not None and control.horizon_s < control.stages * period_s
    control = control.model_copy(
        update={"period_s": period_s} | ({"horizon_s": None} if is_too_short else {})
    )
    packs = tuple(pack.model_copy(update={"sub_cell_capacitance_f": None}) for pack in scenario.packs)
    return scenario.model_copy(update={"control": control, "packs": packs})
