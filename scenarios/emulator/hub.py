"""Emulated CAN buses on 127.0.0.1, in the raw mode of socketcand's text protocol.

Each client receives the frames of all other clients on its bus.
"""

import contextlib
import re
import select
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass

from ...models.errors import InputError
from ...supervisor.hardware.codec import EXTENDED, Frame

HOST = "127.0.0.1"
_MOST_CLIENTS = 16  # for each bus
_MOST_SOCKETS = 900  # select() cannot watch a descriptor above 1023
_LONGEST_MESSAGE, _LONGEST_BACKLOG = 512, 1 << 16  # in bytes
# A client gets no frames for this long, because python-can accepts "< ok >" only if nothing follows it in the
# same read.
_SETTLE_S = 0.1
_MESSAGE = re.compile(rb"<([^<>]*)>")


@dataclass(eq=False)
class _Client:
    socket: socket.socket
    bus: int | None = None
    hears_from_s: float = float("inf")
    inbox: bytes = b""
    outbox: bytes = b""


class Hub:
    """The server for all buses. The packs' buses are `can0`, `can1` and so on, and the last is `inverter`."""

    def __init__(self, port: int, buses: int) -> None:
        try:
            self._listener = socket.create_server((HOST, port))
        except OSError as error:
            raise InputError(
                f"--port {port}: {error.strerror}; choose another port, or 0 for any free port"
            ) from None
        self._listener.setblocking(False)
        names = [*(f"can{bus}" for bus in range(buses)), "inverter"]
        self._channels = [name.encode() for name in names]
        self._clients: dict[socket.socket, _Client] = {}
        *addresses, self.inverter_address = (
            f"socketcand:{HOST}:{self._listener.getsockname()[1]}/{name}" for name in names
        )
        self.address, self._most_clients = ",".join(addresses), min(_MOST_CLIENTS * len(names), _MOST_SOCKETS)

    def receive(self, timeout_s: float) -> list[tuple[int, Frame]]:
        """Wait for frames, pass them on to the other clients, and return each with the number of its bus."""
        heard: list[tuple[int, Frame]] = []
        for ready in select.select([*self._clients, self._listener], [], [], max(timeout_s, 0.0))[0]:
            if ready is self._listener:
                self._accept()
            elif client := self._clients.get(ready):
                frames = self._read(client)
                if frames and client.bus is not None:
                    self.send(client.bus, frames, but=client)
                    heard += [(client.bus, frame) for frame in frames]
        return heard

    def send(self, bus: int, frames: Sequence[Frame], but: _Client | None = None) -> None:
        now_s = time.monotonic()
        clients = [
            c for c in self._clients.values() if c.bus == bus and c is not but and c.hears_from_s <= now_s
        ]
        if frames and clients:
            stamp = f"{time.time():.6f}"
            text = "".join(f"< frame {_digits(frame_id)} {stamp} {data.hex()} >" for frame_id, data in frames)
            for client in clients:
                self._write(client, text.encode())

    def close(self) -> None:
        for own in (*self._clients, self._listener):
            own.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            own, _ = self._listener.accept()
            if len(self._clients) >= self._most_clients:
                return own.close()
            own.setblocking(False)
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients[own] = _Client(own)
            self._write(self._clients[own], b"< hi >")

    def _read(self, client: _Client) -> list[Frame]:
        try:
            text = client.socket.recv(1 << 16)
        except BlockingIOError:
            return []
        except OSError:
            text = b""
        if not text:
            self._drop(client)
            return []
        whole, mark, rest = (client.inbox + text).rpartition(b">")
        client.inbox = rest[-_LONGEST_MESSAGE:]
        frames = []
        for message in _MESSAGE.findall(whole + mark):
            match message.split():
                case [b"send", *words] if frame := parse_frame(words):
                    frames.append(frame)
                case [b"send", *_]:
                    pass
                case [b"open", channel] if channel in self._channels:
                    client.bus = self._channels.index(channel)
                    self._write(client, b"< ok >")
                case [b"rawmode"] if client.bus is not None:
                    client.hears_from_s = time.monotonic() + _SETTLE_S
                    self._write(client, b"< ok >")
                case _:
                    self._write(client, b"< error unknown command or channel >")
        return frames

    def _write(self, client: _Client, text: bytes) -> None:
        """Send without blocking. A client that does not read loses frames, as it would on a real bus."""
        client.outbox += text if len(client.outbox) < _LONGEST_BACKLOG else b""
        try:
            client.outbox = client.outbox[client.socket.send(client.outbox) :]
        except BlockingIOError:
            pass
        except OSError:
            self._drop(client)

    def _drop(self, client: _Client) -> None:
        self._clients.pop(client.socket, None)
        client.socket.close()


def parse_frame(words: list[bytes]) -> Frame | None:
    """Parse `ID LENGTH BYTE...` in hexadecimal, or return None. An ID of eight digits is a 29-bit
    identifier."""
    try:
        frame_id, length, *data = (int(word, 16) for word in words)
        is_extended = len(words[0]) == 8
        fits = 0 <= frame_id < 1 << 29 if is_extended else len(words[0]) <= 3 and 0 <= frame_id < 1 << 11
        return (
            (frame_id | EXTENDED * is_extended, bytes(data)) if fits and length == len(data) <= 64 else None
        )
    except ValueError:
        return None


def _digits(frame_id: int) -> str:
    return f"{frame_id - EXTENDED:08X}" if frame_id >= EXTENDED else f"{frame_id:03X}"
