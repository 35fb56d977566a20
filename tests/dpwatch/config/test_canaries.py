import pytest

from dpwatch.config.config_file import load
from dpwatch.config.keys import BadKey
from dpwatch.config.schema import monitor_config
from dpwatch.probing.workers import Workers

DAILY = {"rho": 0.5, "x_file": "no.csv", "unit": "user", "neighbours": "add_remove", "canaries": {"group": "page"}}


def test_a_monitor_with_canaries_is_daily_and_is_never_called(write):
    config = load(write("m.toml", "[defaults]\nsamples = 9\ninterval = 5\n[monitors.m]\nmu = 1\ncanaries = {}"))
    monitor = config.monitors["m"]
    assert (monitor.rules.canaries, monitor.rules.pairs, monitor.interval) == (True, (), 86400)
    assert not Workers(config).unfinished


def test_evidence_is_not_carried_between_tests_of_another_kind():
    tables = [{}, {"canaries": {}}, {"canaries": {"independent": True}}, {"canaries": {"count": 500}}]
    plain, planted, independent, fewer = (
        monitor_config("m", {"mu": 1, "horizon": 9} | table).rules.fingerprint for table in tables
    )
    assert len({plain, planted, independent}) == 3
    assert fewer == planted


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"both_directions": False}, "both_directions"),
        ({"events": [{"at_most": 0}]}, "events"),
        ({"neighbours": "one_entry"}, "neighbours"),
        ({"unit": None, "canaries": {"group": "page", "rows": 2}}, "unit"),
        ({"canaries": {"group": "page", "prefix": ""}}, "canaries.prefix"),
        ({"canaries": {"balast": 3}}, "canaries.balast"),
        ({"canaries": 100}, "canaries"),
    ],
)
def test_keys_that_cannot_go_with_canaries_are_named(change, key):
    with pytest.raises(BadKey) as caught:
        monitor_config("m", DAILY | change)
    assert caught.value.key == key
