"""The interface between the runner and a system, which is a battery of any architecture with its
controller."""

from collections.abc import Callable
from typing import Any, Protocol

from ...models.compiled.kernel import Floats
from ...supervisor.messages import Event
from ..plant.terminals import Terminals
from ..results.run_data import Chart
from ..results.series import Series, Snapshots

# A function that returns the load's power and current in the last period and in each coming period.
Preview = Callable[[], tuple[Floats, Floats]]

END_OF_WINDOW = 0.25  # a load that cannot be carried this near an end of the SoC window has reached it


def end_reason(place: Floats, demand_a: float, rated_out_a: float, rated_in_a: float) -> str:
    """Why a load could not be carried. `place` is each module's place in the SoC window, from 0 to 1."""
    if 0 < demand_a < rated_out_a and place.min() < END_OF_WINDOW:
        return "empty"
    if 0 < -demand_a < rated_in_a and place.max() > 1 - END_OF_WINDOW:
        return "full"
    return "overload"


class System(Protocol):
    """A battery with its controller.

    In each period the runner calls `decide`, works out what the load draws, and calls `advance`. It records
    these calls in a `Program`, so both methods may only call loop stages or functions marked `in_python`.

    `series` has at least the columns `time_s`, `link_voltage_v`, `load_current_a` and each
    `<pack>_current_a`.
    """

    terminals: Terminals
    series: Series
    snapshots: Snapshots
    events: list[Event]

    def decide(self, preview: Preview | None) -> None:
        """Read the sensors, command the packs, and write the voltage and the stated limits to the
        terminals."""
        ...

    def advance(self) -> None:
        """Supply the load at the terminals for one period and record it, or raise `Halt` if that fails."""
        ...

    def estimated_soc(self) -> Floats:
        """Return the controller's estimate of each module's SoC."""
        ...

    def stop_reason(self, demand_a: float) -> str:
        """Return the end reason for a load that cannot be carried."""
        ...

    def finish(self) -> tuple[dict[str, Any], list[Chart]]:
        """Return the figures for the summary, and any extra charts."""
        ...
