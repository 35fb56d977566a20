import socket
import threading

import pytest

from deploy.stack import free_port
from dpwatch.config.config_file import load
from dpwatch.exporters import board, live, server
from dpwatch.exporters.server import serving
from tests.rigs.processes import get, until


def test_health_follows_the_loop(write, monkeypatch):
    shown, port = board.Board(load(write("m.toml", "[monitors.m]\nepsilon = 1"))), free_port()

    def health():
        return [get(f"http://127.0.0.1:{port}/{route}")[0] for route in ("healthz", "readyz", "metrics")]

    with serving(shown, str(port)):
        assert health() == [200, 503, 200]
        shown.ready = True
        assert health() == [200, 200, 200]
        monkeypatch.setattr(board, "STALL_SECONDS", 0)
        assert health() == [503, 503, 200]


@pytest.fixture
def ask(write):
    """Sends a request to a running server, and returns the connection."""
    port = free_port()

    def ask(request):
        connection = socket.create_connection(("127.0.0.1", port), timeout=60)
        connection.sendall(f"{request} HTTP/1.0\r\n\r\n".encode())
        return connection

    with serving(board.Board(load(write("m.toml", "[monitors.m]\nepsilon = 1"))), str(port)):
        yield ask


def answer(connection):
    with connection, connection.makefile("rb") as file:
        head, _, body = file.read().partition(b"\r\n\r\n")
    return int(head.split()[1]), body


@pytest.mark.parametrize(("route", "status"), [("/healthz", 200), ("/readyz", 503), ("/metrics", 200), ("/", 200)])
def test_head_is_get_without_the_body(ask, route, status):
    assert answer(ask(f"HEAD {route}")) == (status, b"")


def test_a_page_is_drawn_once_for_all_who_wait_and_not_for_those_who_left(ask, monkeypatch):
    drawn, go_on, waiting = [], threading.Event(), []

    def page(_, query):
        drawn.append(query["q"])
        go_on.wait(60)
        return query["q"]

    class Counting(threading.Semaphore):
        def __enter__(self):
            waiting.append(1)
            self.acquire()

    def ration_page(self, *arguments, page=server.Ration.page):
        self._drawing = lock
        return page(self, *arguments)

    lock = Counting()
    monkeypatch.setattr(live, "overview_page", page)
    monkeypatch.setattr(server.Ration, "page", ration_page)
    first = ask("GET /?q=first")
    until(lambda: drawn)
    for number in range(5):
        ask(f"GET /?q=left{number}").close()
    staying = [ask("GET /?q=same") for _ in range(5)]
    until(lambda: len(waiting) == 11)
    go_on.set()
    assert [answer(each) for each in (first, *staying)] == [(200, b"first")] + [(200, b"same")] * 5
    assert (answer(ask("GET /?q=same")), drawn) == ((200, b"same"), ["first", "same", "same"])
