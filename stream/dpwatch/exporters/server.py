"""The live pages, /metrics, /healthz and /readyz."""

import contextlib
import gzip
import logging
import re
import socket
import socketserver
import threading
import urllib.parse
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from dpwatch.errors import DpwatchError
from dpwatch.exporters import live
from dpwatch.exporters.board import Board
from dpwatch.exporters.metrics import BoardCollector
from dpwatch.exporters.ration import Page, Ration
from dpwatch.names import label

log = logging.getLogger("dpwatch")

DEFAULT_LISTEN = "127.0.0.1:9464"


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128  # with the usual 5, a burst of viewers could make a health check time out

    def __init__(self, host: str, port: int, board: Board) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.board = board
        self.ration = Ration()
        self.registry = CollectorRegistry()
        self.registry.register(BoardCollector(board))
        ProcessCollector(registry=self.registry)
        super().__init__((host, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 60

    def do_GET(self) -> None:
        board, path = self.server.board, self.path.partition("?")[0]
        match path:
            case "/metrics":
                self._answer(200, generate_latest(self.server.registry), "text/plain; version=0.0.4")
            case "/healthz" | "/readyz" if not board.alive:
                self._answer(503, b"the loop has stalled\n")
            case "/readyz" if not board.ready:
                self._answer(503, b"not taking batches yet\n")
            case "/healthz" | "/readyz":
                self._answer(200, b"ok\n")
            case _ if path == "/" or path.startswith("/monitors/"):
                if page := self.server.ration.page(self.path, self._draw, self._still_connected):
                    self._answer(page[0], page[1].encode(errors="backslashreplace"), "text/html")
            case _:
                self._answer(404, b"dpwatch serves /, /monitors/NAME, /metrics, /healthz and /readyz\n")

    do_HEAD = do_GET

    def _draw(self) -> Page:
        path, _, text = self.path.partition("?")
        query = dict(urllib.parse.parse_qsl(text))
        if path == "/":
            return 200, live.overview_page(self.server.board, query)
        name = urllib.parse.unquote(path.removeprefix("/monitors/")) or query.get("name", "")
        return live.monitor_page(self.server.board, name, "../" * (path.count("/") - 1))

    def _still_connected(self) -> bool:
        self.connection.settimeout(0)
        try:
            return bool(self.connection.recv(1, socket.MSG_PEEK))
        except OSError as error:
            return isinstance(error, BlockingIOError)
        finally:
            self.connection.settimeout(self.timeout)

    def _answer(self, status: int, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        if len(body) > 4096 and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # a scraper that gave up
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not news."""


@contextlib.contextmanager
def serving(board: Board, listen: str) -> Iterator[None]:
    """Serve the board at HOST:PORT for the length of the block. With no host, on 127.0.0.1."""
    match = re.fullmatch(r"(?:\[?(.*?)\]?:)?([0-9]{1,5})", listen.strip())
    if not match or int(match[2]) > 65535:
        raise DpwatchError(f"--listen takes HOST:PORT, not '{label(listen)}'")
    host = match[1] or "127.0.0.1"
    try:
        server = _Server(host, int(match[2]), board)
    except (OSError, TypeError) as error:
        raise DpwatchError(f"cannot listen on {label(listen)}: {error}; choose another address with --listen") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        address = f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}"
        log.info("the live page is at %s/, and metrics at %s/metrics", address, address)
        try:
            yield
        finally:
            server.shutdown()
