"""Read the LPF and UPW packages of MODFLOW-2000, -2005 and -NWT, and their grid, with FloPy.

FloPy knows which arrays these packages hold and in which order, and it expands parameters. Like
MODFLOW, it keeps the values in single precision. The numbers of each array are parsed by `blocks`,
because FloPy silently misreads formats such as (5X,3F10.2) and (1P10E12.4).
"""

import functools
import io
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any
from unittest import mock

import numpy as np

from ....runtime.arrays import Array
from .. import fortran
from ..request import CUT_OFF, Request, check_model_size, library, named_file
from .blocks import lone_shape, split_blocks
from .model import FlowArray, Model, model_grid, package_text


class _PackageStream(io.StringIO):
    """The text of a package in the form that FloPy expects."""

    def __init__(self, content: str, path: Path) -> None:
        # Before the first array, Fortran also accepts commas and repeats.
        header = split_blocks(content[:100_000], ())[0]
        fields = header.replace(",", " ")
        fields = re.sub(r"\b(\d{1,4})\*(\S+)", lambda run: f"{run[2]} " * int(run[1]), fields)
        super().__init__(fields + content[len(header) :])
        self.name = path.name.lower()

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        """Raise at the end of the file, where some of FloPy's loops would never stop."""
        if line := super().readline(size):
            return line
        raise ValueError(f"{CUT_OFF}: '{self.name}' ends before all of its arrays")


def layer_count(content: str) -> int:
    """Return the number of layers of an LPF or UPW package, or 0 if the text is neither."""
    first_line, _, rest = split_blocks(content[:100_000], ())[0].partition("\n")
    # Each layer has five flags, and three more numbers follow if any layer can be rewetted. After
    # those come the definitions of any parameters, each of which starts with its name.
    rest = re.split(r"\n[ \t]*[A-Za-z]", rest)[0]
    flags = re.sub(r"[#!].*|(?<!\S)[A-Za-z].*", "", rest)
    if not re.match(r"\s*-?\d+[\s,]+\S+[\s,]+\d", first_line):
        return 0
    return len(fortran.numbers(flags, 100_000)) // 5


def read(content: str, path: Path, model: Model, request: Request) -> FlowArray:
    """Read one array of an LPF or UPW package, on the grid of its model if that can be found.

    Args:
        content: The package's text without comments.
        path: The package's file.
        model: The files of its model, which may be none.
        request: Chooses the array, and gives `shape=` if there is no DIS package.
    """
    if dis_path := model.path("dis"):
        dis_stream = _open(dis_path)
        shape = tuple(map(int, dis_stream.getvalue().split(maxsplit=3)[:3]))
    else:
        blocks = split_blocks(content, model.folders)[1]
        shape = (layer_count(content), *lone_shape(blocks, path, request)[-2:])
    check_model_size(shape)
    if {"vk", "vani"} <= set(re.findall(r"(?m)^\s*\S+\s+(vk|vani)\s", content.lower())):
        raise ValueError("it has both VK and VANI parameters: write them out as plain arrays")
    flopy = library("flopy", "modflow")
    load_array = _array_loader(flopy, model)
    with mock.patch.object(flopy.utils.Util2d, "load", load_array):
        if not dis_path:
            lpf = _load_without_grid(flopy, content, path, shape)
            return _chosen_array(lpf, model, request)
        flopy_model = flopy.modflow.Modflow(exe_name=None)
        dis = flopy.modflow.ModflowDis.load(dis_stream, flopy_model, check=False)
        for kind, package in (("pval", "Pval"), ("zone", "Zon"), ("mult", "Mlt")):
            if table := model.path(kind):
                load = getattr(flopy.modflow, f"Modflow{package}").load
                setattr(flopy_model.mfpar, kind, load(_open(table), flopy_model))
        # UPW has the same arrays as LPF, in the same order.
        lpf = flopy.modflow.ModflowLpf.load(_PackageStream(content, path), flopy_model, check=False)
    active = np.ones(shape, bool)
    if bas_path := model.path("bas6"):
        # FloPy's own reader of BAS does not know cross-sections, whose IBOUND is [layer, column].
        bas = _open(bas_path)
        parts = list(active)
        if "XSECTION" in bas.readline().upper():
            parts = [active[:, 0]]
        for part in parts:
            part[...] = load_array(bas, flopy_model, part.shape, np.int32, "ibound").array
    # Going through decimal digits turns the float32 of 0.1 back into 0.1.
    delr, delc = (widths.array.astype(str).astype(float) for widths in (dis.delr, dis.delc))
    grid = model_grid(delr, delc, np.vstack([[dis.top.array], dis.botm.array], dtype=float), active)
    grid = grid.in_unit({1: "ft", 2: "m", 3: "cm"}.get(dis.lenuni))
    return _chosen_array(lpf, model, request)._replace(grid=grid, active=active)


def _open(path: Path) -> _PackageStream:
    """Open another package of the model for FloPy."""
    return _PackageStream(package_text(path), path)


def _array_loader(flopy: Any, model: Model) -> Callable:
    """Return a replacement for FloPy's `Util2d.load`, which reads the next array of a stream."""
    # Several arrays may follow one another in the file of one unit, so its stream is kept.
    open_unit = functools.cache(lambda path: iter(package_text(path).splitlines()))

    def _load(file: Any, parent: Any, shape: Any, dtype: Any, name: str, *_: Any, **__: Any) -> Any:
        line = file.readline()
        # A constant in fixed columns is only recognised with its print code, which may be left out.
        blocks = split_blocks(f"{line}{line[:20].rstrip():45}0", model.folders)[1]
        if not blocks:
            raise ValueError(f"'{file.name}' has {line.strip()[:40]!r} where {name} should start")
        block = replace(blocks[0], data="")
        unit_file = model.units.get(block.unit or 0, file.name)
        lines = None if line.lower().lstrip().startswith("external") else file
        if "BINARY" in block.form.upper():
            block.source = block.source or unit_file
        elif PureWindowsPath(unit_file).name.lower() != file.name:
            lines = open_unit(named_file(unit_file, "its name file", *model.folders))
        values = block.values(shape, lines).astype(dtype)
        return flopy.utils.Util2d(parent, shape, dtype, values, name)

    return _load


def _load_without_grid(flopy: Any, content: str, path: Path, shape: tuple[int, ...]) -> Any:
    """Load a lone package. It has arrays for storage if reading it as steady leaves some unread."""
    for is_steady in (True, False):
        flopy_model = flopy.modflow.Modflow(exe_name=None)
        flopy.modflow.ModflowDis(flopy_model, *shape, steady=is_steady)
        stream = _PackageStream(content, path)
        lpf = flopy.modflow.ModflowLpf.load(stream, flopy_model, check=False)
        if not stream.read().strip():
            return lpf
    raise ValueError(f"its arrays do not fit the shape {shape}: keep the model's DIS beside it")


def _chosen_array(lpf: Any, model: Model, request: Request) -> FlowArray:
    """Return the array that `key=` names, with ratios of anisotropy turned into conductivities."""
    hk = lpf.hk.array
    chani = lpf.chani.array[:, None, None]
    # HK holds along the rows. Along the columns it is multiplied by CHANI, or by the array HANI.
    arrays: dict[str, Array] = {"hk": hk, "hani": hk * np.where(chani > 0, chani, lpf.hani.array)}
    # In a layer with LAYVKA, VKA is the ratio of the horizontal to the vertical conductivity.
    vka = lpf.vka.array
    is_ratio = (lpf.layvka.array[:, None, None] != 0) & (vka != 0)
    arrays["vka"] = np.divide(hk, vka, out=vka.copy(), where=is_ratio)
    optional = {name: getattr(lpf, name).array for name in ("ss", "sy", "vkcb", "wetdry")}
    arrays |= {name: values for name, values in optional.items() if values.any()}
    name = request.choose(arrays, any_case=True)
    drops_hani = name == "hk" and "hani" not in (str(key).lower() for key in request.all_keys)
    ignored = {"CHANI": drops_hani and (arrays["hani"] != hk).any(), "HFB": "hfb6" in model.files}
    return FlowArray(name, arrays[name], ignored)
