"""Parse the text of a deck into keywords, with the parser of the Open Porous Media project (OPM).

The text has no comments and no INCLUDE, and every keyword in it follows a newline.
"""

import json
import re
from typing import Any, NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.memory import available_memory
from .. import fortran
from ..request import CUT_OFF, library

_NUMBERS = r"[-+.\d][-+.,*\deEdDFT \t]*(?=[/\n])"
"""Matches numbers up to the end of a line or a record. F and T are for the flag in SPECGRID."""
_DATA_ON_KEYWORD_LINE = re.compile(rf"(\n[ \t]*[A-Za-z][\w-]*)[ \t]+(?={_NUMBERS})")
_KEYWORD_WITH_NUMBERS = re.compile(rf"\n[ \t]*([A-Za-z][\w-]*)[^\n/]*\n\s*{_NUMBERS}")
_USED_ARRAY = re.compile(r"PERM[XYZ]|POR[OV]|NTG|D[XYZ]|TOPS|MULT([XYZ]-?|PV)|(?!AQU)\w+NUM")
"""Matches the arrays that are read as real numbers with defaults, whatever OPM says of them."""
_DEFAULTED = -1e300
"""OPM is told to put this number where an array leaves a value to its default, as `3*` does."""
_LARGE_LISTS = ("AQUCON", "EDITNNC", "EDITNNCR", "FAULTS", "NNC")
"""Keywords that may have millions of records, of which none is needed."""


class Keyword(NamedTuple):
    """One keyword of a deck, with its data.

    Attributes:
        name: The keyword in upper case.
        values: The numbers of an array in one flat list, with NaN for defaults. None for a keyword
            that is not an array.
        records: For other keywords, the items of each record, with None for defaults.
    """

    name: str
    values: Array | None
    records: list[list[Any]]


def dimensions(content: str) -> tuple[int, ...] | None:
    """Return (nz, ny, nx) from SPECGRID or else DIMENS, or None if the deck has neither."""
    for name in ("SPECGRID", "DIMENS"):
        if record := re.search(rf"(?i)\n[ \t]*{name}\b[^/]*/", content):
            counts = parse(f"{record[0]}\n", cell_count=1, key="")[0].records[0][:3]
            if None in counts:
                raise ValueError(f"its {name} must give three whole numbers, not {counts}")
            return tuple(counts[::-1])
    return None


def parse(content: str, cell_count: int, key: str) -> list[Keyword]:
    """Return the keywords of the main grid in their order, without those of local grids.

    Args:
        content: The text of the deck.
        cell_count: The number of cells, which limits how many values the repeats may give.
        key: The array that the user asks for, in upper case, or an empty string.
    """
    # The tables from PROPS on can fail to parse, so they are left out unless `key` is among them.
    grid_part = re.split(r"(?i)\n[ \t]*PROPS\b", content, maxsplit=1)[0] + "\n"
    if re.search(rf"(?i)\b{re.escape(key)}\b", grid_part):
        content = grid_part
    # OPM expands every repeat at once. No deck has more than a hundred arrays over its cells.
    fortran.check_repeats(content, min(max(100 * cell_count, 2**22), available_memory() / 24))
    # OPM would skip the numbers on a keyword's own line, and would open the files of IMPORT.
    content = _DATA_ON_KEYWORD_LINE.sub(r"\1\n", content)
    content, import_count = re.subn(r"(?i)\n[ \t]*IMPORT\b", "\n", content)
    keywords = [Keyword("IMPORT", None, [])] * import_count
    in_local_grid = False
    for keyword in _parse_with_opm(content, key):
        if not in_local_grid:
            keywords.append(_converted(keyword))
        if keyword.name in ("CARFIN", "RADFIN", "REFINE", "ENDFIN"):
            in_local_grid = keyword.name != "ENDFIN"
    return keywords


def _parse_with_opm(content: str, key: str) -> Any:
    """Return OPM's `Deck`. Stray text is skipped, but a malformed record is an error."""
    opm = library("opm.io.parser", "eclipse")
    library("opm.io.deck", "eclipse")  # It gives the deck's items their `value` and `defaulted`.
    parser = opm.Parser()
    # OPM skips arrays that it does not know, such as FACIES, and returns 0 for a defaulted value.
    for name in set(map(str.upper, _KEYWORD_WITH_NUMBERS.findall(content))):
        if name == key or _USED_ARRAY.fullmatch(name) or not _is_known(parser, name):
            data = {"value_type": "DOUBLE", "default": _DEFAULTED}
            parser.add_keyword(json.dumps({"name": name, "sections": [], "data": data}))
    actions = [("PARSE_*", opm.action.ignore), ("PARSE_EXTRA_DATA", opm.action.throw)]
    try:
        return parser.parse_string(content, opm.ParseContext(actions))
    except RuntimeError as error:
        # OPM's first line ends in the keyword. Its line numbers are those of the joined text.
        lines = str(error).strip().splitlines()
        name = lines[0].split()[-1]
        typo = rf"it holds \1 where a number belongs, in {name}"
        reason = re.sub(r"Malformed [^']*('.*')", typo, lines[-1][:200]).rstrip(".")
        raise ValueError(
            f"{reason}. Maybe {CUT_OFF}, or {name} does not end with a slash"
        ) from None


def _is_known(parser: Any, name: str) -> bool:
    try:
        return parser[name] is not None
    except ValueError:
        return False


def _converted(keyword: Any) -> Keyword:
    """Copy one of OPM's keywords into plain arrays and lists."""
    if len(keyword) != 1 or keyword[0][0].name() != "data" or keyword[0][0].is_string():
        records = () if keyword.name in _LARGE_LISTS else keyword
        items = [[_item_value(item) for item in record] for record in records]
        return Keyword(keyword.name, None, items)
    if keyword[0][0].is_int():
        return Keyword(keyword.name, keyword.get_int_array().astype(float), [])
    values = keyword.get_raw_array()
    values[values < _DEFAULTED / 2] = np.nan
    return Keyword(keyword.name, values, [])


def _item_value(item: Any) -> Any:
    """Return a record's item as a number or an upper-case word, or None if it is defaulted."""
    if not len(item) or item.defaulted:
        return None
    if item.is_string():
        return item.value.strip(' "').upper()
    return item.value
