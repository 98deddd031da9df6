"""Parse numbers as Fortran programs write them: `1.5D0`, the repeat `3*0.2`, and `1.0-2.0`."""

import re
from collections.abc import Iterator

import numpy as np

from ...runtime.arrays import Array
from .request import MAX_PIXELS, check_limit

_CHUNK_LENGTH = 2**16
_BLANK = re.compile(r"\s")


def chunks(text: str, start: int = 0, separator: re.Pattern[str] = _BLANK) -> Iterator[str]:
    """Cut a text into short chunks, since Python's strings for all its fields would dwarf it.

    Args:
        text: The text to cut.
        start: The position at which the first chunk begins.
        separator: Matches the places after which a chunk may end.
    """
    while start < len(text):
        boundary = separator.search(text, start + _CHUNK_LENGTH)
        end = boundary.end() if boundary else len(text)
        yield text[start:end]
        start = end


def check_repeats(text: str, limit: float = MAX_PIXELS) -> None:
    """Refuse a text whose repeats would expand to more than `limit` values."""
    if "*" in text:
        counts = (int(repeat[1]) for repeat in re.finditer(r"(?<!\d)(\d++)\*", text))
        check_limit(sum(counts), limit, "repeated values")


def numbers(text: str, limit: int = MAX_PIXELS) -> Array:
    """Return all numbers of a text in free format. Its repeats may give at most `limit` values."""
    check_repeats(text, limit)
    parts = [np.empty(0)]
    for chunk in chunks(text):
        try:
            parts.append(np.array(chunk.split(), float))
        except ValueError:
            parts.append(_fortran_numbers(chunk))
    return np.concatenate(parts)


def fixed_fields(line: str, width: int, decimals: int) -> Array | None:
    """Read a line under an edit descriptor such as `F10.2`, whose fields may touch.

    Args:
        line: The fields, with no blanks after the last.
        width: The number of characters in a field.
        decimals: As in Fortran, a field without a decimal point has this many implied decimals.

    Returns:
        The numbers, or None unless every field is a number that is aligned to its right.
    """
    data = line.encode("ascii", "replace")
    if len(data) % width or b" " in data[width - 1 :: width]:
        return None
    fields = np.frombuffer(data.replace(b"D", b"E"), f"S{width}")
    try:
        values = fields.astype(float)
    except ValueError:
        return None
    if decimals and data.count(b".") < len(values):
        values[np.strings.find(fields, b".") < 0] /= 10.0**decimals
    return values


def _fortran_numbers(chunk: str) -> Array:
    """Parse the forms that NumPy does not know: D exponents, commas, repeats and touching signs."""
    chunk = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", chunk)
    counts = []
    values = []
    for field in re.sub(r"(?<=\d)(?=-)|,", " ", chunk).split():
        if not (parts := re.fullmatch(r"(?i)(?:(\d+)\*)?([-+]?(?:[\d.][-+.\de]*|nan|inf))", field)):
            raise ValueError(f"it holds {field[:40]!r} where a number belongs")
        counts.append(int(parts[1] or 1))
        values.append(float(parts[2]))
    return np.repeat(values, counts)
