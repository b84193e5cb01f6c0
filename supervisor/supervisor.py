"""The battery-arrangement controller: one turn of the loop for each call of `step`."""

from pathlib import Path
from typing import Literal, Self

from ..estimators.link import LinkState
from ..estimators.state import PackState
from ..models.errors import InputError
from ..models.site.site import Site
from . import saved
from .limits.obstacles import obstacles
from .loop import ControlLoop
from .messages import Decision, Event, Measurement, Setpoint


class Supervisor:
    """Holds the link's voltage and shares its load, by choosing each module's state.

    `step` does no I/O and reads no clock: the same measurements give the same decisions. Its first
    call compiles the kernels, or loads them, which takes far longer than a period.

    `controller="threshold"` puts the rule-based baseline in place of the MPC. With `shadow=True` the
    decisions are taken not to reach the packs, so each one starts from what they report.
    """

    def __init__(
        self, site: Site, *, controller: Literal["mpc", "threshold"] = "mpc", shadow: bool = False
    ) -> None:
        self.site = site
        self._loop = ControlLoop(site, controller, shadow)

    @classmethod
    def from_file(
        cls, path: str | Path, *, controller: Literal["mpc", "threshold"] = "mpc", shadow: bool = False
    ) -> Self:
        """A supervisor for a site file, or for the site of a scenario file."""
        return cls(Site.from_file(path), controller=controller, shadow=shadow)

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        """Take in one period's readings, and decide what the packs do next.

        Faulty readings give events. Arguments of the wrong shape raise `InputError`, and change nothing.
        """
        return self._loop.step(measurement, setpoint)

    def state(self) -> tuple[PackState, ...]:
        """The present estimates, for each pack."""
        return self._loop.estimator.state(self._loop.balance.calibrating)

    def save_state(self, path: str | Path) -> None:
        """Write what has been learned to a file, which a kill at any moment leaves whole."""
        saved.save(Path(path), saved.learned_by(self._loop.estimator))

    def restore_state(self, path: str | Path) -> list[str]:
        """Start from a file that `save_state` or `serve --state` wrote. Call this before the first step.

        Returns the names of the packs that start afresh, because they are new or are described differently.
        """
        if self._loop.monitor.health.site["commanded"].item():
            raise InputError("restore_state must come before the first step; make a new Supervisor for it")
        return saved.restore(self._loop.estimator, saved.read(Path(path)))

    def identify_link(self) -> LinkState:
        """The capacitance and inductances that recent switching shows. This may take seconds."""
        packs = self._loop.estimator.model.packs
        return self._loop.link.state(packs["resistance_ohm"] + packs["modules_ohm"])

    def obstacles(self, setpoint: Setpoint | None = None) -> list[str]:
        """Why the site cannot meet a setpoint over its whole SoC window, in sentences; empty if it can."""
        return obstacles(self.site, setpoint or Setpoint())

    def faults(self) -> tuple[Event, ...]:
        """The faults that are active now."""
        return self._loop.monitor.active_faults()
