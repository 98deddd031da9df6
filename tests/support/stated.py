"""Problems written as users write them, for any mesh. They share no code with the package.

A problem is a function of a `Script`, which adds terms to `a` and `L` and sets `bcs`. On a mesh
that resolves the pixels it is the plain fine solve.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from ufl import dx, grad, inner

NAMES = ("left", "right", "bottom", "top", "front", "back")


def box(cells, simplex=False, size=None, comm=MPI.COMM_WORLD, dtype=np.float64):
    ends = [np.zeros(len(cells)), np.ones(len(cells)) if size is None else np.array(size, float)]
    if len(cells) == 2:
        kind = mesh.CellType.triangle if simplex else mesh.CellType.quadrilateral
        return mesh.create_rectangle(comm, ends, cells, kind, dtype=dtype)
    kind = mesh.CellType.tetrahedron if simplex else mesh.CellType.hexahedron
    return mesh.create_box(comm, ends, cells, kind, dtype=dtype)


class Script:
    """-div(A grad u) = 0 with no conditions, to start with. Data take x scaled to [0, 1]."""

    def __init__(self, A, domain, degree=1):
        self.A, self.mesh, self.dim = A, domain, A.ndim
        x = domain.geometry.x[:, : A.ndim]
        self.size = np.max(domain.comm.allgather(x.max(0, initial=0)), 0)
        self.V = fem.functionspace(domain, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = [
            ufl.SpatialCoordinate(domain)[k] / self.constant(n) for k, n in enumerate(self.size)
        ]
        self.replace, self.bcs, self.point_load = {}, [], None
        self.k = self.image(A)
        del self.replace[self.k]
        self.a = self.k * inner(grad(self.u), grad(self.v)) * dx
        self.L = self.constant(0) * self.v * dx

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, self.mesh.geometry.x.dtype))

    def function(self, space=None):
        return fem.Function(space or self.V, dtype=self.mesh.geometry.x.dtype)

    def unit(self, x):
        return x[: self.dim] / self.size[:, None]

    def image(self, values):
        """The mean over the pixels whose centres lie in each cell's box, as a DG0 Function."""
        w = self.function(fem.functionspace(self.mesh, ("DG", 0)))
        corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0], : self.dim] / self.size
        width = np.max(self.mesh.comm.allgather(np.ptp(corners, axis=1).max(0, initial=0)), 0)
        cells, means = np.rint(1 / width).astype(int)[::-1], values
        for axis, n in enumerate(cells):
            means = np.repeat(means, n // np.gcd(n, means.shape[axis]), axis)
            means = np.moveaxis(
                np.moveaxis(means, axis, -1).reshape(*np.delete(means.shape, axis), n, -1).mean(-1),
                -1,
                axis,
            )
        w.x.array[w.function_space.dofmap.list[:, 0]] = means[
            tuple((corners.mean(1)[:, ::-1] * cells).astype(int).T)
        ]
        self.replace[w] = values
        return w

    def interpolated(self, data):
        w = self.function()
        self.replace[w] = lambda x: data(*self.unit(x))
        w.interpolate(self.replace[w])
        return w

    def on(self, *names, part=lambda *x: True):
        def marker(x):
            sides = (
                np.abs(self.unit(x)[NAMES.index(n) // 2] - NAMES.index(n) % 2) < 1e-6 for n in names
            )
            return np.any(list(sides), 0) & part(*self.unit(x))

        return mesh.locate_entities_boundary(self.mesh, self.dim - 1, marker)

    def ds(self, *names, **part):
        return ufl.ds(
            subdomain_data=mesh.meshtags(
                self.mesh, self.dim - 1, np.sort(self.on(*names, **part)), 7
            )
        )(7)

    def fix(self, value, *names, where=None, **part):
        if where is None:
            facets = self.on(*names or NAMES[: 2 * self.dim], **part)
            dofs = fem.locate_dofs_topological(self.V, self.dim - 1, facets)
        else:
            dofs = fem.locate_dofs_geometrical(self.V, lambda x: where(*self.unit(x)))
        arguments = (
            (self.interpolated(value), dofs)
            if callable(value)
            else (self.constant(value), dofs, self.V)
        )
        self.bcs.append(fem.dirichletbc(*arguments))

    def solve(self, floating=False):
        """By a factorisation in float64. A floating solution gets the mean 3."""
        dtype = self.mesh.geometry.x.dtype.type
        a, L = fem.form(self.a, dtype=dtype), fem.form(self.L, dtype=dtype)
        K, b, u = assemble_matrix(a, self.bcs), assemble_vector(L), self.function()
        K.assemble()
        if self.point_load is not None:
            x = self.unit(self.V.tabulate_dof_coordinates().T)[:, : len(b.array)]
            b.array[np.abs(x - 0.5).max(0) < 1e-6] += self.point_load
        with b.localForm() as local:
            fem.apply_lifting(local.array, [a], [self.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        for bc in self.bcs:
            bc.set(b.array)
        if floating:
            b.shift(-b.sum() / b.size)
            K.zeroRowsColumns([0])
            b.array[: int(b.owner_range[0] == 0)] = 0
        ksp = PETSc.KSP().create(self.mesh.comm)
        ksp.setOperators(K)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.setErrorIfNotConverged(True)
        x = b.duplicate()
        ksp.solve(b, x)
        u.x.array[: len(x.array)] = x.array
        for each in (ksp, K, b, x):
            each.destroy()
        u.x.scatter_forward()
        if floating:
            total = self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * dx)))
            u.x.array[:] += 3 - total / self.size.prod()
        return u

    @property
    def forms(self):
        return {"a": self.a, "L": self.L, "bcs": self.bcs, "replace": self.replace}


def solved(problem, A, cells, degree=1, **options):
    script = Script(A, box(cells, **options), degree)
    floating = problem(script) == "floating"
    return script, script.solve(floating)


def gathered(u):
    """A Function's values on every rank, placed by their coordinates. Components come last."""
    V, size = u.function_space, u.function_space.dofmap.index_map.size_local
    parts = (
        V.tabulate_dof_coordinates()[:size, : V.mesh.geometry.dim],
        u.x.array.reshape(-1, V.dofmap.bs)[:size],
    )
    x, values = (np.concatenate(V.mesh.comm.allgather(part)) for part in parts)
    counts = [(np.diff(np.sort(along)) > 1e-5 * np.ptp(along)).sum() for along in x.T]
    at = np.rint((x - x.min(0)) / np.ptp(x, axis=0) * counts).astype(int).T[::-1]
    out = np.empty((*(index.max() + 1 for index in at), *u.ufl_shape))
    out[tuple(at)] = values.reshape(-1, *u.ufl_shape)
    return out


def errors(u, reference, A, size=None):
    """The relative L2 and energy errors of nodal arrays on a grid that resolves the pixels."""
    cells, dim = np.subtract(u.shape, 1), u.ndim
    a = np.kron(A, np.ones(cells // A.shape))
    h = (np.ones(dim) if size is None else np.array(size)[::-1]) / cells

    def norms(w):
        totals = np.zeros(2)
        for point in np.ndindex((2,) * dim):
            for slope in range(-1, dim):
                v = w
                for axis, k in enumerate(point):
                    low, high = np.delete(v, -1, axis), np.delete(v, 0, axis)
                    v = (
                        (high - low) / h[axis]
                        if axis == slope
                        else low + (0.5 + (k - 0.5) / 3**0.5) * (high - low)
                    )
                totals[int(slope >= 0)] += ((a if slope >= 0 else a > 0) * v**2).sum()
        return np.sqrt(totals)

    return norms(u - reference) / norms(reference)


def total(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def by_cell(integrand, domain):
    """Its integral over each cell that this rank owns."""
    cells = fem.functionspace(domain, ("DG", 0))
    b = fem.assemble_vector(fem.form(integrand * ufl.TestFunction(cells) * dx))
    return b.array[: cells.dofmap.index_map.size_local]


def largest(values, comm=MPI.COMM_WORLD):
    return comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def discharge(q, side):
    """What a flux carries out through a side of its box."""
    domain, (axis, end) = q.function_space.mesh, divmod(NAMES.index(side), 2)
    n = ufl.FacetNormal(domain)
    return total(ufl.conditional((2 * end - 1) * n[axis] > 0.5, inner(q, n), 0) * ufl.ds(degree=1))


def cell_values(q):
    """A vector Function at the cells' midpoints, gathered."""
    domain = q.function_space.mesh
    at_cells = fem.Function(fem.functionspace(domain, ("DG", 0, q.ufl_shape)))
    at_cells.interpolate(q)
    return gathered(at_cells)


def pattern(s, seed=5):
    return np.random.default_rng(seed).integers(2, size=s.A.shape) * 1.0


def wells(s):
    """One pixel in, and two pixels out."""
    f = np.zeros(s.A.shape)
    f[tuple(n // 4 + 1 for n in f.shape)] = f.size
    f[(*(3 * n // 4 - 2 for n in f.shape[:-1]), slice(f.shape[-1] // 2, f.shape[-1] // 2 + 2))] = (
        -f.size / 2
    )
    return f


def scaled(s):
    s.a = s.constant(1e-3) * s.k / s.constant(4.0) * inner(grad(s.u), grad(s.v)) * dx
    s.L = s.constant(2.0) * s.v * dx
    s.fix(0.0)


def reaction(s):
    s.a += s.constant(40.0) * s.u * s.v * dx
    s.L = s.constant(1.0) * s.v * dx
    s.fix(0.0)


def reaction_expression(s):
    s.a += 200 * s.x[0] * ufl.exp(-s.x[1]) * s.u * s.v * dx
    s.fix(1.0, "left")


def reaction_image(s):
    s.a += s.image(300 * pattern(s)) * s.u * s.v * dx
    s.L = s.k * s.v * dx


def robin(s):
    s.a += 20 * (1 + s.x[1]) * s.u * s.v * s.ds("right", "top")
    s.L = 20 * s.interpolated(lambda x, y, *_: np.cos(5 * y) + x) * s.v * s.ds("right", "top")
    s.fix(0.0, "left")


def robin_all_round(s):
    s.a += s.constant(50.0) * s.u * s.v * ufl.ds
    s.L = s.constant(1.0) * s.v * dx


def inflow(s):
    s.L = ufl.sin(9 * s.x[1]) ** 2 * s.v * s.ds("left", part=lambda x, y, *_: y < 0.751)
    s.fix(0.0, "right")


def pixel_wells(s):
    s.L = s.image(wells(s)) * s.v * dx
    s.fix(0.0)


def conditional_well(s):
    n = s.A.shape[-1]
    near = ufl.And(
        abs(s.x[0] - s.constant(9.5 / n)) < s.constant(0.5 / n),
        abs(s.x[1] - 0.5) < s.constant(1 / n),
    )
    s.L = (ufl.conditional(near, 1e3, 0) + 0.1) * s.v * dx
    s.fix(0.0)


def gravity(s):
    s.L = s.k * inner(s.constant([0.3, -1.0, 0.5][: s.dim]), grad(s.v)) * dx
    s.fix(0.0)


def divergence_form(s):
    s.L = (s.image(30 * pattern(s)) * s.v.dx(0) + s.k * s.x[0] * s.v.dx(1)) * dx
    s.fix(0.0, "left", "top")


def cell_problem(s):
    s.L = (s.image(9 * pattern(s)) * s.v.dx(1) - s.k * s.v.dx(0)) * dx
    return "floating"


def hydrostatic(s):
    s.L = -s.k * s.v.dx(1) * dx
    return "floating"


def floating_wells(s):
    s.L = s.image(wells(s)) * s.v * dx
    return "floating"


def curved_values(s):
    s.fix(lambda x, y, *_: np.sin(11 * x) + np.cos(9 * y))


def conflicting_corners(s):
    s.fix(1.0, "left")
    s.fix(0.0, "bottom")


def fixed_inside(s):
    s.fix(0.0, "right")
    s.fix(
        lambda x, y, *_: 1 + y**2,
        where=lambda x, y, *_: (abs(x - 0.375) < 0.126) & (abs(y - 0.5) < 0.251),
    )
    s.fix(0.5, where=lambda x, y, *_: (abs(x - 0.75) < 1e-6) & (y < 0.501))


def one_node(s):
    s.L = s.image(wells(s)) * s.v * dx
    s.fix(2.0, where=lambda *x: np.abs(np.array(x) - 0.5).max(0) < 1e-6)


SUPPORTED = [
    scaled,
    reaction,
    reaction_expression,
    reaction_image,
    robin,
    robin_all_round,
    inflow,
    pixel_wells,
    conditional_well,
    gravity,
    divergence_form,
    cell_problem,
    hydrostatic,
    floating_wells,
    curved_values,
    conflicting_corners,
    fixed_inside,
    one_node,
]


def heat_step(s, dt=1e-3, theta=1.0):
    """From a bump, with a warm left side. The old solution is `s.old`."""
    s.old, s.dt = (
        s.interpolated(lambda x, y, *_: (1 - x) ** 2 + np.sin(np.pi * x) * y),
        s.constant(dt),
    )
    middle = s.constant(theta) * s.u + s.constant(1 - theta) * s.old if theta < 1 else s.u
    F = (s.u - s.old - s.dt) * s.v * dx + s.dt * inner(s.k * grad(middle), grad(s.v)) * dx
    s.a, s.L = ufl.system(F)
    s.fix(1.0, "left")
