"""Over random schemas and every file format, the clean copy is what the job would have written with no canaries."""

import csv
import datetime
import decimal
import gzip
import io
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpwatch.jobs.release_files import staged_clean
from dpwatch_probe import Canaries

SETS = [Canaries("m", x=[{"page": page}], group="page", count=20, seed=0) for page in ("Home", 7)]
WORDS = ["NA", "", " a ", "Köln", "İ", '24"', '"cheap', "a,b;c|d", "C:\\", "two\nlines", "dpwatch-guide", "007"]
LABEL = pa.dictionary(pa.int32(), pa.string())
FLAT = [
    (pa.float64(), [float("nan"), -0.0, 1e300]),
    (pa.float32(), [0.5]),
    (pa.uint64(), [2**64 - 1, 0]),
    (pa.int8(), [-1]),
    (pa.bool_(), [True, False]),
    (pa.null(), [None]),
    (pa.binary(), [b"\xff\0"]),
    (pa.date32(), [datetime.date(9999, 12, 31)]),
    (pa.timestamp("us", "Asia/Tokyo"), [datetime.datetime(2500, 1, 1, tzinfo=datetime.UTC)]),
    (pa.decimal128(9, 2), [decimal.Decimal("1.10")]),
    (pa.decimal128(38, 0), [decimal.Decimal(10**37)]),
    *((kind, WORDS) for kind in (pa.string(), pa.large_string(), pa.string_view(), LABEL)),
]


def column(rng, depth=0):
    """A type, and some values of it."""
    kind, values = rng.choice(FLAT) if depth == 2 or rng.random() < 0.5 else column(rng, depth + 1)
    values = [*values, None]
    nested = [
        (pa.list_(kind), [[], values[:2]]),
        (pa.struct({"a": kind}), [{"a": value} for value in values]),
        (pa.map_(rng.choice([pa.string(), pa.string_view()]), kind), [[("k", value)] for value in values]),
    ]
    return rng.choice(nested) if depth else (kind, values)


def rows_of(rng, canaries, extras):
    """Real rows and canaries' rows in one random order. Canaries have the first value of each extra column."""
    own = [row["page"] for row in canaries.groups()]
    real = range(30) if isinstance(own[0], int) else rng.choices(WORDS, k=30)
    rows = [{"page": page, "n": rng.random()} | {name: rng.choice(extras[name]) for name in extras} for page in real]
    rows += [{"page": page, "n": at + 0.5} | {name: extras[name][0] for name in extras} for at, page in enumerate(own)]
    rng.shuffle(rows)
    return rows, set(own)


def delimited(rng, names):
    delimiter, end, encoding = (
        rng.choice(",;\t|"),
        rng.choice(["\n", "\r\n"]),
        rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
    )
    style = rng.choice(
        [{}, {"quoting": csv.QUOTE_ALL}, {"quoting": csv.QUOTE_NONNUMERIC, "escapechar": "\\", "doublequote": False}]
    )

    def saved(rows):
        writer = csv.DictWriter(text := io.StringIO(), names, delimiter=delimiter, lineterminator=end, **style)
        writer.writeheader(), writer.writerows(rows)
        return text.getvalue().encode(encoding)

    return saved


def json_lines(rng, names):
    plain = rng.random() < 0.5
    return lambda rows: "".join(
        json.dumps({name: row[name] for name in names}, ensure_ascii=plain) + "\n" for row in rows
    ).encode()


def parquet(rng, schema):
    options = {"compression": rng.choice(["none", "zstd"]), "row_group_size": rng.choice([7, 1000])}
    options |= {
        name: rng.random() < 0.5 for name in ("store_schema", "store_decimal_as_integer", "use_compliant_nested_type")
    }

    def saved(rows):
        pq.write_table(pa.Table.from_pylist(rows, schema), file := io.BytesIO(), **options)
        return file.getvalue()

    return saved


def content(data):
    """What a reader gets."""
    if not data.startswith(b"PAR1"):
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    file = pq.ParquetFile(io.BytesIO(data))
    rows = [row for group in range(file.num_row_groups) for row in file.read_row_group(group).to_pylist()]
    return file.schema_arrow, file.metadata.metadata, repr(rows)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("form", [delimited, json_lines, parquet])
def test_planting_and_cleaning_leave_the_real_release(form, seed, tmp_path):
    rng = random.Random(seed)
    canaries, names = rng.choice(SETS), [f"c{at}" for at in range(rng.randrange(4))]
    if form is parquet:
        kinds = {name: column(rng) for name in names}
        keys = [pa.string(), pa.string_view(), LABEL] if canaries is SETS[0] else [pa.int32(), pa.int64(), pa.float64()]
        fields = [("page", rng.choice(keys)), ("n", pa.float64()), *((name, kinds[name][0]) for name in names)]
        extras, schema = (
            {name: kinds[name][1] for name in names},
            pa.schema(rng.sample(fields, len(fields)), {"by": "job"}),
        )
    else:
        nested = [{"a": [1, {"b": "c"}]}] * (form is json_lines)
        extras = {name: [rng.choice(WORDS[:9] + nested), *WORDS, *nested] for name in names}
        schema = rng.sample(["page", "n", *names], len(names) + 2)
    (rows, own), saved = rows_of(rng, canaries, extras), form(rng, schema)
    ending = "" if form is parquet else rng.choice(["", ".gz"])
    places = rng.choice([["r"], ["r/part-0", "r/part-1"], ["r/_day=1/part", "r/day=2/hour=0/part", "r/day=3/part"]])
    parts = {place + ending: rows[at :: len(places)] for at, place in enumerate(places)}
    for place, part in parts.items():
        (tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / place).write_bytes(gzip.compress(saved(part)) if ending else saved(part))
    [release], traces = tmp_path.iterdir(), canaries._set.traces()
    with staged_clean(release, traces, tmp_path / f"clean-{release.name}") as publish:
        publish()
    assert traces.appeared.all()
    for place, part in parts.items():
        copy = (tmp_path / f"clean-{place}").read_bytes()
        assert content(copy) == content(saved([row for row in part if row["page"] not in own]))
        assert not canaries._set.traces().naming.mentions(copy)
