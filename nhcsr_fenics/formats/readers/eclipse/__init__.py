"""Eclipse decks and their parts. Arrays are `[k, j, i]`, with the top layer first."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....runtime.arrays import Array, Mask
from ....runtime.diagnostics import IgnoredInputWarning, warn
from .. import fortran
from ..request import Request, check_size
from . import arrays, geometry
from .deck import BY_REGION, Keyword, has_keywords, is_deck, keywords, records

__all__ = ["SUFFIXES", "has_keywords", "is_deck", "read"]

SUFFIXES = (".data", ".grdecl", ".inc", ".prop")

_FACTORS = ("NTG", *(f"MULT{axis}{side}" for axis in "XYZ" for side in ("", "-")))
_CONNECTIONS = (
    *("AQUNUM", "CARFIN", "EDITNNC", "EDITNNCR", "GDFILE", "IMPORT", "MULTFLT", "MULTREGT", "NNC"),
    *("MINPORV", "MINPV", "MINPVV", "RADFIN", "TRANX", "TRANY", "TRANZ"),
)
"""These change the medium in ways that no A holds."""
_NO_MEDIUM = (
    *geometry.KEYWORDS,
    *_FACTORS,
    *_CONNECTIONS,
    *("ACTNUM", "BOX", "COORDSYS", "DIMENS", "FAULTS", "GRIDFILE", "MAPAXES", "PINCH", "SPECGRID"),
)


def read(content: str, path: Path, request: Request) -> NDArray:
    deck = _main_grid(list(keywords(content, path)))
    given = {keyword.name: keyword for keyword in deck}
    name = request.choose(_names(deck, request), any_case=True)
    shape = _shape(given, name, request)
    stack = (1, *shape)[-3:]
    check_size(stack)
    medium = arrays.sources(deck, [name, "ACTNUM", *geometry.ARRAYS])
    found = arrays.evaluate(deck, medium, stack)
    values = found.get(name, np.full(stack, np.nan))
    active = np.ones(stack, bool)
    if "ACTNUM" in found and name != "ACTNUM":
        active = found["ACTNUM"] != 0
    unapplied = _unapplied(deck, medium, active & (values != 0))
    if unset := np.count_nonzero(np.isnan(values) & active):
        cause = f", or to {unapplied}, which are not applied" if unapplied else ""
        raise ValueError(f"{name} leaves {unset} cells to their defaults, which are unknown{cause}")
    request.layout = geometry.layout(given, found, stack, active)
    request.holds_A = name.startswith("PERM")
    if not active.all():
        request.inactive = request.part(~active.reshape(shape))
    values = request.part(values.reshape(shape))
    if unapplied:
        warn(
            IgnoredInputWarning,
            f"the keywords {unapplied} of '{path}' change the medium, and are not applied: A is "
            f"{name} without them",
        )
    return values


def _main_grid(deck: list[Keyword]) -> list[Keyword]:
    """Leave out the keywords of local grids."""
    kept = []
    is_local = False
    for keyword in deck:
        if not is_local:
            kept.append(keyword)
        if keyword.name in ("CARFIN", "RADFIN", "REFINE", "ENDFIN"):
            is_local = keyword.name != "ENDFIN"
    return kept


def _names(deck: list[Keyword], request: Request) -> set[str]:
    """Return the arrays that may be the medium, and the one that is asked for."""
    key = str(request.options["key"]).upper()
    names = set()
    section = "GRID"
    for keyword in deck:
        section = keyword.name if keyword.name in arrays.SECTIONS else section
        for name in arrays.targets(keyword) if keyword.data else ():
            if name == key or (section == "GRID" and name not in _NO_MEDIUM):
                names.add(name)
    return names or {keyword.name for keyword in deck} & {"ACTNUM", "NTG"}


def _shape(given: dict[str, Keyword], name: str, request: Request) -> tuple[int, ...]:
    sizes = given.get("SPECGRID") or given.get("DIMENS")
    if request.options["shape"] is not None:
        return request.shape()
    if sizes is None:
        is_listed = name in given and "BOX" not in given
        return request.shape(fortran.count(given[name].data) if is_listed else None)
    counts = next(records(f"{sizes.data}/"), [])[:3]
    if len(counts) < 3 or not all(re.fullmatch(r"\d+", count or "") for count in counts):
        raise ValueError(f"its {sizes.name} must give three whole numbers, not {counts}")
    return tuple(int(str(count)) for count in counts[::-1])


def _unapplied(deck: list[Keyword], medium: set[str], conducts: Mask) -> list[str]:
    """Name the keywords that change the medium beyond what has been applied."""
    found = set()
    for keyword in deck:
        changed = set(arrays.targets(keyword))
        found |= changed.intersection(_CONNECTIONS)
        if keyword.name in BY_REGION and changed & {*medium, *_FACTORS}:
            found.add(keyword.name)
        if keyword.name == "PINCH" and not conducts.all():
            found.add(keyword.name)
    for name in (*_FACTORS, "PORO"):
        try:
            values = arrays.evaluate(deck, arrays.sources(deck, [name]), conducts.shape).get(name)
        except ValueError:
            found.add(name)
            continue
        if values is not None and _matters(name, values[conducts]):
            found.add(name)
    return sorted(found)


def _matters(name: str, values: Array) -> bool:
    """Tell whether a factor is not 1, or a cell is shut for having no pores."""
    return bool((values == 0).any() if name == "PORO" else (values != 1).any())
