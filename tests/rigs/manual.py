"""Follows a page of the manual as a reader would: saves its files, and types its commands into one shell."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys

from deploy.stack import free_port

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)
_FILE = re.compile(r"(?:#|--) ([\w/]+\.\w+)\n")
_PORT = re.compile(r"(?<=127\.0\.0\.1[: ])\d+")


def sections(page):
    return {text.partition("\n")[0]: text for text in re.split(r"^## ", page.read_text(), flags=re.M)[1:]}


def blocks(text, language):
    return [body for kind, body in _BLOCK.findall(text) if kind == language]


def file_name(block):
    """A block is a file to save if its first line names one."""
    return (named := _FILE.match(block)) and named[1]


def script(text):
    """Bash that stops at the first command that does not end as the text says."""
    lines = ["set -e"]
    for kind, body in _BLOCK.findall(text):
        if kind == "sh":
            lines += [re.sub(r"(.*?) +# exits (\d)$", r"code=0; \1 || code=$?; test $code = \2", body, flags=re.M)]
        elif name := file_name(body):
            lines += [f"printf %s {shlex.quote(body)} > {name}"]
        elif kind == "python":
            lines += [f"python -c {shlex.quote(body)}"]
    return "\n".join(lines)


def on_free_ports(*texts):
    """The manual's ports may be taken, so each is swapped for a free one, alike in all the texts."""
    ports = {}
    return [_PORT.sub(lambda port: ports.setdefault(port[0], str(free_port())), text) for text in texts]


def follow(text, folder, **environment):
    """What the commands printed. The programs of the test's own Python stand for those that a reader installs."""
    tools, log = folder / ".tools", folder / ".log"
    tools.mkdir()
    modules = {"python": "", "dpwatch": "-P -m dpwatch", "pytest": "-m pytest", "gunicorn": "-m gunicorn"}
    for name, flags in modules.items():
        (tools / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {flags} "$@"\n')
        (tools / name).chmod(0o755)
    environment = os.environ | environment | {"PATH": f"{tools}:{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    with log.open("wb") as file:
        shell = subprocess.Popen(
            ["bash", "-c", script(text)], cwd=folder, env=environment, stdout=file, stderr=file, start_new_session=True
        )
    with contextlib.suppress(subprocess.TimeoutExpired):
        shell.wait(400)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(shell.pid, signal.SIGKILL)
    printed = log.read_text()
    assert (shell.wait(), "Traceback" in printed) == (0, False), printed
    return printed


def not_printed(text, printed):
    """The first line of each sample of output, unless it was printed, but for its figures and hashes."""
    firsts = [block.partition("\n")[0] for block in blocks(text, "text")]
    return [line for line in firsts if _without_figures(line) not in _without_figures(printed)]


def _without_figures(text):
    return re.sub(r"\b[0-9a-f]{8}\b|\d[\d,]*(?= calls| release| run)|(?<=at release )\d+", "N", text)
