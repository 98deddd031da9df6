"""Read Eclipse decks, and fragments of them such as GRDECL files.

`includes` joins a deck's files into one text, `deck` has OPM parse that text into keywords, `edits`
applies the keywords to arrays, and `geometry` describes the grid. The arrays have the axes
`[k, j, i]`, with the top layer first.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....runtime.diagnostics import IgnoredInputWarning, warn
from ..request import Request, check_model_size
from . import deck, geometry
from .edits import Edit, evaluate, list_edits
from .includes import join_includes, without_comments

SUFFIXES = (".data", ".grdecl", ".inc", ".prop")
KEYWORD_LINE = re.compile(r"(?m)^[ \t]*(?:[A-Za-z]\w*[ \t]*$|[A-Z][A-Z_]{2,7}\b)")
"""Matches a line that may open a keyword."""

_PORE_ARRAYS = ("MULTPV", "NTG", "PORO", "PORV")
"""A cell has no pore volume, and so is inactive, if one of these is 0."""
_FACTORS = ("NTG", *(f"MULT{axis}{side}" for axis in "XYZ" for side in ("", "-")))
"""These scale the flow between cells, unless they are 1."""
_CONNECTIONS = (
    *("AQUNUM", "CARFIN", "EDITNNC", "EDITNNCR", "GDFILE", "IMPORT", "MULTFLT", "MULTREGT", "NNC"),
    *("MINPORV", "MINPV", "MINPVV", "RADFIN", "TRANX", "TRANY", "TRANZ"),
)
"""These change the cells or their connections in ways that an image of A does not hold."""
_NEVER_A = (*geometry.KEYWORDS, *_FACTORS, *_CONNECTIONS, "ACTNUM", "MAPAXES", "MULTPV")


def is_deck(content: str) -> bool:
    """Tell a deck by its content, for a file whose suffix does not reveal it."""
    if "/" not in content:
        return False
    if re.search(r"\n[ \t]*(RUNSPEC|SPECGRID|DIMENS)[ \t]*(\n|--)", f"\n{content[:100_000]}"):
        return True
    # A fragment ends in a slash, after which there may be a remark, or keywords without data.
    content = without_comments(content)
    ending = re.search(r"(/|\s/[ \t]+[A-Za-z].*)(\s+(END\w*|ECHO))*$", content.rstrip()[-200:])
    return bool(ending and KEYWORD_LINE.search(content))


def read(content: str, path: Path, request: Request) -> NDArray:
    """Read the needed slices of one array over the cells.

    Args:
        content: The text of the file.
        path: The file, from whose folder the names of included files start.
        request: Chooses the array and the slices, and receives the grid and the inactive cells.
    """
    content = join_includes(content, path)
    shape = deck.dimensions(content)
    if shape is None or request.options["shape"] is not None:
        shape = request.shape()
    check_model_size(shape)
    cells = (1, *shape)[-3:]
    key = str(request.options["key"] or "").upper()
    keywords = deck.parse(content, int(np.prod(cells)), key)
    edits = list(list_edits(keywords, cells))
    name = request.choose(_candidates(edits, key), any_case=True)
    arrays = evaluate(edits, {name, *geometry.CELL_ARRAYS}, cells)
    # These arrays are only compared with 0 or 1, so the cells that they leave out may count as 1.
    modifiers = evaluate(edits, {"ACTNUM", *_PORE_ARRAYS, *_FACTORS}, cells, default=1.0)
    active = np.ones(cells, bool)
    # Heat is also conducted by rock without pores.
    deactivating = ["ACTNUM"]
    if not name.startswith("THC"):
        deactivating += _PORE_ARRAYS
    for modifier in deactivating:
        if modifier != name:
            active &= modifiers.get(modifier, 1) != 0
    conducts = active & (arrays[name] != 0)

    present = {keyword.name for keyword in keywords} | {edit.target for edit in edits}
    ignored = present.intersection(_CONNECTIONS)
    ignored |= {factor for factor in _FACTORS if (conducts & (modifiers.get(factor, 1) != 1)).any()}
    if "PINCH" in present and not conducts.all():  # It connects cells across inactive ones.
        ignored.add("PINCH")
    if unset := np.count_nonzero(np.isnan(arrays[name]) & active):
        cause = f", or to {sorted(ignored)}, which are not applied" if ignored else ""
        raise ValueError(f"{name} leaves {unset} cells to their defaults, which are unknown{cause}")
    request.grid = geometry.describe(keywords, arrays, active).in_unit(geometry.unit(keywords))
    request.holds_A = name.startswith("PERM")
    if not active.all():
        request.inactive = request.part(~active.reshape(shape))
    values = request.part(arrays[name].reshape(shape))
    if ignored - {name}:
        message = f"the keywords {sorted(ignored)} of '{path}' change the medium"
        warn(IgnoredInputWarning, f"{message}, and are not applied: A is {name} without them")
    return values


def _candidates(edits: list[Edit], key: str) -> set[str]:
    """Return the names of the arrays that may be A: those of the GRID section, and `key`."""
    targets = {edit.target for edit in edits}
    names = {edit.target for edit in edits if edit.section == "GRID"}.difference(_NEVER_A)
    return names | (targets & {key}) or targets & {"ACTNUM", "NTG"}
