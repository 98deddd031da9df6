"""Numbers as programs write them, Fortran's too: `1.5D0`, `3*0.2`, and fields that touch."""

import re
from collections.abc import Iterator

import numpy as np

from ...runtime.arrays import Array
from .request import MAX_PIXELS

__all__ = ["count", "fixed_fields", "numbers", "pieces"]

_PIECE = 2**16
_BLANK = re.compile(r"\s")


def pieces(text: str, start: int = 0, between: re.Pattern[str] = _BLANK) -> Iterator[str]:
    """Cut a text into short pieces, as Python's objects for all its fields would dwarf it."""
    while start < len(text):
        mark = between.search(text, start + _PIECE)
        end = mark.end() if mark else len(text)
        yield text[start:end]
        start = end


def numbers(text: str, limit: int = MAX_PIXELS, defaults: bool = False) -> Array:
    """Read all numbers of a text.

    Args:
        limit: The most values that repeats may expand to.
        defaults: A repeat with no value, as `3*`, gives NaN.
    """
    found = [np.empty(0)]
    for piece in pieces(text):
        try:
            values = np.array(piece.split(), float)
        except ValueError:
            values = _expanded(piece, limit, defaults)
        limit -= len(values)
        found.append(values)
    return np.concatenate(found)


def count(text: str) -> int:
    """Count the numbers of a text, with its repeats."""
    repeats = sum(int(repeat[1]) - 1 for repeat in re.finditer(r"(\d+)\*", text))
    return repeats + sum(len(piece.split()) for piece in pieces(text))


def fixed_fields(line: str, width: int) -> Array | None:
    """Cut a line into fields of one width. None unless each is a number that ends at its right."""
    data = line.encode("ascii", "replace")
    if len(data) % width or b" " in data[width - 1 :: width]:
        return None
    try:
        return np.frombuffer(data.replace(b"D", b"E"), f"S{width}").astype(float)
    except ValueError:
        return None


def _expanded(piece: str, limit: int, defaults: bool) -> Array:
    plain = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", piece)
    counts = []
    values = []
    for field in re.sub(r"(?<=\d)(?=-)|,", " ", plain).split():
        repeat, star, value = field.rpartition("*")
        try:
            counts.append(int(repeat) if star else 1)
            values.append(np.nan if defaults and not value else float(value))
        except ValueError:
            raise ValueError(f"it holds {field[:40]!r} where a number belongs") from None
    if sum(counts) > limit:
        raise ValueError("its repeats make an array that is too large for its shape")
    return np.repeat(values, counts)
