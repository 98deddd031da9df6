"""What the package remembers about DOLFINx's meshes, spaces and Functions.

Each record is an attribute of the object that it describes, and is freed with that object. A record
must never refer back to its own object. Such a cycle would leave a dropped mesh to the garbage
collector, and a loop over meshes could use up MPI's communicators before the collector runs.
"""

import weakref
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import dolfinx
from dolfinx import fem, la

from ...grid.box import Box

if TYPE_CHECKING:
    from .grid_mesh import RowOrder
    from .refinement import Parents
    from .spaces import GridDofs

Record = TypeVar("Record")


@dataclass
class MeshData:
    """Everything that the package keeps for one mesh.

    Attributes:
        row_order: For a mesh from `grid_mesh`, the rows of cells and nodes that this rank has.
        grid_dofs: For a mesh from `grid_space`, how the dofs of its Q1 space are numbered.
        parents: For a mesh from `refined_space`, the coarse cells that its cells come from.
        frame: The box of the last problem whose result was written on the mesh by interpolation.
        frame_bounds: The mesh's bounding box at that time, which tells whether it has moved since.
        resolution: The `Solution.resolution` of the last result on the mesh.
        spaces: The spaces of `space_on`, each as its UFL element, C++ object and vector of zeros.
        cache: By name, the last key and value of `kept`.
        origins: The origins of the living Functions on the mesh, numbered alike on all ranks.
        origin_count: The number of origins that have ever been recorded on the mesh.
    """

    row_order: "RowOrder | None" = None
    grid_dofs: "GridDofs | None" = None
    parents: "Parents | None" = None
    frame: Box | None = None
    frame_bounds: Box | None = None
    resolution: tuple[tuple[int, ...], bool] | None = None
    spaces: dict[tuple, tuple] = field(default_factory=dict)
    cache: dict[str, tuple] = field(default_factory=dict)
    origins: weakref.WeakValueDictionary = field(default_factory=weakref.WeakValueDictionary)
    origin_count: int = 0


@dataclass
class SpaceData:
    """Everything that the package keeps for one function space.

    Attributes:
        zeros: A vector of zeros, which `new_function` copies on several ranks.
        dofs: For the space of coarse solutions, its `DofValues`.
        loads: For the same space, the `CoarseLoads` by which a problem is inferred without forms.
    """

    zeros: la.Vector | None = None
    dofs: Any = None
    loads: Any = None


def record_of(owner: object, kind: type[Record]) -> Record:
    """Return the record of one of DOLFINx's objects, which starts as an empty `kind()`."""
    return vars(owner).get("_nhcsr_data") or vars(owner).setdefault("_nhcsr_data", kind())


def mesh_data(mesh: dolfinx.mesh.Mesh) -> MeshData:
    """Return the record of a mesh."""
    return record_of(mesh, MeshData)


def space_data(V: fem.FunctionSpace) -> SpaceData:
    """Return the record of a function space."""
    return record_of(V, SpaceData)


def parents_of(mesh: dolfinx.mesh.Mesh) -> "Parents":
    """Return how a mesh from `refined_mesh` lies in the user's mesh."""
    parents = mesh_data(mesh).parents
    assert parents is not None
    return parents
