"""The data of a finished run. The report and the verdict read it, and `Result` presents it to users."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ...models.compiled.kernel import Floats
from ...models.site.site import Site
from ...supervisor.messages import Event
from ..loads.peak_shaving import GridDraw
from .series import Series, Snapshots

MOST_EVENTS = 10_000  # the most events that a run keeps; later faults are only counted


@dataclass(frozen=True)
class Chart:
    """An extra plot for the report, beyond those that are drawn from the series and the snapshots."""

    title: str
    x_label: str
    y_label: str
    x: Floats
    lines: dict[str, Floats]
    kind: Literal["lines", "bars"] = "lines"
    log_y: bool = False


@dataclass(frozen=True)
class Context:
    """What a run's report and verdict need beyond its summary and its series."""

    load: Series | None = None  # the load's own series, whose columns are `simulation.demand.COLUMNS`
    is_power: bool = False  # the load was given as a power
    grid: GridDraw | None = None
    # The limits to draw. A key is the name of a quantity in the snapshots, or "cell_v".
    limits: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    # Two subsets of the summary's notes: those on how the load was read, and those that need attention.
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
    """Return a site's limits in the form of `Context.limits`."""
    cells = [site.cell_of(pack, group) for pack in site.packs for group in pack.groups]
    return {
        "soc": (site.control.min_soc, site.control.max_soc),
        "cell_v": tuple({value for cell in cells for value in (cell.min_voltage_v, cell.max_voltage_v)}),
        "temperature_c": tuple(
            {c for cell in cells for c in (cell.min_temperature_c, cell.max_temperature_c)}
        ),
    }
