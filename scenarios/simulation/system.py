"""What the runner needs of a battery with its controller, whatever its architecture."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from ...models.compiled.kernel import Floats
from ...supervisor.messages import Event
from ..plant.terminals import Terminals
from ..results.series import Series, Snapshots

# Gives the load's power and current: as they were in the last period, and in each coming one.
Preview = Callable[[], tuple[Floats, Floats]]

END_OF_WINDOW = 0.25  # a load that cannot be carried this near an end of the SoC window has reached it


def end_reason(place: Floats, demand_a: float, rated_out_a: float, rated_in_a: float) -> str:
    """Why a load could not be carried. `place` is each module's place in the SoC window, from 0 to 1."""
    if 0 < demand_a < rated_out_a and place.min() < END_OF_WINDOW:
        return "empty"
    if 0 < -demand_a < rated_in_a and place.max() > 1 - END_OF_WINDOW:
        return "full"
    return "overload"


@dataclass(frozen=True)
class Chart:
    """A plot for the report, beyond those that it draws from the series and the snapshots."""

    title: str
    x_label: str
    y_label: str
    x: Floats
    lines: dict[str, Floats]
    kind: Literal["lines", "bars"] = "lines"
    log_y: bool = False


class System(Protocol):
    """Each period the runner calls `decide`, settles what the load draws, and calls `advance`. It records
    those calls in a `Program`, so both only call stages, or are marked `in_python`.

    `series` has at least `time_s`, `link_voltage_v`, `load_current_a` and each `<pack>_current_a`.
    """

    terminals: Terminals
    series: Series
    snapshots: Snapshots
    events: list[Event]

    def decide(self, preview: Preview | None) -> None:
        """Measure and command, and write the battery's offer at the terminals."""
        ...

    def advance(self) -> None:
        """Supply the load at the terminals for a period, and record it, or else raise `Halt`."""
        ...

    def estimated_soc(self) -> Floats:
        """Each module's, as the controller has it."""
        ...

    def why_not(self, demand_a: float) -> str:
        """The end reason for a load that cannot be carried."""
        ...

    def finish(self) -> tuple[dict[str, Any], list[Chart]]:
        """The figures for the summary, and any charts of its own."""
        ...
