"""Serves a `Device` over Modbus TCP, with pymodbus on a separate thread."""

import asyncio
import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ....models.errors import InputError
from .device import Device, Refusal
from .points import BASE

_READ, _WRITE_ONE, _WRITE_MANY = 3, 6, 16  # the Modbus function codes that are served


@contextlib.contextmanager
def serving(device: Device, host: str, port: int) -> Iterator[int]:
    """Serve the device for the duration of the `with` block, answering every unit identifier.

    Yields the port number, which is a free port if `port` is 0.
    """

    async def act(
        function: int, start: int, address: int, count: int, store: list[int], written: Any
    ) -> ExcCodes | None:
        if function == _READ:
            answer = device.read(address, count)
            if isinstance(answer, list):
                store[address - start : address - start + count] = answer
        elif function in (_WRITE_ONE, _WRITE_MANY):
            answer = device.write(address, written) if written else None  # no values: pymodbus reads the echo
        else:
            answer = Refusal.ILLEGAL_FUNCTION
        return ExcCodes(answer) if isinstance(answer, Refusal) else None

    async def listen() -> ModbusTcpServer:
        block = SimData(BASE, count=len(device), values=0, datatype=DataType.REGISTERS)
        server = ModbusTcpServer(SimDevice(0, simdata=[block], action=act), address=(host, port))
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    with contextlib.closing(loop):
        try:
            server = loop.run_until_complete(listen())
        except (RuntimeError, OSError, ValueError):
            raise InputError(
                f"--sunspec {host}:{port}: cannot listen on this address; "
                "check the host, and choose a free port"
            ) from None
        listener: Any = server.transport
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        try:
            yield listener.sockets[0].getsockname()[1]
        finally:
            asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(timeout=10.0)
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
