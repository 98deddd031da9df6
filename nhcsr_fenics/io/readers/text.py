"""Read rows of numbers as spreadsheets and people save them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ...pixel import Array

__all__ = ["Sheet", "decode", "refuse_labels"]

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#[ \t]|#$|%)")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Sheet:
    """The fields of a text. Comments and empty rows are passed over.

    Attributes:
        titles: The rows above the data that may name its columns, comments among them.
        width: The most fields that a row of data has.
    """

    def __init__(self, text: str, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        every = [pair for pair in enumerate(text.splitlines(), 1) if pair[1].strip(' \t,;|"')]
        lines = [pair for pair in every if not _COMMENT.match(pair[1])]
        self._decimal = decimal
        self._delimiter = None
        if lines:
            self._delimiter = _delimiter([line for _, line in lines[len(lines) // 2 :]], decimal)
        rows = [(number, _fields(line, self._delimiter)) for number, line in lines]
        while rows and _is_title(rows[0][1], len(rows[-1][1])):
            rows.pop(0)
        if not rows:
            raise ValueError("it holds no numbers")
        indent = min(next(k for k, field in enumerate(fields) if field) for _, fields in rows)
        self._rows = [(number, fields[indent:]) for number, fields in rows]
        self.width = max(len(fields) for _, fields in self._rows)
        titles = [
            _fields(re.sub(r"^\s*[#%] *", "", line), self._delimiter)[indent:]
            for number, line in every
            if number < rows[0][0]
        ]
        self.titles = [words for words in titles if self._delimiter or len(words) <= self.width + 1]

    def matrix(self, ragged: bool = False) -> Array:
        """Read all values, first row first. If `ragged`, they come as one row."""
        rows = self._rows
        for number, fields in rows:
            if len(fields) != len(rows[0][1]) and not ragged:
                raise ValueError(
                    f"line {number} has {len(fields)} values, but the first has {len(rows[0][1])}"
                )
        return self._numbers(rows).reshape(1 if ragged else len(rows), -1)

    def has_numbers(self, column: int) -> bool:
        return any(_NUMBER.fullmatch("".join(row[column : column + 1])) for _, row in self._rows)

    def columns(self, chosen: Sequence[int]) -> Array:
        """Read `[row, chosen column]`. The others may hold anything."""
        for number, fields in self._rows:
            if len(fields) <= max(chosen) or (self._delimiter is None and len(fields) < self.width):
                raise ValueError(f"line {number} has only {len(fields)} values")
        rows = [(number, [fields[k] for k in chosen]) for number, fields in self._rows]
        return self._numbers(rows).reshape(len(rows), -1)

    def _numbers(self, rows: list[tuple[int, list[str]]]) -> Array:
        # An image has few distinct values, so each is looked at once.
        first_lines = {field: number for number, fields in reversed(rows) for field in fields}
        for field, number in first_lines.items():
            if not _NUMBER.fullmatch(field):
                raise ValueError(f"line {number} holds {field!r}, which is not a number")
        decimal = self._decimal or _decimal(first_lines, self._delimiter)
        numbers = {field: _number(field, decimal, number) for field, number in first_lines.items()}
        return np.array([numbers[field] for _, fields in rows for field in fields])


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


def decode(data: bytes) -> str:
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
    fields = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if delimiter
        else line.split()
    )
    fields = [field.strip().strip('"') for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_title(fields: list[str], width: int) -> bool:
    """Tell a title from a row of data with a slip in it, which must not be lost."""
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    words = any(
        field[:1].isalpha() or field[:1] == "#" for field in fields if not _NUMBER.fullmatch(field)
    )
    return numbers == 0 or (words and len(fields) != width and numbers < width - 1)


def _decimal(first_lines: dict[str, int], delimiter: str | None) -> str:
    """Return the decimal mark that the values show."""
    marked = [field for field in first_lines if "," in field or "." in field]
    for field in marked:
        last = max(",.", key=field.rfind)
        if field.count(last) > 1:
            return "," if last == "." else "."
        if not _MAYBE_THOUSANDS.fullmatch(field):
            return last
    if any("," in field for field in marked) or (marked and delimiter == ";"):
        raise ValueError(
            f"line {first_lines[marked[0]]} holds {marked[0]!r}, where the mark may be a "
            "decimal or a thousands separator: pass decimal='.' or decimal=','"
        )
    return "."


def _number(field: str, decimal: str, line: int) -> float:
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
