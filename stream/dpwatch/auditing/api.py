"""The audit, from Python."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dpwatch.auditing.engine import DEFAULT_MAX_CALLS, AuditResult
from dpwatch.auditing.exploring import audit_monitor
from dpwatch.auditing.planted import audit_releases
from dpwatch.config.claims import ClaimKeys
from dpwatch.config.importing import load_mechanism
from dpwatch.config.inputs import InputKeys
from dpwatch.config.keys import check_keys
from dpwatch.config.schema import monitor_config
from dpwatch.errors import DpwatchError

_KEYS = (
    *ClaimKeys.__struct_encode_fields__,
    *InputKeys.__struct_encode_fields__,
    *("job", "folder", "timeout", "canaries"),
    *("timing", "options", "vectorised", "ignore", "events", "discover", "float_bits", "both_directions", "alpha"),
)


def audit(
    mechanism: Callable[..., Any] | None = None,
    *,
    max_calls: int = DEFAULT_MAX_CALLS,
    estimate: bool = False,
    seed: int | None = None,
    **keys: Any,
) -> AuditResult:
    """Look for a proof that `mechanism` breaks its claim, in at most `max_calls` calls.

    `keys` are a monitor's config keys: the claim, the inputs (`as` may be written `as_`), and any of `options`,
    `vectorised`, `ignore`, `events`, `discover`, `float_bits`, `both_directions` and `alpha`. With `estimate`, all the
    calls are spent on the tightest `lower_bound`. A `seed` fixes dpwatch's own choices, not the mechanism's noise.
    A sound mechanism is convicted with probability at most `alpha`. Raises `DpwatchError` if it could not judge.
    """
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
    if monitor.canaries:
        releases = None if max_calls == DEFAULT_MAX_CALLS else max_calls
        return audit_releases(monitor, mechanism, Path(), releases, estimate=estimate, seed=seed)
    return audit_monitor(monitor, mechanism, Path(), max_calls, estimate=estimate, seed=seed)


def assert_no_violation(
    mechanism: Callable[..., Any] | None = None, *, max_calls: int = DEFAULT_MAX_CALLS, **keys: Any
) -> None:
    """`audit` as an assertion, whose failure message is the counterexample."""
    __tracebackhide__ = True
    result = audit(mechanism, max_calls=max_calls, **keys)
    if result.alarm:
        raise AssertionError(str(result))
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)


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
