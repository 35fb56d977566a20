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
from dpwatch.names import label
from dpwatch_probe import HttpMechanism
from dpwatch_probe.calling.command import CommandMechanism


class ImportFailed(DpwatchError):
    """The mechanism's module exists and raised on import, which a later attempt may not."""


def require_mechanism(monitor: MonitorConfig) -> str:
    """What is called, once it is known that there are inputs to call it on."""
    if not monitor.calling.callable:
        raise DpwatchError(
            f'{monitor.source}: missing key `mechanism`, such as "package.module:function"; or `command`'
        )
    if not monitor.inputs.names:
        raise DpwatchError(f"{monitor.source}: missing inputs: `x` with `x_prime` or `neighbours`, or `pairs`")
    return monitor.calling.target


def load_mechanism(monitor: MonitorConfig, folder: Path) -> Callable[..., Any]:
    """Import the mechanism, looking in the config's `folder` first, and bind its `options`."""
    require_mechanism(monitor)
    folder = (folder / (monitor.calling.folder or "")).resolve()
    if not folder.is_dir():
        raise DpwatchError(f"{monitor.source}.folder: there is no folder {label(str(folder))}")
    if command := monitor.calling.command:
        if not shutil.which(folder / command[0] if "/" in command[0] else command[0]):
            raise DpwatchError(
                f"{monitor.source}.command: there is no program '{label(command[0])}' that can be run; "
                "write one beside the config as ./NAME, and each argument as an entry of its own"
            )
        return CommandMechanism(command, folder=folder, timeout=monitor.calling.timeout)
    target, place = monitor.calling.mechanism or "", f"{monitor.source}.mechanism"
    if "://" in target:
        if monitor.calling.options or monitor.calling.vectorised:
            raise DpwatchError(f"{place}: an HTTP endpoint takes neither `options` nor `vectorised`")
        try:
            return HttpMechanism(target, timeout=monitor.calling.timeout, headers=monitor.calling.headers)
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
