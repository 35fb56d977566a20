import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpwatch.errors import DpwatchError
from dpwatch.files import batches as reader
from tests.rigs.batches import OUTPUTS


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("lines") / "batches.json"

    def read(content):
        path.write_bytes(content)
        return list(reader.lines(str(path)))

    return read


@given(
    st.lists(st.fixed_dictionaries({"x": OUTPUTS | st.floats() | st.just('é"}],[{')}), max_size=5),
    st.sampled_from([None, 0, 2]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_an_array_gives_the_messages_that_lines_would(read, messages, indent, encoding):
    found = read(json.dumps(messages, indent=indent, ensure_ascii=False).encode(encoding))
    assert [json.dumps(json.loads(raw)) for _, raw in found] == list(map(json.dumps, messages))


def test_an_array_may_be_far_longer_than_one_message(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_MESSAGE_BYTES", 50)
    monkeypatch.setattr(reader, "_BUFFER_CHARS", 7)
    messages = [{"é": "数" * (index % 9)} for index in range(300)]
    assert [json.loads(raw) for _, raw in read(json.dumps(messages, ensure_ascii=False).encode())] == messages


def test_indented_messages_are_numbered_by_their_first_line(read):
    assert [number for number, _ in read(b'\n{\n "a": 1\n}\n{\n "a": 2\n}\n')] == [2, 5]


@given(st.text('[]{}",:1 \n\\', max_size=30))
def test_any_content_gives_messages_or_an_error(read, text):
    try:
        found = read(text.encode())
    except DpwatchError:
        return
    assert all(raw.strip() and raw in text.encode() for _, raw in found)
