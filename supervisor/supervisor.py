"""`Supervisor`, the public face of the control loop. Each call of `step` runs one period."""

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
    """Regulates the DC link's voltage and shares its load among the packs, by choosing each module's state.

    Call `step` once a period. It does no I/O and reads no clock, so the same measurements give the same
    decisions. Its first call compiles the kernels or loads them, which takes far longer than a period. A
    supervisor cannot be copied or pickled; use `save_state` and `restore_state` instead.

    Args:
        site: The packs, the link and the control settings. It is kept as the attribute `site`.
        controller: "mpc" for the MPC, or "threshold" for the threshold rule, which is a baseline.
        shadow: True if the decisions do not reach the packs, as when another controller is in charge. Each
            decision then starts from the configs that the packs report, and not from the last decision.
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
        """Make a supervisor for a site file, or for the site in a scenario file.

        `controller` and `shadow` are as in the constructor. Raises `InputError` if the file at `path` cannot
        be read or is invalid.
        """
        return cls(Site.from_file(path), controller=controller, shadow=shadow)

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        """Take in one period's readings, and decide what the packs do next.

        A faulty reading, such as a NaN, does not raise an exception. It gives an event in the decision.

        Args:
            measurement: The readings of the link and of every pack.
            setpoint: What is asked of the site in this period. `None` stands for `Setpoint()`, and not for
                the previous setpoint.

        Returns:
            The command for the packs and the current limits for the load. Later steps do not change it.

        Raises:
            InputError: An argument has the wrong shape, or the setpoint does not suit the site. The estimates
                and the faults are then unchanged.
        """
        return self._loop.step(measurement, setpoint)

    def state(self) -> tuple[PackState, ...]:
        """Return the present estimates, as a `PackState` for each pack in the order of the site file."""
        return self._loop.estimator.state(self._loop.balance.calibrating)

    def save_state(self, path: str | Path) -> None:
        """Write what has been learned about the hardware to the JSON file at `path`.

        A kill at any moment leaves the old file or the new file, whole. Raises `InputError` if the file
        cannot be written.
        """
        saved.save(Path(path), saved.learned_by(self._loop.estimator))

    def restore_state(self, path: str | Path) -> list[str]:
        """Start from the file at `path`, which `save_state` or `multipack serve --state` wrote.

        Returns:
            The names of the packs that start afresh, because they are new or their data sheet has changed.

        Raises:
            InputError: The file is unreadable or damaged, or this supervisor has already taken a step.
        """
        if self._loop.monitor.health.site["commanded"].item():
            raise InputError(
                "restore_state must be called before the first step; make a new Supervisor, and call it there"
            )
        return saved.restore(self._loop.estimator, saved.read(Path(path)))

    def identify_link(self) -> LinkState:
        """Estimate the link's capacitance and the inductances from the response to recent switching.

        The `LinkState` has the estimates, or says why the readings do not show them. The call may take
        seconds, so do not make it inside a real-time period.
        """
        packs = self._loop.estimator.model.packs
        return self._loop.link.state(packs["resistance_ohm"] + packs["modules_ohm"])

    def obstacles(self, setpoint: Setpoint | None = None) -> list[str]:
        """Return the reasons why the site cannot keep the link in its window over the whole SoC window.

        Each reason is a sentence with a remedy, and the list is empty if there is no obstacle. The check uses
        only the data sheet. The link's window follows from `setpoint`, and `None` stands for `Setpoint()`.
        """
        return obstacles(self.site, setpoint or Setpoint())

    def faults(self) -> tuple[Event, ...]:
        """Return an `Event` for each fault that is active after the last step."""
        return self._loop.monitor.active_faults()
