"""Checks of the user's meshes, spaces and Functions, whose errors name the argument at fault."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

_COUPLED = "For coupled unknowns, put nh.upscale(mesh, A) into your own form"


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Raise unless a mesh has 2D cells in a plane z = constant, or 3D cells. Collective."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    # geometry.dim is not used, since DOLFINx's uniform_refine sets it to 3 for a plane mesh.
    space = coordinate_element(mesh).reference_value_size
    dim = mesh.topology.dim
    if dim < 2 or (space > dim and not _is_level(mesh)):
        raise ValueError(
            "only meshes that fill 3D or a plane z = constant are supported, and no lines or "
            f"manifolds, but this one has {dim}D cells in {space}D space"
        )
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError("prisms and pyramids are not supported: use hexahedra or tetrahedra")


def _is_level(mesh: dolfinx.mesh.Mesh) -> bool:
    x = mesh.geometry.x
    ends = np.array(mesh.comm.allgather([x.max(0, initial=-np.inf), -x.min(0, initial=np.inf)]))
    extents = ends.max(0).sum(0)
    return bool(extents[2] <= 1e-9 * extents.max())


def coordinate_element(mesh: Any) -> Any:
    """Return the UFL element of a mesh's geometry."""
    return mesh.ufl_domain().ufl_coordinate_element()


def check_scalar(V: fem.FunctionSpace, name: str) -> None:
    """Raise unless the argument `name` is a scalar Lagrange space, continuous or not."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{name} must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    check_mesh(V.mesh)
    element = V.ufl_element()
    if element.is_mixed or V.component():
        raise ValueError(
            f"{name} is a mixed space or part of a larger one: collapse() one scalar part. "
            f"{_COUPLED}"
        )
    if V.value_shape:
        raise ValueError(
            f"{name} must be scalar, but is vector-valued with shape {V.value_shape}. {_COUPLED}"
        )
    if element.is_quadrature or element.family_name != "P" or not V.element.interpolation_ident:
        raise ValueError(f"{name} must have Lagrange elements, not {element}")


def owned_values(u: fem.Function, name: str) -> NDArray:
    """Return the values at the dofs that this rank owns, or raise unless u is a real Function.

    The ghosts are left out, since a user's may be out of date.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}")
    if u.x.array.dtype.kind == "c":
        raise TypeError(f"{name} is complex: treat its real and imaginary parts separately")
    return u.x.array[: u.x.index_map.size_local * u.x.block_size]


def check_dimension(mesh: dolfinx.mesh.Mesh, dim: int) -> None:
    """Raise unless the mesh has the dimension `dim` of the image A."""
    if mesh.topology.dim != dim:
        raise ValueError(f"A is {dim}D, but the mesh is {mesh.topology.dim}D")


def is_twin(first: Any, second: Any) -> bool:
    """Tell whether two spaces, or their C++ objects, have the same dofs on this rank."""
    first, second = (getattr(space, "_cpp_object", space) for space in (first, second))
    return first is second or (
        first.mesh is second.mesh
        and first.element == second.element
        and first.dofmap.bs == second.dofmap.bs
        and np.array_equal(first.dofmap.map(), second.dofmap.map())
    )


def check_space(u: fem.Function, V: fem.FunctionSpace, name: str) -> None:
    """Raise unless a Function is in a Corrector's space of results.

    Args:
        u: The user's argument.
        V: The space of results, for which a twin may stand.
        name: The argument's name.
    """
    owned_values(u, name)
    if not is_twin(u.function_space, V):
        raise ValueError(f"{name} must be a Function in the Corrector's space V")


def check_ranks(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, name: str) -> None:
    """Raise unless a mesh is on the same ranks as u_h, in the same order.

    Args:
        mesh: The mesh of one of the user's arguments.
        comm: The communicator of u_h.
        name: The argument's name.
    """
    if MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} must live on the same ranks as u_h")
