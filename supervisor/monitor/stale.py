"""A pack whose whole report stands still while the clock runs, as when a gateway repeats its cache.

At rest the model expects no change, so `frozen` has no evidence. The evidence here is the noise that has
gone. Only noise makes the voltage of a bypassed module change direction, or the temperatures of many modules
from one reading to the next. Readings that never did so are not called stale for standing still.
"""

from ...models.compiled.kernel import Record, Records, kernel
from .commands import patience_s
from .faults import THRESHOLD, Fault, is_active, judge
from .frozen import has_stalled

VOLTAGES, TEMPERATURES = range(2)

_MOST_FLICKERS = 4  # that count in one set of readings, since their noise may have one source
_FEWEST_TEMPERATURES = 2  # one coarse reading flickers only until its quantity has left the edge of a step
_MEMORY_S, _MEMORY_PERIODS = 60.0, 30.0
_SHORTEST_S = 2.0
_TOGETHER = 0.8  # two reports stopped together if one has stood still for this share of the other's time


@kernel
def count_flickers(status: Record, site: Record, kind: int, flickers: int, since_s: float) -> None:
    """Note a new set of module readings, `since_s` after the last. So many of them changed direction."""
    memory_s = max(_MEMORY_S, _MEMORY_PERIODS * site.period_s)
    kept = memory_s / (memory_s + since_s)
    if not is_active(status, Fault.PACK_STALE.value):
        status.flickers[kind] = kept * status.flickers[kind] + min(flickers, _MOST_FLICKERS)
        status.flickers_s[kind] = kept * status.flickers_s[kind] + since_s


@kernel
def watch_temperatures(raw_modules: Records, modules: Records, status: Record, site: Record) -> None:
    """Call it for a pack's modules in each period, before their temperatures are screened."""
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
def judge_stale(status: Record, site: Record, has_voltages: bool, ignores_disable: bool) -> None:
    """Call it for each valid report, after its current and its module readings have been watched."""
    status.same_current_s = (status.same_current_s + site.step_s) * (status.repeats > 0)
    still_s, due = min(status.same_current_s, status.same_s), THRESHOLD[Fault.PACK_STALE.value]
    stale = is_active(status, Fault.PACK_STALE.value) and still_s > 0.0
    if has_voltages:
        stale |= still_s * status.flickers[VOLTAGES] > due * status.flickers_s[VOLTAGES]
        all_still_s = min(still_s, status.same_temperatures_s)
        stale |= all_still_s * status.flickers[TEMPERATURES] > due * status.flickers_s[TEMPERATURES]
    shows_no_command = status.unheeded_s == 0.0 or (ignores_disable and status.enabled_s > site.delay_s)
    stale |= shows_no_command and still_s > patience_s(site)
    stale |= (
        has_stalled(status, round(due)) and has_stalled(site, round(due)) and still_s >= due * site.period_s
    )
    judge(status, Fault.PACK_STALE.value, stale and still_s > _SHORTEST_S, site.step_s)
    status.still_s = still_s


@kernel
def share_staleness(packs: Records, site: Record) -> None:
    """A pack whose report stopped together with a stale one's, and with the link's reading, is stale too.
    Otherwise the last pack to be found would be left with the whole load, unseen."""
    for stale in packs:
        least_s, most_s = _TOGETHER * stale.still_s, stale.still_s / _TOGETHER
        if is_active(stale, Fault.PACK_STALE.value) and site.repeats * site.period_s > least_s:
            for status in packs:
                if status.heard and least_s < status.still_s < most_s:
                    judge(status, Fault.PACK_STALE.value, True, site.step_s)
