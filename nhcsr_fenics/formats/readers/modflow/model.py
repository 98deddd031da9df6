"""The files of a MODFLOW model, and what all versions of MODFLOW say of its grid."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ....runtime.arrays import Array, Mask
from .. import text
from ..axis import Axis
from ..file_grid import FileGrid
from ..request import named_file
from .blocks import without_comments

_FLOW_PACKAGES = ("npf6", "lpf", "upw")


class FlowArray(NamedTuple):
    """One array of a flow package, with what the model says of its cells.

    Attributes:
        name: The array's name in lower case, or an empty string.
        values: Its values, `[layer, row, column]`.
        ignored: Whether the model has each of the features that an image of A cannot hold.
        grid: The grid after the rows have been flipped, or None without a model.
        active: The cells that take part in the flow, `[layer, row, column]`, or None for all.
    """

    name: str
    values: Array
    ignored: dict[str, bool]
    grid: FileGrid | None = None
    active: Mask | None = None


@dataclass
class Model:
    """The entries of a name file.

    Attributes:
        files: The file name for each type of package, with the types in lower case.
        units: The file name for each Fortran unit. MODFLOW 6 has no units.
        folders: The folders from which file names may start. In MODFLOW 6 they start from the
            simulation's folder, which may be the parent of the model's.
    """

    files: dict[str, str]
    units: dict[int, str]
    folders: tuple[Path, ...]

    @classmethod
    def load(cls, path: Path) -> "Model":
        """Read the name file of a model, or that of a MODFLOW 6 simulation."""
        model = cls({}, {}, (path.parent, path.resolve().parent.parent))
        entry = r"""(?m)^[ \t]*(\w\S*)[ \t]+(?:(\d+)[ \t]+)?('.*?'|".*?"|\S+)"""
        for kind, unit, name in re.findall(entry, text.load(path)):
            if kind.lower() == "gwf6" and "gwf6" in model.files:
                raise ValueError("it has several flow models: read the name file of one")
            model.files.setdefault(kind.lower(), name.strip("'\""))
            model.units[int(unit or -1)] = name.strip("'\"")
        return model

    @classmethod
    def around(cls, package: Path) -> "Model":
        """Find the name file that lists a flow package, or else the files that share its stem."""
        folders = (package.resolve().parent, package.resolve().parent.parent)
        name_files = [file for folder in folders for file in sorted(folder.glob("*.[nN][aA][mM]"))]
        for file in sorted(name_files, key=lambda file: file.stem != package.stem):
            is_likely = file.is_file() and package.name.lower() in text.load(file).lower()
            if is_likely and (model := cls.load(file))._lists(package):
                return model
        siblings = [file for file in folders[0].iterdir() if file.stem == package.stem]
        kinds = {".dis": "dis", ".bas": "bas6"}
        files = {kinds.get(file.suffix.lower(), ""): file.name for file in siblings}
        return cls(files, {}, folders)

    def _lists(self, package: Path) -> bool:
        names = [self.files.get(kind, "").replace("\\", "/") for kind in _FLOW_PACKAGES]
        paths = [(folder / name).resolve() for folder in self.folders for name in names]
        return str(package.resolve()).lower() in (str(path).lower() for path in paths)

    def path(self, *kinds: str) -> Path | None:
        """Return the file of the first of these types of package that the model has."""
        if {"disv6", "disu6", "disu"} & self.files.keys():
            raise ValueError("its cells are not a regular grid of rows and columns: resample it")
        names = (self.files[kind] for kind in kinds if kind in self.files)
        return next((named_file(name, "its name file", *self.folders) for name in names), None)

    def flow_package(self) -> tuple["Model", Path]:
        """Return the flow model, which is this one unless this is a simulation, and its package."""
        model = self
        if name_file := self.path("gwf6"):
            model = Model.load(name_file)
            model.folders = (self.folders[0], name_file.parent)
        if package := model.path(*_FLOW_PACKAGES):
            return model, package
        raise ValueError("it lists no NPF, LPF or UPW package, which would hold A")


def package_text(path: Path) -> str:
    """Load a file of a model without its comments and empty lines."""
    return without_comments(text.load(path))


def model_grid(
    delr: Array, delc: Array, surfaces: Array, active: Mask, placement: tuple = (0.0, 0.0, 0.0)
) -> FileGrid:
    """Describe a model's grid after its rows have been flipped.

    Args:
        delr, delc: The widths of the columns from the west, and of the rows from the north.
        surfaces: The heights of the top and of each layer's bottom, `[surface, row, column]`.
        active: The cells that must lie in flat layers, `[layer, row, column]`.
        placement: The x and y of the south-western corner, and the anticlockwise rotation about
            that corner in degrees.
    """
    *corner, angle = placement
    is_oblique = abs(angle - 90 * round(angle / 90)) > 0.05
    quarter_turns = 0 if is_oblique else round(angle / 90) % 4
    axes = []
    for k, widths in enumerate([delr, delc[::-1]]):
        # Successive quarter turns take x to y, to -x and to -y.
        half_turns, along = divmod((k + quarter_turns) % 4, 2)
        axes.append(Axis.of_widths(along, (-1) ** half_turns * widths, corner[along]))
    z = Axis(2, falling=True, bent=True)  # Confining beds have surfaces, but no cells.
    if len(surfaces) == len(active) + 1:
        z = Axis.of_layers(surfaces[:-1], surfaces[1:], active)
    return FileGrid((z, *axes[::-1]), is_oblique, customary=not quarter_turns)
