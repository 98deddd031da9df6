"""MODFLOW's arrays, packages and models. The top layer comes first, and rows are flipped."""

from pathlib import Path

from numpy.typing import NDArray

from ....runtime.diagnostics import AmbiguousInputWarning, IgnoredInputWarning, warn
from ..axis import Axis
from ..layout import Layout
from ..request import Request
from .blocks import Block, by_lines, fitted, has_controls
from .model import Grid, Model
from .packages import Arrays, Package, is_version_6

__all__ = ["SUFFIXES", "has_controls", "read", "read_bare"]

SUFFIXES = (".lpf", ".nam", ".npf", ".upw")
_CONDUCTIVITIES = ("hk", "hy", "k", "k22", "k33", "kh", "kv", "kx", "ky", "kz", "tran", "vk", "vka")
_LAYERS = Layout.of([Axis(2, falling=True), Axis(1), Axis(0)], customary=True)


def read(content: str, path: Path, request: Request) -> NDArray:
    if path.suffix.lower() == ".nam":
        model, package = Model.load(path).flow()
    else:
        is_package = path.suffix.lower() in SUFFIXES or is_version_6(content)
        model = Model.around(path) if is_package else Model({}, {}, (path.parent,))
        package = Package(content, path, model.folders, model.units)
    grid = model.grid()
    name, blocks, changes = _chosen(package, grid, request)
    values = _without_grid(blocks, path, request) if grid is None else fitted(blocks, grid.shape)
    request.layout = _LAYERS if grid is None else grid.layout
    request.holds_A = name in _CONDUCTIVITIES
    if grid is not None:
        changes += grid.changes
        if not grid.active.all():
            request.inactive = request.part(~grid.active[:, ::-1])
    if changes:
        warn(
            IgnoredInputWarning,
            f"{changes} of '{path}' change the medium or the meaning of its arrays, and are not "
            f"applied: A is {name} as it is stored",
        )
    return request.part(values[:, ::-1])


def read_bare(content: str, path: Path, request: Request) -> NDArray:
    """Read an external array, which has no control line."""
    request.layout = _LAYERS
    return request.part(_without_grid([Block(content)], path, request)[:, ::-1])


def _without_grid(blocks: list[Block], path: Path, request: Request) -> NDArray:
    if request.options["shape"] is None:
        return by_lines(blocks, path)
    return fitted(blocks, request.shape(), is_known=False)


def _chosen(
    package: Package, grid: Grid | None, request: Request
) -> tuple[str, list[Block], list[str]]:
    """Return the name and the blocks of the array, and the settings that are not applied to it."""
    if is_version_6(package.content):
        arrays, layered = package.grid_data()
        name = request.choose(_likely(arrays, request), any_case=True)
        if name not in layered and grid is None and request.options["shape"] is None:
            warn(
                AmbiguousInputWarning,
                f"'{package.path}' has no DIS file beside it, so {name} is taken for one layer: "
                "pass shape=(nz, ny, nx)",
            )
        changes = [each.upper() for each in arrays if each.startswith("angle")]
        ratios = package.settings("options").keys() & {f"{name}overk"}
        return name, arrays[name], changes + [each.upper() for each in ratios]
    beds = [] if grid is None else grid.beds
    arrays, changes = package.by_place(beds) or (package.by_remarks(), [])
    if not any(arrays.values()):
        raise ValueError("it holds no array")
    name = "" if "" in arrays else request.choose(arrays, any_case=True)
    return name, arrays[name], [each for each in changes if each != "LAYVKA" or name == "vka"]


def _likely(arrays: Arrays, request: Request) -> list[str]:
    """Leave out the cells' types, which every NPF has, unless they are asked for."""
    return [name for name in arrays if name != "icelltype" or request.options["key"] is not None]
