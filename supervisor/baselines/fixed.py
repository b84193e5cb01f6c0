"""Conventional packs, as a baseline: every module always in, and the currents share as they will."""

import numpy as np

from ...estimators.site import PackState
from ...models.layout import Layout
from ...models.site import Site
from ..capability import RATED_SHARE
from ..messages import Decision, Measurement, Setpoint
from ..monitor.commands import remember
from ..monitor.observer import Observer
from ..mpc.problem import TERMS


class FixedPacks:
    """It has the supervisor's estimators, and states its limits from them: those of the weakest module."""

    def __init__(self, site: Site) -> None:
        self._layout = layout = Layout(site)
        self._observer = Observer(layout)
        self._states = np.ones(len(layout.modules), np.int8)
        self._ratings_a = RATED_SHARE * np.stack(
            [layout.of_cell("max_discharge_a"), layout.of_cell("max_charge_a")]
        )
        self._pack_ratings_a = RATED_SHARE * np.stack(
            [layout.packs["max_discharge_a"], layout.packs["max_charge_a"]]
        )

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        layout, seen = self._layout, self._observer
        seen.observe(measurement)
        remember(layout.packs, seen.modules, seen.packs, self._states.copy())
        outlook, totals, load_a = (
            seen.estimator.outlook,
            seen.estimator.packs,
            seen.estimator.link["load_a"][0],
        )
        emf_v = layout.pack_sums(outlook["emf_v"]) + totals["offset_v"]
        resistance_ohm = layout.pack_sums(outlook["resistance_ohm"]) + totals["resistance_ohm"]
        conductance = 1 / resistance_ohm
        source_a, total = emf_v @ conductance, conductance.sum()
        node_v = (source_a - load_a) / total

        limits_a = np.minimum(
            (outlook["discharge_a"], outlook["charge_a"]), outlook["derating"] * self._ratings_a
        )
        limits_a = np.minimum(
            np.minimum.reduceat(limits_a, layout.packs["start"], axis=1), self._pack_ratings_a
        )
        lowest_v = (emf_v - resistance_ohm * limits_a[0]).max()
        highest_v = min((emf_v + resistance_ohm * limits_a[1]).min(), 0.998 * layout.site.link.max_voltage_v)
        return Decision(
            configs=layout.split(self._states.copy()),
            enabled=np.ones(len(emf_v), bool),
            status="ok",
            solver="held",
            target_voltage_v=layout.site.link.voltage_v,
            target_currents_a=load_a * seen.packs["weight"],
            predicted_voltage_v=node_v - layout.site.link.resistance_ohm * load_a,
            predicted_currents_a=(emf_v - node_v) * conductance,
            discharge_limit_a=max(source_a - total * lowest_v, 0.0),
            charge_limit_a=max(total * highest_v - source_a, 0.0),
            cost=dict.fromkeys(TERMS, 0.0),
            events=seen.events(),
        )

    def state(self) -> tuple[PackState, ...]:
        return self._observer.estimator.state()
