import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpwatch.config.config_file import load
from dpwatch.errors import DpwatchError

CLEAN = """[defaults]
epsilon = 1.0

[monitors."zählung-数"]
samples = 200
x = [0, 0]
x_prime = [1, 0]
events = [{ at_most = 0 }, { name = "high", at_least = 3 }]
"""


@pytest.fixture
def rules(write):
    return lambda content: load(write("m.toml", content)).monitors["zählung-数"].rules


def test_defaults(write):
    text = "[defaults]\nepsilon = 1\n[monitors.a]\n[monitors.b]\ndetector = 'retidp'\nevents = [{ below = 0 }]"
    a, b = (monitor.rules for monitor in load(write("m.toml", text)).monitors.values())
    assert (a.samples, a.alpha, a.horizon, a.discover, a.detector, a.directions) == (
        750,
        0.05,
        525_600,
        True,
        "betting",
        2,
    )
    assert (b.horizon, b.beta, b.discover) == (100, 0.25, False)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\n\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reads_a_file_however_it_was_saved(rules, encoding, newline):
    assert rules(CLEAN.replace("\n", newline).encode(encoding)) == rules(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"), [("1.0", "1"), ("1.0", '"1.0"'), ("200", "200.0"), ("200", '" 200"'), ("3", "3.0")]
)
def test_a_number_may_be_spelled_in_any_way(rules, old, new):
    assert rules(CLEAN.replace(old, new)).fingerprint == rules(CLEAN).fingerprint


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("smaples = 3", "monitors.m.smaples: unknown key; the nearest known one is `samples`"),
        ("delta = 1", r"monitors.m.delta: expected `float` < 1.0 \(found 1\)"),
        ("alpha = nan", "monitors.m.alpha"),
        ("samples = 1.5", "monitors.m.samples: expected `int`"),
        ("samples = 1000000", "monitors.m.samples: expected `int` <= 100000"),
        ("alpha = '0,05'", "monitors.m.alpha: expected `float`"),
        ("detector = 'cusum'", "choose from betting, retidp, naive"),
        ("detector = 'retidp'", "needs declared `events`"),
        ("version = 2.10", "put it in quotes"),
        ("events = [{ atmost = 1 }]", r"events\[0\].atmost: .* `at_most`"),
        ("events = [{ name = 'a' }]", r"events\[0\]: an event needs one test"),
        ("events = [{ below = 1 }, { below = 1.0 }]", "listed twice"),
        (f"events = [{'{ below = 1 },' * 257}]", "length <= 256"),
        ("x = 1", "give either `x_prime`, or `neighbours`"),
        ("discover = false", "nothing to watch"),
        ("x = [", "not valid TOML"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("[monitors.a.b]\nepsilon = 1", "put a name with a dot in quotes"),
        ("[monitors.n]", "monitors.n: missing key `epsilon`"),
        ("[defaults]\nbeta = 2", "defaults.beta"),
        ("[monitor.n]", "the nearest known one is `monitors`"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_config_names_the_file_the_place_and_the_cause(write, addition, message):
    with pytest.raises(DpwatchError, match=rf"m\.toml: .*{message}"):
        load(write("m.toml", f"[monitors.m]\nepsilon = 1\n{addition}"))


def test_a_legacy_code_page_is_not_guessed(write):
    with pytest.raises(DpwatchError, match="line 4 is not UTF-8; save the file as UTF-8"):
        load(write("m.toml", CLEAN.replace("数", "").encode("cp1252")))


KEYS = "epsilon delta x x_prime pairs neighbours bounds sensitivity events samples horizon interval version options"
SCALARS = ["0", "1", "-1", "1e308", "nan", "inf", "true", "''", "'1'", "'one_entry'", "'add_remove'", "1979-05-27"]
INNER = ["name", "x", "x_prime", "at", "of", "equals", "one_of", "below", "raises"]
values = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(st.sampled_from(INNER), inner, max_size=3).map(
            lambda table: "{" + ", ".join(f"{key} = {value}" for key, value in table.items()) + "}"
        )
    ),
    max_leaves=5,
)


@settings(max_examples=600)
@given(table=st.dictionaries(st.sampled_from(KEYS.split()), values, max_size=3))
def test_any_config_loads_or_is_refused_by_name(write, table):
    text = "".join(f"{key} = {value}\n" for key, value in {"epsilon": "1", **table}.items())
    try:
        outcome = load(write("m.toml", f"[monitors.m]\n{text}")).monitors["m"].rules.fingerprint
    except DpwatchError as error:
        outcome = str(error)
    assert len(outcome) == 16 or "m.toml: monitors.m" in outcome


def test_a_fault_in_one_monitor_does_not_block_another(write):
    path = write("m.toml", "[monitors.good]\nepsilon = 1\n[monitors.bad]\nepsilom = 1")
    assert list(load(path, ["good"]).monitors) == ["good"]
    with pytest.raises(DpwatchError, match="there is no monitor 'god'; there is good, bad"):
        load(path, ["god"])
