import fcntl
import signal
import subprocess
import sys

import pytest

from tests.rigs.processes import until

# It starts a process of its own, which holds a lock for as long as it lives, and then hangs with the interpreter lock.
HANGS = """
import ctypes, fcntl, os, subprocess
def mechanism(x):
    held = open(os.environ["LOCK"], "a")
    fcntl.flock(held, fcntl.LOCK_SH)
    subprocess.Popen(["sleep", "100"], stdout=held)
    print("hanging", file=held, flush=True)
    ctypes.PyDLL(None).sleep(100)
if __name__ == "__main__":
    mechanism(0)
"""


def is_free(path):
    with path.open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


@pytest.mark.parametrize("how", ["hangs.mechanism, jobs=2", "job=[sys.executable, 'hangs.py']"])
def test_a_hung_child_and_what_it_started_end_with_a_killed_parent(tmp_path, monkeypatch, how):
    (tmp_path / "hangs.py").write_text(HANGS)
    (lock := tmp_path / "lock").touch()
    monkeypatch.setenv("LOCK", str(lock))
    script = f"import dpwatch, hangs, sys; dpwatch.audit({how}, x=[0], x_prime=[1], epsilon=1)"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as parent:
        try:
            until(lock.read_text)
            assert not is_free(lock)
        finally:
            parent.send_signal(signal.SIGKILL)
    until(lambda: is_free(lock), 10)
