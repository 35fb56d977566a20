"""Reasons to doubt a verdict: outputs that could not be read, or never vary."""

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.names import label
from dpwatch.outputs.features import Feature, place
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Path
from dpwatch_probe.reading import texts
from dpwatch_probe.reading.kinds import KIND, TEXT
from dpwatch_probe.sending.batch import BYTES_TAG, UNREAD_TAG, tag_of

ENOUGH_OUTPUTS = 20
"""A side, for `unread` to tell texts that never repeat from those that do."""

_DIGEST_KEYS = {"digest", "length", "head"}
_UNREAD_SHARE = 0.02  # a rarer unread part is judged as an event, like an exception
_LONG_TEXT = 200  # characters: a shorter one beside other parts is taken for an id


def unread(table: Table) -> list[str]:
    """Why a gross leak could pass unseen in outputs like these, with what to do about it."""
    if table.all_numbers:
        return []
    places, causes = [(), *table.places.others], []
    opaque = {at: length for at in places if (length := _opaque(table, at))}
    for at in places:
        tagged = table.cells(at).kinds == KIND["unread"]
        or_skip = ", or list it in `ignore`" if at else ""
        if table.seen @ tagged > _UNREAD_SHARE * 2 * table.n:
            cause = label(table.cells(at).take(tagged)[0][UNREAD_TAG])
            causes.append(f"{place(at)} could not be read: {cause}{or_skip}")
        elif at in opaque and (opaque[at] > _LONG_TEXT or not _varies_outside(table, list(opaque))):
            causes.append(f"{place(at)} never repeats and is no JSON, CSV or numbers: return what it encodes{or_skip}")
    if any(row.keys() == _DIGEST_KEYS for row in table.cells().glance(KIND["table"])):
        causes.append("an older probe sent only a digest of outputs over 64 KiB; upgrade it")
    return causes


def hopeless(table: Table) -> bool:
    """Whether no output could be read at all, so that more calls would be wasted."""
    return table.cells().present == {KIND["unread"]}


def absent(part: Table) -> bool:
    """Whether no output has the part that these were cut down to."""
    return all(not row or tag_of(row) for row in part.rows)


def no_such_part(name: str, summarised: bool) -> str:
    advice = (
        "give the `Probe` the same `parts`, or check its name" if summarised else "a part is a key, a column or a file"
    )
    return f"no output has the part '{label(name)}': {advice}"


def constant(table: Table) -> bool:
    """Whether every output is the same."""
    if table.all_numbers:
        return not _varies(table.numbers(Feature())[:, None])[0]
    first = table.outputs.x[0]
    return all(side[row] == first for side in (table.outputs.x, table.outputs.x_prime) for row in range(table.n))


def _varies_outside(table: Table, paths: list[Path]) -> bool:
    features, matrix = table.leaves()
    varying = [feature.at for feature, varies in zip(features, _varies(matrix), strict=True) if varies]
    varying += [at for at in table.places.others if at not in paths and len(table.categories(Feature(at))[0]) > 1]
    return any(all(at[: len(path)] != path for path in paths) for at in varying)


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
