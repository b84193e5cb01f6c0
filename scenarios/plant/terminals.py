"""The terminals: the record through which a battery and its load exchange their values in each period."""

import math

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Records, record_type

TERMINALS = record_type(
    # Written by the battery: its voltage, and the stated limits on discharge and on charge.
    link_v=float,
    discharge_a=float,
    charge_a=float,
    # Written by the load: its demand, and the discharge and charge limits that it keeps during the period.
    current_a=float,
    power_w=float,
    out_a=float,
    in_a=float,
    # Written by a charger: its highest current and its highest voltage.
    charger_a=float,
    charger_v=float,
    collapsed=np.bool_,  # the battery could not supply the load
)


class Terminals(Bundle):
    now: Records  # one record

    @classmethod
    def unloaded(cls) -> "Terminals":
        now = np.zeros(1, TERMINALS)
        now["out_a"] = now["in_a"] = math.inf
        return cls(now)


class Halt(Exception):
    """Ends a run in the middle of a period, which is then not counted. Its message may be the end reason."""


def halt() -> None:
    raise Halt
