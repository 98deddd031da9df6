"""Read the NPF and DIS packages of MODFLOW 6.

FloPy is not used here, because it refuses valid arrays: repeats such as `20*1.5`, exponents such as
`1D0`, and a LAYERED array whose layer is written on one line.
"""

import math
import re
from pathlib import Path

import numpy as np

from ....runtime.diagnostics import AmbiguousInputWarning, warn
from .. import fortran
from ..request import CUT_OFF, Request, check_model_size, named_file
from .blocks import Block, lone_layers, model_layers, split_blocks
from .model import FlowArray, Model, model_grid, package_text

_ARRAY_NAME = re.compile(
    r"(?im)^[ \t]*(?!internal\b)([a-z]\w*)(?:[ \t]+layered)?[ \t]*(?:[#!].*)?$"
)


def read(content: str, path: Path, model: Model, request: Request) -> FlowArray:
    """Read one array of a package, on the grid of its model if that can be found.

    Args:
        content: The package's text without comments.
        path: The package's file.
        model: The files of its model, which may be none.
        request: Chooses the array.
    """
    arrays = _arrays(content, model)
    # Every NPF has the cells' types, so those must not make `key=` necessary.
    names = [name for name in arrays if name != "icelltype" or request.options["key"] is not None]
    name = request.choose(names, any_case=True)
    ignored = {angle.upper(): angle in arrays for angle in ("angle1", "angle2", "angle3")}
    # K22OVERK and K33OVERK say that the array is a ratio to K.
    factors = [name, "k"] if f"{name}overk" in _settings(content, "options", model) else [name]
    if not (dis_path := model.path("dis6", "dis")):
        if request.options["shape"] is None and not re.search(rf"(?i)\b{name}\s+layered", content):
            message = f"'{path}' has no DIS file beside it, so {name} is taken for one layer"
            warn(AmbiguousInputWarning, f"{message}: pass shape=(nz, ny, nx)")
        values = math.prod(lone_layers(arrays[factor], path, request) for factor in factors)
        return FlowArray(name, np.asarray(values), ignored)

    dis = package_text(dis_path)
    settings = _settings(dis, "dimensions", model) | _settings(dis, "options", model)
    _, rows, columns = shape = tuple(int(settings[size]) for size in ("nlay", "nrow", "ncol"))
    check_model_size(shape)
    cells = _arrays(dis, model)
    domain = model_layers(cells.get("idomain", [Block("", is_constant=True)]), shape)
    top = cells["top"][0].values((1, rows, columns))
    surfaces = np.concatenate([top, model_layers(cells["botm"], shape)])
    widths = cells["delr"][0].values((columns,)), cells["delc"][0].values((rows,))
    placement = " ".join(settings.get(option, "0") for option in ("xorigin", "yorigin", "angrot"))
    grid = model_grid(*widths, surfaces, domain > 0, tuple(fortran.numbers(placement)))
    grid = grid.in_unit(settings.get("length_units"))
    ignored |= {"IDOMAIN of -1": bool(domain.min() < 0), "HFB": "hfb6" in model.files}
    values = math.prod(model_layers(arrays[factor], shape) for factor in factors)
    return FlowArray(name, np.asarray(values), ignored, grid, domain > 0)


def _section(content: str, name: str, model: Model) -> str:
    """Return the text between BEGIN and END of a section, which may be in a file of its own."""
    begin = re.search(rf"(?im)^[ \t]*begin[ \t]+{name}\b.*", content)
    if begin is None:
        return ""
    if not (end := re.compile(r"(?im)^[ \t]*end\b").search(content, begin.end())):
        raise ValueError(f"{CUT_OFF}: its {name.upper()} has no END")
    body = content[begin.end() : end.start()]
    if elsewhere := re.fullmatch(r"(?i)\s*open/close\s+(\S+)\s*", body):
        return package_text(named_file(elsewhere[1].strip("'\""), "OPEN/CLOSE", *model.folders))
    return body


def _settings(content: str, section: str, model: Model) -> dict[str, str]:
    """Map the first word of each line in a section to the second word, in lower case."""
    return dict(re.findall(r"(\S+)[ \t]*(\S*).*", _section(content, section, model).lower()))


def _arrays(content: str, model: Model) -> dict[str, list[Block]]:
    """Return the blocks of each array in GRIDDATA. A LAYERED array has one for each layer."""
    parts = _ARRAY_NAME.split(_section(content, "griddata", model))
    named = zip(parts[1::2], parts[2::2], strict=True)
    return {name.lower(): split_blocks(data, model.folders)[1] for name, data in named}
