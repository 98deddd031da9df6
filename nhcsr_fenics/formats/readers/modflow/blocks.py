"""MODFLOW's arrays: a control line, and numbers after it or in the file that it names."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....runtime.arrays import Array
from ....runtime.diagnostics import AmbiguousInputWarning, warn
from .. import fortran, text
from ..request import CUT_OFF, MAX_PIXELS, check_bytes, check_size, doubt_vector, named_file

__all__ = ["Block", "by_lines", "fitted", "has_controls", "split"]

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_GAP = r"[ \t,]"
_OPENING = r"'?\((?:free|binary|[\dpx,( ]*[efgid][sn]?\d)"
"""The start of a format."""
_POINTED = r"(?=.{0,9}\.)[-+.\de ]{1,10}"
"""A field with a decimal point, which a row of flags never has."""
_CONTROL = re.compile(
    rf"""^(?:
        # In columns: a unit, a factor and a format; or unit 0 and a constant.
        (?P<locat>[-\d ]{{9}}\d)(?=[-+.\de ]{{10}}[ ]*\()
      | (?P<zero>[ ]{{9}}0)(?=[-+.\de ]{{9}}[\d.][ ]{{20,}}-?\d|{_POINTED}(?:[ ]*$|[ ]+[#a-z]))
      | [ \t]*(?:
            constant{_GAP}+(?P<constant>{_NUMBER})(?![\w.])
          # A title may start with these words, but hardly in one letter case and before a number.
          | (?-i:INTERNAL|internal)(?={_GAP}+{_NUMBER}(?![\w.])|{_GAP}*(?:$|[#!]))
          | internal(?={_GAP}+(?:{_NUMBER}{_GAP}*)?(?:{_OPENING}|free\b))
          | internal(?={_GAP}+(?:(?:factor|iprn){_GAP}+{_NUMBER}|\d*\.[-+.\de \t]*$))
          | open/close{_GAP}+(?P<file>'[^'\n]*'|"[^"\n]*"|[^\s,]+)
          | (?=external{_GAP}|-?\d+{_GAP}+{_NUMBER}{_GAP}*{_OPENING})
            (?:external{_GAP}+)?(?P<unit>-?\d+)(?={_GAP}+{_NUMBER})
        )
    )(?P<rest>.*)""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_FACTOR = re.compile(rf"(?:^|factor){_GAP}*({_NUMBER})", re.IGNORECASE)
_BRACKETS = re.compile(r"\([^\s#]*\)")
_ROW = re.compile(r"\s*[-+.\d]")
_FORMAT = re.compile(
    r"\((?:\dP,?)?(\d*)\(?(?:\dP,?)?([EFGID])[SN]?(\d+)(?:\.(\d+))?\)+", re.IGNORECASE
)


@dataclass
class Block:
    """One control line and its array.

    Attributes:
        remark: The text after the control line's own items.
        data: The lines after it, up to the next control line.
        source: The file that holds its numbers, if they are elsewhere.
        folders: Where that file is looked for.
    """

    data: str
    factor: float = 1.0
    form: str = ""
    remark: str = ""
    is_constant: bool = False
    unit: int | None = None
    source: str | None = None
    folders: tuple[Path, ...] = ()

    def rows(self, count: int | None = None) -> tuple[Array, list[int]]:
        """Return the values, and how many each line has. Lines after `count` values are left."""
        if self.is_constant:
            return np.full(count or 1, self.factor), []
        data = self.data
        if self.source is not None:
            path = named_file(self.source, "OPEN/CLOSE", *self.folders)
            if "BINARY" in self.form.upper():
                values, lengths = _binary(path, count)
                return values * (self.factor or 1), lengths
            data = text.load(path)
            if re.search(r"(?im)^\s*(open/close|internal|external|constant)\b", data[:10_000]):
                raise ValueError(
                    f"OPEN/CLOSE names '{self.source}', which has a control line of its own and "
                    "may be circular: it must hold numbers alone"
                )
        elif self.unit is not None and not data.strip():
            raise ValueError(
                f"an array is in the file of unit {self.unit}, which no name file gives: keep the "
                "model's .nam beside it, or name the file with OPEN/CLOSE"
            )
        if count is None and "*" in data and fortran.count(data) > MAX_PIXELS:
            raise ValueError(f"an array is too large with its repeats: the limit is {MAX_PIXELS}")
        lines = [bare for line in data.splitlines() if (bare := line.partition("#")[0].rstrip())]
        values, lengths = _parsed(lines, self.form, count)
        return values * (self.factor or 1), lengths

    def values(self, shape: tuple[int, ...]) -> Array:
        """Return an array of a shape that the model gives."""
        return _shaped(self.rows(math.prod(shape))[0], shape)


def has_controls(content: str) -> bool:
    """Tell MODFLOW's arrays from a matrix whose title, or a row, starts as a constant does."""
    for control in _CONTROL.finditer(content):
        has_rows = _ROW.match(content, control.end())
        if not control["zero"] and not (control["constant"] and has_rows):
            return True
    return False


def split(content: str, folders: tuple[Path, ...]) -> tuple[str, list[Block]]:
    """Return the text before the first control line, and the blocks."""
    controls = list(_CONTROL.finditer(content))
    starts = [control.start() for control in controls] + [len(content)]
    blocks = [
        _block(control, content[control.end() : end], folders)
        for control, end in zip(controls, starts[1:], strict=True)
    ]
    return content[: starts[0]], blocks


def fitted(blocks: list[Block], shape: tuple[int, ...], is_known: bool = True) -> Array:
    """Return `[layer, row, column]`, from a block for each layer or one for all.

    `is_known` says that the model gives the shape, so that what follows an array is other input.
    """
    stack = shape if len(shape) == 3 and len(blocks) == 1 else (len(blocks), *shape[-2:])
    if len(shape) == 3 and stack != shape:
        raise ValueError(f"{CUT_OFF}, or its {len(blocks)} layers do not fit the shape {shape}")
    check_size(stack)
    values = np.empty(stack)
    for block, part in zip(blocks, [values] if len(blocks) == 1 else values, strict=True):
        count = part.size if is_known or block.is_constant else None
        part[...] = _shaped(block.rows(count)[0], part.shape)
    return values


def _block(control: re.Match[str], data: str, folders: tuple[Path, ...]) -> Block:
    items = control["constant"] or control["rest"].partition("#")[0]
    factor = _FACTOR.search(items)
    form = _BRACKETS.search(items)
    unit = control["unit"] or control["locat"]
    return Block(
        data=data,
        factor=fortran.numbers(factor[1])[0] if factor else 1.0,
        form=form[0] if form else "",
        remark=re.sub(r"(?i)\b(factor|iprn|free)\b", " ", _BRACKETS.sub(" ", control["rest"])),
        is_constant=bool(control["constant"] or control["zero"] or (unit and not int(unit))),
        unit=abs(int(unit)) if unit else None,
        source=control["file"] and control["file"].strip("'\""),
        folders=folders,
    )


def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
    if values.size != math.prod(shape):
        cause = f"{CUT_OFF}, or " * (values.size < math.prod(shape))
        raise ValueError(f"{cause}an array of {values.size} values does not fit the shape {shape}")
    return values.reshape(shape)


def by_lines(blocks: list[Block], name: Path) -> Array:
    """Find the rows from the first array. A row of several lines ends in a short one."""
    first = next((block for block in blocks if not block.is_constant), None)
    values, lengths = first.rows() if first else (np.empty(0), [])
    lines = 1 + next((k for k, n in enumerate(lengths) if n < lengths[0]), 0)
    is_regular = lengths == lengths[:lines] * (len(lengths) // lines)
    if first is None or not lengths or not is_regular or 1 < lines == len(lengths):
        raise ValueError(
            f"{CUT_OFF}, or its lines do not show its rows: pass shape=(ny, nx) or (nz, ny, nx)"
        )
    shape = (len(lengths) // lines, sum(lengths[:lines]))
    check_size((len(blocks), *shape))
    form = _FORMAT.fullmatch(first.form)
    is_full = lines == 1 < len(lengths) and form and int(form[1] or 1) == lengths[0]
    # Formats that wrap rows have long lines, or many.
    if is_full and (lengths[0] >= 10 or len(lengths) >= 6):
        warn(
            AmbiguousInputWarning,
            f"every line of '{name}' is as full as its format {first.form} allows, so a row may "
            f"run on over several. It is taken for {shape[0]} rows of {shape[1]}: pass shape=",
        )
    doubt_vector(shape, name)
    layers = np.empty((len(blocks), *shape))
    for block, layer in zip(blocks, layers, strict=True):
        own = values if block is first else block.rows(layer.size if block.is_constant else None)[0]
        layer[...] = _shaped(own, shape)
    return layers


def _parsed(lines: list[str], form: str, count: int | None) -> tuple[Array, list[int]]:
    """Read each line by the format's width, or as free fields where it does not follow that."""
    fixed = _FORMAT.fullmatch(form)
    width = int(fixed[3]) if fixed else 0
    rows = [np.empty(0)]
    total = 0
    lacks_points = False
    for line in lines:
        if count is not None and total >= count:
            break
        row = fortran.fixed_fields(line, width) if width else None
        if row is None:
            row = fortran.numbers(line, (count or MAX_PIXELS) - total)
        elif fixed and int(fixed[4] or 0) and fixed[2] not in "Ii":
            lacks_points = lacks_points or line.count(".") < int(np.count_nonzero(row))
        rows.append(row)
        total += len(row)
    if lacks_points:
        warn(
            AmbiguousInputWarning,
            f"numbers in the format {form} have no decimal point. They are taken as written, "
            "though MODFLOW would imply one: write the points, or the format (FREE)",
        )
    return np.concatenate(rows), [len(row) for row in rows[1:]]


def _binary(path: Path, count: int | None) -> tuple[Array, list[int]]:
    """Read an array after its header, whose reals have double or single precision."""
    check_bytes(path)
    data = path.read_bytes()
    for header, kind in ((52, "<f8"), (52, "<i4"), (44, "<f4")):
        size, surplus = divmod(len(data) - header, np.dtype(kind).itemsize)
        if size < 1 or surplus:
            continue
        columns, rows = np.frombuffer(data, "<i4", 2, header - 12).tolist()
        # The header of a row of widths may give the sizes of the whole grid.
        if min(columns, rows) > 0 and size in (columns * rows, count):
            lengths = [columns] * rows if size == columns * rows else [size]
            return np.frombuffer(data, kind, offset=header).astype(float), lengths
    raise ValueError(f"{CUT_OFF}, or '{path.name}' is not one binary array with its header")
