"""Read MODFLOW's models, packages and lone arrays.

MODFLOW's arrays are `[layer, row, column]`, with the top layer and the northern row first. The
rows are flipped last of all. `blocks` parses single arrays, and `model` finds a model's files.
`classic` reads the packages of MODFLOW-2005 and its relatives, and `version6` those of MODFLOW 6.
"""

import re
from pathlib import Path

from numpy.typing import NDArray

from ....runtime.diagnostics import IgnoredInputWarning, warn
from ..axis import Axis
from ..file_grid import FileGrid
from ..request import Request
from . import classic, version6
from .blocks import Block, lone_layers, split_blocks, without_comments
from .blocks import has_control_lines as has_control_lines
from .model import FlowArray, Model, package_text

SUFFIXES = (".lpf", ".nam", ".npf", ".upw")
_CONDUCTIVITIES = {"hk", "hy", "k", "k22", "k33", "kh", "kv", "kx", "ky", "kz", "tran", "vk", "vka"}
_ARRAY_NAMES = _CONDUCTIVITIES | {
    *("hani", "vani", "vkcb", "ss", "sy", "wetdry", "vcont", "sf1", "sf2"),
    *("delr", "delc", "botm", "ibound", "strt", "prsity", "porosity"),
}
_TOP_LAYER_FIRST = FileGrid.of([Axis(2, falling=True), Axis(1), Axis(0)], customary=True)


def read(content: str, path: Path, request: Request) -> NDArray:
    """Read the needed slices of one array, with the top layer and the southern row first.

    Args:
        content: The text of the file.
        path: A name file, a flow package, or a file with arrays.
        request: Chooses the array and the slices, and receives the grid and the inactive cells.
    """
    content = without_comments(content)
    is_package = path.suffix.lower() in SUFFIXES
    model = None
    if path.suffix.lower() == ".nam":
        model, path = Model.load(path).flow_package()
        content = package_text(path)
    if re.search(r"(?i)begin[ \t]+griddata", content):
        array = version6.read(content, path, model or Model.around(path), request)
    elif is_package and classic.layer_count(content):
        array = classic.read(content, path, model or Model.around(path), request)
    else:
        array = _read_lone(content, path, request)
    request.grid = array.grid or _TOP_LAYER_FIRST
    request.holds_A = array.name in (*_CONDUCTIVITIES, "hani")
    if array.active is not None and not array.active.all():
        request.inactive = request.part(~array.active[:, ::-1])
    if ignored := [name for name, is_present in array.ignored.items() if is_present]:
        message = f"{ignored} of '{path}' change the medium, and are not applied"
        warn(IgnoredInputWarning, f"{message}: A is {array.name} without them")
    return request.part(array.values[:, ::-1])


def _read_lone(content: str, path: Path, request: Request) -> FlowArray:
    """Read arrays that belong to no model. Remarks on their control lines may name them."""
    blocks = split_blocks(content, (path.parent,))[1] or [Block(content)]
    names = [_name_in(block.remark) for block in blocks]
    period = len(set(names))
    take_turns = 1 < period < len(names) and names == names[:period] * (len(names) // period)
    known = set(names) & _ARRAY_NAMES
    # Other remarks, such as "sand" and "clay", only describe the layers of one array.
    if take_turns or (known and len(set(names) - {""}) > 1):
        names = [name or "unnamed" for name in names]
    else:
        names = ["".join(known)] * len(blocks)
    name = names[0] and request.choose(set(names), any_case=True)
    layers = [block for block, called in zip(blocks, names, strict=True) if called == name]
    return FlowArray(name, lone_layers(layers, path, request), {})


def _name_in(remark: str) -> str:
    """Return an array's name from a remark such as "HK layer 2", without the layer's number."""
    words = re.findall(r"(?<![\d.])[a-z][a-z\d]*", remark.lower())
    stems = [word.rstrip("0123456789") for word in words]
    for pair in zip(words, stems, strict=True):
        if known := [name for name in pair if name in _ARRAY_NAMES]:
            return known[0]
    return " ".join(stem for stem in stems if not stem.startswith("layer"))
