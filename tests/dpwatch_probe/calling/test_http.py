import http.server
import json
import threading

import pytest

from dpwatch_probe import HttpMechanism, Unavailable


class Endpoint(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        order = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if "echo" in order:
            order["body"] = json.dumps(self.headers[order["echo"]])
        if "needs" in order and self.headers["Authorization"] != order["needs"]:
            order["status"] = 401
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


SECRET = "s3cret-t0ken"
BEARER = {"Authorization": "Bearer ${TOKEN}"}


def test_headers_are_sent_with_their_variables_and_an_echo_is_masked(url, monkeypatch):
    monkeypatch.setenv("TOKEN", SECRET + "\n")
    call = HttpMechanism(url, headers={**BEARER, "X-Region": "europe-north", "content-type": "text/json"})
    assert call({"needs": f"Bearer {SECRET}", "body": "1"}) == 1
    echoes = [call({"echo": name}) for name in ("Authorization", "X-Region", "Content-Type")]
    assert echoes == ["Bearer ***", "europe-north", "text/json"]


@pytest.mark.parametrize(
    ("keys", "token", "cause"),
    [
        ('headers = { Authorization = "Bearer ${TOKEN}" }', SECRET, "status 401; check `headers`"),
        ('headers = { Authorization = "Bearer ${TOKEN}" }', "", "needs the environment variable TOKEN"),
        ('headers = { Authorization = "Bearer ${TOKEN}" }', f"{SECRET}\nX: y", "has a line break"),
        ('headers = { Authorization = "Bearer ${TOKEN" }', SECRET, "not of the form ${NAME}"),
        (f'headers = "Authorization: {SECRET}"', "", "headers: expected a table of texts"),
        (f'headers = {{ Key = ["{SECRET}"] }}', "", "headers: expected a table of texts"),
        (f'headers = {{ "Key: {SECRET}" = "" }}', "", "a name in `headers`"),
    ],
)
def test_no_message_shows_a_secret(url, dpwatch, write, keys, token, cause):
    inputs = 'x = { needs = "?", body = "0" }\nx_prime = { needs = "?", body = "1" }'
    config = write("m.toml", f'[monitors.m]\nepsilon = 1\nmechanism = "{url}"\n{inputs}\n{keys}')
    done = dpwatch("audit", config, "--json", env={"TOKEN": token, "DPWATCH_LOG": "debug"})
    assert (done.returncode, cause in done.stderr, SECRET in done.stdout + done.stderr) == (2, True, False)


def test_no_message_shows_a_secret_in_the_address(url):
    with pytest.raises(ValueError, match=r"^a password in the address is not sent; put it in `headers`$"):
        HttpMechanism(url.replace("//", f"//me:{SECRET}@"))
    with pytest.raises(Unavailable, check=lambda error: SECRET not in str(error)):
        HttpMechanism(f"{url}?key={SECRET}&a b")({})
