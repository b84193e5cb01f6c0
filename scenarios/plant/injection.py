"""Inject the faults of a scenario's `[[events]]` between the simulated packs and the controller."""

import copy
import dataclasses
import math
import operator
import zlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, Strict, model_validator

from ...models.compiled.stage import in_python
from ...models.errors import suggestion
from ...models.schema import NonNegative, Positive, Section
from ...models.site.site import Site
from ...supervisor.loop import ControlLoop, Loop
from ...supervisor.messages import Decision, Measurement, PackReading
from ...supervisor.mpc.problem import Outcome, Problem, Solver
from .simulated import SimulatedLink

# For each kind of fault, and for each sensor: the keys that an event must have, and those that it may have.
_KINDS = {
    "module_failed": ("pack module", ""),
    "switch_stuck": ("pack module", "value"),
    "switch_refused": ("pack module", "value"),
    "cell_voltage": ("pack module value", ""),
    "module_temperature": ("pack module value", ""),
    "pack_silent": ("pack", ""),
    "pack_tripped": ("pack", ""),
    "commands_lost": ("", "pack"),
    "frame_loss": ("value", "pack"),
    "bad_frames": ("pack", ""),
    "solve_failed": ("", ""),
    "reading_frozen": ("sensor", ""),
    "reading_fixed": ("sensor value", ""),
    "reading_offset": ("sensor value", ""),
    "reading_scaled": ("sensor value", ""),
    "readings_swapped": ("pack other", "sensor"),
    "readings_reversed": ("pack", ""),
    "readings_stale": ("", "pack"),
    "sub_cell_stuck": ("pack", "value"),
}
_SENSORS = {
    "time_s": ("", ""),
    "link_voltage_v": ("", ""),
    "current_a": ("pack", ""),
    "config": ("pack", "module"),
    "module_voltage_v": ("pack", "module"),
    "module_temperature_c": ("pack", "module"),
}
_RANGES = {"frame_loss": (0, 1), "module_temperature": (-80, 200), "cell_voltage": (0, 100)}
# These are applied last, to the reports as the other faults have changed them.
_OF_WHOLE_REPORTS = ("readings_swapped", "readings_stale")
_OF_THE_SITE = ("time_s", "link_voltage_v")
_SWITCHES = ("switch_stuck", "switch_refused")
_OF_EACH_MODULE = ("module_voltage_v", "module_temperature_c", "min_cell_voltage_v", "max_cell_voltage_v")
_FIELDS = [field.name for field in dataclasses.fields(PackReading)]
_values = operator.attrgetter(*_FIELDS)


class FaultEvent(Section):
    """A fault that begins at `time_s`, and lasts for `duration_s` or to the end. Modules count from 0."""

    time_s: NonNegative
    kind: str
    pack: str | None = None
    module: Annotated[int, Strict(), Field(ge=0)] | None = None
    other: str | None = None
    sensor: str | None = None
    value: Annotated[float, Strict(), Field(allow_inf_nan=True)] | None = None
    duration_s: Positive | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.kind not in _KINDS:
            raise ValueError(f"unknown kind {self.kind!r}; {suggestion(self.kind, [*_KINDS, 'setpoint'])}")
        if self.sensor is not None and self.sensor not in _SENSORS:
            raise ValueError(f"unknown sensor {self.sensor!r}; {suggestion(self.sensor, _SENSORS)}")
        rules = zip(_KINDS[self.kind], _SENSORS.get(self.sensor or "", ("", "")), strict=True)
        needed, optional = (" ".join(keys).split() for keys in rules)
        for key in ("sensor", "pack", "other", "module", "value"):
            if getattr(self, key) is None and key in needed:
                raise ValueError(f"this {self.kind} event needs the key {key}; add it")
            if getattr(self, key) is not None and key not in needed + optional:
                raise ValueError(f"{key} does not apply to this {self.kind} event; remove it")
        if self.kind == "readings_swapped" and (self.sensor in _OF_THE_SITE or self.module is not None):
            raise ValueError(
                "readings_swapped exchanges two packs' whole reports, or one kind of their sensors; remove "
                "module, or choose a sensor that packs have"
            )
        if self.value is not None and self.kind in _RANGES:
            low, high = _RANGES[self.kind]
            if not low <= self.value <= high:
                raise ValueError(f"value must be from {low} to {high} for {self.kind}, got {self.value:g}")
        return self

    def check(self, site: Site) -> None:
        """Raise `ValueError` if the site has no such pack, module or state."""
        packs = {pack.name: pack for pack in site.packs}
        if self.pack is None:
            return
        for name in (self.pack, self.other):
            if name is not None and name not in packs:
                raise ValueError(f"unknown pack {name!r}; {suggestion(name, packs)}")
        pack = packs[self.pack]
        if self.other is not None and (self.other == self.pack or packs[self.other].modules != pack.modules):
            raise ValueError(f"other must be a second pack of {pack.modules} modules, got {self.other!r}")
        if self.kind == "sub_cell_stuck" and not (pack.sub_cell and self.value in (None, -1, 0, 1)):
            raise ValueError("sub_cell_stuck needs a pack with a sub-cell stage, and a value of -1, 0 or 1")
        if self.module is not None and self.module >= pack.modules:
            raise ValueError(f"module must be below {pack.modules}, got {self.module}")
        if self.kind in _SWITCHES and self.value is not None:
            bridges = [group.bridge or pack.bridge for group in pack.groups for _ in range(group.modules)]
            states = (-1, 0, 1) if bridges[self.module or 0] == "full" else (0, 1)
            if self.value not in states:
                raise ValueError(f"value must be one of the module's states {states}, got {self.value:g}")


@dataclasses.dataclass
class _Fault:
    """An event, the packs and the module that it acts on, and any value that it must remember (`kept`)."""

    event: FaultEvent
    packs: Sequence[int]
    module: int  # counted through all packs
    kept: Any = None


class _FailingSolver:
    """Wraps a solver. While `failing` is set, it returns the worst possible plan: every module bypassed."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self.failing = solver, False

    @in_python
    def solve(self, problem: Problem) -> None:
        if self.failing:
            problem.plan[:], problem.head["outcome"] = 0, Outcome.FAILED
        else:
            self._solver.solve(problem)


class FaultyLink:
    """A `PackLink` that adds faults to a `SimulatedLink`. The same events always lose the same frames."""

    def __init__(self, link: SimulatedLink, events: Sequence[FaultEvent], loop: Loop | None) -> None:
        self._link, self._plant = link, link.plant
        layout = link.plant.layout
        self._coming: list[_Fault] = []
        for event in sorted(events, key=lambda event: event.time_s)[::-1]:
            packs = range(len(layout.names)) if event.pack is None else [layout.names.index(event.pack)]
            self._coming.append(_Fault(event, packs, layout.slices[packs[0]].start + (event.module or 0)))
        self._active: list[_Fault] = []
        self._flagging: set[int] = set()  # the packs that report `module_fault`
        # The seed comes from the text of the events. An unused `other` is left out of that text, so that
        # scenarios written for earlier releases lose the same frames.
        self._random = np.random.default_rng(
            zlib.crc32(repr(list(events)).replace(" other=None,", "").encode())
        )
        self._asked_sub_cells = [0] * len(layout.names)
        self._solver = None
        if any(event.kind == "solve_failed" for event in events) and isinstance(loop, ControlLoop):
            self._solver = loop.solver = _FailingSolver(loop.solver)

    def read(self) -> Measurement:
        self._update(self._plant.link["time_s"].item() + 1e-6 * self._plant.period_s)
        measurement = self._link.read()
        if not (self._active or self._flagging):
            return measurement
        site = {"time_s": measurement.time_s, "link_voltage_v": measurement.link_voltage_v}
        packs = [dict(zip(_FIELDS, _values(pack), strict=True)) for pack in measurement.packs]
        for index in self._flagging:
            packs[index]["module_fault"] = np.zeros(len(packs[index]["config"]), bool)
        for fault in sorted(self._active, key=lambda fault: fault.event.kind in _OF_WHOLE_REPORTS):
            self._falsify(fault, site, packs)
        lost = self._lost("pack_silent")
        readings = [None if index in lost else PackReading(**pack) for index, pack in enumerate(packs)]
        return Measurement(site["time_s"], site["link_voltage_v"], readings)

    def send(self, decision: Decision) -> None:
        self._link.send(decision, self._lost("commands_lost"))
        self._asked_sub_cells = self._plant.sub_cells["asked"].tolist()
        for fault in self._active:
            if fault.event.kind == "sub_cell_stuck":
                self._plant.sub_cells["asked"][fault.packs[0]] = fault.kept
            elif fault.event.kind in _SWITCHES:
                self._plant.states[fault.module] = fault.kept
            elif fault.event.kind == "pack_tripped":
                self._link.trip(fault.packs[0])

    def _update(self, time_s: float) -> None:
        """Begin and end the faults that are due, and keep a faulty module's temperature at its injected
        value."""
        plant = self._plant
        while self._coming and self._coming[-1].event.time_s <= time_s:
            fault = self._coming.pop()
            self._active.append(fault)
            if fault.event.kind in _SWITCHES:
                fault.kept = plant.states[fault.module] if fault.event.value is None else fault.event.value
            elif fault.event.kind == "sub_cell_stuck":
                state = plant.sub_cells["state"][fault.packs[0]]
                fault.kept = state if fault.event.value is None else fault.event.value
            elif fault.event.kind == "module_temperature":
                fault.kept = plant.circuits["temperature_c"][fault.module]
            elif fault.event.kind == "module_failed":
                self._flagging.add(fault.packs[0])
        for fault in self._active[::-1]:
            over = time_s >= fault.event.time_s + (fault.event.duration_s or math.inf)
            if fault.event.kind == "module_temperature":
                plant.circuits["temperature_c"][fault.module] = fault.kept if over else fault.event.value
            if over:
                self._active = [other for other in self._active if other is not fault]
        if self._solver:
            self._solver.failing = any(fault.event.kind == "solve_failed" for fault in self._active)

    def _lost(self, kind: Literal["pack_silent", "commands_lost"]) -> set[int]:
        """Return the packs that lose this period's report ("pack_silent") or command ("commands_lost")."""
        lost: set[int] = set()
        for fault in self._active:
            if fault.event.kind == kind:
                lost.update(fault.packs)
            elif fault.event.kind == "frame_loss":
                lost.update(pack for pack in fault.packs if self._random.random() < (fault.event.value or 0))
        return lost

    def _falsify(self, fault: _Fault, site: dict[str, Any], packs: list[dict[str, Any]]) -> None:
        """Change this period's readings as one fault requires."""
        event, pack = fault.event, packs[fault.packs[0]]
        if event.kind == "module_failed":
            pack["module_fault"][event.module] = True
        elif event.kind == "switch_stuck":
            pack["config"][event.module] = self._link.latched_states[fault.module]
        elif event.kind == "bad_frames":
            pack["bad_frames"] = 1
        elif event.kind == "cell_voltage":
            layout = self._plant.layout
            mean_v = (self._plant.modules["voltage_v"] / layout.modules["cells"])[
                layout.slices[fault.packs[0]]
            ]
            key = "max_cell_voltage_v" if (event.value or 0) > mean_v[event.module] else "min_cell_voltage_v"
            pack[key] = mean_v if pack[key] is None else pack[key]
            pack[key][event.module] = event.value
        elif event.kind == "sub_cell_stuck":
            pack["sub_cell"] = self._asked_sub_cells[fault.packs[0]]
        elif event.kind == "readings_swapped":
            other = packs[self._plant.layout.names.index(event.other or "")]
            for key in [event.sensor] if event.sensor else _FIELDS:
                pack[key], other[key] = other[key], pack[key]
        elif event.kind == "readings_reversed":
            pack.update({key: pack[key][::-1] for key in _OF_EACH_MODULE if pack[key] is not None})
        elif event.kind == "readings_stale":
            _repeat(fault, site, packs)
        elif event.sensor is not None:
            readings = site if event.sensor in site else pack
            if readings[event.sensor] is not None:
                readings[event.sensor] = _misread(fault, readings[event.sensor])


def _repeat(fault: _Fault, site: dict[str, Any], packs: list[dict[str, Any]]) -> None:
    """Report the first value that each reading has had since the fault began, as a gateway's cache would."""
    fault.kept = fault.kept or {}
    places = [(index, packs[index], key) for index in fault.packs for key in _FIELDS]
    if fault.event.pack is None:
        places.append((-1, site, "link_voltage_v"))
    for index, readings, key in places:
        if readings[key] is not None:
            fault.kept.setdefault((index, key), readings[key])
        readings[key] = copy.copy(fault.kept.get((index, key)))


def _misread(fault: _Fault, reading: Any) -> Any:
    event, values = fault.event, np.array(reading, float)
    place = ... if event.module is None else event.module
    if fault.kept is None:
        fault.kept = values[place].copy()
    if event.kind == "reading_offset":
        values[place] = values[place] + (event.value or 0.0)
    elif event.kind == "reading_scaled":
        values[place] = values[place] * (event.value or 0.0)
    else:
        values[place] = fault.kept if event.kind == "reading_frozen" else event.value
    return values if values.ndim else float(values)
