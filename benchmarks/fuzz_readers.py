"""Feeds each reader damaged and odd input for a while, and reports every traceback and the slowest case."""

import argparse
import contextlib
import copy
import functools
import gzip
import json
import random
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

import dpwatch
from dpwatch.auditing.columns import read_sides
from dpwatch.auditing.recorded import Recorded
from dpwatch.errors import DpwatchError, Rejected
from dpwatch.files.batches import lines
from dpwatch.files.rows import read_table
from dpwatch.jobs.output_file import read_output
from dpwatch.jobs.release_files import staged_clean
from dpwatch.outputs.blind_spots import unread
from dpwatch.outputs.messages import parse
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.stores import codec
from dpwatch_probe import Canaries
from dpwatch_probe.canaries.canary_set import CanarySet
from dpwatch_probe.canaries.coins import load_key
from dpwatch_probe.canaries.design import CanaryError
from dpwatch_probe.reading import texts
from dpwatch_probe.reading.reader import Reader
from dpwatch_probe.reading.results import to_output
from dpwatch_probe.sending.batch import MAX_OUTPUT_BYTES
from tests.rigs.batches import line, monitor

CELLS = [
    0,
    1,
    -1,
    2.5,
    1e308,
    5e-324,
    2**70,
    10**400,
    np.nan,
    -np.inf,
    True,
    None,
    "",
    "a",
    "1",
    "0101",
    "\ud800",
    b"\xff",
]
KEYS = ["a", "b", "city", "0", "value", "numbers", "$bytes", "$unread", "$summary", 1, "k" * 300]
PIECES = [
    '"',
    "\\",
    ",",
    ";",
    "\n",
    "\r",
    "\t",
    "[",
    "]",
    "{",
    "}",
    "NaN",
    "-Infinity",
    "1e999",
    "\0",
    "9" * 5000,
    "$",
    "\\ud800",
    "٣",
    ".",
]
TEXTS = [
    '[{"city": "a", "n": 1.5}, {"$bytes": "zz"}]',
    'city,n\r\n"a,b",1.5\nc,nan',
    '{"a": 1}\n{"a": 2}',
    "n = -3.5e2 on 2026-01-02",
]
TABLES = [
    *TEXTS[:3],
    "Counts;\r\n;\r\ncity;n\r\na;1.234,5\r\nb;-0,25\r\na;\r\n",
    "n\n1,5\nerror\n\n2,25\n",
    "1.5 2\n3e2 -4\n",
    ",city,n\n0,a,0110\n1,b,7\n",
    '{"city": ["a", "b"], "n": [1, NaN]}',
    'city,n,n\n"24\\"",1,2\nNA,,3\n',
    '"cheap\t1\ntv 55"\t2\n',
]
PATHS = [["a"], [0], [-1, "b"], [{"city": "a"}], [{}, "a"], [{"0": 1}, 1], ["a", {"value": 1}], ["$bytes"]]


class Thing:
    def __init__(self, part, other):
        self.part, self._other = part, other

    copy = property(lambda self: Thing(self._other, self.part[0]))


def damaged(text, rng):
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(text) + 1)
        text = (
            text[:at]
            + rng.choice(PIECES) * rng.choice([1, 1, 1, 2, 40, 3000][: 3 + 3 * (len(text) < 999)])
            + text[at + rng.randrange(3) :]
        )
    return text[:30_000]


def maker(rng, depth=3):
    """A function that makes results of one random form, each a little different."""
    kind = rng.randrange(11 if depth else 4)
    parts = [maker(rng, depth - 1) for _ in range(rng.randint(1, 3))] if kind > 3 else []
    keys, size, cell = rng.sample(KEYS, len(parts)), rng.choice([0, 1, 3, 6, 40 if depth < 3 else 9]), rng.choice(CELLS)
    labels = rng.choice([CELLS, list(range(40)), [f"g{at}" for at in range(40)]])[:size]
    return [
        rng.random,
        lambda: cell,
        lambda: rng.choice(CELLS),
        lambda: damaged(rng.choice(TEXTS), rng)[:200],
        lambda: [part() for part in parts],
        lambda: {key: part() for key, part in rng.sample(list(zip(keys, parts, strict=True)), len(parts))},
        lambda: [{"city": each, "a": parts[0]()} for each in rng.sample(labels, len(labels)) if rng.random() < 0.9],
        lambda: {"city": labels, "a": [parts[0]() for _ in labels]},
        lambda: rng.choice(parts)(),
        lambda: json.dumps(to_output(parts[0]())),
        lambda: Thing(parts[0](), parts[-1]()),
    ][kind]


def text(rng):
    written = to_output(damaged(rng.choice(TEXTS), rng))
    for found in (texts.opened(written), texts.numbers_in(written), texts.opened(to_output(written.encode()))):
        assert to_output(found) is not None


def message(rng):
    outputs = [to_output(maker(rng, 2)()) for _ in range(2)]
    raw = damaged(line(outputs[:1], outputs[1:]).decode(), rng).encode()
    with contextlib.suppress(Rejected):
        monitor(samples=1).observe(parse(raw))


def window(rng):
    """Forms change between windows and differ between the sides, so alarms are raised and explained."""
    watcher, makers = monitor(samples=12, alpha=0.5, horizon=2, float_bits=rng.random() < 0.2), [maker(rng), maker(rng)]
    reader = Reader(rng.sample(PATHS, rng.randrange(2)))
    for seq in range(4):
        sides = [
            list(reader.many([rng.choice(makers[side * (seq > 0) :])() for _ in range(12)], side)) for side in (0, 1)
        ]
        watcher.observe(parse(line(*sides, seq)))
    table = Table(Outputs(*(side * 2 for side in sides)))
    unread(table)
    assert codec.dump(codec.load(codec.dump(watcher.state))) == codec.dump(watcher.state)


def ignoring(rng):
    output, paths = to_output(maker(rng)()), rng.sample(PATHS, 2)
    before, once = copy.deepcopy(output), Outputs([output], [output]).ignoring(paths)
    assert output == before
    with contextlib.suppress(Rejected):
        Table(Outputs(parse(line(once.x, once.x)).x, once.x))


def summary(rng):
    make, reader, size = maker(rng, 2), Reader(), rng.choice([1, 40])
    filler = np.array(rng.choices([0.1234567, np.nan, 1e300, -np.inf], k=8)).repeat(1500)
    for side in (0, 1, 0, 1):
        reader.next_window()
        output = reader.one(
            rng.choice([tuple, lambda both: dict(enumerate(both))])(([make() for _ in range(size)], filler)), side
        )
        assert len(msgspec.json.encode(output)) <= MAX_OUTPUT_BYTES
        assert parse(line([output], [0])).x == [output]


@contextlib.contextmanager
def saved(content, rng):
    """A file of this text, damaged, in some encoding, and perhaps compressed or cut off. It may be refused."""
    data = damaged(content, rng).encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]), "replace")
    data = gzip.compress(data) if rng.random() < 0.1 else data
    with tempfile.NamedTemporaryFile() as file, contextlib.suppress(DpwatchError, Rejected):
        file.write(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)
        file.flush()
        yield Path(file.name)


def table_file(rng):
    with saved(rng.choice(TABLES), rng) as first, saved(rng.choice(TABLES), rng) as second:
        with contextlib.suppress(DpwatchError):
            read_table(first)
        paths, side = rng.choice([([first, second], None), ([first, first], None), ([first], "city")])
        Recorded(read_sides(paths, side, [])[0].unwrapped()).draw(1)


def batch_file(rng):
    batches = [json.loads(line([rng.random()], [[1, "a"]], seq)) for seq in range(3)]
    forms = ["\n".join(map(json.dumps, batches)), json.dumps(batches), json.dumps(batches, indent=1)]
    with saved(rng.choice(forms), rng) as path:
        for _, raw in lines(str(path)):
            parse(raw)


def job_output(rng):
    """One file, and a folder in which it stands beside a part that is text or Parquet."""
    with saved(rng.choice(TABLES), rng) as path, tempfile.TemporaryDirectory() as folder:
        to_output(read_output(path))
        Path(folder, "day=1").mkdir()
        Path(folder, "day=1/part").symlink_to(path)
        table = pd.DataFrame({"city": pd.Categorical(["a"], ["a", "b"]), "n": [1.5]})
        other = rng.choice([flipped(table.to_parquet(), rng), damaged("city,n", rng).encode()])
        Path(folder, "part").write_bytes(other)
        to_output(read_output(Path(folder)))


@functools.cache
def resumable():
    """What a short audit leaves."""
    with tempfile.NamedTemporaryFile("r") as file:
        resume(file.name)
        return file.read()


def resume(path):
    dpwatch.audit(lambda x: [random.random(), "a"], x=0, x_prime=1, epsilon=1, max_calls=80, seed=0, resume=path)


def resume_file(rng):
    entries = resumable().splitlines(keepends=True)
    if rng.random() < 0.3:
        entries.insert(rng.randrange(len(entries)), entries.pop(rng.randrange(len(entries))))
    with saved("".join(entries), rng) as path:
        resume(path)


@functools.cache
def planted():
    """Canaries with text or whole numbers for groups, each with a release as rows."""
    sets = [Canaries("m", x=[{"city": city}], group="city", count=20, ballast=1, seed=0) for city in ("a", 1)]
    return [(each._set, [{**row, "n": n / 4} for n, row in enumerate(each.groups())]) for each in sets]


def release_file(rng):
    """Whatever is read must give a message that a monitor takes."""
    canaries, rows = rng.choice(planted())
    odd = [cell for cell in CELLS if isinstance(cell, float | None)]
    frame = pd.DataFrame([row | {"n": rng.choice([row["n"]] * 20 + odd)} for row in rows if rng.random() < 0.9])
    form = rng.choice([frame.to_csv(sep=rng.choice(",;\t")), frame.to_json(orient="records", lines=rng.random() < 0.5)])
    with saved(rng.choice([form, form, *TABLES]) if rng.random() < 0.2 else form, rng) as path:
        if rng.random() < 0.3:
            path.write_bytes(flipped(frame.to_parquet(), rng))
        fresh = CanarySet(msgspec.structs.replace(canaries.key), None)
        traces = fresh.traces()
        with tempfile.TemporaryDirectory() as folder, staged_clean(path, traces, Path(folder) / "clean") as publish:
            publish()
        message = fresh.judge(traces, None).release.encode()
        try:
            parse(message)
        except Rejected as error:
            raise AssertionError(error) from None


def flipped(data, rng):
    data = bytearray(data)
    for _ in range(rng.randrange(4)):
        data[rng.randrange(len(data))] = rng.randrange(256)
    return data


def key_file(rng):
    """A damaged key is refused, or has the same coins."""
    key = rng.choice(planted())[0].key
    with tempfile.TemporaryDirectory() as folder:
        key.save(Path(folder) / "key")
        content = flipped((Path(folder) / "key").read_bytes(), rng).decode(errors="replace")
    with saved(content, rng) as path, contextlib.suppress(CanaryError):
        assert ((loaded := load_key(path)).secret, loaded.design) == (key.secret, key.design)


if __name__ == "__main__":
    readers = {each.__name__: each for each in (text, message, window, ignoring, summary, table_file, batch_file)}
    readers |= {each.__name__: each for each in (job_output, resume_file, release_file, key_file)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", default=list(readers))
    parser.add_argument("--seconds", type=float, default=60, help="of CPU for each reader")
    parser.add_argument("--first", type=int, default=0, help="seed")
    options = parser.parse_args()
    warnings.simplefilter("error")
    for name in options.readers:
        end, seed, slowest, failures = time.process_time() + options.seconds, options.first, (0.0, 0), {}
        while (began := time.process_time()) < end:
            try:
                readers[name](random.Random(seed))
            except Exception as error:
                failures.setdefault(
                    traceback.format_tb(error.__traceback__)[-1], f"seed {seed}: {traceback.format_exc(-3)}"
                )
            slowest, seed = max(slowest, (time.process_time() - began, seed)), seed + 1
        print(f"{name}: {seed - options.first:,} cases, {len(failures)} kinds of failure", end="; ")
        print(f"the slowest took {slowest[0]:.2f} s (seed {slowest[1]})")
        print(*failures.values(), sep="\n", end="")
