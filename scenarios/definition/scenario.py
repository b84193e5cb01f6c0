"""The scenario: a site, its plant (the simulated hardware), a load, and the setpoints and events over time.

A switched run simulates every control period, unlike a life study (`[lifetime]`), which averages over them. A
single string (`[ac]`, `[balancer]` or `[bank]`) is an architecture with one pack in place of parallel packs.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from ...models.architectures.sections import Ac, Balancer, Bank
from ...models.cells.chemistry import CHEMISTRIES
from ...models.compiled.kernel import Floats, Records
from ...models.errors import suggestion
from ...models.schema import Fraction, NonNegative, Positive, Section
from ...models.site.layout import Layout
from ...models.site.site import Pack, Site
from ...supervisor.messages import edges_v
from ...supervisor.request import check_setpoint
from ..examples import read_file_or_example
from ..loads import LoadSection
from ..plant.cells import CellsTruth
from ..plant.charger import ChargerSection
from ..plant.injection import FaultEvent
from ..plant.truth import Health, Lifetime, Truth
from .overrides import with_overrides
from .schedule import Asked, Schedule, SetpointEvent

ControllerName = Literal["mpc", "threshold", "fixed", "soc-only"]
CONTROLLERS: tuple[ControllerName, ...] = ("mpc", "threshold", "fixed")
_STRINGS = ("ac", "balancer", "bank")


class ScenarioLoad(LoadSection):
    """The `[load]` table, with the keys that say how the load responds to the stated limits.

    `at_limit` says whether a load that meets a limit stops the run, is curtailed, or ignores the limit.
    `lag_s` is the time constant with which the load follows its demand and the limits.
    """

    at_limit: Literal["stop", "curtail", "ignore"] = "stop"
    lag_s: Annotated[NonNegative, Field(le=600)] = 0.0

    @model_validator(mode="before")
    @classmethod
    def _curtail_what_must_be(cls, data: Any) -> Any:
        """Make "curtail" the only choice for a whole cycle and for peak shaving.

        These loads ask for charge until the battery is full, so they can neither stop at a limit nor ignore
        it.
        """
        for key in ("whole_cycle", "peak_shaving"):
            if isinstance(data, Mapping) and data.get(key) is not None:
                if data.get("at_limit", "curtail") != "curtail":
                    raise ValueError(f"{key} is always curtailed; remove at_limit = {data['at_limit']!r}")
                return {**data, "at_limit": "curtail"}
        return data


class ScenarioTruth(Truth):
    """The `[plant]` table, with the keys that only a scenario has.

    `module_soc` and `module_soh` replace the random draws. They list every module, pack after pack.
    """

    module_soc: tuple[Fraction, ...] | None = None
    module_soh: tuple[Health, ...] | None = None
    cells: CellsTruth | None = None
    cell: str | None = None  # the cell that all modules really have, in place of the packs' cells

    def draw(self, layout: Layout) -> tuple[Records, Floats]:
        circuits, cooling = super().draw(layout)
        for name, values in (("soc", self.module_soc), ("soh", self.module_soh)):
            if values is not None:
                circuits[name] = values
        return circuits, cooling


def _as_event(data: Any) -> Any:
    """Parse an event as the class that its `kind` selects, so that an error concerns only that class."""
    if not isinstance(data, Mapping):
        return data
    return (SetpointEvent if data.get("kind", "setpoint") == "setpoint" else FaultEvent).model_validate(data)


AnyEvent = Annotated[SetpointEvent | FaultEvent, BeforeValidator(_as_event)]


class Output(Section):
    """The `[output]` table."""

    interval_s: Positive | None = None  # the time between rows of the time series


class Scenario(Site):
    """A site together with everything that a simulation of it needs. Read one with `Scenario.open`.

    A scenario has all the fields of a `Site`, and those below. Each field is a table of the scenario file,
    and docs/reference/files.md lists their keys. A scenario has parallel packs unless `ac`, `balancer` or
    `bank` is given.

    Attributes:
        load: The current, power or speed that the battery must supply.
        charger: A charger on the link, or None.
        ac: The settings of a single string that makes an AC voltage, or None.
        balancer: The settings of a single string with DC/DC balancing converters, or None.
        bank: The settings of a single string with a converter on each module, or None.
        plant: The true values of the simulated hardware, which the controller is not told.
        setpoint: What the controller is asked for at the start, such as the link's voltage.
        events: The later setpoints and the injected faults, each with its time.
        output: How often a row of the time series is kept.
        lifetime: The settings of a life study, which repeats the load for years, or None.
    """

    load: ScenarioLoad
    charger: ChargerSection | None = None
    ac: Ac | None = None
    balancer: Balancer | None = None
    bank: Bank | None = None
    plant: ScenarioTruth = ScenarioTruth()
    setpoint: Asked = Asked()
    events: Annotated[tuple[AnyEvent, ...], Field(max_length=100_000)] = ()
    output: Output = Output()
    lifetime: Lifetime | None = None
    _folder: Path = PrivateAttr(Path())
    _source: str = PrivateAttr("scenario")

    @classmethod
    def open(cls, name: str | Path, overrides: Mapping[str, Any] | None = None) -> Self:
        """Read and check a scenario file or a built-in example.

        Args:
            name: The path of a TOML file, or the name of an example such as "two-packs".
            overrides: Values that replace the file's, by dotted key, such as `{"plant.seed": 3}`. The value
                None removes a key.

        Raises:
            InputError: The file cannot be read, or it is not a valid scenario.
        """
        tables, folder = read_file_or_example(name)
        return cls.from_dict(with_overrides(tables, overrides or {}), folder=folder, source=str(name))

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any], *, folder: str | Path = ".", source: str = "scenario"
    ) -> Self:
        """Make a scenario from tables that have the same form as a scenario file.

        Args:
            data: The tables, as `tomllib` would return them.
            folder: The folder that relative paths in the tables start from.
            source: The name of the scenario in error messages and results.

        Raises:
            InputError: The tables are not a valid scenario.
        """
        scenario = super().from_dict(data, folder=folder, source=source)
        scenario._folder, scenario._source = Path(folder).absolute(), source
        return scenario

    @property
    def controllers(self) -> tuple[ControllerName, ...]:
        """The built-in controllers that can run this scenario, which are those that `compare` runs.

        For a single string, "mpc" stands for the controller of that architecture.
        """
        if self.lifetime:
            return ("mpc", "soc-only", "fixed")
        return CONTROLLERS if self.architecture == "parallel" else ("mpc", "fixed")

    @property
    def architecture(self) -> str:
        """The name of the architecture: "parallel", "ac", "balancer" or "bank"."""
        return next((name for name in _STRINGS if getattr(self, name)), "parallel")

    @property
    def folder(self) -> Path:
        """The folder that the scenario's relative paths start from."""
        return self._folder

    @property
    def source(self) -> str:
        """The name of the file or the example that the scenario was read from."""
        return self._source

    @model_validator(mode="after")
    def _check_against_site(self) -> Self:
        names = [pack.name for pack in self.packs]
        for name in self.plant.packs:
            if name not in names:
                raise ValueError(f"plant.packs: unknown pack {name!r}; {suggestion(name, names)}")
        modules = sum(pack.modules for pack in self.packs)
        for key in ("module_soc", "module_soh"):
            if (values := getattr(self.plant, key)) is not None and len(values) != modules:
                raise ValueError(
                    f"plant.{key}: the list has {len(values)} values; give one for each of {modules} modules"
                )
        if self.plant.cells and max(self.plant.cells.weak_modules, default=0) >= modules:
            raise ValueError(
                f"plant.cells.weak_modules: there is no module {max(self.plant.cells.weak_modules)}; the "
                f"site's modules are numbered 0 to {modules - 1}"
            )
        known = [*self.cells, *CHEMISTRIES]
        if (name := self.plant.cell) is not None and name not in known:
            raise ValueError(f"plant.cell: unknown cell {name!r}; {suggestion(name, known)}")
        check_setpoint(self, self.setpoint.setpoint())
        for index, event in enumerate(self.events):
            try:
                event.check(self)
            except ValueError as error:
                raise ValueError(f"events[{index}]: {error}") from None
        schedule = Schedule(self, self.setpoint, self.events)
        if self.architecture != "parallel":
            self._check_string(self.architecture)
        if self.architecture != "parallel" or self.lifetime:
            extras = {"charger": self.charger, "plant.cells": self.plant.cells, "plant.cell": self.plant.cell}
            if not self.lifetime:
                extras |= {"load.lag_s": self.load.lag_s, "load.whole_cycle": self.load.whole_cycle}
            extras |= {f"packs[{index}].sub_cell": pack.sub_cell for index, pack in enumerate(self.packs)}
            for key in (key for key, given in extras.items() if given):
                raise ValueError(
                    f"{key}: this applies only to a switched run of parallel packs, and not with "
                    "[lifetime], [ac], [balancer] or [bank]; remove it"
                )
        if self.charger and self.load.whole_cycle:
            raise ValueError("charger: load.whole_cycle does its own charging; remove one of them")
        if self.charger:
            self._check_charger(self.charger, schedule)
        return self

    def _check_charger(self, charger: ChargerSection, asked: Schedule) -> None:
        """Refuse a charger whose highest voltage is below the link's target at every time after it starts."""
        times_s = [
            charger.start_s,
            *(e.time_s + e.ramp_s for e in self.events if isinstance(e, SetpointEvent)),
        ]
        highest_v = min(edges_v(asked.at(max(time_s, charger.start_s)), self)[1] for time_s in times_s)
        if highest_v > charger.max_voltage_v:
            raise ValueError(
                f"charger.max_voltage_v ({charger.max_voltage_v:g}) is below the link's target "
                f"({highest_v:g}), so it would feed nothing; give a setpoint.band_v that ends at or below it"
            )

    def _check_string(self, name: str) -> None:
        """Refuse the keys that a single string would otherwise ignore."""
        if sum(getattr(self, other) is not None for other in _STRINGS) > 1:
            raise ValueError(f"only one of {', '.join(_STRINGS)} may be given; remove the others")
        if len(self.packs) > 1:
            raise ValueError(
                f"packs: [{name}] takes exactly one pack, got {len(self.packs)}; remove the others"
            )
        try:
            getattr(self, name).check(self)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        own_voltage = not (self.balancer or (self.ac and self.ac.grid))
        for place, each in (
            ("setpoint", self.setpoint),
            *((f"events[{n}]", e) for n, e in enumerate(self.events)),
        ):
            if not isinstance(each, Asked):
                if each.kind != "module_failed":
                    raise ValueError(
                        f'{place}: the only fault that [{name}] simulates is "module_failed"; remove this '
                        "event"
                    )
            elif (
                each.shares
                or each.currents_a
                or each.band_v
                or getattr(each, "ramp_s", 0)
                or not each.enabled
                or each.voltage_v == 0
            ):
                raise ValueError(f"{place}: [{name}] takes only a voltage_v above 0; remove the other keys")
            elif each.voltage_v and not own_voltage:
                raise ValueError(f"{place}: this string does not set its own voltage; remove voltage_v")
        for key in ("delay_periods", "link_voltage_v", "capacitance_f", "inductance_h"):
            if any(getattr(each, key, None) is not None for each in (self.plant, *self.plant.packs.values())):
                raise ValueError(f"plant.{key} applies only to parallel packs; remove it")

    def _check_reach(self, pack: Pack) -> None:
        if self.bank is None:  # a bank's converters can raise the voltage above that of its modules
            super()._check_reach(pack)


def as_built(scenario: Scenario) -> Scenario:
    """Return the scenario as it is really built: with `plant.cell`, if that is given, in every pack."""
    if scenario.plant.cell is None:
        return scenario
    true = {"cell": scenario.plant.cell}
    packs = [
        pack.model_copy(update={"groups": tuple(g.model_copy(update=true) for g in pack.groups)})
        for pack in scenario.packs
    ]
    return scenario.model_copy(
        update={"packs": tuple(packs), "plant": scenario.plant.model_copy(update={"cell": None})}
    )
