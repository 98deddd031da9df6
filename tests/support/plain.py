"""Plain DOLFINx solves and error norms, which share no code with the package."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import ndimage

SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
FLOW = {"left": 1.0, "right": 0.0}
QUADS, TRIANGLES = mesh.CellType.quadrilateral, mesh.CellType.triangle
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
DIRECT |= {"mat_mumps_icntl_7": 2}  # Minimum fill is the fastest ordering here.
ONE_CELL = mesh.create_cell_partitioner(graph.partitioner_scotch(), mesh.GhostMode.shared_facet, 2)
"""ParMETIS, the default where it is installed, cannot partition a mesh of one cell."""
_references = {}


def random_medium(shape, seed=0, contrast=100.0):
    shape = (shape, shape) if np.isscalar(shape) else shape
    return np.where(np.random.default_rng(seed).random(shape) < 0.5, 1.0, contrast)


def smooth_field(shape, seed=0, length=2.0):
    shape = (shape, shape) if np.isscalar(shape) else shape
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), length)
    return (field - field.min()) / np.ptp(field)


def rock(shape, seed=0, contrast=100.0):
    field = smooth_field(shape, seed)
    return np.where(field > np.quantile(field, 0.65), contrast, 1.0)


def integral(expression, domain):
    form = fem.form(expression * ufl.dx(domain))
    return domain.comm.allreduce(fem.assemble_scalar(form))


@dataclass
class Case:
    """-div(A grad u) = f. Data are numbers, or functions of coordinates scaled to [0, 1]."""

    A: np.ndarray
    f: object = 1.0
    dirichlet: object = 0.0
    inflow: object = None
    low: tuple = (0.0, 0.0)
    high: tuple = (1.0, 1.0)
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_WORLD)

    def but(self, **changes):
        return replace(self, **changes)

    def unit(self, x):
        return [(x[k] - self.low[k]) / (self.high[k] - self.low[k]) for k in range(2)]

    def mesh(self, cells, kind=QUADS, **options):
        cells = (cells, cells) if np.isscalar(cells) else cells
        if np.prod(cells) == 1:
            options["partitioner"] = ONE_CELL
        return mesh.create_rectangle(self.comm, [self.low, self.high], cells, kind, **options)

    def sampled(self, V, image=None):
        """An image at the points of a space."""
        image = self.A if image is None else image
        s, t = self.unit(V.tabulate_dof_coordinates().T)
        a = fem.Function(V)
        a.x.array[:] = image[(t * image.shape[0]).astype(int), (s * image.shape[1]).astype(int)]
        return a

    def assembled(self, domain, cells, how):
        """A for a form, and the form's measure."""
        DG0 = fem.functionspace(domain, ("DG", 0))
        if how == "midpoint":
            return self.sampled(DG0), ufl.dx
        ny, nx = self.A.shape
        if how == "exact":  # Three Gauss points a pixel, each way, for four pixels a cell.
            points, weights = basix.make_quadrature(domain.basix_cell(), 4)
            corners = np.array(list(np.ndindex(4, 4)))[:, None]
            if domain.topology.cell_type == TRIANGLES:
                up, down = corners[corners.sum(2)[:, 0] < 4], corners[corners.sum(2)[:, 0] < 3]
                points = np.concatenate([up + points, down + 1 - points]) / 4
            else:
                points = (corners + points) / 4
            points, weights = points.reshape(-1, 2), np.tile(weights, 16) / 16
            element = basix.ufl.quadrature_element(
                domain.basix_cell(), points=points, weights=weights
            )
            return self.sampled(fem.functionspace(domain, element)), ufl.dx
        blocks = self.A.reshape(cells[1], ny // cells[1], cells[0], nx // cells[0])
        forth, back = {
            "arithmetic": (np.positive, np.positive),
            "harmonic": (np.reciprocal, np.reciprocal),
            "geometric": (np.log, np.exp),
        }[how]
        return self.sampled(DG0, back(forth(blocks).mean((1, 3)))), ufl.dx

    def function(self, V, data):
        if isinstance(data, np.ndarray):
            return self.sampled(fem.functionspace(V.mesh, ("DG", 0)), data)
        g = fem.Function(V)
        g.interpolate(lambda x: data(*self.unit(x)) if callable(data) else data + 0 * x[0])
        return g

    def on_side(self, domain, name):
        side, *span = (name,) if isinstance(name, str) else name
        (axis, end), (start, stop) = SIDES[side], span or (0, 1)

        def marker(x):
            along, across = self.unit(x)[1 - axis], self.unit(x)[axis]
            return (np.abs(across - end) < 1e-6) & (along > start - 1e-6) & (along < stop + 1e-6)

        return mesh.locate_entities_boundary(domain, 1, marker)

    def conditions(self, V):
        sides = (
            self.dirichlet
            if isinstance(self.dirichlet, dict)
            else dict.fromkeys(SIDES, self.dirichlet)
        )
        return [
            fem.dirichletbc(
                self.function(V, value),
                fem.locate_dofs_topological(V, 1, self.on_side(V.mesh, name)),
            )
            for name, value in sides.items()
        ]

    def solve(self, cells, how="midpoint", degree=1, kind=QUADS, options=DIRECT, **mesh_options):
        cells = (cells, cells) if np.isscalar(cells) else cells
        domain = self.mesh(cells, kind, **mesh_options)
        a, dx = self.assembled(domain, cells, how)
        return self.solve_in(fem.functionspace(domain, ("Lagrange", degree)), a, dx, options)

    def solve_in(self, V, a, dx=ufl.dx, options=DIRECT):
        u, v, scale = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            fem.Constant(V.mesh, 1 / self.A.max()),
        )
        quadratic = fem.functionspace(V.mesh, ("Lagrange", 2)) if callable(self.f) else V
        load = self.function(quadratic, self.f) * v * ufl.dx
        if self.inflow:
            ((name, value),) = self.inflow.items()
            tags = mesh.meshtags(V.mesh, 1, self.on_side(V.mesh, name), 1)
            load += self.function(V, value) * v * ufl.ds(subdomain_data=tags)(1)
        problem = LinearProblem(
            scale * a * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx,
            ufl.replace(load, {v: scale * v}),
            bcs=self.conditions(V),
            petsc_options=options | {"ksp_error_if_not_converged": True},
            petsc_options_prefix="plain_",
        )
        return problem.solve()

    def reference(self, cells):
        """The nodal values of a fine solve. Many tests ask for the same."""
        data = self.A, self.f, self.dirichlet, self.inflow, self.low, self.high
        key = (
            cells,
            self.comm.size,
            *((x.shape, x.tobytes()) if np.ndim(x) == 2 else repr(x) for x in data),
        )
        if self.comm.size > 1 or key not in _references:
            _references[key] = data, nodal(self.solve(cells))
        return _references[key][1]

    def errors(self, u, reference=None):
        """The relative L2 and energy errors of a Q1 Function whose mesh resolves the pixels."""
        V = u.function_space
        a = self.sampled(fem.functionspace(V.mesh, ("DG", 0)))
        if reference is None:
            reference = self.reference(tuple(n - 1 for n in nodal(u).shape[::-1]))
        exact = from_nodal(V, reference)

        def norms(w):
            return np.sqrt([integral(w**2, V.mesh), integral(a * ufl.grad(w) ** 2, V.mesh)])

        return norms(u - exact) / norms(exact)


def _places(V):
    x = V.tabulate_dof_coordinates()[:, :2]
    everywhere = np.concatenate(V.mesh.comm.allgather(x))
    low, size = everywhere.min(0), np.ptp(everywhere, axis=0)
    counts = [
        (np.diff(np.sort(along)) > 1e-5 * length).sum()
        for along, length in zip(everywhere.T, size, strict=True)
    ]
    i, j = np.rint((x - low) / size * counts).astype(int).T
    return (j, i), (counts[1] + 1, counts[0] + 1)


def nodal(u):
    """A Function's values as `[y, x]` on every rank, placed by their coordinates."""
    (j, i), shape = _places(u.function_space)
    owned, values = u.function_space.dofmap.index_map.size_local, np.zeros(shape)
    values[j[:owned], i[:owned]] = u.x.array[:owned]
    return u.function_space.mesh.comm.allreduce(values)


def from_nodal(V, values):
    u = fem.Function(V)
    u.x.array[:] = values[_places(V)[0]]
    return u


def resampled(values, shape):
    """NodalValues values, bilinearly at the nodes of another grid."""
    axes = [np.linspace(0, old - 1, new) for old, new in zip(values.shape, shape, strict=True)]
    return ndimage.map_coordinates(
        values, np.meshgrid(*axes, indexing="ij"), order=1, mode="nearest"
    )


def distance(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)
