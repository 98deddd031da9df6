"""The forms that `f=` can take, each turned into one piecewise polynomial."""

from collections.abc import Callable
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from .. import checks
from ..pixel import Array
from ..solver.parallel import agree, summed, together
from .cells import Grid, check_scalar, locate, owned_values
from .coefficient import quadrature
from .piecewise import Piecewise, gauss, lagrange
from .spaces import up_to_date

__all__ = ["Source", "as_piecewise", "evaluate"]

Source: TypeAlias = (
    ArrayLike | Callable[[Array], ArrayLike] | fem.Function | fem.Constant | ufl.core.expr.Expr
)


def as_piecewise(f: Source, comm: MPI.Comm, grid: Grid, pixels: tuple[int, ...]) -> Piecewise:
    """The source on the grid's rectangle, on every rank. `pixels` is A's shape. Collective."""
    if isinstance(f, fem.Constant | ufl.constantvalue.ScalarValue | ufl.constantvalue.Zero):
        f = f.value if isinstance(f, fem.Constant) else float(f)
    agree(comm, f=isinstance(f, ufl.core.expr.Expr))
    if isinstance(f, ufl.core.expr.Expr):
        return _from_function(f if isinstance(f, fem.Function) else _interpolate(f), comm, grid)
    with together(comm):
        if callable(f):
            source = _from_callable(f, grid, pixels)
        else:
            values = checks.real_array(f, "f")
            if values.shape not in ((), pixels):
                raise ValueError(f"an array f must have A's shape {pixels}, not {values.shape}")
            source = Piecewise(np.atleast_2d(values))
    agree(comm, f=source.values)
    return source


def evaluate(function: Callable[[Array], ArrayLike], x: Array, y: Array, name: str) -> Array:
    """Call a user's function of `x[3, point]`, as DOLFINx does, at points of any shape."""
    points = np.zeros((3, *np.broadcast_shapes(x.shape, y.shape)))
    points[0], points[1] = x, y
    values = checks.real_array(function(points.reshape(3, -1)), name)
    if values.size not in (1, points[0].size):
        raise ValueError(
            f"{name} must return one value a point, {points[0].size} in all, not {values.shape}"
        )
    return np.broadcast_to(values.ravel(), points[0].size).reshape(points.shape[1:])


def _from_callable(
    f: Callable[[Array], ArrayLike], grid: Grid, pixels: tuple[int, ...]
) -> Piecewise:
    # Quadratics on the pixels, which are split where there are few.
    counts = [n * -(-128 // n) for n in pixels[::-1]]
    x, y = (
        low + size * (np.arange(n)[:, None] + gauss(3)[0]).ravel() / n
        for low, size, n in zip(grid.low, grid.size, counts, strict=True)
    )
    blocks = [evaluate(f, x, y[j : j + 384, None], "f") for j in range(0, len(y), 384)]
    return Piecewise(np.concatenate(blocks), 3)


def _interpolate(f: ufl.core.expr.Expr) -> fem.Function:
    if f.ufl_shape:
        raise ValueError(f"f must be scalar, but is vector-valued with shape {f.ufl_shape}")
    domain = ufl.domain.extract_unique_domain(f)
    V = fem.functionspace(Mesh(domain.ufl_cargo(), domain), ("DG", 3))
    function = fem.Function(V)
    function.interpolate(fem.Expression(f, V.element.interpolation_points))
    return function


def _from_function(f: fem.Function, comm: MPI.Comm, grid: Grid) -> Piecewise:
    V = f.function_space
    check_scalar(V, "f")
    if MPI.Comm.Compare(V.mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("f must live on the same ranks as u_h")
    cells = locate(V.mesh)
    if not cells.grid.covers_same(grid):
        raise ValueError(f"f lives on the rectangle {cells.grid[:2]}, but u_h on {grid[:2]}")
    with together(comm):
        checks.real_array(owned_values(f, "f"), "f")
    current = up_to_date(f)

    element = V.element.basix_element
    k = element.degree + 1 if cells.per_box == 1 else max(element.degree + 1, 3)
    points, weights = quadrature(V.mesh.basix_cell(), element.degree + 2 * k - 2)
    basis = element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]
    duals = lagrange(gauss(k)[0], cells.in_box(points)) / gauss(k)[1]
    nx, ny = cells.grid.cells
    projected = np.zeros((ny, nx, k, k))
    for shape, chosen in cells.by_shape():
        x, y = duals[shape, :, 0], duals[shape, :, 1]
        local = np.einsum("q,qd,qa,qb->dab", weights / weights.sum() / cells.per_box, basis, y, x)
        i, j = cells.box[chosen].T
        projected[j, i] += np.tensordot(current[V.dofmap.list[chosen]], local, 1)
    return Piecewise(summed(comm, projected).swapaxes(1, 2).reshape(ny * k, nx * k), k)
