"""The messages that a controller takes and returns in each period, and the link's window for a setpoint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..models.compiled.kernel import Floats, States
from ..models.errors import InputError
from ..models.site.site import Site

# Where the site gives no lowest voltage, the window starts at this fraction of the voltage that is asked for.
DEFAULT_FLOOR = 0.95


@dataclass(frozen=True, slots=True)
class PackReading:
    """One pack's report for one period.

    Each array has one entry for each module, in the order of the pack's groups. `current_a` and `config` are
    required, and must be from the same instant as the link's voltage. The other fields are optional. Give the
    module readings in the periods in which they are new, and `None` in between.

    Attributes:
        current_a: The pack's current in amperes, positive on discharge.
        config: The state that each module is in: 1 inserted, 0 bypassed or -1 reversed.
        module_voltage_v: The voltage of each module's cells in series, in volts. It is positive whatever the
            module's state.
        module_temperature_c: Each module's temperature, in °C.
        module_fault: True or non-zero for each module that the pack controller flags as failed. The
            supervisor bypasses such a module.
        min_cell_voltage_v: The voltage of the lowest cell in each module, in volts.
        max_cell_voltage_v: The voltage of the highest cell in each module, in volts.
        enabled: False if the pack is in Disable (all of its switches are off), whether by command or by its
            own choice. If it is `None`, the supervisor infers the answer.
        bad_frames: The number of messages from the pack that were dropped since its last report.
        sub_cell: The state of the pack's sub-cell stage (1, 0 or -1), if the pack has such a stage.
        sub_cell_voltage_v: The voltage of the sub-cell stage's capacitor in volts, when that reading is new.
        module_age_s: How many seconds before this report the module voltages were taken. If it is `None`, the
            supervisor finds the age from the readings, up to 2 s.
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
    """The readings of the whole site at one instant.

    Attributes:
        time_s: The time of the readings in seconds, from any origin. It should rise by about one period from
            each measurement to the next.
        link_voltage_v: The DC link's voltage in volts, or NaN if there is no reading.
        packs: A `PackReading` for each pack, in the order of the site file. A pack that did not report in
            this period is `None`.
    """

    time_s: float
    link_voltage_v: float
    packs: Sequence[PackReading | None]


@dataclass(frozen=True, slots=True)
class Setpoint:
    """What the site is asked to do. `Setpoint()` holds the site's voltage, with shares from the outer loop.

    Give at most one of `voltage_v` and `band_v`, and at most one of `shares` and `currents_a`. With neither
    `shares` nor `currents_a`, the outer loop chooses the shares. An invalid value raises `InputError`.

    Attributes:
        voltage_v: The voltage at which to hold the link, in volts. The default is the site's
            `link.voltage_v`.
        shares: Each pack's part of the load current. The shares sum to 1, and a share may be negative.
        currents_a: A target current for each pack in amperes, positive on discharge. Any difference between
            the load and the sum of the targets is shared among the packs on top of the targets.
        preview_a: A forecast of the load current in amperes, positive on discharge. `preview_a[0]` is the
            present load, and `preview_a[n]` is the mean load over the n-th coming interval. Only the changes
            from `preview_a[0]` are used.
        preview_step_s: The length of one interval of `preview_a`, in seconds. The default is one period.
        enabled: False disables every pack.
        band_v: The lowest and the highest link voltage, in volts. The supervisor then chooses the level
            within this band, and does not hold one voltage.
        balance_first: Whether to make the modules end closer together, at the cost of more switching. It
            needs `band_v`.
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
                raise InputError(
                    "setpoint: balance_first needs a band_v to choose the voltage in; "
                    "add band_v, or remove balance_first"
                )
        elif self.voltage_v is not None:
            raise InputError("setpoint: give voltage_v or band_v, not both")
        elif len(self.band_v) != 2 or not 0 < self.band_v[0] < self.band_v[1]:
            raise InputError(
                "setpoint: band_v takes two rising voltages above 0, as [lowest, highest], "
                f"got {list(self.band_v)}"
            )


def edges_v(setpoint: Setpoint, site: Site) -> tuple[float, float]:
    """Return the lowest and the highest link voltage that meet a setpoint. On a held link they are equal."""
    if setpoint.band_v is not None:
        return setpoint.band_v[0], setpoint.band_v[1]
    voltage_v = site.link.voltage_v if setpoint.voltage_v is None else setpoint.voltage_v
    return voltage_v, voltage_v


def window_v(setpoint: Setpoint, site: Site) -> tuple[float, float]:
    """Return the link's window: the lowest and the highest voltage that the link is allowed to have.

    For a band, the window is the band. Its bottom is raised to `link.min_voltage_v` if that lies inside the
    band. For a held link, the window runs from `link.min_voltage_v` to `link.max_voltage_v`. If the site
    gives no lowest voltage, or the setpoint is below it, the window starts at 95 % of the setpoint.
    """
    low_v, high_v = edges_v(setpoint, site)
    least_v = site.link.min_voltage_v or math.inf
    if setpoint.band_v is not None:
        return least_v if low_v < least_v < high_v else low_v, high_v
    return least_v if least_v <= low_v else DEFAULT_FLOOR * low_v, site.link.max_voltage_v


def asked_v(setpoint: Setpoint, site: Site, link_v: float) -> float:
    """Return the voltage nearest to `link_v` that meets the setpoint. The link's error is counted from it."""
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
    """The news that a row of the fault table has become active or has recovered.

    Attributes:
        time_s: The time of the measurement in which this happened, in seconds. For an event from
            `Supervisor.faults`, it is the time of the last measurement.
        kind: The name of the row, such as "cell_overvoltage". docs/reference/faults.md lists the rows.
        active: True if the fault has become active, and False if it has recovered.
        pack: The name of the pack, or `None` for a fault of the site.
        module: The module's index within its pack, from 0, or `None` for a fault of a pack or of the site.
        detail: The cause, if more is known than the kind, such as a solver's message. Otherwise it is empty.
    """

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
    """One period's command for the packs, the limits for the load, and what the controller expects.

    An array with an entry for each pack is in the order of the site file. Pack currents are positive on
    discharge.

    Attributes:
        configs: An int8 array for each pack, with a state for each module: 1 inserted, 0 bypassed or -1
            reversed.
        enabled: A bool for each pack. False commands Disable, in which all of the pack's switches are off.
        status: The first of these that applies. "off": no pack is enabled. "fallback": the guard replaced the
            plan. "limited": the packs' limits keep the setpoint from being met. "degraded": a fault is
            active. "ok": none of the above.
        solver: How the plan was found. "held": the last plan is still good, and was kept. "solved": the
            solver finished. "out_of_budget": the plan is the best that the solver found within its budget.
            "failed": the solver gave no usable answer, and another plan stands in.
        target_voltage_v: The link voltage that the controller aims for, in volts. This is the setpoint, as
            far as the packs can meet it.
        target_currents_a: The current that the controller aims for in each pack, in amperes.
        predicted_voltage_v: The link voltage that is expected once the command acts, in volts.
        predicted_currents_a: The current that is expected in each pack once the command acts, in amperes.
        discharge_limit_a: The most current that the load may draw, in amperes. It is never negative. Send
            both limits to the load in every period, because they keep the link within its window.
        charge_limit_a: The most current that the load may feed, in amperes. It is never negative.
        cost: The terms of the inner loop's cost G for this command, under the keys "voltage", "current",
            "price" and "switching".
        events: The faults that became active or recovered in this period.
        sub_cells: An int8 state for each pack's sub-cell stage. `None` stands for 0 in every pack.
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
    """Any object that can control a site, by returning a decision for each period's measurement."""

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision: ...


class PackLink(Protocol):
    """The connection to a site's pack controllers, simulated or real.

    `hardware.Service` calls `read` and then `send` in each period. Both methods must return well within a
    period, and must treat a lost message as missing data and not raise an exception for it.
    """

    def read(self) -> Measurement:
        """Return the newest readings, with `None` for each pack that did not report."""
        ...

    def send(self, decision: Decision) -> None:
        """Send each pack its entries of `decision.configs` and `decision.enabled`.

        The packs should store their commands, and apply them together on a common sync signal.
        """
        ...
