"""The HTTP server's process. It prints the port that it listens on, and reads views until its input ends."""

import contextlib
import os
import pickle
import signal
import socket
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, BinaryIO

from . import metrics, page
from .view import View

_CLIENT_TIMEOUT_S = 10.0  # a client that neither sends nor reads for this long is dropped
_MOST_CLIENTS = 128  # with more clients at once, the oldest connection is dropped
_NICENESS = 15  # a low priority, so that the control loop comes first


class Server(ThreadingTCPServer):
    daemon_threads, allow_reuse_address, request_queue_size = True, sys.platform != "win32", _MOST_CLIENTS

    def __init__(self, host: str, port: int, name: str) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.name = name
        self._latest: tuple[View | None, float] = (None, time.monotonic())
        self._clients: dict[Any, None] = {}  # in the order in which they connected

    def latest(self) -> tuple[View | None, float]:
        """Return the newest view, or None before the first, and its age in seconds."""
        view, taken_s = self._latest
        return view, time.monotonic() - taken_s

    def follow(self, pipe: BinaryIO) -> None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                view: View = pickle.load(pipe)
                self._latest = view, time.monotonic() - view.age_s

    def process_request(self, request: Any, client_address: Any) -> None:
        self._clients[request] = None
        for oldest in list(self._clients)[:-_MOST_CLIENTS]:
            with contextlib.suppress(OSError):
                oldest.shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def close_request(self, request: Any) -> None:
        self._clients.pop(request, None)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that has disconnected is not worth a message
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server  # pyright: ignore[reportIncompatibleVariableOverride]
    timeout, server_version, sys_version = _CLIENT_TIMEOUT_S, "multipack", ""

    def do_GET(self) -> None:
        path, (view, age_s) = self.path.partition("?")[0], self.server.latest()
        if path == "/":
            html = page.html(self.server.name, view, age_s)
            self._answer(HTTPStatus.OK, "text/html; charset=utf-8", html.encode(errors="replace"))
        elif path == "/metrics":
            self._answer(HTTPStatus.OK, metrics.CONTENT_TYPE, metrics.text(view, age_s))
        else:
            self._answer(HTTPStatus.NOT_FOUND, "text/plain", b"There are only / and /metrics.\n")

    do_HEAD = do_GET

    def do_POST(self) -> None:
        self._answer(HTTPStatus.METHOD_NOT_ALLOWED, "text/plain", b"This server is read-only.\n")

    do_PUT = do_PATCH = do_DELETE = do_POST

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, because the terminal belongs to the supervisor."""

    def _answer(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in (
            ("Allow", "GET, HEAD"),
            ("Cache-Control", "no-store"),
            ("Content-Length", str(len(body))),
            ("Content-Security-Policy", page.POLICY),
            ("Content-Type", kind),
            ("X-Content-Type-Options", "nosniff"),
        ):
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def main(host: str, port: str, name: str) -> None:
    # Ignore Ctrl-C. It is meant for the supervisor, and the page must still show the supervisor stopping.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        os.nice(_NICENESS)
    if sys.platform == "linux":
        # In the idle scheduling class, this process gives way as soon as the control loop wakes.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    try:
        server = Server(host, int(port), name)
    except (OSError, ValueError, TypeError) as error:
        print(getattr(error, "strerror", None) or error, flush=True)
        return
    print(server.server_address[1], flush=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    server.follow(sys.stdin.buffer)


if __name__ == "__main__":
    main(*sys.argv[1:])
