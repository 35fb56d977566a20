"""Makes a pair that plainly leaks smaller and plainer, for as long as it still does."""

from collections.abc import Iterator

from dpwatch.inputs.bases import with_column
from dpwatch.inputs.cell_types import Rows
from dpwatch.inputs.change import Change
from dpwatch.inputs.domain import Domain
from dpwatch.inputs.search.screen import Screen

_MOST_MISSES = 6  # in a row: more gives a plainer pair, and delays the proof


def shrunk(change: Change, screen: Screen, n: int) -> Change:
    """`n` outputs a side showed the leak. It takes no more calls than finding the pair did."""
    end = screen.calls + min(screen.calls, screen.left / 4)
    tried, misses = {change}, 0
    proposals = _simpler(change, screen.space.domain)
    while misses < _MOST_MISSES and screen.calls + 2 * n <= end and (simpler := next(proposals, None)):
        if simpler in tried or not screen.space.admits(simpler):
            continue
        tried.add(simpler)
        misses += 1
        if screen.gaps([simpler], n)[0].plain:
            change, misses = simpler, 0
            proposals = _simpler(change, screen.space.domain)
    return change


def _simpler(change: Change, domain: Domain) -> Iterator[Change]:
    """The boldest first: one order, fewer other people, fewer rows of the person's own, and then ordinary values."""
    rest, before, after = change[:3]
    yield change._replace(order=0)
    spare = min(len(change.x), len(change.x_prime)) - domain.fewest
    yield from (change._replace(rest=rows) for rows in _shorter(rest, spare))
    if len(before) == len(after):
        both = zip(_shorter(before, len(before) - 1), _shorter(after, len(after) - 1), strict=True)
        yield from (change._replace(before=old, after=new) for old, new in both)
    else:
        yield from (change._replace(before=rows) for rows in _shorter(before, len(before) - 1))
        yield from (change._replace(after=rows) for rows in _shorter(after, len(after) - 1))
    if len(rest) > 4:
        alike = domain.populated([rest[0]] * len(rest))
        yield change._replace(rest=alike, at=())
    for index in domain.traits:
        usual = domain.typical[index]
        yield change._replace(before=with_column(before, index, usual), after=with_column(after, index, usual))
        if any(not domain.columns[index].declares(row[index]) for row in rest):
            yield change._replace(rest=with_column(rest, index, usual))


def _shorter(rows: Rows, spare: int) -> Iterator[Rows]:
    """Without as many rows as can be spared, a half of them, an eighth, and one: from the end, and from the start."""
    spare = min(spare, len(rows))
    for dropped in dict.fromkeys(count for count in (spare, spare // 2, spare // 8, min(spare, 1)) if count > 0):
        yield rows[:-dropped]
        yield rows[dropped:]
