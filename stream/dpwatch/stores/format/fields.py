"""Copies between a record and its working class, wherever a field has the same name and meaning in both."""

from typing import Any, TypeVar

import msgspec

_Struct = TypeVar("_Struct", bound=msgspec.Struct)


def copied(kind: type[_Struct], source: msgspec.Struct, /, **given: Any) -> _Struct:
    """Each field that is not `given` is the source's. If that has none, this raises, so no field is lost unnoticed."""
    return kind(**{name: getattr(source, name) for name in kind.__struct_fields__ if name not in given}, **given)
