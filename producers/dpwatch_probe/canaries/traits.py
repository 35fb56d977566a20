"""The values that canaries have in the columns of a job's input, chosen from a sample and its domain."""

import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from dpwatch_probe.canaries.design import (
    GROUPS,
    GROUPS_TIMES,
    LIMITS,
    LOWER,
    MISSING,
    OUTLIER,
    ROWS,
    ROWS_TIMES,
    CanaryError,
    CanaryKeys,
    Design,
    kinds_of,
    listed,
)
from dpwatch_probe.canaries.varying import varied, varies

BALLAST = "ballast"
_FAR = 1000  # limits out: enough to dwarf the noise, and far from overflowing a total
DATE = re.compile(r"\d{4}-\d\d|\d\d?/\d\d?/\d\d")
_DOMAIN_KEYS = {"min", "max", "values", "beyond", "missing"}
_AMOUNT = 3  # times its least value, that an amount reaches in a sample, and a code such as a status or a year does not
_MOST_CHECKED = 100_000  # rows of one person that `valid` is shown

Row = dict[str, Any]
Said = Mapping[str, Mapping[str, Any]]
"""What the domain says of each column."""


class Sample(NamedTuple):
    """The first cells of each column of the job's input, and the name of its dtype if it has one."""

    cells: dict[str, list[Any]]
    dtypes: dict[str, str]

    def known(self, name: str) -> list[Any]:
        return [cell for cell in self.cells[name] if cell is not None and cell == cell]

    def holds(self, name: str) -> tuple[float, float]:
        """The range of the column's type."""
        if not (match := re.match(r"(u?)int(\d+)", self.dtypes.get(name, "").lower())):
            return -math.inf, math.inf
        bits = int(match[2])
        return (0, 2**bits - 1) if match[1] else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


class Recipe(NamedTuple):
    """All that a config says of a job's canaries."""

    monitor: str
    keys: CanaryKeys
    sample: Sample
    unit: str | None
    domain: Mapping[str, Any]
    replace: bool
    valid: Callable[[list[Row]], object] | None = None
    """Whether the job may be given a table with these rows."""


class Traits(NamedTuple):
    """For each kind of canary that the domain allows, and for `BALLAST`, the rows that they take in turn."""

    rows: dict[str, list[Row]]
    unit: str | None
    whole_ids: bool
    varying: list[str]
    """The columns in which a person's rows differ."""
    measured: list[str]
    """The numbers that canaries take to their limits. Other columns keep the first row's value."""


def designed(recipe: Recipe) -> tuple[Design, Traits]:
    """Canaries in new groups of their own. Raises `CanaryError` if the keys do not fit the sample."""
    _, keys, sample, unit, _, replace, _ = recipe
    if not (group := listed(keys.group)):
        raise CanaryError(
            "canaries in a live run need `group`, the column that the job groups by; `over` is for a rehearsal"
        )
    said = domain_by_column(recipe, "group")
    _check_key(mark := _mark(group, sample, said), sample, keys)
    whole = _is_whole(mark, sample)
    traits = traits_of(
        recipe, said, group, lambda nth: {mark: keys.reserved[0] + nth if whole else f"{keys.prefix}{nth}"}
    )
    [far], [near] = traits.rows[LIMITS], traits.rows[BALLAST]
    ends = [
        (float(near[name]), float(far[name])) for name in far if name not in (*group, unit) and _is_number(far[name])
    ]
    design = Design(
        kinds=kinds_of(keys, [kind for kind in traits.rows if kind not in (LIMITS, BALLAST)], replace=replace),
        groups=keys.groups,
        ballast=keys.ballast,
        replace=replace,
        group=group,
        mark=mark,
        whole=whole,
        prefix=keys.prefix,
        reserved=keys.reserved,
        fixed={name: str(far[name]) for name in group if name != mark},
        totals=[
            (float(keys.ballast), 1.0),
            *((keys.ballast * low, keys.rows * high) for low, high in [(1.0, 1.0), *ends]),
        ],
    )
    return design, traits


def traits_of(recipe: Recipe, said: Said, group: list[str], nth_group: Callable[[int], Row]) -> Traits:
    """`nth_group` gives the cells that put a row into one of a person's groups, for `valid` to see."""
    _, keys, sample, unit, *_ = recipe
    if unit is not None:
        _check_key(unit, sample, keys)
    first = {name: _first(name, sample, said[name]) for name in sample.cells}
    free = [name for name in sample.cells if name not in (*group, unit)]
    varying = [name for name in free if not said[name] and varies(name, first[name])]
    measured = [name for name in free if name not in varying and _is_measured(sample.known(name), said[name])]
    limits = {name: _limits(name, sample, said[name]) for name in measured}

    def admits(row: Row, groups: int = keys.groups, rows: int = keys.rows) -> bool:
        person = (
            row | {name: varied(row[name], nth) for name in varying} | nth_group(nth // rows)
            for nth in range(min(groups * rows, _MOST_CHECKED))
        )
        return not recipe.valid or bool(recipe.valid(list(person)))

    if not admits(first, 1, 1):
        raise CanaryError("`valid` is false for the first row of `x` in a group of its own, and canaries copy that row")
    if not admits(first):
        raise CanaryError("`valid` is false for a person with so many `groups` and `rows`")
    near, far = (moved(first, {name: ends[end] for name, ends in limits.items()}, admits) for end in (0, 1))
    # Without a unit, a second row is a second person.
    past = {ROWS: (keys.groups, keys.rows * ROWS_TIMES), GROUPS: (keys.groups * GROUPS_TIMES, keys.rows)}
    rows = {kind: [far] for kind, size in past.items() if unit is not None and admits(far, *size)}
    valued = {
        LOWER: [far | {name: near[name]} for name in free if near[name] != far[name]],
        OUTLIER: [far | {name: odd} for name in free for odd in _outliers(far[name], said[name], sample.holds(name))],
        MISSING: [far | {name: _blank(far[name])} for name in free if said[name].get("missing")],
    }
    rows |= {kind: kept for kind, each in valued.items() if (kept := list(filter(admits, each)))}
    whole_ids = unit is not None and _is_whole(unit, sample)
    return Traits({LIMITS: [far], BALLAST: [near], **rows}, unit, whole_ids, varying, measured)


def moved(row: Row, ends: Row, admits: Callable[[Row], bool]) -> Row:
    """With all these `ends`, or else with each in turn that leaves the row valid."""
    if admits(row | ends):
        return row | ends
    for name, end in ends.items():
        row = other if admits(other := row | {name: end}) else row
    return row


def domain_by_column(recipe: Recipe, key: str) -> Said:
    """Without `columns`, the domain speaks of every number but the `unit` and the columns that `key` names."""
    _, keys, sample, unit, domain, *_ = recipe
    group, columns = listed(getattr(keys, key)), domain.get("columns", {})
    if unit in group:
        raise CanaryError(f"{unit!r} cannot be both the `unit` and a{'n' * (key == 'over')} `{key}`")
    if unit is None and (keys.groups, keys.rows) != (1, 1):
        raise CanaryError("a canary with several `groups` or `rows` needs `unit`: the column that says whose a row is")
    for own, names in ((key, group), ("people", listed(keys.people)), ("unit", listed(unit)), ("domain", columns)):
        for name in names:
            if name not in sample.cells:
                raise CanaryError(f"`{own}` names {name!r}, but the input's columns are {list(sample.cells)[:20]}")
    entry = {name: value for name, value in domain.items() if name not in ("columns", "rows", "any_order")}
    for table in (entry, *columns.values()):
        if unknown := set(table) - _DOMAIN_KEYS:
            raise CanaryError(f"the domain has the unknown key {min(unknown)!r}")
    numbers = [name for name in sample.cells if name not in (*group, unit) and any(map(_is_number, sample.known(name)))]
    return {name: columns.get(name, entry if name in numbers else {}) for name in sample.cells}


def _mark(group: list[str], sample: Sample, said: Said) -> str:
    """The group column that is likeliest to take a new value: one left open by the domain, of text, and varied."""

    def is_text(name: str) -> bool:
        return any(isinstance(cell, str) and not DATE.match(cell) for cell in sample.known(name))

    def fitness(name: str) -> tuple[bool, bool, int]:
        closed = said[name].keys() & {"values", "min", "max"} and not said[name].get("beyond")
        return not closed, is_text(name), len(set(sample.known(name)))

    if not (able := [name for name in group if is_text(name) or _is_whole(name, sample)]):
        raise CanaryError("canaries need groups of their own, so one column of `group` must hold text or whole numbers")
    return max(able, key=fitness)


def _check_key(name: str, sample: Sample, keys: CanaryKeys) -> None:
    if not _is_whole(name, sample):
        if not sample.known(name) or not all(isinstance(cell, str) for cell in sample.known(name)):
            raise CanaryError(f"column {name!r} must hold text or whole numbers, for canaries to have their own")
    elif not sample.holds(name)[0] <= keys.reserved[0] <= keys.reserved[1] <= sample.holds(name)[1]:
        raise CanaryError(f"column {name!r} cannot hold {list(keys.reserved)}; choose another `reserved` = [from, to]")


def _first(name: str, sample: Sample, said: Mapping[str, Any]) -> Any:
    """The column's first value that the domain allows."""
    cells = sample.known(name)
    allowed = list(said["values"]) if said.get("values") is not None else cells
    return next((cell for cell in [*cells, *allowed] if allowed is cells or cell in allowed), None)


def _is_measured(cells: list[Any], said: Mapping[str, Any]) -> bool:
    """Whether a job may sum this column. If the domain is silent, flags and codes are taken for what it filters on."""
    if not cells or not all(map(_is_number, cells)):
        return False
    sizes = [abs(cell) for cell in cells if math.isfinite(cell)] or [0]
    return bool(said) or any(size % 1 for size in sizes) or 1 < max(sizes) >= _AMOUNT * min(sizes) or min(cells) < 0


def _limits(name: str, sample: Sample, said: Mapping[str, Any]) -> tuple[Any, Any]:
    """The end of the column's range that is nearer to zero, and the other."""
    cells = sample.known(name)
    allowed = list(said["values"]) if said.get("values") is not None else cells
    finite = [cell for cell in allowed if math.isfinite(cell)] or [0]
    low, high = (said[key] if _is_number(said.get(key)) else math.inf for key in ("min", "max"))
    bottom = low if math.isfinite(low) else min(*finite, high)
    top = high if math.isfinite(high) else max(*finite, bottom)
    if all(isinstance(cell, int) for cell in cells):
        ends = [max(math.ceil(bottom), sample.holds(name)[0]), min(math.floor(top), sample.holds(name)[1])]
        ends = [type(cells[0])(end) for end in ends]
    else:
        ends = [Decimal(str(end)) if isinstance(cells[0], Decimal) else float(end) for end in (bottom, top)]
    near, far = sorted(ends, key=abs)
    return near, far


def _outliers(far: Any, said: Mapping[str, Any], holds: tuple[float, float]) -> list[Any]:
    if not said.get("beyond") or not _is_number(far) or isinstance(far, bool):
        return []
    reach = _FAR * max(abs(far), type(far)(1))
    return [odd for odd in (min(reach, holds[1]), max(-reach, holds[0])) if odd]


def _blank(cell: Any) -> Any:
    return math.nan if isinstance(cell, float) else None


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | Decimal)


def _is_whole(name: str, sample: Sample) -> bool:
    cells = sample.known(name)
    return bool(cells) and all(type(cell) is int or (type(cell) is float and cell.is_integer()) for cell in cells)
