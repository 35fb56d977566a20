import shutil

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
    assert (first.returncode, second.returncode, (tmp_path / "calls").read_text()) == (1, 1, "0")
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
