"""Which canaries there are, and the groups and ids that each one has. Nothing here depends on a coin.

Groups come in *blocks*, of as many as the job counts for one person. A canary has a block or more to itself, and under
`replace` as many again for the person who takes its place. After them come the blocks of the `Crowd`s.
"""

import itertools
from collections.abc import Collection
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from dpwatch_probe.canaries.release import MAX_CANARIES

LIMITS = "at the limits"
ROWS = "with too many rows"
GROUPS = "with too many groups"
LOWER = "at the lower limit"
OUTLIER = "with an outlier"
OPPOSITE = "with an outlier of the other sign"
MISSING = "with a missing value"
ALONE = "alone in their groups"

CAUSES = {
    ROWS: "The job does not bound a person's rows in a group.",
    GROUPS: "The job does not bound a person's groups.",
    LOWER: "The noise is too small for values at the end of the range that is nearer to zero.",
    OUTLIER: "The job does not clip values.",
    OPPOSITE: "The job clips values at one end only.",
    MISSING: "A missing value shows in the release.",
    ALONE: "The threshold is too low, or there is none: a group of one person appears.",
}
"""What is likely wrong if canaries of a kind show."""

FEWEST_CANARIES = 20

# How far a canary goes past a limit. Further shows under more noise, and adds rows to the job's input.
ROWS_TIMES, GROUPS_TIMES = 16, 20
# Each kind but the first has this share of the canaries, which the test of too little noise then lacks.
_SHARE = 0.03
_ALONE_SHARE = 0.2  # few of their groups appear even when the threshold is far too low
_FEWEST = 100  # in a kind, if that is no more than a twelfth of all
_LARGE_CROWDS = ((16, 32), (250, 4))  # (people, blocks): the largest shows an effect far smaller than the noise

_Names = Annotated[list[str], Meta(max_length=64)]
_Whole = Annotated[int, Meta(gt=-(2**53), lt=2**53)]  # a release may hold its keys as floats


class CanaryError(ValueError):
    """Canaries could not be planted or scored, and the message says why."""


class CanaryKeys(msgspec.Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    """What a config says in `canaries`. docs/canaries.md is the reference."""

    count: Annotated[int, Meta(ge=FEWEST_CANARIES, le=MAX_CANARIES)] = 10_000
    group: str | _Names = []
    over: str | _Names = []
    people: str | _Names = []
    groups: Annotated[int, Meta(ge=1, le=10_000)] = 1
    rows: Annotated[int, Meta(ge=1, le=10_000)] = 1
    ballast: Annotated[int, Meta(ge=0, le=100_000)] = 0
    output: str | _Names | None = None
    prefix: Annotated[str, Meta(pattern=r"^[A-Za-z_][A-Za-z0-9_./:-]{0,63}\Z")] = "dpwatch-"
    reserved: tuple[_Whole, _Whole] = (2_000_000_000, 2**31 - 1)
    independent: bool = False


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


class Kind(msgspec.Struct, frozen=True):
    """`count` canaries from number `first`. Each is a person with `rows` rows in every group of `blocks` blocks."""

    name: str
    first: int
    count: int
    first_block: int
    blocks: int
    rows: int


class Crowd(NamedTuple):
    """Blocks that each have ballast and so many `people` at the limits. No coin is tossed for them.

    They show which columns of a release a person moves, and which way, so scoring needs no coin and no formula.
    """

    people: int
    blocks: range


class Design(msgspec.Struct, kw_only=True, frozen=True):
    """`mark` is the group column that names a canary's groups, by `prefix` or in the `reserved` range if `whole`."""

    kinds: list[Kind]
    groups: int
    ballast: int
    replace: bool
    group: list[str]
    mark: str
    whole: bool
    prefix: str
    reserved: tuple[int, int]
    fixed: dict[str, str]
    """The other group columns, with the one value that canaries have in each, as text."""
    totals: list[tuple[float, float]]
    """For each plain count or sum of a group: what its ballast comes to, and what a canary at the limits adds."""

    @property
    def count(self) -> int:
        return self.kinds[-1].first + self.kinds[-1].count

    @property
    def has_numbers(self) -> bool:
        """Whether a row has a value to sum. The first two totals count people and rows."""
        return len(self.totals) > 2

    @property
    def sides(self) -> int:
        return 1 + self.replace

    @property
    def crowds(self) -> list[Crowd]:
        """The smallest first. Those of nobody and of one person have as many blocks as a small kind has canaries."""
        sizes = [(0, _small(self.count, _SHARE) + 30), (1, _small(self.count, _SHARE) + 30), *_LARGE_CROWDS]
        starts = itertools.accumulate((blocks for _, blocks in sizes), initial=self.blocks_of(self.kinds[-1]).stop)
        return [Crowd(people, range(start, start + n)) for (people, n), start in zip(sizes, starts, strict=False)]

    @property
    def all_groups(self) -> int:
        return self.crowds[-1].blocks.stop * self.groups

    @property
    def first_in_crowd(self) -> int:
        """People are numbered: the canaries, then the ballast of each block, then the crowds."""
        return self.count + self.crowds[-1].blocks.stop * self.ballast

    @property
    def everyone(self) -> int:
        return self.first_in_crowd + sum(people * len(blocks) for people, blocks in self.crowds)

    @property
    def rows(self) -> float:
        """That the job's input gains, on average over the coins."""
        blocks = sum(len(self.blocks_of(kind)) * (self.ballast_of(kind) + kind.rows / 2) for kind in self.kinds)
        crowds = sum(len(blocks) * (self.ballast + people * self.kinds[0].rows) for people, blocks in self.crowds)
        return self.groups * (blocks + crowds)

    def blocks_of(self, kind: Kind) -> range:
        return range(kind.first_block, kind.first_block + kind.count * self.sides * kind.blocks)

    def groups_of(self, blocks: range) -> slice:
        return slice(blocks.start * self.groups, blocks.stop * self.groups)

    def ballast_of(self, kind: Kind) -> int:
        return 0 if kind.name == ALONE else self.ballast


def kinds_of(keys: CanaryKeys, allowed: Collection[str], *, replace: bool) -> list[Kind]:
    """`allowed` names the kinds past the limits that the domain has people for."""
    wanted = [*allowed, *[ALONE] * (keys.ballast > 0)]
    counts = {name: _small(keys.count, _ALONE_SHARE if name == ALONE else _SHARE) for name in wanted}
    kinds, first, first_block = [], 0, 0
    for name, count in {LIMITS: keys.count - sum(counts.values()), **counts}.items():
        blocks, rows = GROUPS_TIMES if name == GROUPS else 1, keys.rows * (ROWS_TIMES if name == ROWS else 1)
        kinds.append(Kind(name, first, count, first_block, blocks, rows))
        first, first_block = first + count, first_block + count * (1 + replace) * blocks
    return kinds


def _small(count: int, share: float) -> int:
    return max(round(share * count), min(_FEWEST, count // 12))
