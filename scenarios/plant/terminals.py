"""What a battery and its load tell each other in each period."""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type

TERMINALS = record_type(
    # The battery's offer: its voltage, and the most that the load may draw and feed.
    link_v=float,
    discharge_a=float,
    charge_a=float,
    # What the load then takes, and the limits that it keeps within as the period goes on.
    current_a=float,
    power_w=float,
    out_a=float,
    in_a=float,
    # The most current that a charger feeds, and the voltage that it does not drive the link above.
    charger_a=float,
    charger_v=float,
    collapsed=np.bool_,  # the battery could not supply that
)


class Terminals(Bundle):
    now: Records  # one record

    @classmethod
    def unloaded(cls) -> "Terminals":
        now = np.zeros(1, TERMINALS)
        now["out_a"] = now["in_a"] = math.inf
        return cls(now)


class Halt(Exception):
    """Ends a run within a period, which then does not count. It may carry the reason."""


def halt() -> None:
    raise Halt
