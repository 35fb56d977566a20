"""Outputs of any kind as a matrix of numbers, so that a handful on one input can be compared with another's."""

import functools
import operator
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dpwatch.arrays import Floats
from dpwatch.outputs.features import Feature
from dpwatch.outputs.table import Table
from dpwatch.outputs.values import Path
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules

_BITS_PLACES = 4  # entries whose float bits are read
_LARGE = 1e100  # squares of numbers clipped to this stay finite


class Readings(NamedTuple):
    """`matrix[output, column]`, NaN where an output has no such part. The first column tells outputs apart."""

    names: tuple[object, ...]
    matrix: Floats

    @property
    def shapes(self) -> Floats:
        """A code for each output's keys and lengths. It is 0 for a number."""
        known = "shape" in self.names
        return np.nan_to_num(self.matrix[:, self.names.index("shape")]) if known else np.zeros(len(self.matrix))


def read(drawn: Sequence[Outputs], rules: Rules) -> list[Readings]:
    """Those on x and then those on x′, for each of some equally long draws."""
    table = Table(functools.reduce(operator.add, drawn))
    if table.merged and len(drawn) > 1:  # which draw an output came from is lost
        return [side for outputs in drawn for side in read([outputs], rules)]
    columns = _discovered(table, rules.float_bits) if rules.discover else {}
    columns |= {index: event.hits(table).astype(np.float64) for index, event in enumerate(rules.events)}
    names, matrix = tuple(columns), np.array(list(columns.values()), float).T.clip(-_LARGE, _LARGE)
    sides = (np.split(np.repeat(matrix, seen.astype(int), axis=0), len(drawn)) for seen in table.weights)
    return [Readings(names, side) for both in zip(*sides, strict=True) for side in both]


def _discovered(table: Table, float_bits: bool) -> dict[object, Floats]:
    """What is no number is read as a hash, of the whole and of its shape."""
    numbers = table.numbers(Feature())
    columns: dict[object, Floats] = {"value": numbers}
    parts: list[Path] = [()]
    if not table.all_numbers:
        places, entries = table.leaves()
        other = ~np.isfinite(numbers)
        columns["value"] = np.where(other, _hashes(table.keys(Feature())), numbers)
        columns["shape"] = np.where(other, _hashes(table.keys(Feature(of="shape"))), np.nan)
        columns["length"] = table.numbers(Feature(of="length"))
        columns["sum"] = np.nansum(entries[:, [place.of == "value" for place in places]], axis=1)
        columns |= dict(zip(places, entries.T, strict=True))
        parts += [place.at for place in places[:_BITS_PLACES]]
    for part in parts if float_bits else ():
        columns["bits", part] = table.numbers(Feature(part, "lowest_bit"))
    return columns


def _hashes(keys: Iterable[object]) -> list[int]:
    return [zlib.crc32(ascii(key).encode()) for key in keys]


def stacked(parts: Sequence[Readings]) -> Readings:
    """All the outputs, in order."""
    if all(part.names == parts[0].names for part in parts):
        return Readings(parts[0].names, np.concatenate([part.matrix for part in parts]))
    names = tuple(dict.fromkeys(name for part in parts for name in part.names))
    columns = {name: index for index, name in enumerate(names)}
    matrix, start = np.full((sum(len(part.matrix) for part in parts), len(names)), np.nan), 0
    for part in parts:
        matrix[start : start + len(part.matrix), [columns[name] for name in part.names]] = part.matrix
        start += len(part.matrix)
    return Readings(names, matrix)


def pooled(parts: Sequence[Readings]) -> Readings:
    """As `stacked`, with no NaN: an absence is filled with the mean, and marked in a column of its own."""
    names, matrix = stacked(parts)
    absent = np.isnan(matrix)
    if not absent.any():
        return Readings(names, matrix)
    present = np.where(absent, 0, matrix)
    filled = np.where(absent, present.sum(axis=0) / np.maximum((~absent).sum(axis=0), 1), matrix)
    gappy = np.flatnonzero(absent.any(axis=0))
    return Readings((*names, *(("absent", names[index]) for index in gappy)), np.hstack([filled, absent[:, gappy]]))


def moves_between(groups: Floats) -> Floats:
    """How far each column of `groups[input, output, column]` moves from one input to the next, in deviations."""
    groups = groups - groups[0, 0]  # so that a large total does not round a small move away
    noise = np.sqrt(groups.var(axis=1, ddof=1).mean(axis=0)) + 1e-14 * np.abs(groups).max(axis=(0, 1)) + 1e-300
    return np.diff(groups.mean(axis=1), axis=0) / noise  # type: ignore[no-any-return]


def with_spread(matrix: Floats, centres: Floats) -> Floats:
    """One more column: how far each output's entries lie from their centres. It follows the size of the noise."""
    distances = np.abs(matrix - centres)
    spread = (distances / (distances.reshape(-1, matrix.shape[-1]).mean(axis=0) + 1e-300)).mean(axis=-1, keepdims=True)
    return np.concatenate([matrix, spread], axis=-1)
