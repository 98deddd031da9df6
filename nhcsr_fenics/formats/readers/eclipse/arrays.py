"""A deck's arrays over its cells, after its boxes and edits."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ....runtime.arrays import Array
from .. import fortran
from ..request import CUT_OFF
from .deck import BY_REGION, EDITS, Keyword, records

__all__ = ["SECTIONS", "evaluate", "sources", "targets"]

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION")
_BY_LAYER = ("DX", "DY", "DZ", "TOPS")
"""These may be given for the upper layers alone."""

Box = tuple[slice, ...]


def targets(keyword: Keyword) -> Iterator[str]:
    """Yield the arrays that a keyword sets or changes."""
    if keyword.name not in (*EDITS, *BY_REGION):
        yield keyword.name
        return
    column = keyword.name in ("COPY", "COPYREG")
    for record in records(keyword.data):
        yield _name(record[column] if len(record) > column else None)


def sources(deck: Sequence[Keyword], names: Iterable[str]) -> set[str]:
    """Return the arrays, with all that they are copied from."""
    needed = set(names)
    for keyword in reversed(deck):
        if keyword.name == "COPY":
            for record in reversed(list(records(keyword.data))):
                if len(record) > 1 and _name(record[1]) in needed:
                    needed.add(_name(record[0]))
    return needed


def evaluate(deck: Sequence[Keyword], names: set[str], shape: tuple[int, ...]) -> dict[str, Array]:
    """Return those of the named arrays that the deck has, `[k, j, i]`, with NaN where unset."""
    arrays: dict[str, Array] = {}

    def array(name: str) -> Array:
        if name not in arrays:
            is_factor = name in ("ACTNUM", "NTG") or name.startswith("MULT")
            arrays[name] = np.full(shape, 1.0 if is_factor else np.nan)
        return arrays[name]

    box = whole = _box([], shape, "")
    for keyword in deck:
        if keyword.name == "BOX":
            box = _box(next(records(f"{keyword.data}/"), []), shape, "BOX")
        elif keyword.name in ("ENDBOX", *SECTIONS):
            box = whole
        elif keyword.name in names and keyword.data:
            _assign(array(keyword.name)[box], keyword)
        elif keyword.name in EDITS:
            part = box
            for record, name in zip(records(keyword.data), targets(keyword), strict=True):
                if len(record) < 2 or record[1] is None:
                    raise ValueError(f"its {keyword.name} has a record with no value: {record}")
                if any(record[2:8]):  # Or else the box of the record before holds.
                    part = _box(record[2:8], shape, keyword.name)
                if name not in names:
                    continue
                if keyword.name == "COPY":
                    array(name)[part] = array(_name(record[0]))[part]
                else:
                    _edit(array(name)[part], keyword.name, fortran.numbers(record[1])[0])
    return arrays


def _name(item: str | None) -> str:
    return str(item).upper()


def _box(items: Sequence[str | None], shape: tuple[int, ...], keyword: str) -> Box:
    """Read I1 I2 J1 J2 K1 K2, which count from 1."""
    items = [*items, *[None] * 6]
    box = []
    for first, last, count in zip(items[0:6:2], items[1:6:2], shape[::-1], strict=True):
        low = int(first or 1)
        high = int(last or count)
        if not 1 <= low <= high <= count:
            raise ValueError(
                f"its {keyword} reaches from cell {low} to {high}, along an axis of {count} cells"
            )
        box.append(slice(low - 1, high))
    return tuple(box[::-1])


def _assign(part: Array, keyword: Keyword) -> None:
    name = keyword.name
    if not keyword.is_whole:
        raise ValueError(f"{CUT_OFF}: {name} does not end with a slash")
    try:
        values = fortran.numbers(keyword.data, 2 * part.size, defaults=True)
    except ValueError as error:
        raise ValueError(f"{error}, in {name}") from None
    layer = math.prod(part.shape[1:])
    if name in _BY_LAYER and len(values) < part.size and not len(values) % layer:
        part = part[: len(values) // layer]
    if len(values) != part.size:
        cause = f"{CUT_OFF}, or " * (len(values) < part.size)
        raise ValueError(
            f"{cause}its {len(values)} values of {name} do not fit the shape {part.shape}"
        )
    values = values.reshape(part.shape)
    np.copyto(part, values, where=~np.isnan(values))


def _edit(part: Array, operation: str, value: float) -> None:
    if operation == "EQUALS":
        part[...] = value
    elif operation == "ADD":
        part += value
    else:
        part *= value
