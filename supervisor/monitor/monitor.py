"""The monitor's three loop stages.

`validate` runs before the estimators, and screens the readings. `diagnose` runs after the estimators, and
updates the faults. `record` runs after the guard, and stores the command that goes out.
"""

from collections.abc import Callable

import numpy as np

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ..command import Command
from ..decision import Output
from ..messages import Event
from ..request import Request
from .admission import admit
from .commands import follow_reports, record_command, write_last_commands
from .derating import check_derating
from .ends import watch_ends
from .faults import Fault
from .inrush import check_joining
from .intake import Intake, Raw
from .pairing import Past
from .protection import protect, watch_window
from .screening import screen_packs, screen_site
from .status import Health
from .wiring import check_configs, check_currents


class Monitor:
    """Screens the readings, detects faults and keeps track of the commands.

    It owns `readings`, `health` and two commands. `last` is the command that the packs have. `fallback` is
    the same command, with every module bypassed that a fault now bars. `shadow` says that no command reaches
    the packs.
    """

    def __init__(self, layout: Layout, shadow: bool = False) -> None:
        self.layout, self._hardware = layout, Hardware.of(layout)
        self.intake, self._past = Intake(layout), Past.of(layout)
        self.readings, self.health = Readings.of(layout), Health.of(layout)
        self.last, self.fallback = Command.of(layout), Command.of(layout)
        self.health.site["shadow"] = shadow
        self.details: dict[Fault, Callable[[], str]] = {}  # each gives the `detail` of that fault's events
        self.on_events: Callable[[tuple[Event, ...]], None] | None = None  # called in each period with events
        self._events: tuple[Event, ...] = ()
        self._delay_s, self._has_events = self.health.site["delay_s"], self.health.site["has_events"]

    @property
    def delay_s(self) -> float:
        """The time from a command to the start of the period in which it acts, as the reports show."""
        return self._delay_s.item()

    @property
    def events(self) -> tuple[Event, ...]:
        """The faults that became active or recovered in the last period."""
        return self._events if self._has_events.item() else ()

    def validate(self, expected: Model) -> Readings:
        """Screen the measurement in `intake` against the last period's model, and return what is believed."""
        _validate(self._hardware, self.intake.raw, expected, self.health, self._past, self.readings)
        return self.readings

    def diagnose(self, readings: Readings, model: Model, request: Request) -> Health:
        """Update the faults of the battery, and decide which packs and modules take part in this period."""
        _diagnose(self._hardware, readings, model, request, self.health, self.last, self.fallback)
        return self.health

    def record(self, command: Command, output: Output) -> None:
        """Store the command that goes out, write its states to `output`, and collect the `events`."""
        _record.then(self._announce)(self._hardware, command, self.health, output)

    def active_faults(self) -> tuple[Event, ...]:
        return self._describe(changes_only=False)

    def _announce(self) -> None:
        self._events = self._describe(changes_only=True)
        for units in self.health:
            units["announced"] = units["faults"]
        if self.on_events:
            self.on_events(self._events)

    def _describe(self, changes_only: bool) -> tuple[Event, ...]:
        """Return an event for each active fault, or with `changes_only`, for each fault that has changed."""
        time_s = float(np.nan_to_num(self.health.site["time_s"][0]))
        events: list[Event] = []
        for units in (self.health.site, self.health.packs, self.health.modules):
            bits = units["faults"] ^ units["announced"] if changes_only else units["faults"]
            for index in np.flatnonzero(bits).tolist():
                pack = module = None
                if units is self.health.packs:
                    pack = self.layout.names[index]
                elif units is self.health.modules:
                    owner = self.layout.modules["pack"][index]
                    pack, module = self.layout.names[owner], index - self.layout.slices[owner].start
                changed, active = int(bits[index]), int(units["faults"][index])
                for fault in Fault:
                    if changed >> fault & 1:
                        is_active = bool(active >> fault & 1)
                        detail = self.details.get(fault, str)() if is_active else ""
                        events.append(Event(time_s, fault.name.lower(), is_active, pack, module, detail))
        return tuple(events)


@stage
def _validate(
    hardware: Hardware,
    raw: Raw,
    model: Model,
    health: Health,
    past: Past,
    readings: Readings,
) -> None:
    given = raw.site[0]
    screen_site(hardware.link[0], model, health.site[0], readings.site[0], given.time_s, given.link_v)
    readings.site[0].time_s = health.site[0].time_s
    screen_packs(hardware, raw, model, health, past, readings)
    check_configs(hardware.packs, health)
    follow_reports(hardware.packs, model, health, readings.packs)
    check_currents(hardware, raw, model, health, readings)


@stage
def _diagnose(
    hardware: Hardware,
    readings: Readings,
    model: Model,
    request: Request,
    health: Health,
    last: Command,
    fallback: Command,
) -> None:
    asked = request.site[0]
    health.site[0].asked_v = asked.asked_v
    protect(hardware, readings.modules, model, health)
    watch_ends(hardware, model, health, asked)
    check_derating(hardware, model, health, asked)
    check_joining(hardware, model, health, asked.enabled)
    admit(hardware, model, health, asked)
    watch_window(model.link[0], health.site[0], asked)
    write_last_commands(hardware, health, last, fallback)


@stage
def _record(hardware: Hardware, command: Command, health: Health, output: Output) -> bool:
    """Store the command. Returns whether any fault has become active or has recovered."""
    record_command(hardware.packs, command, health, output.states)
    site = health.site[0]
    faults, changes = site.faults, site.faults ^ site.announced
    for pack in health.packs:
        faults, changes = faults | pack.faults, changes | pack.faults ^ pack.announced
    for module in health.modules:
        faults, changes = faults | module.faults, changes | module.faults ^ module.announced
    site.faulty, site.has_events = faults != 0, changes != 0
    return site.has_events
