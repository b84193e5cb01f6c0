"""The server's process. It prints the port that it listens on, and reads views until its input ends."""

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

_PATIENCE_S = 10.0  # with a client that neither sends nor reads
_MOST_CLIENTS = 128  # at once; beyond that, the one that has been connected longest is dropped
_NICENESS = 15


class Server(ThreadingTCPServer):
    daemon_threads, allow_reuse_address, request_queue_size = True, sys.platform != "win32", _MOST_CLIENTS

    def __init__(self, host: str, port: int, name: str) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.name = name
        self._latest: tuple[View | None, float] = (None, time.monotonic())
        self._clients: dict[Any, None] = {}  # in the order of their coming

    def latest(self) -> tuple[View | None, float]:
        """The newest view, if there has been one, and its age."""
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
        if not isinstance(sys.exception(), OSError):  # a client that has gone is no news
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server  # pyright: ignore[reportIncompatibleVariableOverride]
    timeout, server_version, sys_version = _PATIENCE_S, "multipack", ""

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
        """The terminal is the supervisor's."""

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
    # Ctrl-C is for the supervisor, whose stop is still to be shown.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        os.nice(_NICENESS)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # in this class it gives way at once when the control loop wakes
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
