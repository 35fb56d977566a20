import shutil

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
