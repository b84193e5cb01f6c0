"""Pick the main figures (the headlines) from a summary, and format them for tables and pages."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from ...models.units import HOUR_S
from .quantities import duration, energy_unit, power_unit

# Each headline's summary key, its label, and its format in the key's own unit.
HEADLINES = (
    ("end_reason", "End", "{}"),
    ("life_years", "Life", "{:.2f} years"),
    ("bound_years", "Bound on that life", "{:.2f} years"),
    ("duration_s", "Duration", "{} s"),
    ("served_wh", "Energy served", "{} Wh"),
    ("unserved_wh", "Energy not served", "{} Wh"),
    ("peak_shaving.building_peak_w", "Building's peak", "{} W"),
    ("peak_shaving.grid_peak_w", "Peak at the grid", "{} W"),
    ("household.self_sufficiency", "Self-sufficiency", "{:.1%}"),
    ("lowest_soh", "Lowest SoH at the end", "{:.1%}"),
    ("mean_soh", "Mean SoH at the end", "{:.1%}"),
    ("energy_out_wh", "Energy out, net", "{} Wh"),
    ("usable_fraction", "Usable energy", "{:.1%}"),
    ("loss_wh", "Losses", "{} Wh"),
    ("voltage_rms_error_v", "Link error, rms", "{:.3f} V"),
    ("current_rms_error_a", "Current error, rms", "{:.3f} A"),
    ("voltage_thd", "Voltage THD", "{:.2%}"),
    ("switches_per_module_s", "Switchings per module", "{} /s"),
    ("soc_spread", "SoC spread at the end", "{:.1%}"),
    ("outside_window_s", "Time outside the window", "{} s"),
    ("limit_violations", "Periods beyond a limit", "{:,}"),
    ("faults", "Faults", "{:,}"),
    ("real_time_factor", "Faster than real time", "{:,.0f} times"),
)
# These say little about a life study, which consists of many charges and discharges.
_NOT_OF_A_LIFE = ("energy_out_wh", "soc_spread", "real_time_factor")
_SLOW_SWITCHING = 0.5  # switches per second; a lower rate is shown per hour


def headline_rows(summaries: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, str, list[str]]]:
    """For each headline that any summary has, yield its key, its label and a text for each summary."""
    figures = [dict(flat(summary)) for summary in summaries]
    is_life = any("life_years" in each for each in figures)
    all_ended = all(each.get("life_years") is not None for each in figures)
    for key, label, form in HEADLINES:
        values = [each.get(key) for each in figures]
        is_idle = (is_life and key in _NOT_OF_A_LIFE) or (all_ended and key == "duration_s")
        if not is_idle and any(value is not None for value in values):
            yield key, label, texts(key, values, form)


def texts(key: str, values: Sequence[Any], form: str = "{}") -> list[str]:
    """Format the values of one key. Energies, powers and rates all get the unit that suits the largest."""
    largest = max((abs(value) for value in values if isinstance(value, int | float)), default=0)
    if key == "switches_per_module_s":
        show = "{:.2f} /s".format if largest >= _SLOW_SWITCHING else lambda rate: f"{HOUR_S * rate:,.1f} /h"
    elif key == "duration_s":
        show = partial(duration, largest_s=largest)
    else:
        by_unit = {"wh": energy_unit(largest), "w": power_unit(largest), "s": duration}
        show = by_unit.get(key.rpartition("_")[2], form.format)
    return ["" if value is None else show(value) for value in values]


def label_of(key: str) -> str:
    """Return a headline's label with its unit, for an axis or a column."""
    label, form = next((label, form) for known, label, form in HEADLINES if known == key)
    unit = form.partition("} ")[2]
    return f"{label} ({unit})" if unit else label


def flat(summary: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield a summary's keys and values, with dotted keys for nested tables and without the notes."""
    for key, value in summary.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{inner}", item) for inner, item in flat(value))
        elif key != "notes":
            yield key, value
