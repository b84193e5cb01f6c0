"""The connections of `serve` other than the packs: the inverter, the EMS, the status page and systemd.

The EMS is the site's energy management system, which connects over SunSpec Modbus.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass

from ...models.errors import InputError
from ...models.site.site import Site
from ...supervisor.hardware import Service
from ...supervisor.hardware.adapters import Adapter, adapter, place_of
from ...supervisor.hardware.inverter.bus import speaking
from ...supervisor.hardware.inverter.speaker import Speaker
from ...supervisor.hardware.link import CanLink
from ...supervisor.hardware.systemd import Notifier
from ...supervisor.messages import Setpoint
from ._common import console

# The longest time that the inverter is given to stop, which equals the inverter's own timeout.
_RUN_OUT_S = 3.0


@dataclass(frozen=True)
class ServeOptions:
    """The options of `serve` that concern these connections.

    `name` is the site's name, and `source` is the name of the site's file.
    """

    name: str
    source: str
    shadow: bool
    can: str
    inverter: str | None
    http: str | None
    sunspec: str | None
    sunspec_writable: bool
    sunspec_timeout_s: float


class Outlets:
    """Checks the options and starts the servers. Create it before compiling, so that errors show early."""

    def __init__(self, stack: contextlib.ExitStack, site: Site, options: ServeOptions) -> None:
        self._stack, self._inverter = stack, _inverter(site, options)
        self._device = self._publisher = None
        errors = console(stderr=True)
        if options.sunspec:
            from ...supervisor.hardware.sunspec.device import Device
            from ...supervisor.hardware.sunspec.server import serving

            host, port = host_and_port("--sunspec", options.sunspec, 1502)
            self._device = Device(
                site, options.name, writable=options.sunspec_writable, timeout_s=options.sunspec_timeout_s
            )
            errors.print(f"sunspec: {host}:{stack.enter_context(serving(self._device, host, port))}")
        if options.http:
            from ..status.publisher import publishing

            host, port = host_and_port("--http", options.http, 8080)
            self._publisher = stack.enter_context(
                publishing(site, options.name, host, port, shadow=options.shadow)
            )
            errors.print(
                f"http: http://{f'[{host}]' if ':' in host else host}:{self._publisher.port}/", soft_wrap=True
            )

    def connect(self, service: Service, link: CanLink, scheduled: Callable[[float], Setpoint]) -> None:
        """Attach every connection to the service. `scheduled` gives the site file's setpoint at a time."""
        device, publisher = self._device, self._publisher
        service.setpoints = (lambda time_s: device.setpoint(scheduled(time_s))) if device else scheduled
        if publisher:
            publisher.notes, publisher.remarks = service.notes, link.remarks
        speaker = None
        if self._inverter:
            speaker, own = self._inverter
            self._stack.enter_context(speaking(speaker, own))
            service.run_out_s = _RUN_OUT_S
            if publisher:
                publisher.inverter_heard = lambda: speaker.is_heard(time.monotonic())
        service.listeners += [
            each.show for each in (speaker, device, publisher, Notifier.from_environment()) if each
        ]


def host_and_port(flag: str, address: str, example: int) -> tuple[str, int]:
    """Split `[HOST:]PORT`. The host is the loopback address unless another is given."""
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 65536):
        raise InputError(f"{flag} {address}: expected PORT or HOST:PORT, such as {example}")
    return host.strip("[]") or "127.0.0.1", int(port)


def _inverter(site: Site, options: ServeOptions) -> tuple[Speaker, Adapter] | None:
    """Return the speaker and the CAN adapter for the inverter, or None if nothing is to be sent to it.

    Shadow mode sends nothing, but it still checks that the site's values fit the inverter's frames.
    """
    settings = site.can.inverter
    if not (settings or options.inverter):
        return None
    speaker = Speaker(site, options.source)
    if options.shadow or settings is None:
        return None
    if not options.inverter:
        raise InputError(
            f"{options.source}: the site has a [can.inverter] section; "
            "give its bus with --inverter, such as socketcan:can1"
        )
    if place_of(options.inverter) in map(place_of, options.can.split(",")):
        raise InputError(
            f"--inverter {options.inverter}: the packs use this bus too, and their CAN "
            "identifiers clash with the inverter's; give the inverter a bus of its own"
        )
    return speaker, adapter("--inverter", options.inverter, settings.bitrate_hz)
