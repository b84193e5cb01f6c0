"""A warm-up before the first real period, which compiles or loads every kernel and times the step."""

import math
import time

import numpy as np

from ...models.site.layout import Layout
from ...models.site.site import Site
from ..messages import Measurement, PackReading
from ..saved import learned_by
from ..supervisor import Supervisor
from .recording.lines import step_line

_STEPS, _STEPS_OF_AN_EXACT_SOLVER = 40, 3  # the number of warm-up steps; an exact solver is much slower
# A typical step and its frames may take this fraction of a period. The rest is for steps in which the search
# runs, and for the operating system.
_USABLE = 0.9


def warm_up(site: Site, recorded: bool = False) -> float:
    """Run a throw-away supervisor on packs that behave as it predicts. Returns the median time of a step.

    With `recorded`, the time includes encoding the step for a recording.
    """
    supervisor, layout, period_s = Supervisor(site), Layout(site), site.control.period_s
    full_v = [
        site.cell_of(p, g).ocv.voltage_v[-1] for p in site.packs for g in p.groups for _ in range(g.modules)
    ]
    module_v = layout.split(layout.modules["cells"] * (layout.nominal_v + np.array(full_v)) / 2)
    link_v = min(site.link.voltage_v, *(volts.sum() for volts in module_v))
    configs = [(np.cumsum(volts) <= 1.02 * link_v).astype(np.int8) for volts in module_v]
    currents_a, turns = 0.1 * layout.packs["capacity_ah"], max(round(site.can.module_period_s / period_s), 1)

    times_s = []
    for step in range(_STEPS if site.control.solver == "search" else _STEPS_OF_AN_EXACT_SOLVER):
        packs = []
        for index, volts in enumerate(module_v):
            slow = (
                (volts, np.full(len(volts), 25.0))
                if step == 0 or (step + index) % turns == 0
                else (None, None)
            )
            packs.append(PackReading(float(currents_a[index]), configs[index], *slow, enabled=True))
        measurement, began_s = Measurement(step * period_s, link_v, packs), time.perf_counter()
        decision = supervisor.step(measurement)
        if recorded:
            step_line(measurement, decision, None)
        times_s.append(time.perf_counter() - began_s)
        configs, currents_a = decision.configs, decision.predicted_currents_a
        link_v = decision.predicted_voltage_v
    supervisor.faults()
    supervisor.state()
    learned_by(supervisor._loop.estimator)
    return float(np.median(times_s[1:]))


def period_warning(period_s: float, step_s: float, frames_s: float) -> str | None:
    """Return a warning if a step and its CAN frames take too long for the period."""
    needed_s = (step_s + frames_s) / _USABLE
    if needed_s <= period_s:
        return None
    # The advice is 1.5 times the time that is needed, rounded up to a multiple of this power of ten.
    digit_s = 10.0 ** math.floor(math.log10(needed_s))
    return (
        f"this computer cannot keep the period of {1e3 * period_s:g} ms: a step takes {1e3 * step_s:.2g} ms "
        f"and its CAN frames about {1e3 * frames_s:.2g} ms, so commands will be late; "
        f"raise control.period_s to {math.ceil(1.5 * needed_s / digit_s) * digit_s:.3g}"
    )
