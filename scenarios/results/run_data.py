"""All that a finished run has to show. The report and the verdict read it, and `Result` gives it to users."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...models.site.site import Site
from ...supervisor.messages import Event
from ..loads.peak_shaving import GridDraw
from ..simulation.system import Chart
from .series import Series, Snapshots


@dataclass(frozen=True)
class Context:
    """What a run's report and verdict need beyond its summary and its series."""

    load: Series | None = None  # with `demand.COLUMNS`
    is_power: bool = False  # the load was given as a power
    grid: GridDraw | None = None
    # The limits to draw, by the name of a snapshot's quantity, or "cell_v".
    limits: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    # Two kinds of the summary's notes: how the load was read, and those that need attention.
    load_notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


@dataclass(frozen=True)
class RunData:
    summary: dict[str, Any]
    events: tuple[Event, ...]
    series: Series
    snapshots: Snapshots
    charts: Sequence[Chart]
    context: Context


def limits_of(site: Site) -> dict[str, tuple[float, ...]]:
    """For `Context.limits`."""
    cells = [site.cell_of(pack, group) for pack in site.packs for group in pack.groups]
    return {
        "soc": (site.control.min_soc, site.control.max_soc),
        "cell_v": tuple({value for cell in cells for value in (cell.min_voltage_v, cell.max_voltage_v)}),
        "temperature_c": tuple(
            {c for cell in cells for c in (cell.min_temperature_c, cell.max_temperature_c)}
        ),
    }
