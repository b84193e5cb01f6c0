"""What `serve` speaks to besides the packs: the inverter, the EMS, the status page and systemd."""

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

_RUN_OUT_S = 3.0  # the longest that an inverter is given to stop: its own timeout


@dataclass(frozen=True)
class Asked:
    """The flags. `name` is the site's, and `source` its file's."""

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
    """Making it checks the flags and starts the servers, which is better done before the compiling."""

    def __init__(self, stack: contextlib.ExitStack, site: Site, asked: Asked) -> None:
        self._stack, self._inverter = stack, _inverter(site, asked)
        self._device = self._publisher = None
        errors = console(stderr=True)
        if asked.sunspec:
            from ...supervisor.hardware.sunspec.device import Device
            from ...supervisor.hardware.sunspec.server import serving

            host, port = host_and_port("--sunspec", asked.sunspec, 1502)
            self._device = Device(
                site, asked.name, writable=asked.sunspec_writable, timeout_s=asked.sunspec_timeout_s
            )
            errors.print(f"sunspec: {host}:{stack.enter_context(serving(self._device, host, port))}")
        if asked.http:
            from ..status.publisher import publishing

            host, port = host_and_port("--http", asked.http, 8080)
            self._publisher = stack.enter_context(
                publishing(site, asked.name, host, port, shadow=asked.shadow)
            )
            errors.print(
                f"http: http://{f'[{host}]' if ':' in host else host}:{self._publisher.port}/", soft_wrap=True
            )

    def connect(self, service: Service, link: CanLink, scheduled: Callable[[float], Setpoint]) -> None:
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
    """Loopback, unless a host is given."""
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 65536):
        raise InputError(f"{flag} {address}: expected PORT or HOST:PORT, such as {example}")
    return host.strip("[]") or "127.0.0.1", int(port)


def _inverter(site: Site, asked: Asked) -> tuple[Speaker, Adapter] | None:
    """A shadow checks the site against the frames, but says nothing to the inverter."""
    settings = site.can.inverter
    if not (settings or asked.inverter):
        return None
    speaker = Speaker(site, asked.source)
    if asked.shadow or settings is None:
        return None
    if not asked.inverter:
        raise InputError(
            f"{asked.source}: has a [can.inverter]; give its bus with --inverter, such as socketcan:can1"
        )
    if place_of(asked.inverter) in map(place_of, asked.can.split(",")):
        raise InputError(
            f"--inverter {asked.inverter}: is also the packs' bus, whose identifiers clash with the "
            "inverter's; give it a bus of its own"
        )
    return speaker, adapter("--inverter", asked.inverter, settings.bitrate_hz)
