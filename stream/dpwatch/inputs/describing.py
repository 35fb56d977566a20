"""What is said to people about a pair of inputs, and about those that a search tried."""

import collections
import dataclasses
import datetime
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from dpwatch.inputs.cell_types import Row, Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import Domain
from dpwatch.inputs.layouts import Layout, layout_of
from dpwatch.names import label
from dpwatch_probe import frames
from dpwatch_probe.calling.sampler import Pair
from dpwatch_probe.reading.results import to_output

_SHORT_CHARS = 60  # inputs of this length can be compared by eye
_SHOWN_CHARS = 240
_SHOWN_CELLS = 6


def tried_in_words(kinds: Sequence[str], domain: Domain) -> str:
    """A pass's line on the `kinds` of input that were tried, and on the keys that would allow others."""
    columns, table = [domain.columns[index] for index in domain.traits], not domain.single
    closed = {own.type.numeric for own in columns if not own.beyond and dataclasses.replace(own, beyond=True).outliers}
    beyond = " or ".join(["values past the range"] * (True in closed) + ["new labels"] * (False in closed))
    ruled_out = {
        "other sizes (`rows`)": table and domain.fewest == domain.most,
        f"{beyond} (`beyond`)": bool(closed),
        "missing values (`missing`)": any(not own.missing and own.type.keeps(own.type.blank) for own in columns),
        "other orders (`any_order`)": table and domain.by_person and not domain.any_order,
        "several rows a person (`unit`)": table and domain.by_person and domain.unit is None and len(columns) > 1,
    }
    tried, others = "; ".join(dict.fromkeys(kinds)), ", ".join(words for words, holds in ruled_out.items() if holds)
    sentences = [tried and f"Tried: {tried}.", others and f"Not tried, so allow what the claim covers: {others}."]
    return " ".join(filter(None, sentences))


def described(pair: Pair, chars: int = _SHOWN_CHARS) -> str:
    """A pair's name and inputs, in a sentence."""
    return f"The pair '{label(pair.name)}': {difference(pair, chars)}."


def difference(pair: Pair, chars: int = _SHOWN_CHARS) -> str:
    """Short inputs in full. Long ones as x, in about `chars`, and how x′ differs from it."""
    texts = [_shown(repr(side), chars) for side in pair[1:]]
    in_full = f"x = {texts[0]}, x′ = {texts[1]}"
    short = all(len(text) <= min(_SHORT_CHARS, chars) and "..." not in text for text in texts)
    if short and not any(map(frames.is_frame, pair[1:])):
        return in_full
    try:
        layout, other = layout_of(pair.x), layout_of(pair.x_prime)
    except (ValueError, TypeError):
        return in_full
    if layout.rows and other.rows and [c.names for c in layout.columns] != [c.names for c in other.columns]:
        return in_full
    named = layout if layout.rows else other
    start = f"x = {texts[0]}" if layout.single else f"x has {_rows(layout.rows, named, chars, header=True)}"
    return f"{start}; x′ {_changed(layout.rows, other.rows, named, chars)}"


def inputs(pairs: Iterable[Pair], name: str) -> list[str]:
    """The description of the pair that an alarm names, if it is among `pairs`."""
    return [described(pair) for pair in pairs if label(pair.name) == label(name)]


def alike(pair: Pair) -> bool:
    """Whether x and x′ are the same. The text alone would not do: a long array's leaves out its middle."""
    return repr(pair.x) == repr(pair.x_prime) and to_output(pair.x) == to_output(pair.x_prime)


def reordered(x: Rows, x_prime: Rows) -> bool:
    """Whether the two have most rows in common, and those in different orders."""
    shorter, longer = sorted((x, x_prime), key=len)
    own = len(_besides(shorter, longer))
    if len(x) != len(x_prime):
        rest = iter(longer)
        return not own and not all(row in rest for row in shorter)
    shared, moved = set(x) & set(x_prime), sum(old != new for old, new in zip(x, x_prime, strict=True))
    return moved > 2 * own and [row for row in x if row in shared] != [row for row in x_prime if row in shared]


def _besides(rows: Rows, others: Rows) -> Rows:
    return tuple((collections.Counter(rows) - collections.Counter(others)).elements())


def _changed(x: Rows, x_prime: Rows, layout: Layout, chars: int) -> str:
    """The cells that differ, or else the rows that only one input has."""
    if x == x_prime:
        return "has the same values"
    order = "in another order" * reordered(x, x_prime)
    cells = _cells(x, x_prime, layout) if len(x) == len(x_prime) and not order else []
    if cells and (len(cells) == 1 or layout.single or len(layout.columns) == 1):
        more = f", and {len(cells) - _SHOWN_CELLS:,} more changes" * (len(cells) > _SHOWN_CELLS)
        return f"is x with {', '.join(cells[:_SHOWN_CELLS])}{more}"
    _, before, after, at, _ = Change.between(x, x_prime)
    own = {"less": _besides(before, after), "plus": _besides(after, before)}
    changes = [f"{word} {_rows(rows, layout, chars)}" for word, rows in own.items() if rows]
    together = not set(before) & set(after)
    where = f" at row {at[0]:,}" if at else " at the end"
    return f"is x {', '.join(filter(None, [order, *changes]))}{where * together}"


def _cells(x: Rows, x_prime: Rows, layout: Layout) -> list[str]:
    return [
        f"{_place(place, index, layout)} changed from {_shown(_cell(old), 60)} to {_shown(_cell(new), 60)}"
        for place, rows in enumerate(zip(x, x_prime, strict=True))
        for index, (old, new) in enumerate(zip(*rows, strict=True))
        if old is not new and old != new
    ]


def _place(row: int, index: int, layout: Layout) -> str:
    if not layout.columns[index].names:
        return "its value" if layout.single else f"entry {row:,}"
    return f"column {layout.title(index)}" + f" of row {row:,}" * (not layout.single)


def _rows(rows: Rows, layout: Layout, chars: int, header: bool = False) -> str:
    """How many, and the rows themselves, with a run of equal ones written once."""
    nouns = ("rows", "row") if any(column.names for column in layout.columns) else ("entries", "entry")
    count = f"{len(rows):,} {nouns[len(rows) == 1]}"
    if header and not all(map(str.isdigit, titles := list(map(layout.title, range(len(layout.columns)))))):
        count += f" of ({_shown(', '.join(titles), chars)})"
    runs = (_run(row, sum(1 for _ in run)) for row, run in itertools.groupby(rows))
    return f"{count} [{_shown(', '.join(itertools.islice(runs, chars)), chars)}]"


def _run(row: Row, times: int) -> str:
    text = _cell(row[0]) if len(row) == 1 else f"({', '.join(map(_cell, row))})"
    return text + f" × {times:,}" * (times > 1)


def _cell(cell: Any) -> str:
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else repr(cell)


def _shown(text: str, chars: int) -> str:
    text = " ".join(line.strip() for line in text.splitlines())
    return text if len(text) <= chars else text[:chars] + "…"
