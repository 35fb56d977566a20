import base64
import http.server
import json
import threading
import time
import urllib.parse

import pytest

from dpwatch_probe.broker import oauth
from dpwatch_probe.broker.oauth import Tokens
from dpwatch_probe.broker.settings import Misconfigured
from tests.rigs.brokers import create_topic, read_all
from tests.rigs.consumers import PROBED
from tests.rigs.hosted import PASSWORD, publishes_and_consumes
from tests.rigs.processes import until


def token(expires_in):
    parts = [{"alg": "none"}, {"sub": "watcher", "iat": int(time.time()) - 600, "exp": int(time.time()) + expires_in}]
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class TokenServer(http.server.BaseHTTPRequestHandler):
    """The path is the status to answer with, and then the token's life."""

    def do_POST(self):
        form = dict(urllib.parse.parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        _, status, life = self.path.split("/")
        self.server.forms.append(form)
        if blip := self.server.blips.get(len(self.server.forms)):
            self.send_response(blip)
            self.end_headers()
            self.wfile.write(b"<html>maintenance</html>")
            return
        self.send_response(int(status) if login == f"app%3A1:{PASSWORD}" else 401)
        self.send_header("Location", "/200/600")
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token(600), "expires_in": life}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with http.server.HTTPServer(("127.0.0.1", 0), TokenServer) as server:
        server.forms, server.blips = [], {}
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def grant(server, path="/200/600", **more):
    url = f"http://127.0.0.1:{server.server_port}{path}"
    variables = {"OAUTH_URL": url, "USERNAME": "app:1", "PASSWORD": PASSWORD} | more
    return {f"DPWATCH_KAFKA_SASL_{name}": value for name, value in variables.items()} | {"no_proxy": "*"}


def test_client_credentials(hosted, server, processes, write, dpwatch, topic):
    env = hosted.env | grant(server, OAUTH_SCOPE="kafka", OAUTH_EXTENSIONS="logicalCluster=lkc-1, identityPoolId=p")
    log = publishes_and_consumes(processes, dpwatch, write("m.toml", PROBED), topic, env)
    assert token(600).split(".")[0] not in log
    assert server.forms == [{"grant_type": "client_credentials", "scope": "kafka"}] * 2  # one for each process


def test_a_token_in_a_file(hosted, processes, write, dpwatch, topic):
    env = hosted.env | {"DPWATCH_KAFKA_SASL_OAUTH_TOKEN_FILE": str(write("token", token(600) + "\n"))}
    publishes_and_consumes(processes, dpwatch, write("m.toml", PROBED), topic, env)
    write("token", token(-300))
    done = dpwatch("resolve", "m.toml", "m", "--topic", topic, env=env)
    assert (done.returncode, "authentication failed with OAUTHBEARER" in done.stderr) == (2, True)


def test_a_token_is_replaced_before_it_expires(server, monkeypatch):
    for name, value in grant(server, "/200/0").items():
        monkeypatch.setenv(name, value)
    Tokens().token()
    assert len(server.forms) == 2


@pytest.mark.parametrize(
    ("path", "more", "kind", "cause"),
    [
        ("/200/600", {"PASSWORD": "wrong"}, Misconfigured, "status 401"),
        ("/302/600", {}, Misconfigured, "status 302"),
        ("/503/600", {}, ConnectionError, "status 503"),
        ("/200/never", {}, Misconfigured, "did not answer with an access_token"),
        ("/200/600", {"USERNAME": ""}, Misconfigured, "OAUTHBEARER needs"),
        ("/200/600", {"OAUTH_URL": "token.txt"}, Misconfigured, "must be an https://"),
        ("/200/600", {"OAUTH_EXTENSIONS": "cluster"}, Misconfigured, "takes name=value"),
    ],
)
def test_a_token_that_cannot_be_had_is_explained(server, monkeypatch, path, more, kind, cause):
    for name, value in grant(server, path, **more).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(kind, match=cause):
        Tokens()


def test_a_sidecar_outlasts_bad_answers_from_a_token_server_that_has_worked(hosted, server, processes, write, topic):
    create_topic(hosted.address, topic)
    server.blips, env = {2: 200, 3: 401, 4: 404}, hosted.env | grant(server, "/200/0")
    sidecar = processes.dpwatch("produce", write("m.toml", PROBED), "--topic", topic, env=env)
    until(lambda: sidecar.popen.poll() is not None or read_all(hosted.address, topic))
    assert (sidecar.end(), len(server.forms) > 4) == (0, True)


def test_a_token_is_used_until_it_expires_if_no_new_one_can_be_had(server, monkeypatch):
    for name, value in grant(server).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(oauth, "_USED_SHARE", 0)
    server.blips = {2: 200}
    assert (Tokens().token().count("."), len(server.forms)) == (2, 2)
