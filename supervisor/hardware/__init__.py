"""Running real packs: the real-time service, the packs' CAN link, the inverter's bus, SunSpec and recordings.

`Service` is the only public name. It and `recording` work without the `hardware` extra.
"""

from .service import Service

__all__ = ["Service"]
