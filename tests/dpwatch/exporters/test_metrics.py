from dpwatch.config.config_file import load
from dpwatch.exporters.board import Board
from dpwatch.exporters.metrics import BoardCollector
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import parse
from tests.rigs.batches import laplace_lines, line


def scrape(write, claim, lines):
    board = Board(load(write("m.toml", f"[monitors.m]\n{claim}")))
    monitor = Monitor("m", board.config.monitors["m"].rules)
    for each in lines:
        monitor.observe(parse(each))
    board.post([monitor])
    families = BoardCollector(board).collect()
    return {sample.name.removeprefix("dpwatch_"): sample for family in families for sample in family.samples}


def test_an_epsilon_claim_keeps_its_gauges_and_labels(write):
    found = scrape(write, "epsilon = 1", laplace_lines([0.3] * 4))
    assert found["alarm_info"].labels.keys() - {"cause_end"} == {
        "monitor",
        "version",
        "pair",
        "event",
        "leak",
        "cause",
        "epsilon",
        "delta",
    }
    assert [found[name].value for name in ("epsilon", "delta", "claimed", "blind")] == [1, 0, 1, 0]
    assert 1 < found["epsilon_lower"].value == found["lower_bound"].value < 1 / 0.3


def test_another_claim_has_its_own_unit_and_no_epsilon(write):
    found = scrape(write, "rho = 0.5", laplace_lines([0.3] * 4))
    assert found["claim_info"].labels == {"monitor": "m", "claim": "ρ = 0.5 (zCDP)", "unit": "ρ"}
    assert found["alarm_info"].labels.items() >= {"claim": "ρ = 0.5 (zCDP)", "epsilon": ""}.items()
    assert found["lower_bound"].value > found["claimed"].value == 0.5
    assert not found.keys() & {"epsilon", "epsilon_lower", "blind_info"}


def test_a_blind_monitor_says_why(write):
    outputs = [{"$error": "E"}] * 730 + [0] * 20
    found = scrape(write, "epsilon = 1", [line(outputs, outputs, seq) for seq in range(3)])
    assert (found["blind"].value, found["blind_info"].labels["cause"]) == (1, "raising")
