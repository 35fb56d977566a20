from deploy.stack import free_port
from dpwatch.config.config_file import load
from dpwatch.exporters import board
from dpwatch.exporters.server import serving
from tests.rigs.processes import get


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
