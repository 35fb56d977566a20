"""`dpwatch check`."""

import contextlib
import dataclasses
import logging
import math
import sys
import time
from typing import Annotated

import typer

from dpwatch.cli import canary_advice
from dpwatch.cli.options import ConfigPath, Only
from dpwatch.cli.terminal import COULD_NOT_JUDGE, complain, say
from dpwatch.config.config_file import Config, load
from dpwatch.config.doubts import doubts
from dpwatch.config.importing import require_mechanism
from dpwatch.config.pairs import Loaded, load_inputs
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.evidence.reach import fewest_outputs
from dpwatch.inputs.describing import difference
from dpwatch.inputs.slots import SEARCH
from dpwatch.names import label
from dpwatch.outputs.blind_spots import unread
from dpwatch.outputs.messages import parse
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.probing.workers import Workers
from dpwatch_probe.sending.batch import ERROR_TAG, Batch

_STEP = 10  # outputs a side in each batch, so that a slow mechanism still shows something in time
_LEAST = 100
_PATIENT_WINDOWS = 100
_SHOWN_PAIRS, _SHOWN_CHARS = 8, 120


def check(
    config: ConfigPath,
    timeout: Annotated[float, typer.Option(min=1, metavar="SECONDS", help="How long to try each mechanism.")] = 20,
    only: Only = None,
) -> None:
    """Validate a config, show its pairs and try its mechanisms.

    Exits 2 if a monitor could not work, and 0 if there are at most warnings.
    """
    if (log := logging.getLogger("dpwatch")).getEffectiveLevel() == logging.INFO:
        log.setLevel(logging.WARNING)  # the probes would log the pairs that are printed here
    chosen, failed = load(config, only), False
    for monitor in chosen.monitors.values():
        try:
            _check(chosen, monitor, timeout)
        except DpwatchError as error:
            text = str(error)
            complain(text if text.startswith(monitor.source) else f"{monitor.source}: {text}")
            failed = True
    if failed:
        raise typer.Exit(COULD_NOT_JUDGE)


def _check(config: Config, monitor: MonitorConfig, timeout: float) -> None:
    if monitor.canaries:
        return _conclude(monitor, *canary_advice.checked(monitor, config.path.parent))
    rules = monitor.rules
    declared = f"watches {len(rules.events)} declared event(s){' and discovers others' * rules.discover}"
    span = "a year" if rules.yearly else f"{rules.horizon:,} windows"
    facts = [
        f"Claims {rules.claim}; {declared if rules.events else 'discovers its events'}, "
        f"with the {rules.detector} detector.",
        f"At most a {100 * rules.alpha:.3g}% chance of a false alarm in {span}.",
    ]
    if not monitor.calling.callable:
        facts.append("There is no mechanism to try: it can be consumed and replayed.")
        return _conclude(monitor, facts, _untestable(monitor))
    require_mechanism(monitor)
    with contextlib.redirect_stdout(sys.stderr):  # the module of `valid` may print
        loaded = load_inputs(monitor, config.path.parent)
    batches, seconds_a_call = _try(config, monitor, timeout)
    by_pair: dict[str, Outputs] = {}
    for batch in batches:
        by_pair[batch.pair] = by_pair.get(batch.pair, Outputs()) + Outputs(batch.x, batch.x_prime)
    tables = [Table(outputs) for outputs in by_pair.values()]
    calls, errors = sum(2 * table.n for table in tables), sum(table.errors for table in tables)
    if errors == calls:
        kind = label(batches[0].x[0][ERROR_TAG])
        raise DpwatchError(f"all {calls:,} calls raised {kind}; DPWATCH_LOG=debug shows where")
    seconds = seconds_a_call * 2 * rules.samples * len(loaded.pairs)
    facts.append(
        f"Version {label(batches[0].version)} answered {calls:,} calls; a round of windows takes about {seconds:.2g} s."
    )
    warnings = _untestable(monitor) + doubts(monitor.inputs, loaded) + _warnings(monitor, tables)
    if errors:
        warnings.append(f"{errors:,} of {calls:,} calls raised an exception; each counts as an output")
    if seconds > monitor.interval > 0:
        warnings.append(f"a round takes longer than `interval` ({monitor.interval:g} s); raise it or lower `samples`")
    return _conclude(monitor, facts + _pairs(loaded), warnings)


def _conclude(monitor: MonitorConfig, facts: list[str], warnings: list[str]) -> None:
    say(f"{label(monitor.name)}: {'ok, with warnings' if warnings else 'ok'}", *facts)
    for warning in warnings:
        complain(f"{label(monitor.name)}: {warning}", "warning")


def _pairs(loaded: Loaded) -> list[str]:
    shown = [f"  {label(pair.name)}: {difference(pair, _SHOWN_CHARS)}" for pair in loaded.pairs[:_SHOWN_PAIRS]]
    more = f", of which the first {len(shown)} are" * (len(loaded.pairs) > len(shown))
    searched = [f"A search of the domain tries others, and keeps its best as '{SEARCH}'."] if loaded.searchable else []
    return [f"It uses {len(loaded.pairs)} pair(s){more}:", *shown, *searched]


def _untestable(monitor: MonitorConfig) -> list[str]:
    rules = monitor.rules
    windows = fewest_outputs(rules, rules.horizon / rules.alpha) / rules.samples
    if windows <= _PATIENT_WINDOWS:
        return []
    count = f"about {windows:,.0f}" if windows < 1e9 else "over a billion"
    return [f"{rules.claim} can hardly be tested: even a total leak takes {count} windows to show"]


def _try(config: Config, monitor: MonitorConfig, timeout: float) -> tuple[list[Batch], float]:
    """About a window's batches, from a process that can be ended if it hangs, and the time that a call takes."""
    step = monitor.rules.samples if monitor.calling.vectorised else _STEP
    inputs = dataclasses.replace(monitor.inputs, names=tuple(n for n in monitor.inputs.names if n != SEARCH))
    trial = dataclasses.replace(monitor, inputs=inputs, rules=dataclasses.replace(monitor.rules, samples=step))
    rounds = math.ceil(max(monitor.rules.samples, _LEAST) / step)
    batches, deadline = [], time.monotonic() + timeout
    with Workers(Config(config.path, {monitor.name: trial}), rounds=rounds) as workers:
        while workers.unfinished and time.monotonic() < deadline:
            batches += [parse(message) for _, messages in workers.take(0.1) for message in messages]
    status = workers.statuses[monitor.name]
    if not batches:
        raise DpwatchError("the mechanism is unavailable" if status.dropped else f"no answer in {timeout:g} s")
    sampled = [batch for batch in batches if isinstance(batch, Batch)]
    return sampled, status.last_duration / (2 * step * len({batch.pair for batch in sampled}))


def _warnings(monitor: MonitorConfig, tables: list[Table]) -> list[str]:
    rules = monitor.rules
    warnings = unread(tables[0]) if rules.discover else []
    if all(
        list(side).count(side[0]) == len(side) for each in tables for side in (each.outputs.x, each.outputs.x_prime)
    ):
        warnings.append("each input always gave the same output; is there a cache, or a fixed seed?")
    for event in rules.events:
        hits = [table.count(event.hits(table)) for table in tables]
        if not any(counts.any() for counts in hits):
            warnings.append(f"the event '{event.title}' was never hit; it only sees a fault that makes it happen")
        elif rules.detector != "betting":
            rarest = min(counts.min() * rules.samples / table.n for counts, table in zip(hits, tables, strict=True))
            if rarest < min(rules.horizon, rules.samples / 4):
                warnings.append(f"the counts of '{event.title}' are too small to trust \"{rules.detector}\"")
    return warnings
