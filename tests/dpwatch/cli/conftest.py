import sys
import types

import numpy as np
import pytest

from dpwatch.cli.main import program
from dpwatch.errors import DpwatchError


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, where the bets are made only once. Coins are seeded."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    tokens = types.SimpleNamespace(token_hex=lambda size: rng.bytes(size).hex())
    monkeypatch.setattr("dpwatch_probe.canaries.canary_set.secrets", tokens)

    def command(line):
        try:
            code = program(line.split()[0])(line.split(), standalone_mode=False) or 0
        except (DpwatchError, ValueError) as error:
            code = 2
            print(error, file=sys.stderr)
        return code, *capsys.readouterr()

    return command
