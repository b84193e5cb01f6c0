"""Stop a load whose current does not go where it was meant to.

The limits count on a full pack taking nothing, while another has room. Coarse steps can send it a trickle
all the same, which adds up over hours. So once a module beyond the SoC window is seen being driven further,
nothing is allowed in that direction, until it is back inside or the load has turned.
"""

import numpy as np

from ..estimators.pack import IDLE_C
from .capability import SLACK_C
from .monitor.observer import Observer
from .monitor.status import CHARGE, DISCHARGE

_LOOK_S, _LOOKS = 0.5, 4  # in a row, so that a module that is on its way out does not count


class Overflow:
    def __init__(self, observer: Observer) -> None:
        self._observer, self._layout = observer, observer.layout
        self._every = max(round(_LOOK_S / self._layout.site.control.period_s), 1)
        self._periods, self._seen = 0, [0, 0]
        self.blocked = [False, False]  # by direction

    def step(self) -> None:
        self._periods += 1
        if self._periods % self._every:
            return
        known, layout, control = self._observer.estimator, self._layout, self._layout.site.control
        soc = known.circuits["soc"]
        if control.min_soc < soc.min() and soc.max() < control.max_soc:
            self._seen, self.blocked = [0, 0], [False, False]
            return
        capacity_ah = layout.packs["capacity_ah"]
        rate_c = known.outlook["state"] * (known.packs["current_a"] / capacity_ah)[layout.modules["pack"]]
        load_c = known.link["load_a"].item() / capacity_ah.sum()
        for way, sign, beyond in (
            (DISCHARGE, 1, soc <= control.min_soc),
            (CHARGE, -1, soc >= control.max_soc),
        ):
            driven = np.any(beyond & (sign * rate_c > SLACK_C))
            self._seen[way] = self._seen[way] + 1 if driven else 0
            released = not beyond.any() or sign * load_c < -IDLE_C
            self.blocked[way] = not released and (self.blocked[way] or self._seen[way] >= _LOOKS)
