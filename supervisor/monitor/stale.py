"""Detects a stale pack, whose whole report stands still while the clock runs.

That happens, for example, when a gateway repeats its cache. At rest the model expects no change, so the
method of `frozen` has no evidence. The evidence here is that the noise has gone.

A flicker is a reversal in the direction of a reading that only noise can cause: in the voltage of a bypassed
module, or in the temperatures of several modules at once. The rate of flickers is measured while the reports
are live. A pack is stale once its readings have stood still for a time in which many flickers were due.
Readings that never flickered are not called stale merely for standing still.
"""

from ...models.compiled.kernel import Record, Records, kernel
from .commands import command_timeout_s
from .faults import THRESHOLD, Fault, is_active, update_fault
from .frozen import has_stalled

VOLTAGES, TEMPERATURES = range(2)

_MOST_FLICKERS = 4  # the most flickers that count in one set of readings, as their noise may have one source
# This many temperatures must reverse together. A single coarse reading flickers only while its quantity is at
# the edge between two values.
_FEWEST_TEMPERATURES = 2
_MEMORY_S, _MEMORY_PERIODS = 60.0, 30.0  # the rate of flickers is averaged over the longer of these two
_SHORTEST_S = 2.0  # readings must stand still for longer than this to be stale
_TOGETHER = 0.8  # two reports stopped together if each has stood still for this fraction of the other's time


@kernel
def count_flickers(status: Record, site: Record, kind: int, flickers: int, since_s: float) -> None:
    """Add a new set of module readings, which came `since_s` after the last set, to the rate of flickers.

    `kind` is VOLTAGES or TEMPERATURES, and `flickers` is the number of readings that reversed direction.
    """
    memory_s = max(_MEMORY_S, _MEMORY_PERIODS * site.period_s)
    kept = memory_s / (memory_s + since_s)
    if not is_active(status, Fault.PACK_STALE.value):
        status.flickers[kind] = kept * status.flickers[kind] + min(flickers, _MOST_FLICKERS)
        status.flickers_s[kind] = kept * status.flickers_s[kind] + since_s


@kernel
def watch_temperatures(raw_modules: Records, modules: Records, status: Record, site: Record) -> None:
    """Count the flickers in a pack's temperatures. Call this in each period, before they are screened."""
    changed, flickers = False, 0
    for n in range(len(modules)):
        own, change_c = modules[n], raw_modules[n].module_temperature_c - modules[n].temperature_c
        if abs(change_c) > 0.0:
            flickers += (change_c > 0.0) != own.warming
            changed, own.warming = True, change_c > 0.0
    status.same_temperatures_s += site.step_s
    if changed:
        flickers *= flickers >= _FEWEST_TEMPERATURES
        count_flickers(status, site, TEMPERATURES, flickers, status.same_temperatures_s)
        status.same_temperatures_s = 0.0


@kernel
def check_stale(status: Record, site: Record, has_voltages: bool, ignores_disable: bool) -> None:
    """Update `pack_stale`. Call this for each valid report, after its current and modules are screened."""
    status.same_current_s = (status.same_current_s + site.step_s) * (status.repeats > 0)
    still_s, due = min(status.same_current_s, status.same_s), THRESHOLD[Fault.PACK_STALE.value]
    stale = is_active(status, Fault.PACK_STALE.value) and still_s > 0.0
    if has_voltages:
        stale |= still_s * status.flickers[VOLTAGES] > due * status.flickers_s[VOLTAGES]
        all_still_s = min(still_s, status.same_temperatures_s)
        stale |= all_still_s * status.flickers[TEMPERATURES] > due * status.flickers_s[TEMPERATURES]
    shows_no_command = status.since_overdue_s == 0.0 or (ignores_disable and status.enabled_s > site.delay_s)
    stale |= shows_no_command and still_s > command_timeout_s(site)
    stale |= (
        has_stalled(status, round(due)) and has_stalled(site, round(due)) and still_s >= due * site.period_s
    )
    update_fault(status, Fault.PACK_STALE.value, stale and still_s > _SHORTEST_S, site.step_s)
    status.still_s = still_s


@kernel
def spread_staleness(packs: Records, site: Record) -> None:
    """Mark a pack as stale if its report stopped together with a stale pack's and with the link's reading.

    Otherwise, the last pack to be found stale would meanwhile carry the whole load, and no reading would show
    it.
    """
    for stale in packs:
        least_s, most_s = _TOGETHER * stale.still_s, stale.still_s / _TOGETHER
        if is_active(stale, Fault.PACK_STALE.value) and site.repeats * site.period_s > least_s:
            for status in packs:
                if status.heard and least_s < status.still_s < most_s:
                    update_fault(status, Fault.PACK_STALE.value, True, site.step_s)
