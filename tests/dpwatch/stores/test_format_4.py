"""Format 4 is the fields of `State`, so a change to any class under it may be a change of format."""

import contextlib
import gzip

import msgspec
import pytest
from msgspec import inspect

from dpwatch.config.config_file import load
from dpwatch.monitoring.state import State
from dpwatch.monitoring.status import Status
from dpwatch.outputs.features import is_formula, is_score
from dpwatch.outputs.messages import parse
from dpwatch.stores import codec
from dpwatch.stores.sqlite import SqliteStore
from tests.rigs.processes import ROOT

FOLDER = ROOT / "tests/data/format-4"


def fields(kind, path="", within=()):
    """Each field's path, with its class's tag and its place in an array, and `!` if it has no default."""
    if not hasattr(kind, "fields"):
        inner = [getattr(kind, name, None) for name in ("type", "item_type", "value_type")]
        for each in filter(None, [*inner, *getattr(kind, "types", ()), *getattr(kind, "item_types", ())]):
            yield from fields(each, path, within)
    elif kind.cls not in within:
        tag = f"<{kind.tag}>" if getattr(kind, "tag", None) else ""
        by_place = getattr(kind, "array_like", isinstance(kind, inspect.NamedTupleType))
        for place, field in enumerate(kind.fields):
            own = f"{path}{tag}.{f'{place}:' * by_place}{field.encode_name}"
            yield own + "!" * field.required
            yield from fields(field.type, own, (*within, kind.cls))


def unreadable(stored, kind):
    """The stored fields that `kind` would drop, and those that it needs and stored state may lack."""
    now = set(fields(inspect.type_info(kind)))
    names = {each.rstrip("!") for each in stored}
    needed = {each for each in now - set(stored) if each.endswith("!") and each.rpartition(".")[0] in {"", *names}}
    return (names - {each.rstrip("!") for each in now}) | needed


def test_no_stored_field_is_renamed_or_removed_without_a_new_format():
    assert codec.STATE_FORMAT == 4, "list the new format's fields in its own folder, and read that here"
    assert not unreadable((FOLDER / "fields.txt").read_text().split(), State)


def test_such_a_change_would_be_noticed():
    def outer(*inner):
        return msgspec.defstruct("Outer", [("all", dict[str, msgspec.defstruct("Inner", inner) | None])])

    stored = list(fields(inspect.type_info(outer(("a", int, 0)))))
    assert not unreadable(stored, outer(("a", int, 0), ("b", int, 0)))
    assert unreadable(stored, outer(("b", int, 0))) == {".all.a"}
    assert unreadable(stored, outer(("b", int), ("a", int, 0))) == {".all.b!"}


@pytest.fixture
def monitors(write):
    path = write("state.db", gzip.decompress((FOLDER / "state.sqlite.gz").read_bytes()))
    with contextlib.closing(SqliteStore(path, create=False)) as store:
        return {name: store.load(config) for name, config in load(FOLDER / "monitors.toml").monitors.items()}


def test_state_opens_whole(monitors):
    assert not any(each.rules_changed for each in monitors.values())
    vector, shared, parted, job = statuses = [Status.of(each) for each in monitors.values()]
    assert [(each.windows, bool(each.alarm)) for each in statuses] == [(8, False), (8, True), (8, False), (5, True)]
    assert any(is_score(each.feature) for each in vector.features)
    assert any(is_formula(each.feature) for each in shared.features)
    assert parted.parts[0].lower_bound > 0
    kept = [(each.alarm.version, each.first, each.last, each.resolved_by, each.reason) for each in job.incidents]
    assert kept == [("v2", 2, 3, "on-call", "rolled back"), ("v3", 5, 5, None, None)]
    assert ([each.rollback for each in job.deploys], job.counted) == ([False, False, True, False], 1)


def test_monitoring_goes_on(monitors):
    for line in gzip.decompress((FOLDER / "later.jsonl.gz").read_bytes()).splitlines():
        message = parse(line)
        monitors[message.monitor].observe(message)
    vector, parted = monitors["vector"].state, monitors["parted"].state
    assert (vector.repeated, vector.alarm.version, parted.alarm.version, parted.alarm.part) == (1, "2", "2", "a")
