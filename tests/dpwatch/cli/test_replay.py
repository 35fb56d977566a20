import gzip
import json
import math
import resource

import numpy as np
import pytest

from tests.rigs.batches import jsonl, laplace_lines, line, records, timeless

CONFIG = "[monitors.m]\nepsilon = 1\nhorizon = 100\nevents = [{ at_most = 0 }]\n"
SOUND = jsonl(laplace_lines([1.5] * 3))
ARRAY = json.dumps(records(SOUND)).encode()


@pytest.fixture
def replay(dpwatch, write):
    def replay(content, *flags, config=CONFIG, **options):
        write("m.toml", config)
        write("b.jsonl", content)
        return dpwatch("replay", "m.toml", "b.jsonl", *flags, **options)

    return replay


def test_every_broken_recording_alarms_with_no_event_given(dpwatch, recordings):
    done = dpwatch("replay", recordings / "monitors.toml", *recordings.glob("*.broken.*"), "--json")
    found = {record["monitor"]: record for record in records(done.stdout)}
    assert (done.returncode, [record["alarm"] for record in found.values()]) == (1, [True] * 7)
    assert 20 < found["opendp_sampler_bias"]["alarm_window"] <= 45
    assert found["opendp_sampler_bias"]["version"] == "opendp-0.14.1"


def test_no_fixed_recording_alarms(dpwatch, recordings):
    files = list(recordings.glob("*.fixed.*"))
    only = [f"--monitor={file.name.partition('.')[0]}" for file in files]
    done = dpwatch("replay", recordings / "monitors.toml", *files, *only)
    assert (done.returncode, done.stdout.count("no violation found")) == (0, 3)


def test_the_opendp_upgrade_with_its_known_event(dpwatch, write, recordings):
    event = f"events = [{{ one_of = {list(range(3, 300, 3))} }}]"
    config = write("m.toml", f"[monitors.opendp_sampler_bias]\nepsilon = 0.3333333333333334\n{event}")
    broken, fixed = (
        dpwatch("replay", config, recordings / f"opendp_sampler_bias.{kind}.jsonl.gz", "--json")
        for kind in ("broken", "fixed")
    )
    [record] = records(broken.stdout)
    assert (broken.returncode, record["version"], record["alarm_window"] > 20) == (1, "opendp-0.14.1", True)
    assert (fixed.returncode, records(fixed.stdout)[0]["alarm_window"]) == (0, None)


@pytest.mark.parametrize(("beta", "delta"), [(0.25, 0), (0, 0.01), (0.45, 0)])
def test_the_trace_equals_the_papers_formulas_computed_the_slow_way(replay, beta, delta):
    n, horizon = 60, 25
    lines = [*laplace_lines([1] * 20 + [0.7] * 19, n=n), line([-1] * n, [2] * n, 39)]
    config = f"[monitors.m]\nepsilon = 1\nsamples = {n}\nhorizon = {horizon}\nbeta = {beta}\ndelta = {delta}\n"
    trace = records(replay(jsonl(lines), "--trace", config=config + "events = [{ at_most = 0 }]").stdout)
    assert len(trace) == 2 * len(lines)
    for direction, sides in (("forward", ("x", "x_prime")), ("reverse", ("x_prime", "x"))):
        z = []
        for batch, row in zip(map(json.loads, lines), (r for r in trace if r["direction"] == direction), strict=True):
            a, b = (sum(output <= 0 for output in batch[side]) / n for side in sides)
            p, sigma = a - math.e * b - delta, math.sqrt((a * (1 - a) + math.e**2 * b * (1 - b)) / n)
            z = [*z[: (row["window"] - 1) % horizon], p / max(sigma, 1 / n)]
            d = max(0, *(sum(z[-span:]) / (span**beta * horizon ** (0.5 - beta)) for span in range(1, len(z) + 1)))
            assert (row["p_hat"], row["sigma_hat"], row["statistic"]) == pytest.approx((p, sigma, d), abs=1e-9)


@pytest.mark.parametrize(
    "saved",
    [
        b"\xef\xbb\xbf" + SOUND,
        SOUND.replace(b"\n", b"\r\n\r\n  \n"),
        SOUND.replace(b"\n", b"\r"),
        SOUND.rstrip(),
        SOUND.decode().encode("utf-16"),
        ("\ufeff" + SOUND.decode()).encode("utf-16-be"),
        gzip.compress(SOUND.decode().encode("utf-16")),
        gzip.compress(SOUND[:5000]) + gzip.compress(SOUND[5000:]),
        SOUND * 2,
        ARRAY,
        json.dumps(json.loads(ARRAY), indent=1).encode("utf-16"),
    ],
    ids=range(11),
)
def test_a_file_gives_the_same_result_however_it_was_saved(replay, dpwatch, saved):
    clean = timeless(replay(SOUND, "--json").stdout)
    assert timeless(replay(saved, "--json").stdout) == clean
    assert timeless(dpwatch("replay", "m.toml", "-", "--json", input=saved).stdout) == clean


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (1536 * 2**20,) * 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "b.jsonl: the file is empty"),
        (lambda: b"\n \n", "b.jsonl: the file is empty"),
        (lambda: SOUND[:-100], "b.jsonl:3: not a format-1 batch"),
        (lambda: ARRAY[:-1], "b.jsonl:1: the JSON array is cut off"),
        (lambda: ARRAY[:-100], "b.jsonl:1: this batch is cut off"),
        (lambda: gzip.compress(SOUND)[:-4], "the compressed file is cut off"),
        (lambda: SOUND.decode().encode("utf-16")[:-1], "cut off or damaged"),
        (lambda: gzip.compress(SOUND) + gzip.compress(b"1" * 2**25) * 300, "b.jsonl:4: the message is over the limit"),
        (lambda: gzip.compress(SOUND) + gzip.compress(b"\n" * 2**25) * 300, "blank lines in a row"),
        (lambda: gzip.compress(SOUND) + gzip.compress(b"x\n" * 2**24) * 300, "these are not batches"),
        (lambda: SOUND.replace(b'"m"', b'"other"'), "b.jsonl:1: monitor 'other' is not in the config"),
        (lambda: line([1], [1]), "too few to show even a total leak"),
        (lambda: line(*[[{"$error": "E"}] * 750] * 2), "every call in the latest window raised"),
        (lambda: line(*[[[1, 2]] * 750] * 2), "no output has the number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_not_be_judged_never_passes(replay, content, cause):
    done = replay(content(), preexec_fn=capped)
    assert done.returncode == 2
    assert cause in done.stdout + done.stderr
    assert "no violation found" not in done.stdout


@pytest.mark.parametrize("n", [1400, 600])
@pytest.mark.parametrize(("scale", "code"), [(0.01, 1), (1, 0)])
def test_a_last_window_that_is_not_full_counts(replay, n, scale, code):
    assert replay(jsonl(laplace_lines([scale], n=n)), config="[monitors.m]\nepsilon = 1").returncode == code


def test_an_array_with_bare_nan_is_judged_for_it(replay):
    batches = [json.loads(line([0] * 750, [math.nan, 0] * 375, seq)) for seq in range(3)]
    assert replay(json.dumps(batches), config="[monitors.m]\nepsilon = 1").returncode == 1


def test_a_pass_states_its_claim_reach_and_pairs(replay):
    config = "[monitors.m]\nrho = 0.5"
    [record] = records(replay(SOUND, "--json", config=config).stdout)
    assert (record["claim"], record["epsilon_lower"], record["pairs"]) == ("ρ = 0.5 (zCDP)", None, ["default"])
    assert record["lower_bound"] < 0.5 < record["reach"] < 2
    text = replay(SOUND, config=config).stdout
    assert ("Tried 1 pair(s): 'default'" in text, f"ρ = {record['reach']:.3g}" in text) == (True, True)


def test_gaussian_noise_that_is_too_small_is_a_hint_and_no_alarm(replay):
    outputs = np.random.default_rng(0).normal([[0], [1]], 4.2247 * 0.5, (2, 15_000))
    done = replay(line(*outputs.tolist()), config="[monitors.m]\nepsilon = 1\ndelta = 1e-6")
    assert (done.returncode, 'add `noise = "gaussian"`' in done.stderr) == (0, True)


def test_a_monitor_with_no_batch_is_not_passed_along_with_the_rest(replay):
    done = replay(SOUND, "--json", config=CONFIG + "[monitors.absent]\nepsilon = 1")
    assert (done.returncode, [record["problem"] for record in records(done.stdout)]) == (
        2,
        [None, "no batch for this monitor"],
    )


def test_an_alarm_outranks_rejected_lines_and_its_text_stays_text(replay):
    done = replay(b"junk\n" + jsonl(laplace_lines([0.3] * 3, version="\x1b[2J[bold]\n")))
    assert done.returncode == 1
    assert "by version \\x1b[2J[bold]\\n," in done.stdout


def test_doubtful_panels_are_warned_of(replay):
    assert "no declared event has been hit" in replay(SOUND, config=CONFIG.replace("= 0 }", "= -99 }")).stderr
    small = replay(jsonl(laplace_lines([1] * 5)), config=CONFIG.replace("= 0 }", "= -3 }") + 'detector = "retidp"')
    assert "counts are too small" in small.stderr
    assert not replay(jsonl(laplace_lines([1] * 5)), config=CONFIG + 'detector = "retidp"').stderr


def test_a_bad_config_or_a_missing_file_exits_2(replay, dpwatch):
    done = replay(SOUND, config="[monitors.m]\nepsilom = 1")
    assert (done.returncode, "m.toml: monitors.m.epsilom" in done.stderr) == (2, True)
    for arguments in (["none.toml", "b.jsonl"], [".", "b.jsonl"]):
        assert dpwatch("replay", *arguments).returncode == 2


def test_imports_nothing_that_the_config_names(replay, write):
    write("trap.py", "raise SystemExit(9)")
    assert replay(SOUND, config=CONFIG + 'mechanism = "trap:f"').returncode == 0


@pytest.mark.parametrize("content", [SOUND, gzip.compress(SOUND)], ids=["plain", "gzip"])
def test_swapped_arguments_are_named_as_such(dpwatch, write, content):
    done = dpwatch("replay", write("batches", content), write("m.toml", CONFIG))
    assert (done.returncode, "the first argument is the config" in done.stderr) == (2, True)
