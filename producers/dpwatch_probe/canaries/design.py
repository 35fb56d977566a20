"""Which canaries there are, and the groups and ids that each one has. Nothing here depends on a coin."""

from typing import Annotated

import msgspec
from msgspec import Meta

from dpwatch_probe.canaries.release import MAX_CANARIES

_Names = Annotated[list[str], Meta(max_length=64)]
_Whole = Annotated[int, Meta(gt=-(2**53), lt=2**53)]  # a release may hold its keys as floats


class CanaryKeys(msgspec.Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    """What a config says in `canaries`. docs/canaries.md is the reference."""

    count: Annotated[int, Meta(ge=20, le=MAX_CANARIES)] = 10_000
    group: str | _Names = []
    groups: Annotated[int, Meta(ge=1, le=10_000)] = 1
    rows: Annotated[int, Meta(ge=1, le=10_000)] = 1
    ballast: Annotated[int, Meta(ge=0, le=100_000)] = 0
    output: str | _Names | None = None
    prefix: Annotated[str, Meta(pattern=r"^[A-Za-z_][A-Za-z0-9_./:-]{0,63}\Z")] = "dpwatch-"
    reserved: tuple[_Whole, _Whole] = (2_000_000_000, 2**31 - 1)
    independent: bool = False
