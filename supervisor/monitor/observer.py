"""From a `Measurement` to estimates and faults: the half of the loop that every controller shares."""

import numpy as np

from ...estimators.site import SiteEstimator
from ...models.kernel import Records, kernel
from ...models.layout import Layout
from ..messages import Event, Measurement
from .commands import follow_reports
from .faults import Fault
from .intake import Intake
from .protection import protect
from .screening import screen_packs, screen_site
from .status import new_status


class Observer:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.estimator = known = SiteEstimator(layout)
        self.modules, self.packs, self.site = status = new_status(layout)
        self._intake = raw = Intake(layout)
        self._gap_s = self.site["gap_s"]
        self._status = status
        self._screen = (
            layout.cells, layout.modules, layout.packs, raw.modules, raw.packs, known.circuits,
            known.estimates, known.packs, *status, known.module_readings, known.pack_readings,
        )  # fmt: skip
        self._site = (self.site, layout.link, known.packs, known.link)
        self._follow = (layout.packs, known.packs, known.link, known.pack_readings, *status)
        self._protect = (
            layout.cells, layout.modules, layout.packs, layout.link, known.module_readings, known.circuits,
            known.estimates, known.outlook, known.packs, known.link, *status,
        )  # fmt: skip

    def observe(self, measurement: Measurement) -> None:
        time_s, link_v = self._intake.take(measurement)
        step_s, link_v = screen_site(*self._site, time_s, link_v)
        if self._gap_s[0]:
            self.estimator.doubt_charge(self._gap_s[0])
        screen_packs(*self._screen)
        follow_reports(*self._follow)
        self.estimator.update(link_v, step_s)
        protect(*self._protect)

    def events(self) -> tuple[Event, ...]:
        """The faults that have come or gone since the last call."""
        if not _any_news(*self._status):
            return ()
        events = self._describe(news=True)
        for units in self._status:
            units["announced"] = units["faults"]
        return events

    def active_faults(self) -> tuple[Event, ...]:
        return self._describe(news=False)

    def _describe(self, news: bool) -> tuple[Event, ...]:
        time_s = float(np.nan_to_num(self.site["time_s"][0]))
        events: list[Event] = []
        for units in reversed(self._status):
            bits = units["faults"] ^ units["announced"] if news else units["faults"]
            for index in np.flatnonzero(bits).tolist():
                pack = module = None
                if units is self.packs:
                    pack = self.layout.names[index]
                elif units is self.modules:
                    owner = self.layout.modules["pack"][index]
                    pack, module = self.layout.names[owner], index - self.layout.slices[owner].start
                changed, active = int(bits[index]), int(units["faults"][index])
                events += [
                    Event(time_s, fault.name.lower(), bool(active >> fault & 1), pack, module)
                    for fault in Fault
                    if changed >> fault & 1
                ]
        return tuple(events)


@kernel
def _any_news(modules: Records, packs: Records, sites: Records) -> bool:
    news = sites[0].faults != sites[0].announced
    for pack in packs:
        news |= pack.faults != pack.announced
    for module in modules:
        news |= module.faults != module.announced
    return news
