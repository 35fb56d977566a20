import gzip

import pytest

from dpwatch.errors import DpwatchError
from dpwatch.files.cells import cut, dialect_of, lines_of
from dpwatch.files.opening import as_text, opened
from dpwatch.files.parts import part_files


def first_column(text):
    return [row.cells[0] for row in cut(lines_of(text), dialect_of(text))]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ('k,n\n"24""",1\n"a,\nb",2\n', ['24"', "a,\nb"]),
        ('k,n\n"24\\"",1\nC:\\dir,2\n"tv 55\\"",3\n', ['24"', "C:\\dir", 'tv 55"']),
        ('k,n\n"a,\\\\",1\n"\\"b\\" c",2\n', ["a,\\", '"b" c']),
        ('k,n\n"C:\\",1\n"D:\\",2\n', ["C:\\", "D:\\"]),
        ('k\tn\n"cheap\t1\nNA\t2\ntv 55"\t3\n', ['"cheap', "NA", 'tv 55"']),
        ('k\tn\n"a\nb"\t1\n"c"\t2\n', ["a\nb", "c"]),
        ("k,n\n" + "a;b,1\n" * 9, ["a;b"] * 9),
        ("k|n\r\n a|1\r\n", [" a"]),
        ("k\x01n\na,b\x011\n", ["a,b"]),
        ("k,n\n" + "a,1\n" * 300 + '"b\\"",2\n', ["a"] * 300 + ['b"']),
    ],
    ids=lambda _: "",
)
def test_keys_come_back_as_they_were_written(text, keys):
    assert first_column(text) == ["k", *keys]


def test_an_error_quotes_no_row():
    with pytest.raises(DpwatchError, match="line 2") as raised:
        first_column('secret,1\n"secret,2\nsecret,3\n')
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_stream_of_text_gives_its_bytes_back_and_has_a_limit(write, encoding, pack):
    data = ("Köln\r\n" * 100).encode(encoding)
    with opened(path := write("a", pack(data)), len(data)) as source:
        text = as_text(source)
        assert text.read().encode(text.encoding) == data
    with pytest.raises(DpwatchError, match="over the limit"), opened(path, len(data) - 1):
        pass


def test_every_part_is_listed_and_no_marker(tmp_path):
    parts = ["_day=2/part-0", "_part", "cargo_manifest.csv", "f=a.crc/part-0", "part-0"]
    markers = ["_SUCCESS", "_committed_1", "_started_1", ".part-0.crc", "q.csv.metadata", "_day=2/_SUCCESS"]
    manifests = {"manifest": '{\n "entries": []}', "q-manifest.csv": "s3://bucket/part-0\n"}
    for name, text in (dict.fromkeys([*parts, *markers, "../other/part-0"], "k,n\n") | manifests).items():
        (tmp_path / "r" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "r" / name).write_text(text)
    (tmp_path / "r/z=3").symlink_to("../other")
    assert part_files(tmp_path / "r") == [tmp_path / "r" / name for name in [*parts, "z=3/part-0"]]


@pytest.mark.parametrize(("target", "cause"), [(".", "already part"), ("gone", "broken link")])
def test_a_link_that_hides_or_repeats_data_is_refused(tmp_path, target, cause):
    (tmp_path / "day=1").symlink_to(target)
    with pytest.raises(DpwatchError, match=cause):
        part_files(tmp_path)
