"""The view: the site's state as plain numbers and text, for the server. An unknown reading is NaN."""

from dataclasses import dataclass

STATUSES = {
    "ok": "All is well",
    "limited": "Running at its limits",
    "fallback": "Holding its last safe command",
    "degraded": "Running, but needs attention",
    "off": "Switched off",
    "lost": "No pack is on, and some are silent",
}


@dataclass(frozen=True)
class ActiveFault:
    kind: str
    pack: str | None
    module: int | None
    detail: str
    remedy: str


@dataclass(frozen=True)
class Pack:
    """One pack. Each list has an entry per module. A state is 1 (inserted), 0 (bypassed) or -1 (reversed)."""

    name: str
    status: str
    remark: str
    current_a: float
    soc: float
    soh: float
    module_states: list[float]
    module_soc: list[float]
    module_soh: list[float]
    module_voltage_v: list[float]
    module_temperature_c: list[float]
    failed_modules: set[int]


@dataclass(frozen=True)
class View:
    """The site at one moment. It was `age_s` old when it was sent, and counts as stale from the age
    `stale_s`."""

    age_s: float
    stale_s: float
    shadow: bool
    stopping: bool
    status: str
    running_s: float
    link_voltage_v: float
    window_v: tuple[float, float]
    current_a: float
    soc: float
    soh: float
    discharge_limit_a: float
    charge_limit_a: float
    inverter_heard: bool | None  # None if there is no inverter bus
    steps: int
    overruns: int
    missed_reports: int
    packs: list[Pack]
    faults: list[ActiveFault]
    notes: list[str]

    @property
    def power_w(self) -> float:
        return self.link_voltage_v * self.current_a
