"""What must stay the same for an audit to resume: its keys, its inputs and its mechanism's code."""

import contextlib
import dis
import functools
import hashlib
import importlib.metadata
import inspect
import os
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from dpwatch.auditing.drawing.pool import innermost
from dpwatch.config.schema import MonitorConfig
from dpwatch_probe.probe import version_of
from dpwatch_probe.reading.results import to_output

_FREE_KEYS = ("timeout", "headers", "folder", "interval", "samples", "horizon")  # none changes what is tested
_SETTINGS = (bool, int, float, str, bytes, type(None))


def identity_of(
    monitor: MonitorConfig, mechanism: Callable[..., Any], folder: Path, *, estimate: bool
) -> dict[str, str]:
    """A digest for each key, so that a refusal can name the one that changed."""
    parts = {
        key: list(_code(value, set())) if callable(value) else value
        for key, value in monitor.table.items()
        if key not in _FREE_KEYS
    }
    if x_file := monitor.inputs.keys.x_file:
        parts["x_file"] = (folder / x_file).read_bytes()
    if arguments := monitor.calling.job or monitor.calling.command:
        files = [folder / (monitor.calling.folder or "") / argument for argument in arguments]
        parts["job" if monitor.calling.job else "command"] = [
            file.read_bytes() if os.path.isfile(file) else argument
            for argument, file in zip(arguments, files, strict=True)
        ]
    elif "://" not in (monitor.calling.mechanism or ""):
        function = innermost(mechanism)
        # A script's own file also holds the call of `audit`, whose limits may change.
        version = None if getattr(function, "__module__", None) == "__main__" else version_of(function)
        parts["mechanism"] = [version, *_code(function if monitor.calling.options else mechanism, set())]
    plain = {"estimate": str(bool(estimate)), "dpwatch": importlib.metadata.version("dpwatch")}
    return {key: digest(value) for key, value in parts.items()} | plain


def digest(value: Any) -> str:
    """The same in every process, which a pickle is not."""
    return hashlib.sha256(msgspec.json.encode(to_output(value))).hexdigest()[:16]


def _code(value: Any, seen: set[int]) -> Iterator[Any]:
    """Source text, and the plain settings that it reads and never assigns. State, such as a generator, is left out."""
    if isinstance(value, _SETTINGS):
        yield value
    elif isinstance(value, tuple):
        yield from (part for item in value for part in _code(item, seen))
    elif isinstance(value, functools.partial):
        yield from _code((value.func, *value.args, *sorted(value.keywords.items())), seen)
    elif isinstance(value, types.MethodType):
        yield from _code(value.__func__, seen)
        yield from _attributes(value.__self__, seen)
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        yield getattr(value, "__qualname__", type(value).__qualname__)
        yield from _function(value, seen) if isinstance(value, types.FunctionType) else _attributes(value, seen)


def _function(function: types.FunctionType, seen: set[int]) -> Iterator[Any]:
    code = function.__code__
    yield [const for const in code.co_consts if isinstance(const, _SETTINGS)], code.co_names
    try:
        # A lambda's source is the whole line that it stands in.
        yield code.co_code if code.co_name == "<lambda>" else inspect.getsource(code)
    except OSError:
        yield code.co_code
    with contextlib.suppress(ValueError):  # a variable of the closure is not yet set
        used, assigned = inspect.getclosurevars(function), _assigned(function)
        for name, value in sorted({**used.globals, **used.nonlocals}.items()):
            foreign = callable(value) and getattr(value, "__module__", None) != function.__module__
            if name not in assigned and not (foreign and name in used.globals):
                yield from _code(value, seen)
    yield from _code((function.__defaults__, *(function.__kwdefaults__ or {}).items()), seen)


def _attributes(holder: Any, seen: set[int]) -> Iterator[Any]:
    methods = {name: each for name, each in vars(type(holder)).items() if isinstance(each, types.FunctionType)}
    assigned = {name for title, method in methods.items() if title != "__init__" for name in _assigned(method)}
    settings = sorted(item for item in getattr(holder, "__dict__", {}).items() if item[0] not in assigned)
    yield from _code((methods.get("__call__"), *(each for each in settings if not isinstance(holder, type))), seen)


def _assigned(function: types.FunctionType) -> set[str]:
    stores = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    return {step.argval for step in dis.get_instructions(function) if step.opname in stores}
