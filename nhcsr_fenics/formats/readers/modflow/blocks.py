"""Parse MODFLOW's arrays: a control line, and then numbers, or the name of a file with numbers.

A control line either starts with CONSTANT, INTERNAL, EXTERNAL or OPEN/CLOSE, or it has a unit
number, a factor and a Fortran format in fixed columns. Unit 0 stands for a constant.
"""

import functools
import math
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....runtime.arrays import Array
from ....runtime.diagnostics import AmbiguousInputWarning, warn
from .. import fortran, text
from ..request import CUT_OFF, Request, check_bytes, check_size, named_file, reshaped, warn_if_row

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_GAP = r"[ \t,]"
_FORMAT_START = r"'?\((?:free|binary|[\dpx,( ]*[efgid][sn]?\d)"
_REAL_FIELD = r"(?=.{0,9}\.)[-+.\de ]{1,10}"
"""Matches a field with a decimal point, which a row of integer flags never has."""
_CONTROL = re.compile(
    rf"""^(?:
        # In fixed columns: a unit, a factor and a format; or unit 0 and a constant.
        (?P<locat>[-\d ]{{9}}\d)(?=[-+.\de ]{{10}}[ ]*\()
      | (?P<zero>[ ]{{9}}0)(?=[-+.\de ]{{9}}[\d.][ ]{{20,}}-?\d|{_REAL_FIELD}(?:[ ]*$|[ ]+[#a-z]))
      | [ \t]*(?:
            constant{_GAP}+(?P<constant>{_NUMBER})(?![\w.])
          # A title may start with "internal", but hardly in one letter case and before a number.
          | (?-i:INTERNAL|internal)(?={_GAP}+{_NUMBER}(?![\w.])|{_GAP}*(?:$|[#!]))
          | internal(?={_GAP}+(?:{_NUMBER}{_GAP}*)?(?:{_FORMAT_START}|free\b))
          | internal(?={_GAP}+(?:(?:factor|iprn){_GAP}+{_NUMBER}|\d*\.[-+.\de \t]*$))
          | open/close{_GAP}+(?P<file>'[^'\n]*'|"[^"\n]*"|[^\s,]+)
          | (?=external{_GAP}|-?\d+{_GAP}+{_NUMBER}{_GAP}*{_FORMAT_START})
            (?:external{_GAP}+)?(?P<unit>-?\d+)(?={_GAP}+{_NUMBER})
        )
    )(?P<rest>.*)""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_FIXED_FORMAT = re.compile(
    r"(?i)\((?:(?P<skip>\d+)X,?)?(?:\dP,?)?(?P<repeat>\d*)\(?(?:(?P<gap>\d+)X,)?(?:\dP,?)?"
    r"(?P<kind>[EFGID])[SN]?(?P<width>\d+)(?:\.(?P<decimals>\d+))?\)+"
)
"""Matches a format of equal fields, such as (10F8.2), (5X,1P6E12.4) or (10(1X,I5))."""


@dataclass
class Block:
    """One control line and its array.

    Attributes:
        data: The lines after the control line, up to the next one.
        factor: Multiplies the numbers, unless it is 0. For a constant, it is the value.
        form: The Fortran format with its brackets, or an empty string.
        remark: The text after the control line's own items.
        is_constant: Whether all cells have the same value.
        unit: The number of the Fortran unit that holds the numbers, if the control line has one.
        source: The name of the file that holds the numbers, if they are elsewhere.
        folders: The folders in which to look for that file.
    """

    data: str
    factor: float = 1.0
    form: str = ""
    remark: str = ""
    is_constant: bool = False
    unit: int | None = None
    source: str | None = None
    folders: tuple[Path, ...] = ()

    def values(self, shape: tuple[int, ...], lines: Iterable[str] | None = None) -> Array:
        """Return an array whose shape the model gives. `lines` may stand in for `data`.

        As in MODFLOW, the lines after the array's last value are left unread.
        """
        if self.is_constant:
            return np.full(shape, self.factor)
        return reshaped(self._rows(shape, lines)[0], shape, "an array")

    @functools.cached_property
    def all_rows(self) -> tuple[Array, list[int]]:
        """The values of all lines in one flat array, and the number of values on each line."""
        return self._rows((), None)

    def _rows(self, shape: tuple[int, ...], lines: Iterable[str] | None) -> tuple[Array, list[int]]:
        data = self.data
        if self.source is not None:
            path = named_file(self.source, "OPEN/CLOSE", *self.folders)
            if "BINARY" in self.form.upper():
                values, line_lengths = _read_binary(path, math.prod(shape))
                return values * (self.factor or 1), line_lengths
            data = text.load(path)
            lines = None
            if re.search(r"(?im)^\s*(open/close|internal|external|constant)\b", data[:10_000]):
                raise ValueError(
                    f"OPEN/CLOSE names '{self.source}', which has a control line of its own and "
                    "may be circular: it must hold numbers alone"
                )
        elif self.unit is not None and lines is None and not data.strip():
            raise ValueError(
                f"an array is in the file of unit {self.unit}, which no name file gives: keep the "
                "model's .nam beside it, or name the file with OPEN/CLOSE"
            )
        fortran.check_repeats(data)
        rows = _parse_lines(lines or data.splitlines(), self.form, shape)
        return np.concatenate([[], *rows]) * (self.factor or 1), list(map(len, rows))


def without_comments(content: str) -> str:
    """Remove the lines that are comments or empty."""
    return re.sub(r"\n[ \t]*(?:(?:#|!|//).*)?(?=\n)", "", f"\n{content}\n")[1:]


def has_control_lines(content: str) -> bool:
    """Tell MODFLOW's arrays from a matrix in which a title or a row looks like a constant."""
    for control in _CONTROL.finditer(content):
        has_numbers_below = re.compile(r"\s*[-+.\d]").match(content, control.end())
        if not control["zero"] and not (control["constant"] and has_numbers_below):
            return True
    return False


def split_blocks(content: str, folders: tuple[Path, ...]) -> tuple[str, list[Block]]:
    """Return the text before the first control line, and the blocks."""
    controls = list(_CONTROL.finditer(content))
    starts = [control.start() for control in controls] + [len(content)]
    blocks = []
    for control, end in zip(controls, starts[1:], strict=True):
        items = control["constant"] or control["rest"].partition("#")[0]
        factor = re.search(rf"(?i)(?:^|factor){_GAP}*({_NUMBER})", items)
        unit = control["unit"] or control["locat"]
        block = Block(
            data=content[control.end() : end],
            factor=fortran.numbers(factor[1])[0] if factor else 1.0,
            form="".join(re.findall(r"\([^\s#]*\)", items)[:1]),
            remark=re.sub(r"(?i)\([^\s#]*\)|\b(factor|iprn|free)\b", " ", control["rest"]),
            is_constant=bool(control["constant"] or control["zero"] or (unit and not int(unit))),
            unit=abs(int(unit)) if unit else None,
            source=control["file"] and control["file"].strip("'\""),
            folders=folders,
        )
        blocks.append(block)
    return content[: starts[0]], blocks


def model_layers(blocks: list[Block], shape: tuple[int, ...]) -> Array:
    """Return `[layer, row, column]` of a known shape, from one block for each layer or for all."""
    if len(blocks) == 1:
        return blocks[0].values(shape)
    if len(blocks) != shape[0]:
        raise ValueError(f"{CUT_OFF}, or its {len(blocks)} layers do not fit the shape {shape}")
    return np.array([block.values(shape[1:]) for block in blocks])


def lone_layers(blocks: list[Block], path: Path, request: Request) -> Array:
    """Return `[layer, row, column]` for blocks whose shape no model gives.

    Args:
        blocks: One block for each layer, or one for all layers if `shape=` is 3D.
        path: Their file, for messages.
        request: Gives `shape=`. Without that, the lengths of the lines must show the rows.
    """
    shape = (len(blocks), *lone_shape(blocks, path, request))[-3:]
    check_size(shape)
    if len(blocks) not in (1, shape[0]):
        raise ValueError(f"{CUT_OFF}, or its {len(blocks)} layers do not fit the shape {shape}")
    values = np.empty(shape)
    for block, part in zip(blocks, np.split(values, len(blocks)), strict=True):
        fortran.check_repeats(block.data, part.size)
        if block.is_constant:
            part[...] = block.factor
        else:
            part[...] = reshaped(block.all_rows[0], part.shape, "an array")
    return values


def lone_shape(blocks: list[Block], path: Path, request: Request) -> tuple[int, ...]:
    """Return `shape=`, or else the rows and columns that the lines of the first array show.

    Args:
        blocks, path, request: See `lone_layers`.
    """
    if request.options["shape"] is not None:
        return request.shape()
    first = next((block for block in blocks if not block.is_constant), Block(""))
    lengths = first.all_rows[1]
    # A row that runs over several lines ends in a short line.
    lines_per_row = 1 + next((k for k, length in enumerate(lengths) if length < lengths[0]), 0)
    row_count = len(lengths) // lines_per_row
    rows_are_alike = lengths == lengths[:lines_per_row] * row_count
    if not lengths or not rows_are_alike or row_count == 1 < lines_per_row:
        raise ValueError(
            f"{CUT_OFF}, or its lines do not show its rows: pass shape=(ny, nx) or (nz, ny, nx)"
        )
    shape = row_count, sum(lengths[:lines_per_row])
    form = _FIXED_FORMAT.fullmatch(first.form)
    is_full = lines_per_row == 1 < row_count and form and int(form["repeat"] or 1) == lengths[0]
    # Formats that wrap their rows have long lines, or many lines.
    if is_full and (lengths[0] >= 10 or row_count >= 6):
        warn(
            AmbiguousInputWarning,
            f"every line of '{path}' is as full as its format {first.form} allows, so one row may "
            f"span several lines. It is read as {shape[0]} rows of {shape[1]}: pass shape= to "
            "confirm or change that",
        )
    warn_if_row(shape, path)
    return shape


def _parse_lines(lines: Iterable[str], form: str, shape: tuple[int, ...]) -> list[Array]:
    """Return the numbers of each line, until they fill `shape`, or to the end if that is empty.

    A line is read by the format, or as free fields if it does not follow the format.
    """
    fixed = _FIXED_FORMAT.fullmatch(form)
    sizes = dict.fromkeys(_FIXED_FORMAT.groupindex, "0")
    if fixed:
        sizes = fixed.groupdict("0")
    width = int(sizes["gap"]) + int(sizes["width"])
    decimals = 0 if sizes["kind"] in "Ii" else int(sizes["decimals"])
    remaining = math.prod(shape) if shape else sys.maxsize
    rows = []
    for line in filter(None, (line.partition("#")[0].rstrip() for line in lines)):
        row = fortran.fixed_fields(line[int(sizes["skip"]) :], width, decimals) if fixed else None
        if row is None:
            row = fortran.numbers(line, remaining)
        elif shape:  # MODFLOW starts each row on a new line, and drops the rest of the old one.
            row = row[: remaining % shape[-1] or shape[-1]]
        rows.append(row)
        remaining -= len(row)
        if remaining <= 0:
            break
    return rows


def _read_binary(path: Path, count: int) -> tuple[Array, list[int]]:
    """Return the values of a binary array, and the lengths of its rows.

    The header has 52 bytes in double precision and 44 in single. It ends in the numbers of columns,
    rows and layers. `count` is the number of values that the model expects.
    """
    check_bytes(path)
    data = path.read_bytes()
    for header_bytes, dtype in ((52, "<f8"), (52, "<i4"), (44, "<f4")):
        size, surplus = divmod(len(data) - header_bytes, np.dtype(dtype).itemsize)
        if size < 1 or surplus:
            continue
        columns, rows = np.frombuffer(data, "<i4", 2, header_bytes - 12).tolist()
        # The header of a list of widths may give the sizes of the whole grid.
        if min(columns, rows) > 0 and size in (columns * rows, count):
            lengths = [columns] * rows if size == columns * rows else [size]
            return np.frombuffer(data, dtype, offset=header_bytes).astype(float), lengths
    raise ValueError(f"{CUT_OFF}, or '{path.name}' is not one binary array with its header")
