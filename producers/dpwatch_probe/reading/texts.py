"""Finds the data inside a text: JSON, JSON Lines, CSV, a string of bits, or the numbers in a sentence."""

import contextlib
import csv
import json
import re
from typing import Any

from dpwatch_probe.reading.results import to_output
from dpwatch_probe.sending.batch import BYTES_TAG, Output, tag_of

NUMBERS = "numbers"
"""The step from a text to the numbers that are written in it."""

_NUMBER = r"[-+]?(?:\d{1,40}(?:\.\d{0,400})?|\.\d{1,400})(?:[eE][-+]?\d{1,3})?"
_WHOLE_CELL = re.compile(rf"\s*(?:{_NUMBER}|[-+]?(?:nan|inf|infinity))\s*", re.ASCII | re.IGNORECASE)
_IN_A_SENTENCE = re.compile(rf"(?:(?<!\w)|(?=\d)){_NUMBER}", re.ASCII)  # the dashes of a date are no signs
_ENCODED = re.compile("[A-Za-z0-9+/_-]{64}")
_LABEL = re.compile(r"[^\W\d]+[-_ ]?\d{1,2}")
_BITS = re.compile("[01]{2,}")
_DELIMITERS = "\t;,|"


def opened(value: Output) -> Output:
    """The list or table that a text or bytes spell. Anything else is returned as it is."""
    if tag_of(value) == BYTES_TAG:
        found = _json(_bytes(value).decode(errors="replace"))
        return list(_bytes(value)) if found is None else found
    if type(value) is not str:
        return value
    if is_bits(value):
        return list(map(int, value))
    text = value.lstrip("\ufeff")
    found = _json(text)
    return found if found is not None else _csv(text) or value


def is_bits(value: Output) -> bool:
    """Whether a value is a text of two or more noughts and ones."""
    return type(value) is str and _BITS.fullmatch(value) is not None


def is_label(text: str) -> bool:
    """Whether a text is a name such as cat19, whose digits are no quantity, and too few to need reading as one."""
    return _LABEL.fullmatch(text) is not None


def is_binary(value: Output) -> bool:
    """Whether a value is bytes that are no JSON, and so are read only one by one."""
    return tag_of(value) == BYTES_TAG and _json(_bytes(value).decode(errors="replace")) is None


def is_encoded(text: str) -> bool:
    """Whether the numbers in a long text are not what it says: it is mostly words, or holds hex or base64."""
    return _ENCODED.search(text) is not None or len(skeleton(text)) > 0.9 * len(text)


def skeleton(text: str) -> str:
    """What is left of a text without its numbers."""
    return _IN_A_SENTENCE.sub("#", text)


def numbers_in(text: str) -> Output:
    """The numbers that are written in a text, in order."""
    return to_output(list(map(_cell, _IN_A_SENTENCE.findall(text))))


def _bytes(value: Output) -> bytes:
    digits = value[BYTES_TAG]
    return bytes.fromhex(digits[: len(digits) // 2 * 2])


def _json(text: str) -> Output:
    text = text.strip()
    if text[:1] in ("[", "{") and text[-1:] in ("]", "}"):
        with contextlib.suppress(ValueError, RecursionError):
            return to_output(json.loads(text))
        with contextlib.suppress(ValueError, RecursionError):
            return to_output([json.loads(line) for line in text.splitlines() if line.strip()])
    return None


def _csv(text: str) -> Output:
    """Rows of equally many cells, some of them numbers. A first row with no number names the columns."""
    lines = [line for line in text.splitlines(keepends=True) if line.strip()]
    delimiter = next((each for each in _DELIMITERS if lines and each in lines[0]), None)
    if (delimiter is None and len(lines) < 2) or text.lstrip()[:1] in "[{(":
        return None
    try:
        rows = [list(map(_cell, row)) for row in csv.reader(lines, delimiter=delimiter or "\t", skipinitialspace=True)]
    except csv.Error:
        return None
    numeric = [any(type(cell) is not str for cell in row) for row in rows]
    if not any(numeric) or len(set(map(len, rows))) > 1:
        return None
    if not numeric[0] and len(set(rows[0])) == len(rows[0]):
        return to_output([dict(zip(rows[0], row, strict=True)) for row in rows[1:]])
    return to_output(rows if len(rows) > 1 else rows[0])


def _cell(text: str) -> Any:
    if not _WHOLE_CELL.fullmatch(text):
        return text.strip()
    return int(text) if text.strip().lstrip("+-").isdigit() else float(text)
