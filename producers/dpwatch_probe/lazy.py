"""Imports a package's public names when they are first used, so that a program loads only what it needs."""

import importlib
from collections.abc import Callable
from typing import Any


def on_first_use(package: dict[str, Any], **modules: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for the package that has these globals. Each keyword gives a name's module."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        package[name] = getattr(importlib.import_module(f".{modules[name]}", package["__name__"]), name)
        return package[name]

    return find, lambda: sorted({*package, *modules})
