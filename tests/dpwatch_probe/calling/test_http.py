import contextlib
import email.utils
import http.server
import json
import pickle
import socket
import ssl
import subprocess
import threading
import time

import pytest

from dpwatch_probe import FileSink, HttpMechanism, Probe, Unavailable
from dpwatch_probe.calling import connection
from dpwatch_probe.calling.sampler import Pair, Sampler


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


class Scripted(http.server.BaseHTTPRequestHandler):
    """Keeps connections open. It takes its next step from the server's script, and echoes once that has run out."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append((self.client_address, time.time()))
        step = self.server.script.pop(0) if self.server.script else {}
        self.close_connection = "close" in step
        if step.get("close") == "before":
            return
        for status in step.get("interim", ()):
            with contextlib.suppress(ConnectionError):
                self.wfile.write(b"HTTP/1.1 %d Wait\r\nLink: </a.css>\r\n\r\n" % status)
            time.sleep(0.02)
        self.send_response(step.get("status", 200))
        if "after" in step:
            self.send_header("Retry-After", step["after"])
        body = step.get("body", body)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def scripted(*script, tls=None):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.script, server.requests = list(script), []
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}/"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def kept_for_long(monkeypatch):
    monkeypatch.setattr(connection, "_IDLE_SECONDS", 600)
    monkeypatch.setattr(connection, "_LIFE_SECONDS", 600)


@pytest.mark.usefixtures("kept_for_long")
def test_https_loads_the_authorities_once_and_keeps_its_connection(tmp_path, monkeypatch):
    key, certificate, loads = tmp_path / "key.pem", tmp_path / "certificate.pem", []
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
    subprocess.run([*make.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate], check=True)
    tls, load = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext.load_default_certs
    tls.load_cert_chain(certificate, key)
    monkeypatch.setattr(ssl.SSLContext, "load_default_certs", lambda *given: loads.append(load(*given)))
    with scripted({}, {"status": 422}, tls=tls) as server:
        call = HttpMechanism(server.url)
        with pytest.raises(Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
            call(0)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert Sampler(call, Pair("p", 1, 1)).draw(15)[0].count(1) >= 14
        assert (len(loads), len({client for client, _ in server.requests})) == (2, 1)
        assert pickle.loads(pickle.dumps(call))(2) == 2


@pytest.mark.parametrize(
    "step",
    [{"status": 429}, {"status": 429, "after": "soon"}, {"status": 408}, {"status": 503, "after": "0"}],
)
def test_a_call_that_was_turned_away_is_made_again(step):
    with scripted(step, step) as server:
        assert (HttpMechanism(server.url, timeout=60)(7), len(server.requests)) == (7, 3)


@pytest.mark.usefixtures("kept_for_long")
@pytest.mark.parametrize("step", [{"status": 502}, {"status": 503}, {"status": 504, "after": "0"}, {"close": "before"}])
def test_a_call_that_may_have_reached_the_mechanism_is_never_made_again(step):
    with scripted({}, step) as server:
        call = HttpMechanism(server.url)
        call(0)
        with pytest.raises(Unavailable):
            call(1)
        assert (len(server.requests), call(2)) == (2, 2)


@pytest.mark.usefixtures("kept_for_long")
@pytest.mark.parametrize("interim", [[103], [102, 103], [103, 100, 199]])
def test_an_interim_reply_is_not_the_answer_and_shifts_no_later_one(interim):
    with scripted(*[{"interim": interim}] * 2) as server:
        call = HttpMechanism(server.url, timeout=60)
        assert [call(number) for number in range(4)] == [0, 1, 2, 3]
        assert len({address for address, _ in server.requests}) == 1


def test_interim_replies_do_not_stretch_the_timeout():
    with scripted({"interim": [102] * 50}) as server, pytest.raises(Unavailable, match="timed out"):
        HttpMechanism(server.url, timeout=0.3)(0)


def test_a_server_that_closes_without_saying_so_loses_no_call():
    with scripted(*[{"close": "after"}] * 10) as server:
        call = HttpMechanism(server.url, timeout=60)
        assert ([call(number) for number in range(10)], len(server.requests)) == (list(range(10)), 10)


def test_retry_after_is_waited_for():
    with scripted({"status": 429, "after": "0.3"}) as server:
        HttpMechanism(server.url, timeout=60)(0)
    assert server.requests[1][1] - server.requests[0][1] >= 0.3


@pytest.mark.parametrize("after", ["900", email.utils.formatdate(time.time() + 86400, usegmt=True)], ids=["s", "date"])
def test_a_pause_longer_than_the_timeout_holds_for_later_calls_too(after):
    with scripted({"status": 429, "after": after}) as server:
        call = HttpMechanism(server.url)
        for _ in range(3):
            with pytest.raises(Unavailable, match="asks for a pause"):
                call(0)
    assert len(server.requests) == 1


def test_an_endpoint_that_is_down_is_given_up_on():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(Unavailable, match="could not be reached"):
            HttpMechanism(f"http://127.0.0.1:{unused.getsockname()[1]}/", timeout=600)(0)


def test_an_error_reply_is_shown_locally_and_never_published(tmp_path):
    refusal = {"status": 422, "body": f"no field\n\x1b'values' in ?key={SECRET}".encode()}
    with scripted(*[refusal] * 4, {"status": 404, "body": b"no such route"}) as server:
        call = HttpMechanism(f"{server.url}?key={SECRET}")
        sampler = Sampler(call, Pair("p", 0, 1))
        sampler.draw(1)
        Probe("m", call, x=0, x_prime=1, samples=1, sink=FileSink(tmp_path / "out")).sample()
        with pytest.raises(Unavailable, check=lambda error: error.reply == "no such route" not in str(error)):
            call(0)
    assert sampler.first_error.endswith("HTTP422: no field \\x1b'values' in ?key=***")
    assert json.loads((tmp_path / "out").read_text())["x"] == [{"$error": "HTTP422"}]


def test_the_input_takes_its_places_in_the_body():
    template = {"query": 'say "{input}', "{input}": 1, "values": "{input}", "more": [{"again": "{input}"}]}
    data = ["{input}", '"\\', 1.5]
    with scripted() as server:
        for body in (template, json.dumps(template, indent=2)):
            assert HttpMechanism(server.url, body=body)(data) == template | {"values": data, "more": [{"again": data}]}


@pytest.mark.parametrize(
    ("body", "cause"),
    [({"q": "sum of {input}"}, "no place for the input"), ({}, "no place"), ('{"v": {input}}', "is not JSON")],
)
def test_a_body_that_cannot_hold_the_input_is_refused(body, cause):
    with pytest.raises(ValueError, match=cause):
        HttpMechanism("http://127.0.0.1/", body=body)


def test_a_config_gives_an_endpoint_its_body(write, dpwatch):
    with scripted() as server:
        keys = f"""mechanism = "{server.url}"\nbody = '{{"values": "{{input}}", "limit": null}}'\nsamples = 1"""
        config = write("m.toml", f"[monitors.m]\nepsilon = 1\nx = [0]\nx_prime = [1]\n{keys}")
        batch = json.loads(dpwatch("produce", config, "--out", "-", "--windows", 1).stdout)
    assert batch["x_prime"] == [{"values": [1], "limit": None}]
