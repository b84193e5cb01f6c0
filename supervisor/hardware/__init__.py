"""Real packs: the CAN link, the real-time service, the inverter's bus, SunSpec and recordings.

`Service` and `recording` work without the `hardware` extra.
"""

from .service import Service

__all__ = ["Service"]
