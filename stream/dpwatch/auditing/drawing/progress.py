"""Tells whoever waits for a long audit how far it is, on standard error. A short one says nothing."""

import contextlib
import math
import shutil
import sys

from dpwatch.auditing.drawing.meter import Meter
from dpwatch.evidence.reach import reach
from dpwatch.rules import Rules

_QUIET_SECONDS = 3.0
_REDRAW_SECONDS, _LOG_SECONDS = 0.5, (15.0, 300.0)  # a log gets a line after the first, then ever more seldom
_SLOW_CALL_SECONDS = 0.01  # from here, the default budget takes over an hour
_PATIENCE_SECONDS = 600  # what the opening note supposes when there is no time limit
_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


class Progress(contextlib.AbstractContextManager["Progress"]):
    """One line that is redrawn in a terminal or a notebook, and a line now and then in a log."""

    def __init__(self, name: str, rules: Rules, *, shown: bool) -> None:
        self._name, self._rules, self._unit = name, rules, "releases" if rules.canaries else "calls"
        in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        self._redraws = in_notebook or bool(sys.stderr and sys.stderr.isatty())
        self._due = _QUIET_SECONDS if shown else math.inf
        self._noted, self._drawn = rules.canaries, 0

    def __call__(self, meter: Meter) -> None:
        if (seconds := meter.seconds) < self._due or meter.calls == meter.earlier_calls:
            return
        if not self._noted and meter.pace * meter.workers >= _SLOW_CALL_SECONDS and _left(meter) > _LOG_SECONDS[0]:
            self._noted = True
            self._erase()
            print(f"{self._name}: {opening_note(meter, self._rules)}", file=sys.stderr, flush=True)
        left = in_words(_left(meter))
        line = f"{self._name}: {meter.calls:,} of {meter.max_calls:,} {self._unit}, at most {left} left"
        if self._redraws:
            line = line[1 - shutil.get_terminal_size().columns :]
            print(f"\r{line:{self._drawn}}", end="", file=sys.stderr, flush=True)
            self._due, self._drawn = seconds + _REDRAW_SECONDS, len(line)
        elif seconds < _LOG_SECONDS[0]:
            self._due = _LOG_SECONDS[0]
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = seconds + min(seconds, _LOG_SECONDS[1])

    def __exit__(self, *_: object) -> None:
        self._erase()

    def _erase(self) -> None:
        if self._drawn:
            print(f"\r{'':{self._drawn}}\r", end="", file=sys.stderr, flush=True)
        self._drawn = 0


def opening_note(meter: Meter, rules: Rules) -> str:
    """What the budget will reach at this pace, and what else the user can do."""
    seconds = min(_left(meter), _PATIENCE_SECONDS if math.isinf(meter.max_seconds) else math.inf)
    calls = meter.calls + round(seconds / meter.pace)
    amount = reach(rules, calls / 2, 1 / rules.alpha)
    caught = (
        f"could catch noise too small for {rules.claim.unit} = {amount:.3g} on one pair"
        if amount
        else "are too few to be sure of catching even a total leak"
    )
    return (
        f"A call takes about {in_words(meter.pace * meter.workers)}, so all {meter.max_calls:,} would take "
        f"{in_words(meter.max_calls * meter.pace)}. The {calls:,} calls of {in_words(seconds)} {caught}. "
        "A proof, a time limit or Ctrl-C ends the audit with a verdict, and more `jobs` make it faster. "
        "For a batch job, canaries need only a few runs: see docs/canaries.md."
    )


def in_words(seconds: float) -> str:
    size, unit = next(((size, unit) for size, unit in _UNITS if seconds >= 2 * size), (1, "s"))
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}"


def _left(meter: Meter) -> float:
    return max(0.0, min((meter.max_calls - meter.calls) * meter.pace, meter.max_seconds - meter.seconds))
