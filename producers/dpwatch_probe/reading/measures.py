"""The numbers that can be read off a place: an event's `of`."""

import zlib
from typing import Literal, TypeAlias

import numpy as np

from dpwatch_probe.reading.cells import Cells
from dpwatch_probe.reading.kinds import KIND, LIST, NUMBER, TABLE, TEXT, length_of, number_of
from dpwatch_probe.reading.levels import EXACT as EXACT
from dpwatch_probe.reading.levels import LARGE
from dpwatch_probe.reading.numeric import Floats

Reading: TypeAlias = Literal[
    "value",
    "type",
    "length",
    "shape",
    "sum",
    "max",
    "min",
    "remainder",
    "lowest_bit",
    "significant_bits",
    "order",
    "position",
    "count",
    "decimals",
    "code",
]

REMAINDER_BASE = 60
MANY_DECIMALS = 7  # with more, a large number would often fit by chance; with fewer, fine rounding would pass


def entries_of(cells: Cells, reading: Reading) -> Floats:
    """As `numbers_of`, but within `LARGE`, and with 0 and 1 for booleans."""
    if reading == "value":
        return cells.gather(cells.level.entries, np.nan)
    return numbers_of(cells, reading).clip(-LARGE, LARGE)


def numbers_of(cells: Cells, reading: Reading) -> Floats:
    """The reading of each cell, NaN where it is no number."""
    if reading in ("sum", "max", "min"):
        return cells.opened.gather(cells.opened.level.totals(reading), np.nan)
    if reading == "position":
        return cells.positions
    if reading == "code":
        return np.array(
            [zlib.crc32(text.encode(errors="replace")) if type(text) is str else np.nan for text in cells.values], float
        )
    if reading == "count":
        return (cells.kinds != KIND["missing"] if cells.counts is None else cells.counts).astype(float)
    if reading == "length":
        if cells.present & {TEXT, KIND["bytes"]}:
            return np.array([number_of(length_of(value)) for value in cells.values])
        return np.where((cells.kinds == LIST) | (cells.kinds == TABLE), cells.lengths, np.nan)
    numbers = cells.gather(cells.level.numbers, np.nan)
    if reading == "remainder":
        whole = (cells.kinds == NUMBER) & (numbers == np.floor(numbers))
        huge = np.flatnonzero(whole & (np.abs(numbers) >= EXACT))
        remainders = np.where(whole, numbers.clip(-EXACT, EXACT) % REMAINDER_BASE, np.nan)
        remainders[huge] = [int(value) % REMAINDER_BASE for value in cells.take(huge)]
        return remainders
    if reading in ("lowest_bit", "significant_bits"):
        return _bits(reading, numbers)
    if reading == "decimals":
        return decimals(numbers)
    if reading == "shape":
        return np.where(cells.kinds == NUMBER, 0.0, numbers)
    return numbers if reading == "value" else np.full(cells.size, np.nan)


def decimals(numbers: Floats) -> Floats:
    """How many decimals each number needs, or `MANY_DECIMALS` if it needs that many or more. NaN stays NaN."""
    flat = numbers.ravel().clip(-EXACT, EXACT)
    needed = np.where(np.isnan(flat), np.nan, MANY_DECIMALS)
    short = np.arange(len(flat))
    for places in reversed(range(MANY_DECIMALS)):
        fits = (np.rint(flat * 10.0**places) / 10.0**places == flat) | (flat == np.rint(flat))
        short, flat = short[fits], flat[fits]
        needed[short] = places
    return needed.reshape(numbers.shape)


def _bits(which: str, numbers: Floats) -> Floats:
    usable = np.isfinite(numbers) & (numbers != 0)
    fraction, exponent = np.frexp(np.where(usable, np.abs(numbers), 1.0))
    mantissa = (fraction * 2.0**53).astype(np.int64)
    significant = 53 - np.log2(mantissa & -mantissa)
    if which == "lowest_bit":
        return np.where(usable, exponent - significant, np.nan)
    return np.where(usable, significant, np.where(numbers == 0, -1.0 * np.signbit(numbers), np.nan))
