"""A summary, as people and tables show it."""

from collections.abc import Iterator, Mapping
from typing import Any

# The figures that a person wants first: key, label, format.
HEADLINES = (
    ("end_reason", "End", "{}"),
    ("life_years", "Life", "{:.2f} years"),
    ("served_wh", "Energy served", "{:,.0f} Wh"),
    ("lowest_soh", "Lowest SoH at the end", "{:.1%}"),
    ("mean_soh", "Mean SoH at the end", "{:.1%}"),
    ("duration_s", "Duration", "{:,.1f} s"),
    ("energy_out_wh", "Energy out", "{:,.1f} Wh"),
    ("usable_fraction", "Usable energy", "{:.1%}"),
    ("loss_wh", "Losses", "{:,.1f} Wh"),
    ("voltage_rms_error_v", "Link error, rms", "{:.3f} V"),
    ("current_rms_error_a", "Current error, rms", "{:.3f} A"),
    ("voltage_thd", "Voltage THD", "{:.2%}"),
    ("switches_per_module_s", "Switches a module", "{:.3f} /s"),
    ("soc_spread", "SoC spread at the end", "{:.1%}"),
    ("outside_window_s", "Time outside the window", "{:,.2f} s"),
    ("limit_violations", "Periods beyond a limit", "{:,}"),
    ("faults", "Faults", "{:,}"),
    ("real_time_factor", "Faster than real time", "{:,.0f} times"),
)


def label_of(key: str) -> str:
    """A headline's label and unit, for an axis or a column."""
    label, form = next((label, form) for known, label, form in HEADLINES if known == key)
    unit = form.partition("} ")[2]
    return f"{label} ({unit})" if unit else label


def flat(summary: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Keys and values, with dotted keys for those in tables, and without the notes."""
    for key, value in summary.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{inner}", item) for inner, item in flat(value))
        elif key != "notes":
            yield key, value
