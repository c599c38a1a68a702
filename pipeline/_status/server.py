"""Serves a running job's report, status and metrics. It only reads."""

import ipaddress
import json
import re
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric
from prometheus_client.exposition import choose_encoder

from pipeline._status.document import document
from pipeline._status.model import Report
from pipeline._status.prometheus import Pulse, families
from pipeline._status.stored import Snapshot, read_snapshot
from subtle._errors import InputError, RunError

_TEXT = "text/plain; charset=utf-8"
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

Answer = tuple[int, str, bytes]  # the status, the content type and the body


class StatusServer:
    """Answers at `address`, which is PORT for loopback or HOST:PORT, from the state as saved.

    `read` opens the state, and `waiting` gives the count of undelivered events by sink.
    """

    def __init__(
        self,
        address: str | int,
        read: Callable[[], AbstractContextManager[Snapshot]],
        waiting: Callable[[], Mapping[str, int]] = dict,
    ) -> None:
        self._read, self._waiting, self._pulse = read, waiting, Pulse()
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        host, port = _split(str(address))
        try:
            self._server = _Server(host, port, self._answer)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"Cannot serve on {host} port {port}: {error}. Choose another --metrics-port."
            ) from None
        self._private = _is_local(host)
        self.port: int = self._server.server_address[1]
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.port}"
        self._thread = threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True)
        self._thread.start()

    def observe(
        self, counters: Mapping[str, int], lag: Mapping[str, int], up: Mapping[str, bool]
    ) -> None:
        """Take this process's totals, and how each source is."""
        self._pulse = Pulse(counters, lag, up, time.time())

    def collect(self) -> Iterator[Metric]:
        pulse = self._pulse  # first, so that the state holds at least what it has counted
        return families(self._report(), pulse, self._waiting())

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def _report(self) -> Report:
        with self._read() as state:
            return read_snapshot(state)

    def _answer(self, path: str, headers: Any) -> Answer:
        if path == "/metrics":
            encode, kind = choose_encoder(headers.get("Accept", ""))
            return 200, kind, encode(self._registry)
        if path not in ("/", "/status.json"):
            return 404, _TEXT, b"There are /, /status.json and /metrics.\n"
        host = re.sub(r":\d+$", "", headers.get("Host", "localhost")).strip("[]")
        if self._private and not _is_local(host):
            # Or any web page could read this one, by pointing a name of its own at loopback.
            return 403, _TEXT, b"Ask for localhost, or give --metrics-port a host to serve on.\n"
        report, pulse, waiting = self._report(), self._pulse, self._waiting()
        if path == "/status.json":
            sources = {n: {"up": up, "lag": pulse.lag.get(n)} for n, up in pulse.up.items()}
            body = json.dumps(document(report, waiting) | {"sources": sources})
            return 200, "application/json", body.encode()
        from pipeline._status.report import health, render

        page = render(report, job=health.of_job(pulse.up, pulse.lag, waiting))
        return 200, "text/html; charset=utf-8", page.encode(errors="replace")


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, answer: Callable[[str, Any], Answer]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.answer = answer
        super().__init__((host, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # such as a reader that hung up
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        try:
            status, kind, body = self.server.answer(self.path.partition("?")[0], self.headers)
        except (InputError, RunError) as error:
            status, kind, body = 503, _TEXT, f"{error}\n".encode(errors="replace")
        self.send_response(status)
        for name, value in {"Content-Type": kind, "Content-Length": len(body), **_HEADERS}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_: Any) -> None:
        pass


def _split(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:(\[[\da-fA-F:.]+\]|[\w.-]+):)?([0-9]{1,5})", address)
    if not match or int(match[2]) > 65535:
        raise InputError(
            f"--metrics-port takes a port up to 65535, such as 9100, or a host and a port, such "
            f"as 0.0.0.0:9100; not {address!r}."
        )
    return (match[1] or "127.0.0.1").strip("[]"), int(match[2])


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
