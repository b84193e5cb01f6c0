"""What goes into a controller each period, and what comes out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..models.compiled.kernel import Floats, States
from ..models.errors import InputError
from ..models.site.site import Site

DEFAULT_FLOOR = 0.95  # of the voltage asked: the bottom of the window, where the site gives none


@dataclass(frozen=True, slots=True)
class PackReading:
    """One pack's report. Arrays have an entry per module, in the order of the pack's groups.

    `config` is what the pack is doing, and `current_a` is positive on discharge. The rest may come
    more slowly, or never. `enabled` is False when the pack is in Disable, also by its own choice.
    `bad_frames` counts the messages from it that were dropped since its last report. A pack with a
    sub-cell stage adds that stage's state, and its capacitor's voltage, which may come more slowly.

    `module_age_s` is how long before this report the module voltages were taken. Without it, the supervisor
    finds the age from the readings, up to 2 s.
    """

    current_a: float
    config: ArrayLike
    module_voltage_v: ArrayLike | None = None
    module_temperature_c: ArrayLike | None = None
    module_fault: ArrayLike | None = None
    min_cell_voltage_v: ArrayLike | None = None
    max_cell_voltage_v: ArrayLike | None = None
    enabled: bool | None = None
    bad_frames: int = 0
    sub_cell: int | None = None
    sub_cell_voltage_v: float | None = None
    module_age_s: float | None = None


@dataclass(frozen=True, slots=True)
class Measurement:
    """The site at one instant. A pack that did not report is `None`."""

    time_s: float
    link_voltage_v: float
    packs: Sequence[PackReading | None]


@dataclass(frozen=True, slots=True)
class Setpoint:
    """What is asked of the site.

    `voltage_v` defaults to the site's. `shares` of the load sum to 1 and may be negative; `currents_a`
    are absolute targets instead, and any load beyond their sum is shared on top. With neither, the
    outer loop chooses. `preview_a[0]` is the load now, and `preview_a[n]` its mean over the n-th
    coming interval of `preview_step_s` (one period by default). `enabled=False` disables every pack.

    `band_v`, a lowest and a highest voltage, takes the place of `voltage_v` and lets the supervisor choose
    the level within it. With `balance_first` the modules end closer together, at the cost of more switching.
    """

    voltage_v: float | None = None
    shares: Sequence[float] | Floats | None = None
    currents_a: Sequence[float] | Floats | None = None
    preview_a: Sequence[float] | Floats | None = None
    preview_step_s: float | None = None
    enabled: bool = True
    band_v: Sequence[float] | Floats | None = None
    balance_first: bool = False

    def __post_init__(self) -> None:
        if self.shares is not None and self.currents_a is not None:
            raise InputError("setpoint: give shares or currents_a, not both")
        for name in ("voltage_v", "preview_step_s"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, float(_finite(name, [getattr(self, name)])[0]))
        for name in ("shares", "currents_a", "band_v"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, tuple(_finite(name, getattr(self, name)).tolist()))
        if self.preview_a is not None:
            object.__setattr__(self, "preview_a", _finite("preview_a", self.preview_a))
        if self.voltage_v is not None and self.voltage_v < 0:
            raise InputError(f"setpoint: voltage_v must not be negative, got {self.voltage_v:g}")
        if self.preview_step_s is not None and self.preview_step_s <= 0:
            raise InputError(f"setpoint: preview_step_s must be positive, got {self.preview_step_s:g}")
        if self.shares is not None and not math.isclose(sum(self.shares), 1.0, abs_tol=2e-3):
            raise InputError(f"setpoint: shares must sum to 1, got {sum(self.shares):.4g}")
        self._check_band()

    def _check_band(self) -> None:
        if self.band_v is None:
            if self.balance_first:
                raise InputError("setpoint: balance_first needs a band_v to choose the voltage in; add one")
        elif self.voltage_v is not None:
            raise InputError("setpoint: give voltage_v or band_v, not both")
        elif len(self.band_v) != 2 or not 0 < self.band_v[0] < self.band_v[1]:
            raise InputError(f"setpoint: band_v takes two rising voltages above 0, got {list(self.band_v)}")


def edges_v(setpoint: Setpoint, site: Site) -> tuple[float, float]:
    """The lowest and the highest link voltage that meet a setpoint."""
    if setpoint.band_v is not None:
        return setpoint.band_v[0], setpoint.band_v[1]
    voltage_v = site.link.voltage_v if setpoint.voltage_v is None else setpoint.voltage_v
    return voltage_v, voltage_v


def window_v(setpoint: Setpoint, site: Site) -> tuple[float, float]:
    """The voltages that the link must stay between.

    They are the band, or else `link.min_voltage_v` and `link.max_voltage_v`. Where the site gives no lowest
    voltage, or the setpoint asks for less than it, the window starts at 95 % of the voltage asked.
    """
    low_v, high_v = edges_v(setpoint, site)
    least_v = site.link.min_voltage_v or math.inf
    if setpoint.band_v is not None:
        return least_v if low_v < least_v < high_v else low_v, high_v
    return least_v if least_v <= low_v else DEFAULT_FLOOR * low_v, site.link.max_voltage_v


def asked_v(setpoint: Setpoint, site: Site, link_v: float) -> float:
    """The voltage that the link's error is counted from."""
    low_v, high_v = edges_v(setpoint, site)
    return min(max(link_v, low_v), high_v)


def _finite(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise InputError(f"setpoint: {name} takes finite numbers only, got {values!r:.60}")
    return array


@dataclass(frozen=True, slots=True)
class Event:
    """A row of the fault table became active, or recovered. `module` counts from 0 within the pack.
    `detail` has the cause, where more is known of it than its kind, such as a solver's own message."""

    time_s: float
    kind: str
    active: bool = True
    pack: str | None = None
    module: int | None = None
    detail: str = ""

    def __str__(self) -> str:
        place = "" if self.pack is None else f" in pack {self.pack}"
        place += "" if self.module is None else f", module {self.module}"
        text = f"{self.kind.replace('_', ' ')}{place}{'' if self.active else ' recovered'}"
        return f"{text}: {self.detail}" if self.detail else text


Status = Literal["ok", "degraded", "limited", "fallback", "off"]


@dataclass(slots=True)
class Decision:
    """The command for the packs, and what the controller expects of it.

    `status` is the first of these that applies: "off" when no pack is enabled, "fallback" when the guard
    replaced the plan, "limited" when the packs' limits keep the setpoint from being met, "degraded" while
    any fault is active, and "ok". `solver` is "held", "solved", "out_of_budget" or "failed". `cost` has
    G's terms. The limits are what the load may draw and feed, both positive. `sub_cells` has a state for
    each pack's sub-cell stage; None stands for all 0.
    """

    configs: tuple[States, ...]
    enabled: NDArray[np.bool_]
    status: Status
    solver: str
    target_voltage_v: float
    target_currents_a: Floats
    predicted_voltage_v: float
    predicted_currents_a: Floats
    discharge_limit_a: float
    charge_limit_a: float
    cost: dict[str, float]
    events: tuple[Event, ...]
    sub_cells: States | None = None


class Controller(Protocol):
    """Anything that can run a site."""

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision: ...


class PackLink(Protocol):
    """The way to a site's pack controllers, simulated or real."""

    def read(self) -> Measurement:
        """The newest readings."""
        ...

    def send(self, decision: Decision) -> None:
        """Have every pack latch its config and its enable, and apply them together on a sync."""
        ...
