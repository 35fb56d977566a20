"""The audit, from Python."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.auditing.drawing.meter import CTRL_C
from dpwatch.auditing.result import AuditResult
from dpwatch.auditing.running import Run, Settings
from dpwatch.config.claims import ClaimKeys
from dpwatch.config.importing import load_mechanism
from dpwatch.config.inputs import InputKeys
from dpwatch.config.keys import check_keys
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError

_KEYS = (
    *ClaimKeys.__struct_encode_fields__,
    *InputKeys.__struct_encode_fields__,
    *("job", "folder", "timeout", "canaries", "parts"),
    *("timing", "options", "vectorised", "ignore", "events", "discover", "float_bits", "both_directions", "alpha"),
)


def audit(
    mechanism: Callable[..., Any] | None = None,
    *,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    estimate: bool = False,
    seed: int | None = None,
    findings: int = 1,
    jobs: int | None = None,
    executor: Executor | None = None,
    resume: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **keys: Any,
) -> AuditResult:
    """Look for a proof that `mechanism` breaks its claim, in at most `max_calls` calls: by default 420,000.

    `keys` are a monitor's config keys: the claim and its `parts`, the inputs (`as` may be written `as_`), and any of
    `job`, `canaries`, `options`, `vectorised`, `timing`, `ignore`, `events`, `discover`, `float_bits`,
    `both_directions` and `alpha`.
    With `estimate`, all the calls are spent on the tightest `lower_bound`. With `findings`, it goes on after a proof,
    for up to that many different faults. A `seed` fixes dpwatch's own choices, not the mechanism's noise.

    The calls are made in `jobs` processes, or by `executor`. `max_seconds` and Ctrl-C end the audit with the verdict so
    far, and `resume` names a file to keep it in and carry on from. A long audit shows its `progress` on standard error.
    A sound mechanism is convicted with probability at most `alpha`. Raises `DpwatchError` if it could not judge.
    """
    settings = Settings(max_calls, max_seconds, estimate, seed, findings, jobs, executor, resume, progress)
    run, mechanism = _prepared(mechanism, settings, keys)
    return run.audit(mechanism)


def assert_no_violation(mechanism: Callable[..., Any] | None = None, **keys: Any) -> None:
    """`audit` as an assertion, whose failure message is the counterexample. Ctrl-C does not make it pass."""
    __tracebackhide__ = True
    given = {field.name: keys.pop(field.name) for field in dataclasses.fields(Settings) if field.name in keys}
    run, mechanism = _prepared(mechanism, Settings(**given), keys)
    try:
        result = run.audit(mechanism)
    except DpwatchError as error:
        if run.meter.stopped == CTRL_C:
            raise KeyboardInterrupt(str(error)) from None
        raise
    if result.alarm:
        raise AssertionError(str(result))
    if run.meter.stopped == CTRL_C:
        raise KeyboardInterrupt(str(result))
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)


def _prepared(
    mechanism: Callable[..., Any] | None, settings: Settings, keys: dict[str, Any]
) -> tuple[Run, Callable[..., Any]]:
    keys = {"as" if key == "as_" else key: _plain(key, value) for key, value in keys.items()}
    check_keys(keys, _KEYS)
    if "job" in keys and mechanism is not None:
        raise DpwatchError("give a mechanism or a `job`, not both")
    if "job" not in keys and not callable(mechanism):
        raise DpwatchError(f"the mechanism must be callable, not {type(mechanism).__name__}")
    monitor = monitor_config("audit", keys)
    if not monitor.inputs.names and not monitor.canaries:
        raise DpwatchError("give the inputs: `x` with `x_prime` or `neighbours`, or `pairs`")
    mechanism = load_mechanism(monitor, Path()) if mechanism is None else mechanism
    if options := monitor.calling.options:
        mechanism = functools.partial(mechanism, **options)
    return Run(monitor, Path(), settings), mechanism


def _plain(key: str, value: Any) -> Any:
    """A keyword as a config would have it. As for a probe, a pair may also be (name, x, x_prime)."""
    if key == "job" and isinstance(value, list | tuple):
        return [str(argument) if isinstance(argument, Path) else argument for argument in value]
    if key == "folder" and isinstance(value, Path):
        return str(value)
    if key == "pairs":
        names = ("name", "x", "x_prime")
        return [dict(zip(names, pair, strict=False)) if isinstance(pair, tuple) else pair for pair in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) and key not in ("x", "x_prime") else value
