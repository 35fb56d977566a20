"""Turns a monitor's `mechanism` into something to call. The only place where a config causes an import."""

import functools
import importlib
import inspect
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.jobs.input_file import sample_of
from dpwatch.jobs.program import JobMechanism
from dpwatch.names import label
from dpwatch_probe import HttpMechanism
from dpwatch_probe.calling.command import CommandMechanism


class ImportFailed(DpwatchError):
    """The mechanism's module exists and raised on import, which a later attempt may not."""


def require_mechanism(monitor: MonitorConfig) -> str:
    """What is called, once it is known that there are inputs to call it on."""
    if not monitor.calling.callable:
        raise DpwatchError(
            f'{monitor.source}: missing key `mechanism`, such as "package.module:function"; or `command` or `job`'
        )
    if not monitor.inputs.names and not monitor.canaries:
        raise DpwatchError(f"{monitor.source}: missing inputs: `x` with `x_prime` or `neighbours`, or `pairs`")
    return monitor.calling.target


def load_mechanism(monitor: MonitorConfig, folder: Path) -> Callable[..., Any]:
    """Import the mechanism, looking in the config's `folder` first, and bind its `options`."""
    require_mechanism(monitor)
    x_file = monitor.inputs.keys.x_file and folder / monitor.inputs.keys.x_file
    folder = (folder / (monitor.calling.folder or "")).resolve()
    if not folder.is_dir():
        raise DpwatchError(f"{monitor.source}.folder: there is no folder {label(str(folder))}")
    if job := monitor.calling.job:
        _require_program(job[0], folder, f"{monitor.source}.job")
        examples = [side for pair in monitor.pairs for side in pair[1:]] or [monitor.inputs.keys.x]
        by_file = bool(monitor.rules.parts or monitor.canaries)
        return JobMechanism(job, folder, monitor.calling.timeout, sample_of(examples, x_file), by_file)
    if command := monitor.calling.command:
        _require_program(command[0], folder, f"{monitor.source}.command")
        return CommandMechanism(command, folder=folder, timeout=monitor.calling.timeout, body=monitor.calling.body)
    target, place = monitor.calling.mechanism or "", f"{monitor.source}.mechanism"
    if "://" in target:
        if monitor.calling.options or monitor.calling.vectorised:
            raise DpwatchError(f"{place}: an HTTP endpoint takes neither `options` nor `vectorised`")
        try:
            return HttpMechanism(
                target, timeout=monitor.calling.timeout, headers=monitor.calling.headers, body=monitor.calling.body
            )
        except ValueError as error:
            raise DpwatchError(f"{place}: {error}") from None
    function = import_function(target, folder, place)
    try:
        inspect.signature(function, follow_wrapped=False).bind(
            *[None] * (1 + monitor.calling.vectorised), **monitor.calling.options
        )
    except TypeError as error:
        call = "f(input, n)" if monitor.calling.vectorised else "f(input)"
        raise DpwatchError(f"{place}: '{label(target)}' cannot be called as {call}: {error}") from None
    except ValueError:
        pass  # a compiled function with no signature to check
    return functools.partial(function, **monitor.calling.options) if monitor.calling.options else function


def _require_program(name: str, folder: Path, place: str) -> None:
    if not shutil.which(folder / name if "/" in name else name):
        raise DpwatchError(
            f"{place.removeprefix('.')}: there is no program '{label(name)}' that can be run; "
            "write one beside the config as ./NAME, and each argument as an entry of its own"
        )


def import_function(target: str, folder: Path, place: str) -> Callable[..., Any]:
    """The function that "module:function" names, looked up in `folder` first. Errors start with `place`."""
    module, _, attribute = target.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), *attribute.split("."))):
        raise DpwatchError(
            f"{place}: expected \"package.module:function\" or an http(s) address, not '{label(target)}'"
        )
    if str(folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder.resolve()))
    try:
        found: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise DpwatchError(f"{place}: cannot import '{module}': {error}") from None
    except (Exception, SystemExit) as error:
        raise ImportFailed(f"{place}: importing '{module}' raised {label(repr(error))}") from None
    try:
        found = functools.reduce(getattr, attribute.split("."), found)
    except AttributeError:
        raise DpwatchError(f"{place}: '{module}' has no '{attribute}'") from None
    if not callable(found):
        raise DpwatchError(f"{place}: '{target}' is not callable")
    return found  # type: ignore[no-any-return]
