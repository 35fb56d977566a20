"""A second test, with an α of its own: whether the low bits of floats give the input away. It never convicts.

Now and then it looks through settled outputs for an event in the bits. Later windows pay one bet on that event.
"""

from collections.abc import Iterator

import msgspec
import numpy as np

from dpwatch.arrays import Floats
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.learner import Discovery
from dpwatch.evidence import shapes
from dpwatch.evidence.payouts import paid
from dpwatch.names import label
from dpwatch.outputs.events import Event
from dpwatch.outputs.features import Feature, Reading
from dpwatch.outputs.table import Table
from dpwatch.rules import Rules

_PLACES = 4
_READINGS: tuple[tuple[Reading, bool], ...] = (
    ("lowest_bit", False),
    ("significant_bits", False),
    ("significant_bits", True),  # within the size of the number, where the lowest bit says the same
)
_LOOK_EVERY = 32  # windows, and whenever a pair's outputs have doubled
_LOOK_AT = 32, 2000  # outputs a side: fewer can show no gap, and more are slow
# Standard deviations by which the sides must differ among numbers of one size, so that the bits tell and not the size.
_PLAIN_GAP = 4.0


class _Lead(msgspec.Struct):
    """An event in the bits of numbers of one `size`, or of any. `counts[side]` are the outputs in it and outside."""

    event: Event
    size: float | None
    counts: np.ndarray
    log_wealth: float = 0.0
    number: int = 0

    def settle(self, table: Table, lost: int, rules: Rules) -> None:
        forecast = (self.counts + 0.5) / (self.counts + 0.5).sum(axis=1, keepdims=True)
        gamble = shapes.gamble(rules.claim, rules.directions, forecast[None])
        sizes = _sizes(table.numbers(Feature(self.event.at)))
        rows = self.event.hits(table) & (sizes != 0 if self.size is None else sizes == self.size)
        counts = np.transpose([table.count(rows), table.count(~rows)])
        self.log_wealth += float(paid(gamble.payouts(gamble.kelly), counts, lost)[0])
        self.counts = self.counts + counts

    def words(self, pair: str, rules: Rules) -> str:
        on_x, on_x_prime = 100 * self.counts[:, 0] / self.counts.sum(axis=1)
        within = f", and the number is between {self.size:g} and {2 * self.size:g}" if self.size else ""
        return (
            f"The low bits of floats give the input away. On pair '{label(pair)}', {self.event.words()}{within} "
            f"in {on_x:.3g}% of calls on x and {on_x_prime:.3g}% on x′, which {rules.claim} does not allow."
        )


class FloatBits(msgspec.Struct):
    """The k-th lead, on whichever pair, has 1 / (k (k + 1)) of α. These shares sum to 1."""

    leads: dict[str, _Lead] = {}
    tried: int = 0

    def settle(self, pair: str, table: Table, rules: Rules, lost: int = 0) -> str | None:
        """Pay the bet that stands on a pair's new window. Returns the proof in words, if that makes one."""
        if lead := self.leads.get(pair):
            lead.settle(table, lost, rules)
            if lead.log_wealth >= np.log(lead.number * (lead.number + 1) / rules.alpha):
                return lead.words(pair, rules)
        return None

    def learn(self, pair: str, table: Table, seen: int, discovery: Discovery, rules: Rules) -> None:
        """Take a settled window, the last of a pair's `seen` outputs a side. A lead that is winning stays."""
        due = seen.bit_length() > (seen - table.n).bit_length() or seen // table.n % _LOOK_EVERY == 0
        if not due or (pair in self.leads and self.leads[pair].log_wealth > 0):
            return
        self.leads.pop(pair, None)
        sample = Table(discovery.recent) if len(discovery.recent) > table.n else table.head(_LOOK_AT[1])
        if sample.n < _LOOK_AT[0]:
            return
        watched = [each.feature for each in rules.events] + [each.feature for each in discovery.features]
        places = dict.fromkeys(each for each in watched if isinstance(each, Feature) and each.of == "value")
        floats = [each for each in places if _has_fractions(sample.numbers(each))]
        found = [each for place in floats[:_PLACES] for each in _leads(place, sample, rules)]
        if found:
            self.leads[pair] = max(found, key=lambda each: each[0])[1]
            self.leads[pair].number = self.tried = self.tried + 1


def _has_fractions(numbers: Floats) -> bool:
    return bool((numbers > np.floor(numbers)).any())


def _sizes(numbers: Floats) -> Floats:
    """Each number's leading bit, with its sign; 0 for what has none."""
    fraction, exponent = np.frexp(np.where(np.isfinite(numbers), numbers, 0))
    return np.ldexp(np.sign(fraction) / 2, exponent)


def _leads(place: Feature, sample: Table, rules: Rules) -> Iterator[tuple[float, _Lead]]:
    """For each reading, the tail that is furthest over the claim, if one is, and by how many standard deviations."""
    size_of = _sizes(sample.numbers(place))
    rows = np.flatnonzero(size_of)
    sizes, size_codes = np.unique(size_of[rows], return_inverse=True)
    (x, x_prime), seen = sample.weights[:, rows], sample.seen[rows]
    share = (np.bincount(size_codes, x) / np.bincount(size_codes, seen))[size_codes]  # of x, if only the size told
    terms = x, x_prime, x - seen * share, seen * share * (1 - share)
    for reading, within in _READINGS:
        cuts, codes = np.unique(sample.numbers(Feature(place.at, reading))[rows], return_inverse=True)
        cells, shape = codes + within * len(cuts) * size_codes, (len(sizes) if within else 1, len(cuts))
        up_to = np.array([np.bincount(cells, term, shape[0] * shape[1]).reshape(shape) for term in terms]).cumsum(-1)
        tails = np.stack([up_to, up_to[..., -1:] - up_to], axis=1).reshape(len(terms), -1)
        if len(plain := np.flatnonzero(tails[2] ** 2 > _PLAIN_GAP**2 * (tails[3] + 1))):
            excess = Counts(tails[None, :2, plain], np.full(1, sample.n, float)).excess(rules).max(axis=(0, 1))
            best = plain[excess.argmax()]
            above, size, cut = np.unravel_index(best, (2, *shape))
            low, high = (float(cuts[cut]), None) if above else (None, float(cuts[cut]))
            event, hits = Event(at=place.at, of=reading, above=low, at_most=high), tails[:2, best]
            if excess.max() > 0:
                counts = np.transpose([hits, sample.n - hits])
                yield excess.max(), _Lead(event, float(sizes[size]) if within else None, counts)
