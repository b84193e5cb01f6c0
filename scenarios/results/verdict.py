"""The verdict on a run: its grade (good, attention or unsafe), a headline, and what needs attention."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from .quantities import duration, energy, power
from .run_data import RunData

Grade = Literal["good", "attention", "unsafe"]
GRADES: tuple[Grade, ...] = get_args(Grade)  # from the best to the worst

# For each end reason: the sentence that explains it, and whether it is a normal way to end.
_ENDINGS = {
    "load finished": ("The load ran to its end.", True),
    "empty": ("The battery ran empty after {}: too little charge was left to carry the load.", False),
    "full": ("The battery became full after {}: it could take no more of what the load fed in.", False),
    "charged": ("The charge was complete after {}.", True),
    "charge stopped": ("The charge ended with a module far from full: the packs could take no more.", False),
    "overload": ("After {}, the load asked for more than the battery could carry within its limits.", False),
    "module failed": (
        "After {}, a module failed, and the string could not carry the load without it.",
        False,
    ),
    "cycle timed out": (
        "The cycle's charge or discharge was cut off, because the stated limit did not fall in time.",
        False,
    ),
    "worn out": ("Service ended after {}, when the weakest module's health fell to lifetime.end_soh.", True),
    "duty not met": ("Service ended after {}, when the battery could no longer carry all of its duty.", True),
    "recording ended": ("This is a recorded run, so only what the supervisor saw can be judged.", True),
    "interrupted": ("The run was interrupted after {}. These are the results so far.", False),
}
# For each of the judge's limits: its name in words, and the format of the largest excess over it.
_LIMITS = {
    "link_voltage": ("the link's highest voltage", "{:.3g} V"),
    "current": ("a current rating", "{:.1%}"),
    "cell_voltage": ("a cell's voltage limit", "{:.3g} V"),
    "soc": ("the SoC window", "{:.1%} of SoC"),
    "temperature": ("a temperature limit", ""),
    "link_window": ("the link's window", ""),
}
# The thresholds beyond which a figure needs attention.
_SOC_SPREAD = 0.1  # a tenth of some module's charge would be left when the first module is empty
_TEMPERATURE_SPREAD_C = 10.0  # the hottest module ages about twice as fast as the coolest
_USABLE = 0.95  # the lowest usable fraction; the reference sites reach 98 %
# A fraction of the energy asked for. Less than this can go unserved while a limit catches up with a load
# step.
_UNSERVED = 0.005
_ABOVE_CAP = 0.005  # a fraction of the peak-shaving cap, for the same reason
_FIRST_PERIODS = 2  # in its first periods, a supervisor allows the load little or no current
_FALLBACK = 0.01  # the fraction of periods in which the guard replaced the plan
_MOST_KINDS = 5  # the most kinds of fault that the findings name


@dataclass(frozen=True)
class Verdict:
    """A run's grade and headline. `findings` are sentences, with the most serious first."""

    grade: Grade
    headline: str
    findings: tuple[str, ...]


def verdict_on(run: RunData) -> Verdict:
    summary = run.summary
    sentence, is_normal = _ENDINGS.get(summary["end_reason"], (f"It ended: {summary['end_reason']}.", False))
    ending = sentence.replace("{}", duration(summary["duration_s"]))
    if "life_years" in summary and summary["end_reason"] == "load finished":
        ending = f"The battery was still in service after {duration(summary['duration_s'])}."
    exceeded = tuple(_limits_exceeded(summary))
    others = (*_faults(run), *_service(summary), *_balance(run), *run.context.cautions)
    findings = (*exceeded, *(() if is_normal else (ending,)), *others)
    if exceeded:
        return Verdict("unsafe", "A limit was exceeded.", findings)
    is_judged = summary.get("limit_violations") is not None
    safe = " No limit was exceeded." * is_judged
    if findings:
        count = "One thing needs" if len(findings) == 1 else f"{len(findings)} things need"
        return Verdict("attention", f"{count} attention.{f' {ending}' * is_normal}{safe}", findings)
    return Verdict("good", f"Nothing needs attention. {ending}{safe}", ())


def _limits_exceeded(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield a sentence for each limit that was exceeded."""
    counts, furthest = summary.get("violations_by_limit", {}), summary.get("excess_by_limit", {})
    length = f" of {duration(summary['period_s'])}" if "period_s" in summary else ""
    for limit, count in counts.items():
        if not count:
            continue
        words, form = _LIMITS.get(limit, (f"the limit on {limit.replace('_', ' ')}", ""))
        text = f"The battery went beyond {words} in {count:,} period{'s' * (count > 1)}{length}"
        if form and furthest.get(limit):
            text += f", by up to {form.format(furthest[limit])}"
        elif limit == "link_window":
            text += ", and the link ranged from {lowest_link_voltage_v:.4g} to {highest_link_voltage_v:.4g} V"
        yield f"{text.format(**summary)}."
    if summary.get("limit_violations") and not any(counts.values()):
        yield f"A limit was exceeded in {summary['limit_violations']:,} periods{length}."


def _periods(summary: Mapping[str, Any]) -> float:
    return summary["duration_s"] / summary.get("period_s", 1.0)


def _faults(run: RunData) -> Iterator[str]:
    began = [event for event in run.events if event.active]
    kinds = Counter(event.kind for event in began)
    for kind, count in list(kinds.items())[:_MOST_KINDS]:
        first = next(event for event in began if event.kind == kind)
        more = f", and {count - 1:,} more of that kind" * (count > 1)
        yield f"Fault at {duration(first.time_s)}: {first}{more}."
    if len(kinds) > _MOST_KINDS:
        yield f"There were {len(kinds) - _MOST_KINDS} more kinds of fault; see the events."
    summary = run.summary
    periods = _periods(summary)
    if summary.get("fallback_periods", 0) > _FALLBACK * periods:
        yield f"The guard refused the plan in {summary['fallback_periods'] / periods:.0%} of the periods."


def _service(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield findings on how well the load was served."""
    unserved_wh, shaving = summary.get("unserved_wh") or 0.0, summary.get("peak_shaving")
    asked_wh = unserved_wh + (summary.get("served_wh") or 0.0)
    by_inverter = 2 * summary.get("above_rating_wh", 0.0) > unserved_wh
    cause = "The inverter's rating" if by_inverter else "The battery's charge or its limits"
    if shaving and shaving["grid_peak_w"] > (1 + _ABOVE_CAP) * shaving["cap_w"]:
        yield (
            f"The cap of {power(shaving['cap_w'])} was not held: the grid's peak was "
            f"{power(shaving['grid_peak_w'])}, and {energy(shaving['above_cap_wh'])} came from above "
            f"the cap. {cause} fell short."
        )
    elif unserved_wh > max(_UNSERVED, _FIRST_PERIODS / max(_periods(summary), 1.0)) * asked_wh:
        yield (
            f"Of the {energy(asked_wh)} that the load asked for, {energy(unserved_wh)} "
            f"({unserved_wh / asked_wh:.1%}) were not served. {cause} fell short."
        )
    if shaving and shaving["grid_peak_w"] > (1 + _ABOVE_CAP) * shaving["building_peak_w"]:
        yield (
            f"Recharging raised the grid's peak to {power(shaving['grid_peak_w'])}, from the building's own "
            f"{power(shaving['building_peak_w'])}. Check the load's unit, and choose a cap below its peak."
        )
    usable = summary.get("usable_fraction")
    if usable is not None and usable < _USABLE and summary["end_reason"] == "load finished":
        yield f"Only {usable:.1%} of the energy in the modules was usable in the discharge."


def _balance(run: RunData) -> Iterator[str]:
    summary = run.summary
    if "life_years" in summary:
        return
    if (summary.get("soc_spread") or 0.0) > _SOC_SPREAD:
        text = f"The modules ended {100 * summary['soc_spread']:.0f} percentage points of SoC apart"
        socs = run.snapshots.arrays()[1].get("soc")
        text += "." if socs is None else f", and began {100 * np.ptp(socs[0]):.0f} apart."
        if summary["end_reason"] == "recording ended":
            text += " These are estimates, which are rough until the modules have been near full or empty."
        if count := summary.get("calibrating_modules"):
            text += (
                f" The supervisor was keeping {count} of them apart "
                "on purpose, to calibrate them (control.calibrate)."
            )
        yield text
    if (summary.get("temperature_spread_c") or 0.0) > _TEMPERATURE_SPREAD_C:
        yield f"The hottest module ended {summary['temperature_spread_c']:.0f} °C above the coolest."
