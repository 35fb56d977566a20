"""The Compose stack without Docker or Grafana, as local processes on 127.0.0.1: `make stack`."""

import argparse
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
SERVICE = HERE.parent / "examples/service"
USUAL_PORTS = {"kafka": 9092, "shop": 8000, "consumer": 9464, "prometheus": 9090, "alertmanager": 9093, "pager": 5001}
SOUND, BROKEN = ("1.0.0", 1.0), ("1.1.0", 0.6)


def free_port(wanted=0):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def program(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    if not found:
        sys.exit(f"{names[0]} is not installed (Debian: apt-get install {names[0]})")
    return found


class Stack:
    """Keeps its logs and data in `folder`. With a `bootstrap`, it uses that broker in place of its own."""

    def __init__(self, folder, ports, *, bootstrap=None, topic="dpwatch.samples", config=SERVICE / "monitors.toml"):
        self.folder, self.ports, self.config = folder, ports, config
        self.address = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        self.own_broker = bootstrap is None
        ours = {"DPWATCH_KAFKA_BOOTSTRAP": bootstrap or self.address["kafka"], "DPWATCH_KAFKA_TOPIC": topic}
        self.environment = os.environ | ours
        self.rules, self.processes = HERE / "prometheus/rules.yml", {}

    def start(self, receiver="webhook"):
        alertmanager, prometheus = program("prometheus-alertmanager", "alertmanager"), program("prometheus")
        folder, address = self.folder, self.address
        self._configure(receiver)
        if self.own_broker:
            if subprocess.run([HERE / "local-kafka", "--fetch"]).returncode:
                sys.exit(2)
            self._spawn("kafka", [HERE / "local-kafka", self.ports["kafka"], folder / "kafka"])
        pager = [HERE / "alertmanager/pager.py", "127.0.0.1", self.ports["pager"], folder / "pages.jsonl"]
        self._spawn("pager", [sys.executable, *pager], quiet=False)
        for name, command in (
            ("alertmanager", [alertmanager, "--cluster.listen-address=", f"--storage.path={folder}/silences"]),
            ("prometheus", [prometheus, f"--storage.tsdb.path={folder}/series"]),
        ):
            self._spawn(name, [*command, f"--config.file={folder}/{name}.yml", f"--web.listen-address={address[name]}"])
        self._spawn(
            "consumer", [sys.executable, "-m", "dpwatch", "consume", self.config, "--listen", address["consumer"]]
        )

    def deploy(self, version, scale, **environment):
        self.end("shop")
        server = [sys.executable, "-m", "gunicorn", "--preload", "--workers=2", f"--bind={self.address['shop']}"]
        release = {"SHOP_VERSION": version, "SHOP_SCALE": str(scale), **environment}
        self._spawn("shop", [*server, f"--chdir={SERVICE}", "shop:application"], release)

    def resolve(self, monitor="checkout-count"):
        command = [sys.executable, "-m", "dpwatch", "resolve", self.config, monitor]
        subprocess.run(command, env=self.environment, check=True)

    def end(self, name):
        if process := self.processes.pop(name, None):
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def close(self):
        for name in reversed(list(self.processes)):
            self.end(name)

    def _configure(self, receiver):
        """The shipped rules and routing, with local addresses and quicker scrapes."""
        folder, pager = self.folder, f"http://{self.address['pager']}/"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "pages.jsonl").touch()
        (folder / "slack_url").write_text(pager)
        shutil.copy(HERE / "alertmanager/slack.tmpl", folder)
        routing = (HERE / "alertmanager/alertmanager.yml").read_text().replace("http://pager:5001/", pager)
        routing = routing.replace("/run/secrets/slack_webhook_url", json.dumps(str(folder / "slack_url")))
        (folder / "alertmanager.yml").write_text(routing.replace("receiver: webhook", f"receiver: {receiver}"))
        scraping = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(self.rules)],
            "alerting": {"alertmanagers": [{"static_configs": [{"targets": [self.address["alertmanager"]]}]}]},
            "scrape_configs": [{"job_name": "dpwatch", "static_configs": [{"targets": [self.address["consumer"]]}]}],
        }
        (folder / "prometheus.yml").write_text(json.dumps(scraping))

    def _spawn(self, name, command, environment=None, quiet=True):
        with (self.folder / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                list(map(str, command)),
                env=self.environment | (environment or {}),
                stdin=subprocess.DEVNULL,
                stdout=log if quiet else None,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches only this script, which stops them in order
            )


def up(folder, orders):
    stack = Stack(folder, {name: free_port(port) for name, port in USUAL_PORTS.items()})
    with contextlib.closing(stack), contextlib.suppress(KeyboardInterrupt):
        stack.start()
        stack.deploy(*SOUND)
        for name, address in stack.address.items():
            print(f"{name:13} {'' if name == 'kafka' else 'http://'}{address}{'/metrics' * (name == 'consumer')}")
        print(f"Logs are in {os.path.relpath(folder)}, and pages are printed here. From another terminal:")
        print("  make stack-break   deploy a version with too little noise")
        print("  make stack-fix     roll it back and resolve the alarm")
        print("  make stack-stop    stop everything, as Ctrl-C does", flush=True)
        while True:
            for name, process in stack.processes.items():
                if process.poll() is not None:
                    sys.exit(f"{name} has stopped; see {os.path.relpath(folder)}/{name}.log")
            with contextlib.suppress(TimeoutError), orders.accept()[0] as client:
                order = client.recv(16)
                if order == b"stop":
                    stack.close()
                    return
                if order in (b"break", b"fix"):
                    version, scale = BROKEN if order == b"break" else SOUND
                    stack.deploy(version, scale)
                    print(f"Deployed {version}, with noise scale {scale}.", flush=True)
                if order == b"fix":
                    stack.resolve()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("order", choices=["up", "break", "fix", "stop"])
    order = parser.parse_args().order
    os.chdir(HERE.parent)
    control = ".stack/control"  # relative, since a socket's path must be short
    with socket.socket(socket.AF_UNIX) as client:
        if client.connect_ex(control) == 0:
            if order == "up":
                sys.exit("the stack is already running; `make stack-stop` stops it")
            client.sendall(order.encode())
            client.recv(1)
            return print({"break": "Broken: a page follows.", "fix": "Rolled back.", "stop": "Stopped."}[order])
    if order != "up":
        sys.exit("the stack is not running; start it with `make stack`")
    shutil.rmtree(".stack", ignore_errors=True)
    os.mkdir(".stack")
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
    with socket.socket(socket.AF_UNIX) as orders:
        orders.bind(control)
        orders.listen()
        orders.settimeout(0.5)
        return up(Path(".stack").resolve(), orders)


if __name__ == "__main__":
    main()
