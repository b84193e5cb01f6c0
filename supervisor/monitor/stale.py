"""A pack whose whole report stands still while the clock runs, as when a gateway repeats its cache.

At rest the model expects no change, so `frozen` has no evidence. The evidence here is the noise that has
gone. A bypassed module carries no current, so only noise makes its reading change direction. Readings that
never did so are never called stale.
"""

from ...models.kernel import Record, kernel
from .commands import patience_s
from .faults import THRESHOLD, Fault, is_active, judge
from .frozen import has_stalled

_MOST_FLICKERS = 4  # that count in one set of readings, since their noise may have one source
_MEMORY_S, _MEMORY_PERIODS = 60.0, 30.0
_SHORTEST_S = 2.0


@kernel
def count_flickers(status: Record, site: Record, flickers: int, since_s: float) -> None:
    """Note a new set of module voltages, `since_s` after the last. So many of them changed direction."""
    memory_s = max(_MEMORY_S, _MEMORY_PERIODS * site.period_s)
    kept = memory_s / (memory_s + since_s)
    if not is_active(status, Fault.PACK_STALE.value):
        status.flickers = kept * status.flickers + min(flickers, _MOST_FLICKERS)
        status.flickers_s = kept * status.flickers_s + since_s


@kernel
def judge_stale(status: Record, site: Record, has_voltages: bool, ignores_disable: bool) -> None:
    """Call it for each valid report, after its current and its module voltages have been watched."""
    status.same_current_s = (status.same_current_s + site.step_s) * (status.repeats > 0)
    still_s, due = min(status.same_current_s, status.same_s), THRESHOLD[Fault.PACK_STALE.value]
    stale = is_active(status, Fault.PACK_STALE.value) and still_s > 0.0
    if has_voltages:
        stale |= still_s * status.flickers > due * status.flickers_s
    shows_no_command = status.unheeded_s == 0.0 or (ignores_disable and status.enabled_s > site.delay_s)
    stale |= shows_no_command and still_s > patience_s(site)
    stale |= (
        has_stalled(status, round(due)) and has_stalled(site, round(due)) and still_s >= due * site.period_s
    )
    judge(status, Fault.PACK_STALE.value, stale and still_s > _SHORTEST_S, site.step_s)
