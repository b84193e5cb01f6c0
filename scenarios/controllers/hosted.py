"""The loop that gives a user's controller its readings, and sends its commands to the packs unchanged."""

from collections.abc import Callable

from ...models.compiled.stage import in_python
from ...models.errors import InputError
from ...models.site.site import Site
from ...supervisor.baselines.passive import PassiveLoop
from ...supervisor.messages import Decision, Event, Setpoint
from ...supervisor.request import check_setpoint
from .choice import OwnController, exit_refused
from .returned import Returned


class HostedLoop(PassiveLoop):
    """Calls a user's controller once a period. No guard corrects its commands.

    A controller that returns a `Decision` supplies the stated limits and the events itself. If it returns
    only configs, the passive loop supplies them, as a BMS beside the controller would.
    """

    def __init__(self, site: Site, controller: OwnController) -> None:
        super().__init__(site, sub_cells=True)
        self._name, self._controller = controller.name, controller(site)
        self._returned = Returned(self.monitor.layout)
        self._setpoint = Setpoint()
        self._decision: Decision | None = None
        self._on_events: Callable[[tuple[Event, ...]], None] = lambda events: None
        self.monitor.on_events = lambda events: None if self._decision else self._on_events(events)

    def listen(self, on_events: Callable[[tuple[Event, ...]], None]) -> None:
        self._on_events = on_events

    def ask(self, setpoint: Setpoint | None) -> None:
        self._setpoint = setpoint or Setpoint()
        check_setpoint(self.monitor.layout.site, self._setpoint)

    def decide(self) -> None:
        self._call_controller()
        super().decide()
        self._pass_on_decision()

    @in_python
    def _call_controller(self) -> None:
        measurement = self.monitor.intake.raw.measurement(self.monitor.layout)
        try:
            with exit_refused(f"{self._name}.step"):
                value = self._controller.step(measurement, self._setpoint)
        except Exception as error:
            error.add_note(f"{self._name}.step raised this at {measurement.time_s:g} s of the run.")
            raise
        try:
            self._decision = self._returned.take(value, self._setpoint.enabled, self.command)
        except InputError as error:
            raise InputError(f"{self._name}.step, at {measurement.time_s:g} s: {error}") from None

    @in_python
    def _pass_on_decision(self) -> None:
        """If the controller returned a `Decision`, put its limits and events in place of the passive
        loop's."""
        if self._decision:
            self._returned.write(self.output)
            if self._decision.events:
                self._on_events(tuple(self._decision.events))
