"""Whole inputs to start a pair from: those at the edges of a domain, and random ones."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence

from dpwatch.inputs.candidates import LIMITS
from dpwatch.inputs.cell_types import Row, Rows
from dpwatch.inputs.domain import Domain, with_cell

_SOME_ROWS = 40  # enough for a total to pass a bound, or a count a threshold
_RARELY = 0.05  # an outlier in both inputs tends to hide what one in either would show
_CHEAP_ROWS = 256  # larger random inputs are rare, since they slow every call


def row_of(domain: Domain, end: str) -> Row:
    """The row with every cell "low", "high" or, as near as it can be, "zero"."""
    if end == "zero":
        zeros = (column.within(0) if not column.listed else column.low for column in domain.columns)
        return tuple(zeros)
    return tuple(getattr(column, end) for column in domain.columns)


def cycled(rows: Sequence[Row], size: int) -> Rows:
    return tuple(itertools.islice(itertools.cycle(rows), size))


def with_column(rows: Rows, index: int, cell: object) -> Rows:
    return tuple(with_cell(row, index, cell) for row in rows)


def resized(domain: Domain, size: int) -> Rows:
    """The example, cut short or repeated."""
    if size <= len(domain.example):
        return domain.example[:size]
    return domain.populated(cycled(domain.example or [domain.typical], size))


def all_different(domain: Domain, size: int) -> Rows:
    return domain.populated(list(zip(*(column.spread(size) for column in domain.columns), strict=True)))


def edge_bases(domain: Domain) -> Iterator[Rows]:
    """The example first, and large inputs last."""
    yield domain.example
    if not domain.free:
        return
    zero, high, low = (row_of(domain, end) for end in ("zero", "high", "low"))
    odd = [
        tuple((*own, cell)[0] for own, cell in zip(cells, domain.typical, strict=True))
        for cells in ([column.blanks for column in domain.columns], [column.outliers for column in domain.columns])
        if any(cells)
    ]

    def filled(size: int, *rows: Row) -> Iterator[Rows]:
        return (domain.populated([row] * domain.size_near(size)) for row in dict.fromkeys(rows))

    yield resized(domain, domain.fewest)
    yield all_different(domain, domain.size_near(_SOME_ROWS))
    yield from filled(max(len(domain.example), 2), zero, high, low, *odd)
    yield from filled(_SOME_ROWS, low, high)
    yield from filled(domain.fewest + 1, low, high)
    yield resized(domain, domain.most)
    yield from filled(domain.most, low, high)
    yield from _near_limits(domain, zero)


def extremes(domain: Domain) -> list[tuple[Rows, Rows]]:
    """Inputs that are far apart, two at a time. Their rows have no ids of their own yet."""
    zero, high, low = (row_of(domain, end) for end in ("zero", "high", "low"))
    ends = [(resized(domain, domain.fewest), resized(domain, domain.most))] * (domain.fewest < domain.most)
    ends += [((zero,) * domain.fewest, (row,) * domain.most) for row in (high, low)]
    return list(dict.fromkeys([*ends, ((zero,) * len(domain.example), (high,) * len(domain.example))]))


def ramps(domain: Domain) -> Iterator[Rows]:
    """Inputs that differ most from their own reverse: low rows and then high ones, in all or within each person."""
    ends = row_of(domain, "low"), row_of(domain, "high")
    for size in dict.fromkeys([domain.size_near(_SOME_ROWS), domain.most, len(domain.example)]):
        for period, each in dict.fromkeys([(size, 1), (min(size, _SOME_ROWS // 2),) * 2, (size, size)]):
            yield domain.populated([ends[2 * (place % period) >= period] for place in range(size)], each)


def _near_limits(domain: Domain, zero: Row) -> Iterator[Rows]:
    """Inputs in which a column adds up to a limit, or to one less, and whose last row is left at zero if it can be."""
    for limit, less, index in itertools.product(LIMITS[:5], (0, 1), domain.traits):
        column = domain.columns[index]
        for end in (column.high, column.low) if column.type.numeric and not column.listed else ():
            if not end or (limit - less) // abs(end) >= domain.most:
                continue
            whole, part = divmod(limit - less, abs(end))
            cells = [end] * int(whole) + [column.within(part if end > 0 else -part)]
            size = domain.size_near(max(len(cells) + 1, len(domain.example)))
            rows = [with_cell(zero, index, cell) for cell in cells]
            yield domain.populated(rows + [zero] * (size - len(rows)))


def random_row(domain: Domain, rng: random.Random, odd: float) -> Row:
    """A row with an outlier or a missing value about as often as `odd` says, or a corner of the domain."""
    if rng.random() < 0.25:
        return tuple(rng.choice((column.low, column.high)) for column in domain.columns)
    return tuple(column.drawn(rng, odd / len(domain.traits)) for column in domain.columns)


def _random_size(domain: Domain, rng: random.Random) -> int:
    style = rng.random()
    if style < 0.4:
        return len(domain.example) if style < 0.25 else min(domain.fewest + rng.randrange(3), domain.most)
    room = domain.most - domain.fewest
    if rng.random() * room > 0.1 * _CHEAP_ROWS or rng.random() < 0.5:
        room = min(room, _CHEAP_ROWS)
    return domain.fewest + round(math.expm1(rng.uniform(0, math.log1p(room))))


def random_base(domain: Domain, rng: random.Random) -> Rows:
    size, style = _random_size(domain, rng), rng.random()
    if style < 0.2:
        return resized(domain, size)
    kinds = [random_row(domain, rng, _RARELY) for _ in range(1 if style < 0.5 else 2 if style < 0.7 else min(size, 16))]
    if style < 0.7:
        first = rng.choice((1, rng.randint(0, size), size - 1))
        rows = [kinds[0]] * min(max(first, 0), size)
        rows += [kinds[-1]] * (size - len(rows))
    else:
        rows = rng.choices(kinds, k=size) if size > len(kinds) else kinds
    return domain.populated(rows, rng.choice((1, 1, 1, 3, 20)))
