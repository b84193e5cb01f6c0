"""Format a view as Prometheus metrics. An unknown or stale value is left out, so that graphs show a gap."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .view import STATUSES, View

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Each metric's name, the field of the view that it shows, and its help text.
_COUNTERS = (
    ("steps", "steps", "Control periods that have run."),
    ("overruns", "overruns", "Periods whose command was sent late, or that were skipped."),
    ("missed_reports", "missed_reports", "Reports from packs that did not arrive within their period."),
)
_OF_THE_SITE = (
    ("link_voltage_volts", "link_voltage_v", "The DC link's voltage."),
    ("current_amperes", "current_a", "The sum of the packs' currents, positive on discharge."),
    ("power_watts", "power_w", "The power, positive on discharge."),
    ("soc_ratio", "soc", "The state of charge."),
    ("soh_ratio", "soh", "The state of health: the capacity divided by the data sheet's capacity."),
    ("discharge_limit_amperes", "discharge_limit_a", "The highest current that the load may draw."),
    ("charge_limit_amperes", "charge_limit_a", "The highest current that the load may feed in."),
    ("inverter_heard", "inverter_heard", "1 if the inverter has sent a frame in the last 5 s."),
)
_OF_A_PACK = (
    ("pack_current_amperes", "current_a", "The pack's current, positive on discharge."),
    ("pack_soc_ratio", "soc", "The pack's state of charge."),
    (
        "pack_soh_ratio",
        "soh",
        "The pack's state of health: its capacity divided by the data sheet's capacity.",
    ),
)
_OF_A_MODULE = (
    ("module_state", "module_states", "1 for inserted, 0 for bypassed and -1 for reversed."),
    ("module_soc_ratio", "module_soc", "The module's state of charge."),
    (
        "module_soh_ratio",
        "module_soh",
        "The module's state of health: its capacity divided by the data sheet's capacity.",
    ),
    ("module_voltage_volts", "module_voltage_v", "The module's voltage."),
    ("module_temperature_celsius", "module_temperature_c", "The module's temperature."),
)


def text(view: View | None, age_s: float) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Moment(view, age_s))
    return generate_latest(registry)


@dataclass(eq=False)
class _Moment(Collector):
    view: View | None
    age_s: float

    def collect(self) -> Iterator[Metric]:
        view = self.view
        is_fresh = view is not None and self.age_s < view.stale_s
        yield _gauge("up", "1 while the control loop runs and the other metrics are fresh.", [((), is_fresh)])
        if view is not None:
            yield _gauge("data_age_seconds", "The age of the newest data.", [((), self.age_s)])
            for name, field, about in _COUNTERS:
                yield CounterMetricFamily(f"multipack_{name}", about, getattr(view, field))
            yield from _readings(view) if is_fresh else ()


def _readings(view: View) -> Iterator[Metric]:
    statuses = [((status,), status == view.status) for status in STATUSES]
    yield _gauge("status", "1 for the site's present status.", statuses, "status")
    for name, field, about in _OF_THE_SITE:
        yield _gauge(name, about, [((), getattr(view, field))])
    yield _gauge("active_faults", "The number of active faults.", [((), len(view.faults))])
    faults = [((f.kind, f.pack or "", "" if f.module is None else f.module), 1) for f in view.faults]
    yield _gauge("fault", "1 for each active fault.", faults, "kind", "pack", "module")
    statuses = [
        ((p.name, status), p.status == status) for p in view.packs for status in ("on", "off", "silent")
    ]
    yield _gauge("pack_status", "1 for the pack's present status.", statuses, "pack", "status")
    for name, field, about in _OF_A_PACK:
        yield _gauge(name, about, [((pack.name,), getattr(pack, field)) for pack in view.packs], "pack")
    for name, field, about in _OF_A_MODULE:
        values = [
            ((pack.name, n), value) for pack in view.packs for n, value in enumerate(getattr(pack, field))
        ]
        yield _gauge(name, about, values, "pack", "module")


def _gauge(
    name: str, about: str, samples: Iterable[tuple[tuple[object, ...], float | None]], *labels: str
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"multipack_{name}", about, labels=labels)
    for places, value in samples:
        if value is not None and math.isfinite(value):
            family.add_metric([str(place) for place in places], value)
    return family
