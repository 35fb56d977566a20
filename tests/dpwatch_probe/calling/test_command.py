import gc
import json
import os
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dpwatch_probe import Unavailable
from dpwatch_probe.calling.command import CommandMechanism
from tests.rigs.processes import until

LOOP = "import json, os, random, sys, time\nfor line in sys.stdin:\n    x = json.loads(line)\n    {}\n"


def program(statement, **options):
    return CommandMechanism([sys.executable, "-Suc", LOOP.format(statement)], **options)


def raised(mechanism, data):
    with pytest.raises(check=lambda error: not isinstance(error, Unavailable)) as caught:
        mechanism(data)
    return caught.type.__name__


def test_one_process_answers_every_call_and_ends_with_the_mechanism():
    mechanism = program("print(os.getpid())")
    [pid] = {mechanism(index) for index in range(20)}
    del mechanism
    gc.collect()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_inputs_of_any_size_and_type_arrive():
    echo = CommandMechanism(["cat"])
    assert echo(np.arange(300_000)) == list(range(300_000))
    assert echo(pd.DataFrame({"a": ["é\n"]})) == [{"a": "é\n"}]


def test_a_crash_is_an_output_and_the_program_starts_again():
    mechanism = program("print(1) if x == 0 else os._exit(3) if x == 1 else os.kill(os.getpid(), 9)")
    assert [raised(mechanism, 1), mechanism(0), raised(mechanism, 2), mechanism(0)] == ["Exit3", 1, "Signal9", 1]


def test_a_program_may_report_an_exception():
    assert raised(CommandMechanism(["cat"]), {"$error": "RangeError"}) == "RangeError"


def test_a_program_that_answers_once_is_run_for_each_call():
    mechanism = CommandMechanism(["head", "-n", "1"])
    assert [mechanism(index) for index in range(30)] == list(range(30))


def test_a_late_answer_is_not_taken_for_the_next():
    mechanism = program("time.sleep(x); print(x)", timeout=1)
    with pytest.raises(Unavailable, match="flush"):
        mechanism(1.5)
    assert mechanism(0) == 0


@pytest.mark.parametrize(
    ("mechanism", "cause"),
    [
        (program("print('ready')"), "not JSON"),
        (program("print(1); print(2)"), "more than one line"),
        (CommandMechanism(["false"]), "keeps ending with status 1"),
        (CommandMechanism(["head", "-c", "40000000", "/dev/zero"]), "answer is over|more than one line"),
    ],
)
def test_a_broken_protocol_is_not_an_output(mechanism, cause):
    def call_often():
        for _ in range(1000):
            try:
                mechanism(0)
            except Exception as error:
                if isinstance(error, Unavailable):
                    raise

    with pytest.raises(Unavailable, match=cause):
        call_often()


@pytest.mark.parametrize(("scale", "code"), [(1.2, 0), (0.3, 1)])
def test_audit_runs_a_command_beside_the_config(dpwatch, write, scale, code):
    noise = f"print(x['values'][0] + {scale} * (random.expovariate(1) - random.expovariate(1)), flush=True)"
    write("noise.py", "import random; random.seed(0)\n" + LOOP.format(noise))
    command = json.dumps([sys.executable, "noise.py"])
    defaults = '[defaults]\nmechanism = "absent:f"\nvectorised = true\n'
    body = 'body = { query = "sum", values = ["{input}"] }'
    config = write("m.toml", f"{defaults}[monitors.m]\nepsilon = 1\nx = 0\nx_prime = 1\ncommand = {command}\n{body}")
    assert dpwatch("audit", config, "--max-calls", 3000).returncode == code


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('command = "node count.js"', "command: expected a list of texts"),
        ('command = ["node count.js"]', "there is no program 'node count.js'"),
        ('command = ["cat"]\nmechanism = "a:b"', "in place of `mechanism`"),
        ('command = ["cat"]\nbody = { values = "input" }', "body: it has no place for the input"),
        ('mechanism = "a:b"\nbody = ["{input}"]', "body: it is only for an HTTP endpoint or a `command`"),
    ],
)
def test_a_bad_command_is_named(dpwatch, write, keys, cause):
    done = dpwatch("audit", write("m.toml", f"[monitors.m]\nepsilon = 1\nx = 0\nx_prime = 1\n{keys}"))
    assert (done.returncode, cause in done.stderr) == (2, True)


def test_a_body_wraps_the_input_and_a_copy_runs_a_program_of_its_own():
    mechanism = program("print(json.dumps([x, os.getpid()]))", body='{\n"query": "sum", "values": "{input}"}')
    sent, pid = mechanism([1, 2])
    assert sent == {"query": "sum", "values": [1, 2]}
    assert pickle.loads(pickle.dumps(mechanism))(0)[1] != pid


def running(pid):
    try:
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return False


def test_a_program_that_outlives_its_input_ends_at_a_reload_and_when_dpwatch_is_killed(processes, write):
    write("stays.sh", "sleep 600 & echo $$ $! >>pids; while read -r line; do echo 0; done; wait")
    keys = 'command = ["sh", "stays.sh"]\nx = 0\nx_prime = 1\nsamples = 5'
    config, pids = write("m.toml", f"[monitors.m]\nepsilon = 1\n{keys}"), write("pids", "")
    sidecar = processes.dpwatch("produce", config, "--out", "batches.jsonl")

    def alive():
        return list(map(running, pids.read_text().split()))

    until(lambda: alive() == [True] * 2)
    sidecar.popen.send_signal(signal.SIGHUP)
    until(lambda: alive() == [False] * 2 + [True] * 2, 60)
    sidecar.end(signal.SIGKILL)
    until(lambda: not any(alive()), 60)
