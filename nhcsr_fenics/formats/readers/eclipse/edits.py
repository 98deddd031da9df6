"""Build a deck's arrays over its cells, by applying its assignments and edits in their order."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ..request import reshaped
from .deck import Keyword

_SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION")
_FORMULAS: dict[str, Callable] = {
    "ABS": lambda old, x, a, b: abs(x),
    "ADDX": lambda old, x, a, b: x + a,
    "COPY": lambda old, x, a, b: x,
    "EQUALS": lambda old, x, a, b: a,
    "INV": lambda old, x, a, b: 1 / x,
    "LOG10": lambda old, x, a, b: np.log10(x),
    "LOGE": lambda old, x, a, b: np.log(x),
    "MAXLIM": lambda old, x, a, b: np.minimum(x, a),
    "MINLIM": lambda old, x, a, b: np.maximum(x, a),
    "MULTA": lambda old, x, a, b: a * x + b,
    "MULTIPLY": lambda old, x, a, b: old * x,
    "MULTP": lambda old, x, a, b: a * x**b,
    "MULTX": lambda old, x, a, b: a * x,
    "POLY": lambda old, x, a, b: old + a * x**b,
    "SLOG": lambda old, x, a, b: 10 ** (a + b * x),
}
"""The formulas of OPERATE, from the target's old values, the source x, and parameters a and b."""
_SIMPLE_EDITS = {
    **{"EQUALS": "EQUALS", "ADD": "ADDX", "MULTIPLY": "MULTX", "COPY": "COPY"},
    **{"EQUALREG": "EQUALS", "ADDREG": "ADDX", "MULTIREG": "MULTX", "COPYREG": "COPY"},
    **{"MAXVALUE": "MAXLIM", "MINVALUE": "MINLIM"},
}
"""The formula that each of the other editing keywords amounts to."""
_REGION_ARRAYS = {"F": "FLUXNUM", "M": "MULTNUM", "O": "OPERNUM"}

_Box = tuple[slice, ...]


class Edit(NamedTuple):
    """One change to an array, made by a keyword with values or by one record of an edit.

    Attributes:
        section: The section of the deck in which it stands.
        target: The array that it changes.
        box: The cells that it changes, as slices along k, j and i.
        values: The values to assign, in one flat list. If it is None, `formula` applies.
        formula: The key in `_FORMULAS`.
        source: The array that the formula takes for x.
        parameters: The formula's a and b.
        region: The name of an array and a number. Only the cells with that number are changed.
        source_box: The cells from which x is taken, if they are not those of `box`.
    """

    section: str
    target: str
    box: _Box
    values: Array | None = None
    formula: str = ""
    source: str = ""
    parameters: tuple[float, float] = (0.0, 0.0)
    region: tuple[str, int] = ("", 0)
    source_box: _Box | None = None


def list_edits(keywords: list[Keyword], shape: tuple[int, ...]) -> Iterator[Edit]:
    """Yield the changes that the keywords make to arrays of this shape."""
    section = "GRID"
    box = whole = _box([None] * 6, shape)
    default_regions = "F"
    for name, values, records in keywords:
        if name in (*_SECTIONS, "ENDBOX"):
            if name != "ENDBOX":
                section = name
            box = whole
        elif name == "BOX":
            box = _box(records[0], shape)
        elif name == "GRIDOPTS" and records[0][1]:  # Its NRMULT makes MULTNUM the default.
            default_regions = "M"
        elif values is not None:
            yield Edit(section, name, box, values)
        elif name in (*_SIMPLE_EDITS, "OPERATE", "OPERATER", "COPYBOX"):
            # A record that gives no box has that of the record before it.
            edit = Edit(section, "", box)
            for record in records:
                edit = _record_edit(name, record, edit, shape, default_regions)
                yield edit


def _record_edit(
    name: str, record: list[Any], previous: Edit, shape: tuple[int, ...], default_regions: str
) -> Edit:
    """Translate one record of the editing keyword `name`."""
    formula = _SIMPLE_EDITS.get(name, "COPY")
    source_box = None
    a = b = 0.0
    # `where` is the six limits of a box, or a region's number and the letter of its array.
    if name == "OPERATE":
        target, *where, formula, source, a, b = record
    elif name == "OPERATER":
        target, number, formula, source, a, b, letter = record
        where = [number, letter or "O"]
    elif name == "COPYBOX":
        target = source = record[0]
        source_box = _box(record[1:7], shape)
        where = record[7:]
    elif formula == "COPY":
        source, target, *where = record
    else:
        target, a, *where = record
        source = target
    if None in (target, source) or (a is None and name in _SIMPLE_EDITS):
        raise ValueError(f"its {name} has a record with no value: {record}")
    edit = Edit(previous.section, target, previous.box, None, formula, source, (a or 0, b or 0))
    if len(where) == 2:
        regions = where[1] or default_regions
        whole = _box([None] * 6, shape)
        return edit._replace(box=whole, region=(_REGION_ARRAYS.get(regions, regions), where[0]))
    if where != [None] * 6:
        return edit._replace(box=_box(where, shape), source_box=source_box)
    return edit


def _box(limits: list[int | None], shape: tuple[int, ...]) -> _Box:
    """Turn I1 I2 J1 J2 K1 K2, which count from 1 and default to the whole grid, into slices."""
    box = []
    for first, last, count in zip(limits[::2], limits[1::2], shape[::-1], strict=True):
        low = first or 1
        high = last or count
        if not 1 <= low <= high <= count:
            raise ValueError(
                f"a box reaches from cell {low} to {high}, on an axis of {count} cells"
            )
        box.append(slice(low - 1, high))
    return tuple(box[::-1])


def evaluate(
    edits: list[Edit], names: set[str], shape: tuple[int, ...], default: float = np.nan
) -> dict[str, Array]:
    """Return those of the named arrays that the deck sets, and the arrays that they depend on.

    Args:
        edits: All changes that the deck makes, in order.
        names: The arrays that are wanted.
        shape: The number of cells along k, j and i.
        default: The value of a cell that is never set. Flags and factors always default to 1.
    """
    needed = []
    for edit in reversed(edits):
        if edit.target in names:
            needed.append(edit)
            names = names | {edit.source, edit.region[0]} - {""}
    arrays: dict[str, Array] = {}

    def array(name: str) -> Array:
        if name not in arrays:
            is_factor = name in ("ACTNUM", "NTG") or name.startswith("MULT")
            arrays[name] = np.full(shape, 1.0 if is_factor else default)
        return arrays[name]

    for edit in reversed(needed):
        if edit.values is not None:
            _assign(array(edit.target), edit.box, edit.values, edit.target)
            continue
        regions, number = edit.region
        if regions and regions not in (*arrays, "MULTNUM"):
            raise ValueError(f"it edits {edit.target} by the regions of {regions}, which it lacks")
        old = array(edit.target)[edit.box]
        x = array(edit.source)[edit.source_box or edit.box]
        with np.errstate(all="ignore"):  # Inactive cells may hold anything.
            new = _FORMULAS[edit.formula](old, x, *edit.parameters)
        np.copyto(old, new, where=not regions or array(regions) == number)
    return arrays


def _assign(array: Array, box: _Box, values: Array, name: str) -> None:
    """Put a keyword's values into a box of an array. Defaulted values leave their cells alone."""
    part = array[box]
    layer_count, surplus = divmod(len(values), math.prod(part.shape[1:]))
    if name in ("DX", "DY", "DZ", "TOPS") and not surplus:  # They may omit the lower layers.
        part = part[:layer_count]
    values = reshaped(values, part.shape, name)
    np.copyto(part, values, where=~np.isnan(values))
    # As in OPM, these properties of the top layer also hold in the unset cells below it.
    if name in ("PERMX", "PERMY", "PERMZ", "PORO") and box[0].start == 0:
        np.copyto(array[1:], array[0], where=np.isnan(array[1:]))
