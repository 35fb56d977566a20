import http.server
import json
import threading

import pytest

from dpwatch_probe import HttpMechanism, Unavailable


class Endpoint(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        order = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if order.get("hang"):
            self.server.over.wait()
            return
        self.send_response(order.get("status", 200))
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", len(order["body"]) + order.get("missing", 0))
        self.end_headers()
        self.wfile.write(order["body"].encode())


@pytest.fixture(scope="module")
def url():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Endpoint) as server:
        server.over = threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.over.set()
        server.shutdown()


def test_the_answer_is_the_output(url):
    assert HttpMechanism(url)({"body": "[1.5, null]"}) == [1.5, None]


def test_a_refusal_by_the_mechanism_is_an_exception_named_for_its_status(url):
    with pytest.raises(check=lambda error: type(error).__name__ == "HTTP500"):
        HttpMechanism(url)({"status": 500, "body": ""})


@pytest.mark.parametrize(
    "order",
    [{"hang": True}, {"status": 503}, {"status": 429}, {"status": 302}, {"body": "<html>"}, {"missing": 3}],
)
def test_a_transport_failure_is_not_an_output(url, order):
    with pytest.raises(Unavailable):
        HttpMechanism(url, timeout=0.5)({"body": "12", **order})
