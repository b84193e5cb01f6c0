"""The monitor's part in each period: before the estimators, after them, and once the command is settled."""

from collections.abc import Callable

import numpy as np

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.hardware import Hardware
from ...models.kernel import Records, States, entry_kernel
from ...models.layout import Layout
from ..command import Command
from ..messages import Event, Measurement
from ..request import Request
from .admission import admit
from .commands import follow_reports, recall, remember
from .derating import judge_derated
from .ends import watch_ends
from .faults import Fault
from .inrush import judge_joining
from .intake import Intake, Raw
from .pairing import Past
from .protection import protect, watch_window
from .screening import screen_packs, screen_site
from .status import Health
from .wiring import check_configs, check_currents


class Monitor:
    """It owns the readings, `health`, and two commands: `last`, which the packs have, and `fallback`, which
    is that one with the modules bypassed that faults now bar. With `shadow`, no command reaches the packs."""

    def __init__(self, layout: Layout, shadow: bool = False) -> None:
        self.layout, self._hardware = layout, Hardware.of(layout)
        self._intake, self._past = Intake(layout), Past.of(layout)
        self.readings, self.health = Readings.of(layout), Health.of(layout)
        self.last, self.fallback = Command.of(layout), Command.of(layout)
        self.health.site["shadow"] = shadow
        self.details: dict[Fault, Callable[[], str]] = {}  # for the events of these rows
        self.faulty = False  # a fault was active at the last call of `events`
        self._delay_s, self._time_s, self._link_v = (
            self.health.site[name] for name in ("delay_s", "time_s", "read_v")
        )

    @property
    def time_s(self) -> float:
        return self._time_s.item()

    @property
    def link_v(self) -> float:
        """The link's last reading, or NaN if it was not believed."""
        return self._link_v.item()

    @property
    def delay_s(self) -> float:
        """The time from a command to the start of the period in which it acts, as the reports show it."""
        return self._delay_s.item()

    def validate(self, measurement: Measurement, expected: Model) -> Readings:
        """Keep the readings that can be believed, in the light of the last period's model."""
        time_s, link_v = self._intake.take(measurement)
        _validate(
            self._hardware, self._intake.raw, time_s, link_v, expected, self.health, self._past, self.readings
        )
        return self.readings

    def diagnose(self, readings: Readings, model: Model, request: Request) -> Health:
        """Judge the battery by the fault table, and decide which packs and modules take part."""
        _diagnose(
            self._hardware, readings.modules, model, request.site, self.health, self.last, self.fallback
        )
        return self.health

    def record(self, command: Command) -> States:
        """Note the command that goes out. Returns a new array of the states to send."""
        sent = np.empty(len(command.states), np.int8)
        remember(self.layout.packs, command, self.health, sent)
        return sent

    def events(self) -> tuple[Event, ...]:
        """The faults that have come or gone since the last call."""
        if not _any_news(*self.health):
            return ()
        events = self._describe(news=True)
        for units in self.health:
            units["announced"] = units["faults"]
        self.faulty = any(units["faults"].any() for units in self.health)
        return events

    def active_faults(self) -> tuple[Event, ...]:
        return self._describe(news=False)

    def _describe(self, news: bool) -> tuple[Event, ...]:
        time_s = float(np.nan_to_num(self.health.site["time_s"][0]))
        events: list[Event] = []
        for units in reversed(self.health):
            bits = units["faults"] ^ units["announced"] if news else units["faults"]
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


@entry_kernel
def _validate(
    hardware: Hardware,
    raw: Raw,
    time_s: float,
    link_v: float,
    model: Model,
    health: Health,
    past: Past,
    readings: Readings,
) -> None:
    screen_site(hardware.link[0], model, health.site[0], readings.site[0], time_s, link_v)
    screen_packs(hardware, raw, model, health, past, readings)
    check_configs(hardware.packs, health)
    follow_reports(hardware.packs, model, health, readings.packs)
    check_currents(hardware, raw, model, health, readings)


@entry_kernel
def _diagnose(
    hardware: Hardware,
    readings: Records,
    model: Model,
    requests: Records,
    health: Health,
    last: Command,
    fallback: Command,
) -> None:
    request = requests[0]
    health.site[0].asked_v = request.asked_v
    protect(hardware, readings, model, health)
    watch_ends(hardware, model, health, request)
    judge_derated(hardware, model, health, request)
    judge_joining(hardware, model, health, request.enabled)
    admit(hardware, model, health, request)
    watch_window(model.link[0], health.site[0], request)
    recall(hardware, health, last, fallback)


@entry_kernel
def _any_news(modules: Records, packs: Records, sites: Records) -> bool:
    news = sites[0].faults != sites[0].announced
    for pack in packs:
        news |= pack.faults != pack.announced
    for module in modules:
        news |= module.faults != module.announced
    return news
