"""The choices that describe a table and a person, each as a path from its smallest value to its largest."""

import functools
import itertools
import random
from collections.abc import Iterator, Sequence

from dpwatch.inputs import bases
from dpwatch.inputs.cell_types import Row, Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import Domain, with_cell
from dpwatch.inputs.relations.people import People
from dpwatch.inputs.relations.relation import Path
from dpwatch.inputs.space import Space

_LONGEST = 10_000  # values of one choice: more would take every call
_ALIKE_ROWS = 32  # given the chosen value, so that what it does stands above the noise
_RANDOM_ROWS = 256  # for each column past the first: faults that take two values at once
_CATEGORY_CALLS, _CATEGORY_PASSES = 8000, 40  # at most, to see one category come out more often than the rest
_MOST_COLUMNS = 16


def amounts(space: Space) -> Iterator[Path]:
    """How many rows a person has, and how many the table has."""
    domain, loud = space.domain, _loud(space.domain)

    def with_person(step: int) -> Rows:
        assert domain.unit is not None
        others = bases.resized(domain, min(len(domain.example), domain.most - step - 1))
        return others + (with_cell(loud, domain.unit, domain.stranger(others)),) * (step + 1)

    if isinstance(space.relation, People) and domain.sizes and domain.unit is not None:
        yield Path(min(space.relation.most_rows, _LONGEST) - 1, with_person)
    high, fewest = bases.row_of(domain, "high"), max(domain.fewest, 1)
    yield Path(
        min(domain.most - fewest, _LONGEST), lambda step: domain.populated([high] * (fewest + step - 1) + [loud])
    )


def values(domain: Domain, rng: random.Random) -> Iterator[tuple[Path, int]]:
    """Which value a column has in rows that are all alike, and which row comes last in x: with the passes to make."""

    def alike(index: int, cells: Sequence[object], step: int) -> Rows:
        return domain.populated([with_cell(loud, index, cells[step])] * domain.size_near(_ALIKE_ROWS))

    loud = _loud(domain)
    for index in sorted(domain.traits, key=lambda index: not domain.columns[index].listed)[:_MOST_COLUMNS]:
        cells, listed = domain.columns[index].every, domain.columns[index].listed
        passes = min(max(_CATEGORY_CALLS // len(cells), 2), _CATEGORY_PASSES) if listed else 2
        yield Path(len(cells) - 1, functools.partial(alike, index, cells)), passes
    count = _RANDOM_ROWS * min(len(domain.traits) - 1, 4)
    rows = list(dict.fromkeys(bases.random_row(domain, rng, 0.6) for _ in range(count)))
    yield Path(len(rows) - 1, lambda step: domain.populated([*domain.example[:-1], rows[step]])), 1


def mixtures(space: Space, rng: random.Random) -> Iterator[tuple[Path, int]]:
    """How many rows are of one table and how many of another: extremes first, and then at random.

    The extremes come back ever more rarely, with so many times the outputs, for a smaller step.
    """
    domain, path = space.domain, space.relation.path
    extremes = list(itertools.starmap(path, bases.extremes(domain)))
    extremes += amounts(space) if isinstance(space.relation, People) else ()
    for effort in itertools.count(1):
        yield from ((each, effort) for each in extremes)
        for _ in range(2 * effort):
            yield path(*sorted((bases.random_base(domain, rng) for _ in range(2)), key=len)), 1


def opposed(space: Space, rng: random.Random) -> Change:
    """Rows that are all alike, and a person who differs from them in every column: nothing hides what they do."""
    domain, relation = space.domain, space.relation
    row = rng.choice(domain.example) if domain.example and rng.random() < 0.7 else bases.random_row(domain, rng, 0)
    base = domain.populated([row] * len(domain.example))
    if not isinstance(relation, People):
        return relation.drawn(base, rng)
    ends = ([end for end in (own.low, own.high) if end != cell] for own, cell in zip(domain.columns, row, strict=True))
    other = tuple(rng.choice(each or [cell]) for each, cell in zip(ends, row, strict=True))
    return relation.swapped(base, (domain.people(base) or [()])[-1], None, (other,) * rng.choice((1, _ALIKE_ROWS)))


def redrawn(space: Space, change: Change, rng: random.Random) -> Change:
    """A proposal that differs from this pair in one choice: the person, or one column of the table or of the person."""
    domain, (rest, before, after) = space.domain, change[:3]
    if rng.random() < 1 / 3 or not (domain.free and domain.traits):
        return space.relation.drawn(change.x, rng)
    index = rng.choice(domain.traits)
    cell = domain.columns[index].drawn(rng, 0.2)
    if rng.random() < 0.5:
        return change._replace(after=bases.with_column(after, index, cell))
    return change._replace(rest=bases.with_column(rest, index, cell), before=bases.with_column(before, index, cell))


def _loud(domain: Domain) -> Row:
    return tuple(each.outliers[0] if each.outliers and not each.listed else each.high for each in domain.columns)
