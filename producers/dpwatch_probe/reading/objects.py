"""Reads an object as its caller could: by its attributes and properties, and by what pickling it would give."""

import dataclasses
import functools
import inspect
import io
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_BUILT_IN: tuple[type, ...] = (object, type({}.values()))
_MACHINERY = ("logging", "random", "numpy.random")


def is_machinery(value: Any) -> bool:
    """Whether a value belongs to the process and not to one result. So does a default that its own class holds."""
    kind = type(value)
    if isinstance(value, type | types.ModuleType) or any(member is value for member in vars(kind).values()):
        return True
    return any(f"{base.__module__}.".startswith(f"{package}.") for base in kind.__mro__ for package in _MACHINERY)


def is_code(value: Any) -> bool:
    """Whether a value is a function, which shows nothing until it is called."""
    return inspect.isroutine(value) or isinstance(value, functools.partial | np.ufunc)


def holds_data(function: Any) -> bool:
    """Whether a function carries values of its own, as a closure does."""
    return bool(getattr(function, "__closure__", None)) and not inspect.ismethod(function)


def is_stream(value: Any) -> bool:
    """Whether reading a value would use it up."""
    return isinstance(value, Iterator | io.IOBase)


def is_standard(value: Any) -> bool:
    """Whether a value's class is from Python's own library. Compiled classes of others often claim `builtins`."""
    package = str(type(value).__module__).partition(".")[0]
    return package in sys.stdlib_module_names and (package != "builtins" or type(value) in _BUILT_IN)


def attributes(value: Any) -> dict[str, Any]:
    """A dataclass's fields, and the attributes whose names do not start with an underscore."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    public = {name: item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return {field.name: getattr(value, field.name) for field in fields} | public


def properties(value: Any) -> dict[str, Any]:
    """The public properties and slots. One that raises gives its exception."""
    found = {}
    for name in _property_names(type(value)):  # type: ignore[arg-type]
        try:
            found[name] = getattr(value, name)
        except Exception as error:
            found[name] = error
    return found


def pickled(value: Any) -> dict[str, Any] | None:
    """What a pickle of the value would hold, by name; None if there is no way to tell."""
    try:
        recipe = value.__reduce_ex__(2)
        arguments, state = recipe[1], recipe[2] if len(recipe) > 2 else None
    except Exception:
        return dict(value.__dict__) if hasattr(value, "__dict__") else None
    halves: Any = state if isinstance(state, tuple) and len(state) == 2 else (state,)  # attributes, then slots
    if all(half is None or isinstance(half, dict) for half in halves):
        found = {str(name): item for half in halves for name, item in (half or {}).items()}
    else:
        found = {"_state": state}
    if isinstance(found.get("__dict__"), dict):
        found |= found.pop("__dict__")
    given = [argument for argument in arguments if not isinstance(argument, type)]
    return found | ({"_arguments": given} if given else {})


@functools.lru_cache(maxsize=256)
def _property_names(kind: type) -> list[str]:
    members = {name: inspect.getattr_static(kind, name, None) for name in dir(kind) if not name.startswith("_")}
    return [
        name
        for name, member in members.items()
        if inspect.isdatadescriptor(member) or isinstance(member, functools.cached_property)
    ]
