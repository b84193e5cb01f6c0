"""Read one quantity over time from a load's file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ..tables import Table, read_table
from ..tables.table import Epoch
from ..tables.units import CANONICAL, UNITS
from .curve import Interpolation, Lines
from .section import DEMANDS, LoadSection, Source

_GAP_STEPS, _GAP_S = 10, 600.0  # a step between rows gets a note if it is longer than both


@dataclass(frozen=True)
class Samples:
    """The values of one column over time.

    `name` is the canonical name of the column, such as `power_w`, and `title` is its title in the file.
    Without an `epoch`, `time_s` is as the file has it. With `intervals`, each value is the mean until the
    next time.
    """

    source: str
    name: str
    time_s: Floats
    values: Floats
    notes: tuple[str, ...] = ()
    epoch: Epoch | None = None
    intervals: bool = False
    title: str = ""

    @property
    def step_s(self) -> float:
        """The median time between two rows."""
        return float(np.median(np.diff(np.unique(self.time_s))))

    def interpolation(self, source: Source) -> Interpolation:
        """Return the interpolation to use. The mean of an interval stays constant, or its energy would
        change."""
        return "hold" if self.intervals else source.interpolation

    def lines(self, source: Source) -> Lines:
        """Return the interpolated values, over the time since the first row."""
        return Lines.through(self.time_s - self.time_s[0], self.values, self.interpolation(source))


def read_demand(section: LoadSection, folder: Path) -> Samples:
    """Read the current, the power or the speed from a load's file."""
    table = read_table(_path(section, folder), section)
    wanted = [name for name in DEMANDS if name in table.frame and name.startswith(section.use or "")]
    if not wanted:
        quantities = [section.use] if section.use else [name.partition("_")[0] for name in DEMANDS]
        for note in table.notes:
            if note.startswith(tuple(f"left out {name}:" for name in quantities)):
                raise InputError(f"{table.source}: {note}")
        remedy = f"name it with {section.spell(f'columns.{quantities[0]}', 'TITLE')}"
        if "frequency_hz" in table.frame:
            remedy += ", or answer the frequency with load.droop"
        raise InputError(
            f"{table.source}: there is no column of {section.use or 'current, power or speed'}, only "
            f"{', '.join(table.frame.columns)}; {remedy}"
        )
    # A column that the user named comes first.
    wanted.sort(key=lambda name: name.partition("_")[0] not in section.columns)
    notes = table.notes
    if len(wanted) > 1:
        other = section.spell("use", wanted[1].partition("_")[0])
        notes += (f"the file holds {' and '.join(wanted)}; the load is {wanted[0]} (or set {other})",)
    return _column(table, wanted[0], section, notes)


def read_only(quantity: str, source: Source, folder: Path) -> Samples:
    """Read one quantity of the AC side. Any current or voltage is not the battery's, so it is ignored."""
    kept = ("time", quantity, "energy") if quantity == "power" else ("time", quantity)
    others = {other: "none" for other in (*UNITS, "state") if other not in kept}
    table = read_table(_path(source, folder), source.model_copy(update={"columns": source.columns | others}))
    return _column(table, CANONICAL[quantity], source, table.notes)


def _path(source: Source, folder: Path) -> Path:
    return folder / Path(source.file or "").expanduser()


def _column(table: Table, name: str, source: Source, notes: tuple[str, ...]) -> Samples:
    time_s, values = table.frame["time_s"].to_numpy(np.float64), table.frame[name].to_numpy(np.float64)
    known = ~np.isnan(values)
    if np.ptp(time_s[known]) == 0:
        raise InputError(
            f"{table.source}: a load needs rows for at least two different times; add a row for its end"
        )
    if table.intervals and source.interpolation == "linear" and "interpolation" in source.model_fields_set:
        notes += (
            f"{source.place}.interpolation is ignored: the power is "
            "constant within each interval, so that its energy is kept",
        )
    steps_s = np.diff(np.unique(time_s[known]))
    if not table.intervals and steps_s.max() > max(_GAP_STEPS * np.median(steps_s), _GAP_S):
        notes += (
            f"the longest gap between rows is {steps_s.max():g} "
            "s, and it is interpolated like any other step",
        )
    title = table.origins[name].title
    return Samples(
        table.source, name, time_s[known], values[known], notes, table.epoch, table.intervals, title
    )
