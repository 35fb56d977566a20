"""Real dpwatch processes, and what their /metrics say."""

import compileall
import contextlib
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from deploy.stack import free_port

ROOT = Path(__file__).parents[2]
DPWATCH = [sys.executable, "-P", "-m", "dpwatch"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

# Under PYTHONDONTWRITEBYTECODE, every process that is started would spend a third of its start on compiling.
for _package in ("stream", "producers"):
    compileall.compile_dir(ROOT / _package, quiet=2)


def finish(*arguments, env=None, timeout=180, **options):
    """Run dpwatch to its end. No outcome may include a traceback."""
    command = [*DPWATCH, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, env=os.environ | (env or {}), timeout=timeout, **options)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    return done


def until(condition, seconds=90):
    """The first true value of `condition`. The limit only keeps a broken test from hanging."""
    began = time.monotonic()
    while True:
        with contextlib.suppress(OSError):
            if value := condition():
                return value
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never came true"
        time.sleep(min(0.05 + waited / 15, 1))  # asking costs CPU that the awaited process may need


def get(url, data=None):
    """The status and the text."""
    try:
        with _DIRECT.open(url, data, timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Process:
    def __init__(self, command, folder, log, port, env):
        self.url, self._log = f"http://127.0.0.1:{port}", log
        with log.open("ab") as file:
            self.popen = subprocess.Popen(
                list(map(str, command)), cwd=folder, env=env, stdout=file, stderr=file, start_new_session=True
            )

    @property
    def log(self):
        return self._log.read_text()

    def used(self):
        """CPU seconds so far, and resident MB."""
        fields = Path(f"/proc/{self.popen.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / 100, int(fields[21]) * 4096 / 1e6

    def samples(self, name, **labels):
        text = "".join(line for line in get(f"{self.url}/metrics")[1].splitlines(True) if line.startswith(name))
        found = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
        return [sample for sample in found if sample.name == name and labels.items() <= sample.labels.items()]

    def total(self, name, **labels):
        return sum(sample.value for sample in self.samples(name, **labels))

    def ready(self):
        until(lambda: get(f"{self.url}/readyz")[0] == 200)
        return self

    @contextlib.contextmanager
    def paused(self):
        self.popen.send_signal(signal.SIGSTOP)
        yield
        self.popen.send_signal(signal.SIGCONT)

    def end(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return self.popen.wait(60)


class Processes(contextlib.AbstractContextManager):
    """Starts processes, and ends those that are left."""

    def __init__(self, folder):
        self._folder, self.started = folder, []

    def start(self, command, port=0, env=None):
        log = self._folder / f"process-{len(self.started)}.log"
        self.started.append(Process(command, self._folder, log, port, os.environ | (env or {})))
        return self.started[-1]

    def dpwatch(self, *arguments, env=None):
        port = free_port()
        return self.start([*DPWATCH, *arguments, "--listen", f"127.0.0.1:{port}"], port, env)

    def shop(self, *flags, **env):
        """The example service under gunicorn, with two forked workers."""
        port = free_port()
        server = [sys.executable, "-m", "gunicorn", "--workers=2", f"--bind=127.0.0.1:{port}", *flags]
        shop = self.start([*server, f"--chdir={ROOT}/examples/service", "shop:application"], port, env)
        until(lambda: get(shop.url))
        return shop

    def __exit__(self, *_):
        for process in self.started:
            if process.popen.poll() is None:
                os.killpg(process.popen.pid, signal.SIGKILL)
                process.popen.wait()
