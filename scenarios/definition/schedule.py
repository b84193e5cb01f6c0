"""The setpoint over time, from a file's `[setpoint]` table and the setpoints among its `[[events]]`."""

import bisect
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from ...models.errors import InputError
from ...models.schema import NonNegative, Number, Section, parse
from ...models.site.site import Site
from ...supervisor.messages import Setpoint, edges_v
from ...supervisor.request import check_setpoint


class Asked(Section):
    """The `[setpoint]` table. Its keys are those of a `Setpoint`."""

    voltage_v: NonNegative | None = None
    band_v: tuple[NonNegative, ...] | None = None
    balance_first: bool = False
    shares: tuple[Number, ...] | None = None
    currents_a: tuple[Number, ...] | None = None
    enabled: bool = True

    def setpoint(self) -> Setpoint:
        return Setpoint(**{key: getattr(self, key) for key in Asked.model_fields})


class SetpointEvent(Asked):
    """A new setpoint from `time_s` on. `_continued` says which omitted keys keep their earlier values."""

    time_s: NonNegative
    kind: Literal["setpoint"] = "setpoint"
    ramp_s: NonNegative = 0.0  # the time that the target takes to reach `voltage_v`

    def check(self, site: Site) -> None:
        check_setpoint(site, self.model_copy(update={"balance_first": False}).setpoint())

    @model_validator(mode="after")
    def _check_ramp(self) -> Self:
        if self.ramp_s and self.voltage_v is None:
            raise ValueError("ramp_s needs a voltage_v at which the ramp ends; add one")
        return self


class _Tables(Section):
    setpoint: Asked = Asked()
    events: tuple[SetpointEvent | None, ...] = ()


class Schedule:
    """Gives the setpoint at any time. A ramp starts from the target at that time, or from a band's middle."""

    def __init__(self, site: Site, first: Asked, events: tuple[Any, ...]) -> None:
        changes = sorted(
            (event for event in events if isinstance(event, SetpointEvent)), key=lambda e: e.time_s
        )
        self._times_s: list[float] = []
        self._setpoints = [_continued(first, Setpoint(site.link.voltage_v))]
        self._ramps = [(0.0, 0.0, 0.0)]  # each setpoint's ramp: start time, length and first voltage
        for change in changes:
            before = self.at(change.time_s)
            self._ramps.append((change.time_s, change.ramp_s, sum(edges_v(before, site)) / 2))
            if change.voltage_v is None and change.band_v is None:
                self._ramps[-1] = self._ramps[-2]
            self._setpoints.append(_continued(change, self._setpoints[-1]))
            self._times_s.append(change.time_s - 1e-6 * site.control.period_s)
        for setpoint in self._setpoints:
            check_setpoint(site, setpoint)

    @classmethod
    def from_dict(cls, site: Site, data: Mapping[str, Any], source: str) -> Self:
        """Read the setpoints from a file's tables. Other tables and fault events are ignored, so no load is
        needed."""
        events = data.get("events", [])
        if isinstance(events, list):
            events = [
                None if isinstance(e, Mapping) and e.get("kind", "setpoint") != "setpoint" else e
                for e in events
            ]
        tables = parse(_Tables, {"setpoint": data.get("setpoint", {}), "events": events}, source)
        try:
            return cls(site, tables.setpoint, tables.events)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    @property
    def is_constant(self) -> bool:
        return not self._times_s

    def at(self, time_s: float) -> Setpoint:
        index = bisect.bisect_right(self._times_s, time_s)
        setpoint, (start_s, length_s, from_v) = self._setpoints[index], self._ramps[index]
        if not length_s or time_s >= start_s + length_s or setpoint.voltage_v is None:
            return setpoint
        done = max(time_s - start_s, 0.0) / length_s
        return dataclasses.replace(setpoint, voltage_v=from_v + done * (setpoint.voltage_v - from_v))


def _continued(asked: Asked, before: Setpoint) -> Setpoint:
    """Return the setpoint that follows `before`. The voltage keys and `enabled` carry over if omitted."""
    keys = {key: getattr(asked, key) for key in Asked.model_fields}
    kept = {"enabled"}
    if asked.voltage_v is None and asked.band_v is None:
        kept |= {"voltage_v", "band_v", "balance_first"}
    return Setpoint(**keys | {key: getattr(before, key) for key in kept - asked.model_fields_set})
