"""The panels of a life study, which show each module over the years."""

from collections.abc import Mapping
from typing import Any

from ..results.quantities import Unit
from ..results.series import Snapshots
from .modules import Modules
from .panel import Panel

_PANELS = (
    ("resistance_growth", "Resistance", "Relative to the data sheet (%)", 100),
    ("highest_soc", "Highest SoC of a duty", "SoC (%)", 100),
    ("lowest_soc", "Lowest SoC of a duty", "SoC (%)", 100),
    ("highest_temperature_c", "Highest temperature of a duty", "Temperature (°C)", 1),
)


def life_panels(summary: Mapping[str, Any], snapshots: Snapshots, unit: Unit) -> list[Panel]:
    values = snapshots.arrays()[1]
    if not values:
        return []
    modules = Modules(snapshots, unit, {"soh": [summary["end_soh"]] if summary.get("end_soh") else []})
    panels = modules.panel("Health", "SoH (%)", 100 * values["soh"], modules.near("soh"))
    for name, title, y_label, factor in _PANELS:
        panels += modules.panel(title, y_label, factor * values[name]) if name in values else []
    return panels
