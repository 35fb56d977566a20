"""`dpwatch check`."""

import contextlib
import sys
from typing import Annotated

import typer

from dpwatch.auditing.drawing.progress import in_words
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
from dpwatch.names import excerpt, label
from dpwatch.outputs.blind_spots import unread
from dpwatch.outputs.table import Table
from dpwatch.probing.trial import try_out
from dpwatch_probe.canaries.design import CanaryError

_TRIAL_SECONDS = 10  # after which no new round of calls is begun
_ENOUGH_TO_DOUBT = 10  # outputs a side, before it means anything that they are all alike
_PATIENCE_SECONDS = 50  # more than the config's own `timeout`
_PATIENT_WINDOWS = 100
_SHOWN_PAIRS, _SHOWN_CHARS = 8, 120


def check(
    config: ConfigPath,
    timeout: Annotated[
        float | None,
        typer.Option(min=1, metavar="SECONDS", help="The longest wait for an answer. Default: `timeout` + 50."),
    ] = None,
    only: Only = None,
) -> None:
    """Validate a config, show its pairs and try its mechanisms.

    Exits 2 if a monitor could not work, and 0 if there are at most warnings.
    """
    chosen, failed = load(config, only), False
    for monitor in chosen.monitors.values():
        try:
            _check(chosen, monitor, timeout or monitor.calling.timeout + _PATIENCE_SECONDS)
        except (DpwatchError, CanaryError) as error:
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
    trial = try_out(monitor, config.path.parent, min(timeout, _TRIAL_SECONDS), timeout)
    tables = list(map(Table, trial.outputs.values()))
    calls, errors = sum(2 * table.n for table in tables), sum(table.errors for table in tables)
    raised = excerpt(trial.first_error or next(filter(None, (table.first_error for table in tables)), ""))
    if errors == calls:
        raise DpwatchError(f"all {calls:,} calls raised {raised}; DPWATCH_LOG=debug shows where")
    seconds = trial.seconds / calls * 2 * rules.samples * len(loaded.pairs)
    facts.append(
        f"Version {label(trial.version)} answered {calls:,} calls; a round of windows takes about {in_words(seconds)}."
    )
    warnings = _untestable(monitor) + doubts(monitor.inputs, loaded) + _warnings(monitor, tables)
    if errors:
        warnings.append(f"{errors:,} of {calls:,} calls raised an exception, which is an output too: {raised}")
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


def _warnings(monitor: MonitorConfig, tables: list[Table]) -> list[str]:
    rules = monitor.rules
    warnings = unread(tables[0]) if rules.discover else []
    if tables[0].n >= _ENOUGH_TO_DOUBT and all(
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
