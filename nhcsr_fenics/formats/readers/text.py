"""Read rows of numbers as spreadsheets and people save them."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...runtime.arrays import Array
from . import fortran
from .request import check_bytes

__all__ = ["Sheet", "load", "refuse_labels"]

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#[ \t]|#$|%)")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_QUOTED = re.compile(r"""(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])""")
_LINE_END = re.compile("\n")
_BREAK = "\x01"
"""Stands for a line break within quotes, so that a row is one line."""


class Sheet:
    """The fields of a text. Comments and empty rows are passed over.

    The text is split anew for each use, as its fields would take fifty times its memory.

    Attributes:
        titles: The rows above the data that may name its columns, comments among them.
        width: The most fields that a row of data has.
    """

    def __init__(self, text: str, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        if '"' in text:
            text = _QUOTED.sub(lambda field: field[0].replace("\n", _BREAK), text)
        self._text = text
        self._decimal = decimal
        self._first = 0
        self._indent = 0
        self._numeric: set[int] = set()
        # The delimiter and the width are judged late in the text, well past any titles.
        last = _last_lines(text)
        self._delimiter = _delimiter(last[len(last) // 2 :], decimal)
        final = _fields(last[-1], self._delimiter)
        rows = itertools.chain.from_iterable(self._blocks())
        self._first = next((number for number, row in rows if not _is_title(row, final)), 0)
        if not self._first:
            raise ValueError("it holds no numbers")
        self._survey()
        lines = itertools.chain.from_iterable(_lines(text))
        titles = [
            _fields(re.sub(r"^\s*[#%] *", "", line), self._delimiter)[self._indent :]
            for _, line in itertools.takewhile(lambda pair: pair[0] < self._first, lines)
        ]
        self.titles = [words for words in titles if self._delimiter or len(words) <= self.width + 1]

    def matrix(self, ragged: bool = False) -> Array:
        """Read all values, first row first. If `ragged`, they come as one row."""
        first, *others = self._lengths
        if others and not ragged:
            line = self._lengths[others[0]]
            raise ValueError(f"line {line} has {others[0]} values, but the first has {first}")
        return self._numbers(None).reshape((1, -1) if ragged else (-1, first))

    def has_numbers(self, column: int) -> bool:
        return column in self._numeric

    def columns(self, chosen: Sequence[int]) -> Array:
        """Read `[row, chosen column]`. The others may hold anything."""
        for length, line in self._lengths.items():
            if length <= max(chosen) or (self._delimiter is None and length < self.width):
                raise ValueError(f"line {line} has only {length} values")
        return self._numbers(chosen).reshape(-1, len(chosen))

    def _blocks(self) -> Iterator[list[tuple[int, list[str]]]]:
        """Yield runs of the rows of data, each with the number of its line."""
        for lines in _lines(self._text):
            yield [
                (number, _fields(line, self._delimiter)[self._indent :])
                for number, line in lines
                if number >= self._first and not _COMMENT.match(line)
            ]

    def _survey(self) -> None:
        """Find the empty columns at the left, those with numbers, and the rows' lengths."""
        lengths: dict[int, int] = {}
        filled: set[int] = set()
        numeric: set[int] = set()
        self._count = 0
        for rows in self._blocks():
            for number, fields in rows:
                lengths.setdefault(len(fields), number)
            self._count += sum(len(fields) for _, fields in rows)
            for k in set(range(max(lengths, default=0))) - numeric:
                column = {fields[k] for _, fields in rows if k < len(fields)}
                if any(column):
                    filled.add(k)
                if any(map(_NUMBER.fullmatch, column)):
                    numeric.add(k)
        self._indent = min(filled, default=0)
        self._numeric = {k - self._indent for k in numeric}
        self._lengths = {length - self._indent: line for length, line in lengths.items()}
        self.width = max(self._lengths)

    def _distinct(self, chosen: Sequence[int] | None) -> Iterator[tuple[list[str], dict[str, int]]]:
        """Yield runs of fields, with the first line of each distinct one. An image has few."""
        for rows in self._blocks():
            if chosen is not None:
                rows = [(number, [fields[k] for k in chosen]) for number, fields in rows]
            lines = {field: number for number, fields in reversed(rows) for field in fields}
            if slips := [field for field in lines if not _NUMBER.fullmatch(field)]:
                slip = min(slips, key=lines.__getitem__)
                raise ValueError(f"line {lines[slip]} holds {slip!r}, which is not a number")
            yield [field for _, fields in rows for field in fields], lines

    def _numbers(self, chosen: Sequence[int] | None) -> Array:
        decimal = self._decimal
        found = np.empty(self._count)
        count = 0
        for fields, lines in self._distinct(chosen):
            if decimal is None and any("." in field or "," in field for field in lines):
                every = (pair for _, each in self._distinct(chosen) for pair in each.items())
                decimal = _decimal(every, self._delimiter)
            numbers = {field: _number(field, decimal or ".", line) for field, line in lines.items()}
            found[count : count + len(fields)] = [numbers[field] for field in fields]
            count += len(fields)
        return found[:count]


def load(path: Path) -> str:
    """Read a text in any Unicode form, with plain line ends."""
    check_bytes(path)
    return _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")


def refuse_labels(values: Array) -> None:
    """Raise if the first row or column numbers the others."""
    for name, border in (("row", values[0]), ("column", values[:, 0])):
        if (
            len(border) > 3
            and border[0] in (0, 1)
            and (np.diff(border) == 1).all()
            and _stands_out(values, name)
        ):
            raise ValueError(
                f"its first {name} counts up from {border[0]:g} like labels: remove it"
            )


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("latin-1")  # Numbers are the same in every code page.
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(
            {0x2212: "-", 0xFEFF: None, 0x200B: None}
        )
    return text.rstrip("\x1a")


def _lines(text: str, start: int = 0) -> Iterator[list[tuple[int, str]]]:
    """Yield runs of the lines that are not empty, each with its number."""
    number = 0
    for piece in fortran.pieces(text, start, _LINE_END):
        lines = []
        for line in piece.splitlines():
            if line.strip(' \t,;|"'):
                lines.append((number + 1, line.replace(_BREAK, " ")))
            number += 1 + line.count(_BREAK)
        yield lines


def _last_lines(text: str) -> list[str]:
    """Return the lines at the text's end that are no comments, or all those of a short text."""
    for start in (text.rfind("\n", 0, max(len(text) - 100_000, 0)) + 1, 0):
        every = itertools.chain.from_iterable(_lines(text, start))
        if lines := [line for _, line in every if not _COMMENT.match(line)]:
            return lines
    raise ValueError("it holds no numbers")


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Return the mark between values, or None for blanks."""
    sample = re.sub(r'"[^"]*"', "0", "\n".join(line.strip() for line in lines[:50]))
    for mark in ";|\t":
        if mark in sample and not (mark == "\t" and re.search(r",\t|\t,", sample)):
            return mark
    blank_between_digits = re.search(r"\d +[+-]?\d", sample)
    return (
        ","
        if ("," in sample and decimal != "," and not blank_between_digits) or '",' in lines[0]
        else None
    )


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter and '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    if '"' in line or (delimiter and (" " in line or "\t" in line)):
        fields = [field.strip().strip('"') for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_title(fields: list[str], last: list[str]) -> bool:
    """Tell a title from a row of data with a slip in it, which must not be lost.

    `last` is the last row, which shows what the data look like.
    """
    numbers = _count_numbers(fields)
    words = {
        field
        for field in fields
        if (field[:1].isalpha() or field[:1] == "#") and not _NUMBER.fullmatch(field)
    }
    if not numbers or not words:
        return not numbers
    if len(fields) != len(last):
        return numbers < len(last) - 1
    return len(words) > 1 and 2 * numbers < _count_numbers(last)


def _count_numbers(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _decimal(fields: Iterable[tuple[str, int]], delimiter: str | None) -> str:
    """Return the decimal mark that the values show. Each comes with its line."""
    doubtful = None
    for field, line in fields:
        last = max(",.", key=field.rfind)
        if field.count(last) > 1:
            return "," if last == "." else "."
        if last in field and not _MAYBE_THOUSANDS.fullmatch(field):
            return last
        if "," in field or ("." in field and delimiter == ";"):
            doubtful = doubtful or f"line {line} holds {field!r}"
    if doubtful:
        raise ValueError(
            f"{doubtful}, where the mark may be a decimal or a thousands separator: pass "
            "decimal='.' or decimal=','"
        )
    return "."


def _number(field: str, decimal: str, line: int) -> float:
    if decimal == "." and "," not in field and field.count(".") < 2:
        return float(field)
    grouping = "," if decimal == "." else "."
    whole, mark, rest = field.partition(decimal)
    grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+", whole)
    try:
        return float(
            (whole.replace(grouping, "") if grouped else whole.replace(".", "?"))
            + "." * len(mark)
            + rest
        )
    except ValueError:
        raise ValueError(
            f"line {line} holds {field!r}, but the decimal mark is {decimal!r}"
        ) from None


def _stands_out(values: Array, name: str) -> bool:
    """Tell whether the next row or column does not count up too, as it would in a ramp."""
    along = values if name == "row" else values.T
    return len(along) > 1 and not (np.diff(along[1]) == 1).all()
