"""The supervisor, which controls a site's packs, and the messages that it takes and returns.

Make a `Supervisor`, and call `step` once a period with a `Measurement`. It returns a `Decision`. To read the
source, start at `ControlLoop.decide` in `loop.py`, which lists the loop stages of one period in order.
"""

from ..models.errors import InputError, MultipackError
from .messages import Decision, Event, Measurement, PackLink, PackReading, Setpoint
from .supervisor import Supervisor

__all__ = [
    "Decision",
    "Event",
    "InputError",
    "Measurement",
    "MultipackError",
    "PackLink",
    "PackReading",
    "Setpoint",
    "Supervisor",
]
