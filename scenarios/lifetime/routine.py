"""Read the settings of a life study from a scenario, fill in their defaults, and refuse what it cannot
run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...models.errors import InputError
from ...models.site.layout import Layout
from ...supervisor.messages import asked_v
from ..definition.scenario import Scenario
from ..loads import Load, build_load
from ..loads.whole_cycle import uneven_power
from ..plant.truth import LEAST_END_SOH, Lifetime
from ..results.series import module_places

_CHARGE_C = 0.25  # the default recharge power, in rated energies per hour
# A module that starts this near to `end_soh` almost decides the life alone, so the user is warned.
_NEARLY_WORN_SOH = 0.02


@dataclass(frozen=True)
class Routine:
    """The settings of a life study.

    A duty is the load, then a recharge at `charge_w` up to the mean SoC `full_soc`, and then a rest until
    `every_s` has passed.
    """

    load: Load
    to_empty: bool  # the load ends when the battery is empty
    stops: bool  # service ends when the duty is not met
    full_soc: float  # 0 for no recharge
    charge_w: float
    every_s: float
    years: float
    end_soh: float
    cautions: tuple[str, ...]  # the notes that need attention
    notes: tuple[str, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> "Routine":
        for refusal in _refusals(scenario):
            raise InputError(refusal)
        lifetime, section, layout = scenario.lifetime or Lifetime(), scenario.load, Layout(scenario)
        full_soc = 0.0 if section.recharges else scenario.control.max_soc
        link_v = asked_v(scenario.setpoint.setpoint(), scenario, scenario.link.voltage_v)
        rating_w = link_v * float(layout.packs["max_charge_a"].sum())
        if section.whole_cycle:
            load = uneven_power(section.whole_cycle, layout, scenario.plant.seed)
            load = replace(load, duration_s=min(load.duration_s / 2, section.duration_s or math.inf))
        else:
            load = build_load(section, scenario.folder)
        given = [each.end_soh for each in (lifetime, scenario.control) if "end_soh" in each.model_fields_set]
        end_soh = max(given[0], LEAST_END_SOH) if given else lifetime.end_soh
        return cls(
            load,
            section.whole_cycle is not None,
            section.at_limit == "stop",
            full_soc if lifetime.charge_to_soc is None else lifetime.charge_to_soc,
            min(lifetime.charge_w or _CHARGE_C * float(layout.rated_wh.sum()), rating_w),
            lifetime.every_s,
            lifetime.years,
            end_soh,
            tuple(_check_end_soh(scenario, layout, end_soh, not given)),
            (*load.notes, *_left_out(scenario, layout)),
        )


def _check_end_soh(scenario: Scenario, layout: Layout, end_soh: float, is_default: bool) -> Iterator[str]:
    """Check `end_soh` against the weakest module's SoH at the start.

    If the default leaves no life, this raises an error. Otherwise it yields a caution if little or no life is
    left.
    """
    soh = scenario.plant.draw(layout)[0]["soh"]
    (pack, number), lowest = module_places(scenario)[soh.argmin()], float(soh.min())
    weakest = f"the weakest module (pack {pack}, module {number}) starts at an SoH of {lowest:.3f}"
    remedy = f"set lifetime.end_soh well below {lowest:.2f}"
    if lowest <= LEAST_END_SOH:
        remedy = f"lifetime.end_soh cannot be below {LEAST_END_SOH:g}, so give that module a higher SoH"
    if lowest <= end_soh and is_default:
        raise InputError(f"{weakest}, so the default end_soh of {end_soh:g} leaves it no life; {remedy}")
    if lowest <= end_soh + _NEARLY_WORN_SOH:
        left = "no" if lowest <= end_soh else "little"
        yield f"{weakest}, so an end_soh of {end_soh:g} leaves it {left} life; {remedy}"


def _left_out(scenario: Scenario, layout: Layout) -> Iterator[str]:
    """Yield a note for each feature of the scenario that a life study does not simulate."""
    if (layout.modules["lowest"] < 0).any():
        yield "a life study never reverses a full bridge"
    if scenario.load.lag_s > 1:  # a shorter lag would not show, because the load is sampled once a second
        yield "a life study ignores load.lag_s"


def _refusals(scenario: Scenario) -> Iterator[str]:
    """Yield an error message for each setting that a life study would otherwise ignore."""
    asked, control = scenario.setpoint, scenario.control
    if scenario.architecture != "parallel":
        yield f"[lifetime] works only with parallel packs; remove either it or [{scenario.architecture}]"
    if scenario.events:
        yield "events: a scenario with [lifetime] cannot have events; remove them"
    is_off = not asked.enabled or asked.voltage_v == 0
    if is_off or asked.currents_a or min(asked.shares or [0]) < 0:
        yield "setpoint: [lifetime] takes only a voltage_v above 0 or a band_v, and shares of 0 or more"
    if scenario.load.at_limit == "ignore":
        yield (
            'load.at_limit: [lifetime] keeps all limits, so "ignore" is not possible; use "stop" or "curtail"'
        )
    full_soc = (scenario.lifetime or Lifetime()).charge_to_soc
    if full_soc is not None and not control.min_soc <= full_soc <= control.max_soc:
        yield (
            f"lifetime.charge_to_soc: {full_soc:g} is outside the SoC window; give {control.min_soc:g} "
            f"to {control.max_soc:g}"
        )
