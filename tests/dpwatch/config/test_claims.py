import numpy as np
import pytest

from dpwatch.claims import ZCDP, ApproximateDP, Curve, GaussianDP, GaussianNoise, RenyiDP
from dpwatch.config.claims import claim_of
from dpwatch.config.config_file import load
from dpwatch.errors import DpwatchError


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("epsilon = 1\nrho = 0.5", r"monitors.m.rho: only one claim.*`epsilon`"),
        ("mu = 1\ncurve = [[1, 0.1]]", r"monitors.m.curve: only one claim.*`mu`"),
        ("rho = -0.5", r"monitors.m.rho: expected `float` > 0"),
        ("mu = nan", r"monitors.m.mu: "),
        ('epsilon = 1\nnoise = "gaussian"', r"monitors.m.noise: Gaussian noise cannot give δ = 0"),
        ('epsilon = 1\ndelta = 0\nnoise = "gaussian"', r"monitors.m.noise: Gaussian noise cannot give δ = 0"),
        ('rho = 1\nnoise = "laplace"', r"monitors.m.noise: .*choose from gaussian"),
        ("mu = 1\ndelta = 1e-6", r"monitors.m.delta: it goes with `epsilon` or `rho`"),
        ("rdp = [[1, 0.5]]", r"monitors.m.rdp\[0\]\[0\]"),
        ("rdp = []", r"monitors.m.rdp"),
        ("curve = [1, 0.1]", r"monitors.m.curve\[0\]"),
        ("delta = 0.1", r"monitors.m: missing key `epsilon`, or another claim"),
    ],
)
def test_a_bad_claim_is_refused_by_its_key(write, keys, message):
    with pytest.raises(DpwatchError, match=message):
        load(write("m.toml", f"[monitors.m]\n{keys}"))


def test_a_claim_of_another_kind_takes_nothing_from_the_defaults(write):
    text = """
    defaults = { epsilon = 1, delta = 1e-6, noise = "gaussian" }
    monitors = { a = {}, b = { epsilon = 2 }, c = { rho = 0.5 }, d = { mu = 1 } }
    """
    claims = [monitor.rules.claim for monitor in load(write("m.toml", text)).monitors.values()]
    assert claims == [*(GaussianNoise(ApproximateDP(epsilon, 1e-6)) for epsilon in (1, 2)), ZCDP(0.5), GaussianDP(1)]


def test_an_accountants_arrays_are_taken_in_any_order():
    assert claim_of({"rdp": zip(np.array([8, 2]), np.array([4.0, 1.0]), strict=True)}) == RenyiDP(((2, 1), (8, 4)))
    assert claim_of({"curve": np.array([[2, 0], [1, 0.1]])}) == Curve(((1, 0.1), (2, 0)))
    assert claim_of({"rho": np.float32(0.5)}) == ZCDP(0.5)


def test_every_claim_and_what_is_ignored_part_the_evidence(write):
    keys = ["epsilon = 1", "rho = 1", "mu = 1", "rdp = [[2, 1]]", "curve = [[2, 1]]", 'rho = 1\nnoise = "gaussian"']
    keys += ["rho = 1\ndelta = 0.1", 'epsilon = 1\nignore = ["id"]']
    monitors = load(write("m.toml", "".join(f"[monitors.m{i}]\n{each}\n" for i, each in enumerate(keys)))).monitors
    assert len({monitor.rules.fingerprint for monitor in monitors.values()}) == len(keys)
