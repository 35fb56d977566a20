"""Tries a monitor's mechanism for a short while, in a process that can be ended if it hangs."""

import dataclasses
import logging
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from dpwatch.config.importing import load_mechanism
from dpwatch.config.pairs import load_inputs, sampler_for
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError, unavailable
from dpwatch.outputs.windows import Outputs
from dpwatch.probing.worker import log_as_parent
from dpwatch_probe.calling.children import PythonChild
from dpwatch_probe.calling.sampler import Unavailable
from dpwatch_probe.probe import version_of

_LEAST_OUTPUTS = 100  # a side, if there is time
_QUICK_SECONDS = 0.2  # a round that took less is doubled, so that a slow mechanism still shows something in time
_START_SECONDS = 60  # for Python and dpwatch to start on a busy machine


@dataclasses.dataclass
class Trial:
    """What the mechanism gave, by pair."""

    version: str = ""
    outputs: dict[str, Outputs] = dataclasses.field(default_factory=dict)
    seconds: float = 0.0
    first_error: str | None = None


class _Window(NamedTuple):
    pair: str
    outputs: Outputs
    seconds: float
    first_error: str | None


def try_out(monitor: MonitorConfig, folder: Path, seconds: float, patience: float) -> Trial:
    """Call it for about `seconds`, and on every pair however long that takes.

    Raises `DpwatchError` if it fails, or gives no answer for `patience` seconds.
    """
    child = PythonChild(_sample, monitor, folder, seconds, logging.getLogger("dpwatch").getEffectiveLevel())
    ours, trial = child.connection, Trial()
    try:
        ours.poll(_START_SECONDS)
        while ours.poll(patience):
            match ours.recv():
                case str(version):
                    trial.version = version
                case _Window(pair, outputs, took, first_error):
                    trial.outputs[pair] = trial.outputs.get(pair, Outputs()) + outputs
                    trial.seconds, trial.first_error = trial.seconds + took, trial.first_error or first_error
                case DpwatchError() as error:
                    raise error
                case True:
                    return trial
        answered = sum(2 * len(outputs) for outputs in trial.outputs.values())
        after = f" after {answered:,} calls" * bool(answered)
        raise DpwatchError(f"no answer in {patience:g} s{after}; if a call takes longer, raise --timeout")
    except (EOFError, OSError):
        raise DpwatchError(f"the mechanism ended its process with code {child.status()}") from None
    finally:
        child.end()
        ours.close()


def _sample(monitor: MonitorConfig, folder: Path, seconds: float, log_level: int, parent: Connection) -> None:
    """Sends None as a sign of life, and True at the end."""
    log_as_parent(log_level)
    parent.send(None)
    try:
        mechanism = load_mechanism(monitor, folder)
        parent.send(monitor.version or version_of(mechanism))
        samplers = list(map(sampler_for(monitor, mechanism), load_inputs(monitor, folder).pairs))
        deadline, left, n = time.monotonic() + seconds, max(monitor.rules.samples, _LEAST_OUTPUTS), 1
        while left:
            round_began = time.monotonic()
            for sampler in samplers:
                began, slices = time.monotonic(), sampler.draw_in_slices(n)
                try:
                    while True:
                        parent.send(next(slices))
                except StopIteration as end:
                    took = time.monotonic() - began
                    parent.send(_Window(sampler.pair.name, Outputs(*end.value), took, sampler.first_error))
            left = left - n if time.monotonic() < deadline else 0
            n = min(left, 2 * n if time.monotonic() - round_began < _QUICK_SECONDS else n)
        parent.send(True)
    except Unavailable as error:
        parent.send(unavailable(error))
    except DpwatchError as error:
        parent.send(DpwatchError(str(error)))
