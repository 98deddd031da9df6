"""Load a text file, and parse rows of numbers as spreadsheets and people save them."""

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

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#[ \t]|#$|%)")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_QUOTED_FIELD = re.compile(r"""(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])""")
_QUOTED_BREAK = "\x01"
"""Replaces a line break within quotes, so that every row of a table is one line."""


def load(path: Path) -> str:
    """Return a file's text in any encoding, with plain digits, blanks, minus signs and newlines."""
    import charset_normalizer

    check_bytes(path)
    # A table is mostly digits and punctuation, which the default threshold takes for garbled text.
    decoded = charset_normalizer.from_path(path, threshold=1.0).best()
    if decoded is None:
        raise ValueError(f"'{path.name}' is not text. For raw bytes, pass shape= and dtype=")
    text = unicodedata.normalize("NFKC", str(decoded)).replace("\N{MINUS SIGN}", "-")
    text = text.replace("\N{ZERO WIDTH SPACE}", "").replace("\N{BYTE ORDER MARK}", "")
    # DOS programs end a file with Ctrl-Z.
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


class Sheet:
    """A text as a table of fields, without its comments and empty rows.

    The text is split again for each use, because its fields would take fifty times its memory.

    Args:
        text: The whole text.
        decimal: The decimal mark, or None to work it out from the numbers.

    Attributes:
        titles: The rows above the data, comments included, that may name the columns.
        width: The largest number of fields in a row of data.
        numeric_columns: The columns in which at least one field is a number.
    """

    def __init__(self, text: str, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        if '"' in text:
            text = _QUOTED_FIELD.sub(lambda field: field[0].replace("\n", _QUOTED_BREAK), text)
        self._text = text
        self._decimal = decimal
        self._first_line = 0
        self._indent = 0
        # The end of the text is well past any titles, so it shows what the data look like.
        last_lines = _last_lines(text)
        self._delimiter = _delimiter(last_lines[len(last_lines) // 2 :], decimal)
        last_row = _fields(last_lines[-1], self._delimiter)
        rows = itertools.chain.from_iterable(self._row_batches())
        self._first_line = next((number for number, row in rows if not _is_title(row, last_row)), 0)
        if not self._first_line:
            raise ValueError("it holds no numbers")
        self._survey()
        lines = itertools.chain.from_iterable(_line_batches(text))
        titles = [
            _fields(re.sub(r"^\s*[#%] *", "", line), self._delimiter)[self._indent :]
            for _, line in itertools.takewhile(lambda pair: pair[0] < self._first_line, lines)
        ]
        # Where blanks separate the fields, a title with more words than columns is a sentence.
        self.titles = [words for words in titles if self._delimiter or len(words) <= self.width + 1]

    def matrix(self) -> Array:
        """Return all values as `[row, column]`, first row first."""
        first_length, *other_lengths = self._line_by_length
        for length in other_lengths:
            line = self._line_by_length[length]
            raise ValueError(f"line {line} has {length} values, but the first has {first_length}")
        return self.numbers().reshape(-1, first_length)

    def columns(self, chosen: Sequence[int]) -> Array:
        """Return the values `[row, chosen column]`. The other columns may hold anything."""
        for length, line in self._line_by_length.items():
            if length <= max(chosen) or (self._delimiter is None and length < self.width):
                raise ValueError(f"line {line} has only {length} values")
        return self.numbers(chosen).reshape(-1, len(chosen))

    def numbers(self, columns: Sequence[int] | None = None) -> Array:
        """Return the values of some columns, or of all, row after row in one flat array."""
        decimal = self._decimal
        values = np.empty(self._field_count)
        count = 0
        for fields, lines in self._field_batches(columns):
            if decimal is None and any("." in field or "," in field for field in lines):
                batches = (batch_lines for _, batch_lines in self._field_batches(columns))
                decimal = _decimal_mark(batches, self._delimiter)
            # An image has few distinct values, so each is parsed only once.
            parsed = {field: _number(field, decimal or ".", line) for field, line in lines.items()}
            values[count : count + len(fields)] = [parsed[field] for field in fields]
            count += len(fields)
        return values[:count]

    def _survey(self) -> None:
        """Find the rows' lengths, the empty columns at the left, and the columns with numbers."""
        line_by_length: dict[int, int] = {}
        filled: set[int] = set()
        numeric: set[int] = set()
        self._field_count = 0
        for rows in self._row_batches():
            for number, fields in rows:
                line_by_length.setdefault(len(fields), number)
                self._field_count += len(fields)
            for column in set(range(max(line_by_length, default=0))) - numeric:
                entries = {fields[column] for _, fields in rows if column < len(fields)}
                if any(entries):
                    filled.add(column)
                if any(map(_NUMBER.fullmatch, entries)):
                    numeric.add(column)
        self._indent = indent = min(filled, default=0)
        self.numeric_columns = {column - indent for column in numeric}
        self._line_by_length = {length - indent: line for length, line in line_by_length.items()}
        self.width = max(self._line_by_length)

    def _row_batches(self) -> Iterator[list[tuple[int, list[str]]]]:
        """Yield the rows of data in batches. A row is its line number and its fields."""
        for lines in _line_batches(self._text):
            yield [
                (number, _fields(line, self._delimiter)[self._indent :])
                for number, line in lines
                if number >= self._first_line and not _COMMENT.match(line)
            ]

    def _field_batches(self, columns: Sequence[int] | None) -> Iterator[tuple[list, dict]]:
        """Yield the fields in batches, each with the first line number of every distinct field."""
        for rows in self._row_batches():
            if columns is not None:
                rows = [(number, [fields[k] for k in columns]) for number, fields in rows]
            lines = {field: number for number, fields in reversed(rows) for field in fields}
            if typos := [field for field in lines if not _NUMBER.fullmatch(field)]:
                typo = min(typos, key=lines.__getitem__)
                raise ValueError(f"line {lines[typo]} holds {typo!r}, which is not a number")
            yield [field for _, fields in rows for field in fields], lines


def _line_batches(text: str, start: int = 0) -> Iterator[list[tuple[int, str]]]:
    """Yield the lines that are not empty in batches, each line with its number."""
    number = 1
    for chunk in fortran.chunks(text, start, re.compile("\n")):
        lines = []
        for line in chunk.splitlines():
            if line.strip(' \t,;|"'):
                lines.append((number, line.replace(_QUOTED_BREAK, " ")))
            number += 1 + line.count(_QUOTED_BREAK)
        yield lines


def _last_lines(text: str) -> list[str]:
    """Return the lines of the last 100,000 characters that are neither empty nor comments."""
    for start in (text.rfind("\n", 0, max(len(text) - 100_000, 0)) + 1, 0):
        numbered = itertools.chain.from_iterable(_line_batches(text, start))
        if lines := [line for _, line in numbered if not _COMMENT.match(line)]:
            return lines
    raise ValueError("it holds no numbers")


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Return the character that separates the fields of these lines, or None for blanks."""
    sample = re.sub(r'"[^"]*"', "0", "\n".join(line.strip() for line in lines[:50]))
    for mark in ";|\t":
        if mark in sample and not (mark == "\t" and re.search(r",\t|\t,", sample)):
            return mark
    # If blanks alone separate two numbers, then commas are decimal marks.
    has_commas = "," in sample and decimal != "," and not re.search(r"\d +[+-]?\d", sample)
    if has_commas or '",' in lines[0]:
        return ","
    return None


def _fields(line: str, delimiter: str | None) -> list[str]:
    """Split a line into fields, without their quotes and without empty fields at the end."""
    if delimiter and '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    if '"' in line or (delimiter and (" " in line or "\t" in line)):
        fields = [field.strip().strip('"') for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_title(row: list[str], last_row: list[str]) -> bool:
    """Tell a title from a row of data with a typo in it, which must not be skipped.

    The table's last row shows what a row of data looks like.
    """
    others = [field for field in row if not _NUMBER.fullmatch(field)]
    number_count = len(row) - len(others)
    words = {field for field in others if field[:1].isalpha() or field[:1] == "#"}
    if not number_count or not words:
        return not number_count
    if len(row) != len(last_row):
        return number_count < len(last_row) - 1
    return len(words) > 1 and 2 * number_count < len(list(filter(_NUMBER.fullmatch, last_row)))


def _decimal_mark(batches: Iterable[dict[str, int]], delimiter: str | None) -> str:
    """Return the decimal mark that the fields reveal. Each batch maps fields to line numbers."""
    ambiguous = None
    for field, line in (entry for batch in batches for entry in batch.items()):
        last_mark = max(",.", key=field.rfind)
        if field.count(last_mark) > 1:  # A mark that repeats separates thousands.
            return ",.".replace(last_mark, "")
        if last_mark in field and not _MAYBE_THOUSANDS.fullmatch(field):
            return last_mark
        if "," in field or ("." in field and delimiter == ";"):
            ambiguous = ambiguous or f"line {line} holds {field!r}"
    if ambiguous:
        raise ValueError(
            f"{ambiguous}, where the mark may be a decimal or a thousands separator: pass "
            "decimal='.' or decimal=','"
        )
    return "."


def _number(field: str, decimal: str, line: int) -> float:
    """Parse a field with this decimal mark. The other mark may separate thousands."""
    if decimal == "." and "," not in field and field.count(".") < 2:
        return float(field)
    thousands = ",.".replace(decimal, "")
    digits = field
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+(\{decimal}[-+\deE]*)?", field):
        digits = field.replace(thousands, "")
    if thousands in digits or digits.count(decimal) > 1:
        raise ValueError(f"line {line} holds {field!r}, but the decimal mark is {decimal!r}")
    return float(digits.replace(decimal, "."))
