"""Reasons to doubt a verdict: outputs that could not be read, and noise that is not drawn afresh."""

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.names import label
from dpwatch.outputs.features import Feature, place, unsummarised
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Path
from dpwatch_probe.reading import texts
from dpwatch_probe.reading.kinds import KIND, TEXT
from dpwatch_probe.reading.measures import MANY_DECIMALS, decimals
from dpwatch_probe.sending.batch import BYTES_TAG, UNREAD_TAG

ENOUGH_OUTPUTS = 20
"""A side, for `unread` to tell texts that never repeat from those that do."""

_DIGEST_KEYS = {"digest", "length", "head"}
_UNREAD_SHARE = 0.02  # a rarer unread part is judged as an event, like an exception
_LONG_TEXT = 200  # characters: a shorter one beside other parts is taken for an id
_REPLAYED = 4  # values that come back: fewer may be a few exact answers, or chance
_NOISE_BITS = 20  # a fraction with more significant bits is no count, and hardly a round figure


def unread(table: Table) -> list[str]:
    """Why a gross leak could pass unseen in outputs like these, with what to do about it."""
    if table.all_numbers:
        return []
    places, causes, opaque = table.places, [], []
    for at in [(), *places.others]:
        cells = table.cells(at)
        tagged = cells.kinds == KIND["unread"]
        if table.seen @ tagged > _UNREAD_SHARE * 2 * table.n:
            cause = label(cells.take(tagged)[0][UNREAD_TAG])
            causes.append(f"{place(at)} could not be read: {cause}{_or_ignore(at)}")
        elif length := _opaque(table, at):
            opaque.append((at, length))
    if any(row.keys() == _DIGEST_KEYS for row in table.cells().glance(KIND["table"])):
        causes.append("an older probe sent only a digest of outputs over 64 KiB; upgrade it")
    if opaque:
        within = [at for at, _ in opaque]
        features, matrix = table.leaves()
        varying = [feature.at for feature, varies in zip(features, _varies(matrix), strict=True) if varies]
        varying += [at for at in places.others if at not in within and len(table.categories(Feature(at))[0]) > 1]
        alone = all(any(path[: len(at)] == at for at in within) for path in varying)
        causes += [
            f"{place(at)} never repeats and is no JSON, CSV or numbers: return what it encodes{_or_ignore(at)}"
            for at, length in opaque
            if alone or length > _LONG_TEXT
        ]
    return causes


def hopeless(table: Table) -> bool:
    """Whether no output could be read at all, so that more calls would be wasted."""
    return table.cells().present == {KIND["unread"]}


def constant(table: Table) -> bool:
    """Whether every output is the same."""
    if table.all_numbers:
        return not _varies(table.numbers(Feature())[:, None])[0]
    first = table.outputs.x[0]
    return all(side[row] == first for side in (table.outputs.x, table.outputs.x_prime) for row in range(table.n))


def repeated_noise(table: Table) -> str | None:
    """A sentence to put beside a conviction that a fixed seed or a cache would explain."""
    note = _repeated_noise(table) if table.n > 1 else None
    return unsummarised(note) if note and table.summarised else note


def _repeated_noise(table: Table) -> str | None:
    features, matrix = table.leaves()
    features, matrix = [Feature(), *features], np.column_stack([table.numbers(Feature()), matrix])
    sides = [np.repeat(matrix, seen.astype(int), axis=0) for seen in table.weights]
    stuck, replayed, noisy = [], [], False
    for column in np.flatnonzero(_varies(matrix)).tolist():
        x, x_prime = (side[:, column][~np.isnan(side[:, column])] for side in sides)
        repeats = all(0 < len(np.unique(side)) <= max(1, len(side) // 4) for side in (x, x_prime))
        if repeats and not np.isin(x, x_prime).any():
            stuck.append(features[column])
        elif not repeats and not all((side[1:] >= side[:-1]).all() for side in (x, x_prime)):  # as ids and times are
            noisy = True
        if _replayed(x, x_prime):
            replayed.append(features[column])
    if replayed:
        return (
            f"On each input, {replayed[0]} repeats from call to call. That looks like workers that share one random "
            "state, or a seed that is used again. The proof assumed fresh noise, but reused noise is a leak itself."
        )
    values = [feature for feature in stuck if feature.of == "value"]
    for feature in values:
        fractions = table.numbers(feature).clip(-1e100, 1e100) % 1 > 0
        if (fractions & (table.numbers(Feature(feature.at, "significant_bits")) > _NOISE_BITS)).any():
            return _advice(feature, "" if noisy else "no noise at all, ")
    if not noisy and (values or (table.size == 2 and table.merged and (table.weights.min(axis=0) == 0).all())):
        return _advice(values[0] if values else Feature(), "no noise at all, ")
    fixed = [feature for feature in values if len(table.categories(feature)[0]) == 2]
    return _advice(fixed[0], "no noise in that part, ") if fixed else None


def _replayed(x: Floats, x_prime: Floats) -> bool:
    """Whether several long fractions come back on one input, and none on the other."""
    numbers, counts = np.unique(np.concatenate([x, x_prime]), return_counts=True)
    if (counts > 1).sum() < _REPLAYED:
        return False
    again = numbers[(counts > 1) & (decimals(numbers) == MANY_DECIMALS)]
    return len(again) >= _REPLAYED and not (np.isin(again, x) & np.isin(again, x_prime)).any()


def _advice(feature: Feature, causes: str) -> str:
    return (
        f"On each input, {feature} repeats from call to call. "
        f"That looks like {causes}a value copied from the input, a fixed seed or a cache."
    )


def _varies(matrix: Floats) -> np.ndarray:
    return np.fmax.reduce(matrix, axis=0) > np.fmin.reduce(matrix, axis=0)  # type: ignore[no-any-return]


def _opaque(table: Table, at: Path) -> float:
    """The mean length of the texts or bytes at a place if they differ in ways that are not read, else 0."""
    cells = table.cells(at)
    if table.n < ENOUGH_OUTPUTS or not cells.present & {TEXT, KIND["bytes"]}:
        return 0
    some = cells.glance(TEXT, KIND["bytes"])
    closed = [texts.skeleton(each) for each in some if type(each) is str and texts.opened(each) is each]
    closed += [each[BYTES_TAG] for each in some if type(each) is dict and texts.is_binary(each)]
    written = table.seen @ np.isin(cells.kinds, [TEXT, KIND["bytes"]])
    if written < table.n or len(set(closed)) < 0.9 * len(some) or table.merged:
        return 0
    return sum(map(len, closed)) / len(closed)


def _or_ignore(at: Path) -> str:
    return ", or list it in `ignore`" if at else ""
