import http.server
import json
import shutil
import threading

import junitparser
import pytest

from tests.rigs.batches import records
from tests.rigs.processes import ROOT

COUNTED = """
import atexit, pathlib, random
rng, calls = random.Random(0), []
atexit.register(lambda: pathlib.Path("calls").write_text(str(len(calls))))
def noisy(x, scale):
    calls.append(print("chatter"))
    return sum(x) + scale * (rng.expovariate(1) - rng.expovariate(1))
"""


@pytest.mark.parametrize(("scale", "code"), [(0.3, 1), (2, 0), ("'text'", 2)])
def test_exit_codes_and_every_call_counted(dpwatch, write, tmp_path, scale, code):
    write("counted.py", COUNTED)
    keys = f'mechanism = "counted:noisy"\noptions = {{ scale = {scale} }}\nx = [0, 1]\nneighbours = "one_entry"'
    done = dpwatch("audit", write("m.toml", f"[monitors.m]\nepsilon = 1\n{keys}"), "--max-calls", 5000, "--json")
    [record] = records(done.stdout)
    assert (done.returncode, record["alarm"]) == (code, code == 1)
    assert record["calls"] == int((tmp_path / "calls").read_text()) <= 5000


@pytest.mark.parametrize("example", ["opendp", "diffprivlib", "python_dp"])
def test_convicts_each_real_library_when_it_is_given_too_little_noise(dpwatch, tmp_path, example):
    config = shutil.copytree(ROOT / "examples", tmp_path / "examples") / f"{example}.toml"
    config.write_text(config.read_text().replace("scale = 1.0 }", "scale = 0.4 }").replace("= 1.0 }", "= 2.5 }"))
    done = dpwatch("audit", config)
    assert (done.returncode, "is violated" in done.stdout) == (1, True)


def test_one_run_writes_findings_junit_and_a_file_to_resume_for_every_monitor(dpwatch, write, tmp_path):
    write("counted.py", COUNTED)
    monitors = {"sound <&>\\u001b": "scale = 9", "leaks": "scale = 0.1", "raises": "scale = 'text'"}
    defaults = '[defaults]\nepsilon = 1\nmechanism = "counted:noisy"\npairs = [{ name = "p", x = [0], x_prime = [1] }]'
    tables = [f'[monitors."{name}"]\noptions = {{ {options} }}' for name, options in monitors.items()]
    flags = "--max-calls", 900, "--findings", 2, "--resume", "kept", "--junit", "junit.xml", "--json"
    first, second = (dpwatch("audit", write("m.toml", "\n".join([defaults, *tables])), *flags) for _ in range(2))
    assert (first.returncode, second.returncode) == (1, 1)
    assert records(second.stdout)[0]["calls"] > records(first.stdout)[0]["calls"]
    [finding] = records(second.stdout)[1]["findings"]
    assert (finding["pair"], finding["x"], finding["x_prime"], "output" in finding["event"]) == ("p", [0], [1], True)
    [suite] = junitparser.JUnitXml.fromfile(str(tmp_path / "junit.xml"))
    outcomes = {case.name: [type(each).__name__ for each in case.result] for case in suite}
    assert outcomes == {"sound <&>\\x1b": [], "leaks": ["Failure"], "raises": ["Error"]}


def test_a_fault_in_one_monitor_does_not_block_another(dpwatch, write):
    write("counted.py", COUNTED)
    keys = 'epsilon = 1\nmechanism = "counted:noisy"\noptions = { scale = 0.1 }\nx = [0]\nx_prime = [1]'
    config = write("m.toml", f"[monitors.typo]\nepsilno = 1\n[monitors.m]\n{keys}")
    assert dpwatch("audit", config, "--monitor", "m").returncode == 1


@pytest.mark.parametrize("status", [422, 404])
def test_an_endpoint_that_refuses_every_call_is_quoted(dpwatch, write, status):
    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(status, explain="values is required")

        error_message_format = "%(explain)s"

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        keys = f'epsilon = 1\nx = 0\nx_prime = 1\nmechanism = "http://127.0.0.1:{server.server_port}/"'
        done = dpwatch("audit" if status == 422 else "check", write("m.toml", f"[monitors.m]\n{keys}"))
        server.shutdown()
    assert (done.returncode, "values is required" in done.stderr) == (2, True)


def test_a_job_with_no_clip_is_convicted_from_its_config_in_about_a_hundred_runs(dpwatch, write):
    script = "the job's; script.awk"
    write(script, 'NR > 1 { sum += $2 } END { srand(pid); print "paid"; print sum + 99 * log(rand() / rand()) }')
    write("sample rows.csv", 'region,paid\n"a ""b""; $(c)",20\nsouth,35.5\n')
    job = json.dumps(["sh", "-c", 'awk -F, -v pid=$$ -f "$0" "$1" > "$2"', script, "{input}", "{output}"])
    keys = f'epsilon = 1\njob = {job}\nx_file = "sample rows.csv"\nneighbours = "add_remove"'
    config = write("m.toml", f"[monitors.m]\n{keys}\ndomain.columns.paid = {{ min = 0, max = 99, beyond = true }}")
    done = dpwatch("audit", config, "--json", "--seed", 0)
    assert (done.returncode, records(done.stdout)[0]["calls"] < 120) == (1, True)
