"""The model around a MODFLOW file: its other packages, its grid and its inactive cells."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ....runtime.arrays import Array, Mask
from .. import fortran, text
from ..axis import Axis
from ..layout import Layout
from ..request import CUT_OFF, check_size, named_file
from .blocks import Block, fitted
from .packages import Package, is_version_6

__all__ = ["Grid", "Model"]

_FLOW = ("npf6", "lpf", "upw")


@dataclass
class Grid:
    """What a model says of its cells, `[layer, row, column]`, with the northern row first.

    Attributes:
        beds: Whether each layer has a confining bed below it.
        changes: What alters the medium and is not applied.
    """

    shape: tuple[int, ...]
    layout: Layout
    active: Mask
    beds: list[float] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)


@dataclass
class Model:
    """The entries of a name file.

    Attributes:
        files: The name of each kind of package, in lower case.
        folders: Where names are looked for. MODFLOW 6 starts from its simulation's.
    """

    files: dict[str, str]
    units: dict[int, str]
    folders: tuple[Path, ...]

    @classmethod
    def load(cls, path: Path) -> "Model":
        model = cls({}, {}, (path.parent, path.resolve().parent.parent))
        for line in text.load(path).splitlines():
            words = [word.strip("'\"") for word in re.findall(r"""'.*?'|".*?"|\S+""", line)]
            if len(words) < 2:
                continue
            kind = words[0].lower()
            name = words[1]
            if len(words) > 2 and name.isdigit():  # Before version 6, a unit stands between.
                name = words[2]
                model.units[int(words[1])] = name
            if kind == "gwf6" and kind in model.files:
                raise ValueError("it has several flow models: read the name file of one")
            model.files.setdefault(kind, name)
        return model

    @classmethod
    def around(cls, path: Path) -> "Model":
        """Find the name file that lists a package, or else the packages that share its name."""
        folder = path.resolve().parent
        folders = (folder, folder.parent)
        names = [name for each in folders for name in sorted(each.glob("*.[nN][aA][mM]"))]
        for name in sorted(names, key=lambda name: name.stem != path.stem):
            is_likely = name.is_file() and path.name.lower() in text.load(name).lower()
            if is_likely and (model := cls.load(name)).lists(path):
                return model
        kinds = {"dis": ".dis", "bas6": ".bas"}
        alike = {
            each.suffix.lower(): each.name for each in folder.iterdir() if each.stem == path.stem
        }
        files = {kind: alike[suffix] for kind, suffix in kinds.items() if suffix in alike}
        return cls(files, {}, folders)

    def lists(self, path: Path) -> bool:
        names = [name.replace("\\", "/") for kind, name in self.files.items() if kind in _FLOW]
        listed = {
            str((folder / name).resolve()).lower() for folder in self.folders for name in names
        }
        return str(path.resolve()).lower() in listed

    def package(self, *kinds: str) -> Package | None:
        for kind in kinds:
            if kind in self.files:
                path = named_file(self.files[kind], "its name file", *self.folders)
                return Package(text.load(path), path, self.folders, self.units)
        return None

    def flow(self) -> tuple["Model", Package]:
        """Return the package with the conductivities, and its model if this is a simulation."""
        model = self
        if "gwf6" in self.files:
            inner = Model.load(named_file(self.files["gwf6"], "its name file", *self.folders))
            model = replace(inner, folders=(self.folders[0], inner.folders[0]))
        package = model.package(*_FLOW)
        if package is None:
            raise ValueError("it lists no NPF, LPF or UPW package, which would hold A")
        return model, package

    def grid(self) -> Grid | None:
        if {"disv6", "disu6", "disu"} & self.files.keys():
            raise ValueError("its cells are no regular grid of rows and columns: resample it")
        package = self.package("dis6", "dis")
        if package is None:
            return None
        if is_version_6(package.content):
            grid = _version_6(package)
        else:
            grid = _classic(package, self.package("bas6"))
        if "hfb6" in self.files:
            grid.changes.append("HFB")
        return grid


def _version_6(package: Package) -> Grid:
    sizes = package.settings("dimensions")
    shape = tuple(int(sizes[name]) for name in ("nlay", "nrow", "ncol"))
    check_size(shape)
    arrays, _ = package.grid_data()
    domain = np.ones(shape)
    if "idomain" in arrays:
        domain = fitted(arrays["idomain"], shape)
    options = package.settings("options")
    x, y, angle = (
        fortran.numbers(options.get(name, "0"))[0] for name in ("xorigin", "yorigin", "angrot")
    )
    bottoms = fitted(arrays["botm"], shape)
    lines = [arrays[name][0] for name in ("delr", "delc", "top")]
    layout = _layout(lines, bottoms, domain > 0, (x, y), angle)
    changes = ["IDOMAIN of -1"] if (domain < 0).any() else []
    return Grid(shape, layout, domain > 0, changes=changes)


def _classic(package: Package, basic: Package | None) -> Grid:
    head, blocks = package.blocks()
    first, _, rest = head.strip().partition("\n")
    shape = tuple(int(count) for count in first.replace(",", " ").split()[:3])
    check_size(shape)
    layers = shape[0]
    beds = [float(flag) for flag in re.findall(r"\d+", rest)[: layers - 1]]
    if len(blocks) < 3 + layers:
        raise ValueError(f"{CUT_OFF}: '{package.path.name}' lacks some of its layers' bottoms")
    active = np.ones(shape, bool)
    if basic is not None:
        active = fitted(basic.blocks()[1][:layers], shape) != 0
    bottoms = fitted(blocks[3 : 3 + layers], shape)
    layout = _layout(blocks[:3], bottoms, active, (0.0, 0.0), 0.0)
    if any(beds):  # They lie between the layers, and have no cells.
        layout = replace(layout, axes=(Axis(2, falling=True, bent=True), *layout.axes[1:]))
    return Grid(shape, layout, active, beds)


def _layout(
    lines: list[Block], bottoms: Array, active: Mask, corner: tuple[float, float], angle: float
) -> Layout:
    """Describe the array with its rows flipped, from DELR, DELC, TOP and a turn about `corner`."""
    _, rows, columns = bottoms.shape
    along_rows, along_columns, top = lines
    is_oblique = abs(angle - 90 * round(angle / 90)) > 0.05
    quarters = 0 if is_oblique else round(angle / 90) % 4
    along_x = along_rows.values((columns,))
    along_y = along_columns.values((rows,))[::-1]
    axes = []
    for k, widths in enumerate([along_x, along_y]):
        # Quarter turns lead from x to y, to -x and to -y.
        is_back, along = divmod((k + quarters) % 4, 2)
        axes.append(Axis.of_widths(along, -widths if is_back else widths, corner[along]))
    tops = np.concatenate([top.values((1, rows, columns)), bottoms[:-1]])
    z = Axis.of_layers(tops, bottoms, active)
    return Layout((z, *axes[::-1]), is_oblique, customary=not quarters)
