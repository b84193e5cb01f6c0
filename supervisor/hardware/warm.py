"""Compile, or load, every kernel before the first real period needs it."""

import numpy as np

from ...models.layout import Layout
from ...models.site import Site
from ..messages import Measurement, PackReading, Setpoint
from ..saved import learned_by
from ..supervisor import Supervisor

_SPAN_S, _FEWEST_STEPS, _MOST_STEPS = 3.0, 12, 3000  # enough for each kernel to have been called


def warm_up(site: Site) -> None:
    """Run a throw-away supervisor on packs that do just as it predicts."""
    supervisor, layout, period_s = Supervisor(site), Layout(site), site.control.period_s
    full_v = [
        site.cell_of(p, g).ocv.voltage_v[-1] for p in site.packs for g in p.groups for _ in range(g.modules)
    ]
    module_v = layout.split(layout.modules["cells"] * (layout.nominal_v + np.array(full_v)) / 2)
    link_v = min(site.link.voltage_v, *(volts.sum() for volts in module_v))
    configs = [(np.cumsum(volts) <= 1.02 * link_v).astype(np.int8) for volts in module_v]
    currents_a = 0.1 * layout.packs["capacity_ah"]

    steps = min(max(round(_SPAN_S / period_s), _FEWEST_STEPS), _MOST_STEPS)
    steps = steps if site.control.solver == "search" else 3
    shares = Setpoint(shares=layout.energy_shares())
    for step in range(steps):
        packs = [
            PackReading(current_a, config, volts, np.full(len(volts), 25.0), enabled=True)
            for current_a, config, volts in zip(currents_a.tolist(), configs, module_v, strict=True)
        ]
        setpoint = Setpoint(enabled=False) if step == steps - 1 else shares if step == 1 else None
        decision = supervisor.step(Measurement(step * period_s, link_v, packs), setpoint)
        configs, currents_a = decision.configs, decision.predicted_currents_a
        link_v = decision.predicted_voltage_v
    supervisor.faults()
    supervisor.state()
    learned_by(supervisor._loop.estimator)
