"""The best that a DOLFINx user can do: fine solves, with all reuse allowed."""

import itertools
from importlib import import_module

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
STEP = 1e-3
_numbers = itertools.count()


def smoother(kind, sweeps):
    if kind == "sor":
        return {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": sweeps}
    # Q1's spectrum under Jacobi is known, which saves estimating it for each medium.
    bounds = {"ksp_chebyshev_eigenvalues": "0.4,1.6"}
    return {"ksp_type": "chebyshev", "pc_type": "jacobi", "ksp_max_it": sweeps} | bounds


def on_levels(options):
    return {f"mg_levels_{name}": value for name, value in options.items()}


AMF = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
NESTED = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
# PETSc's own factorisation is serial, so each rank takes a copy of the coarsest level.
_COPIES = "mg_coarse_" if MPI.COMM_WORLD.size == 1 else "mg_coarse_redundant_"

CANDIDATES = {
    "geometric multigrid": [
        {"pc_type": "mg", "pc_mg_galerkin": "both", "bottom": bottom}
        | on_levels(smoother(*smoothing))
        | {prefix + name: value for name, value in direct.items()}
        for bottom, prefix, direct in (
            (1, _COPIES, NESTED),
            (1, "mg_coarse_", AMF),
            (2, _COPIES, NESTED),
        )
        for smoothing in (("jacobi", 1), ("jacobi", 2), ("sor", 1))
    ],
    "GAMG": [
        {
            "pc_type": "gamg",
            "pc_gamg_threshold": threshold,
            "pc_gamg_aggressive_coarsening": aggressive,
        }
        | on_levels(smoothing)
        for threshold, aggressive in ((-1, 1), (0.02, 1), (0.02, 0))
        for smoothing in ({}, smoother("sor", 1))
    ],
    "MUMPS": [AMF, AMF | {"mat_mumps_icntl_7": 5}],
    "PETSc Cholesky": [NESTED],
    "PyAMG": [{"pyamg": "ruge_stuben_solver"}, {"pyamg": "smoothed_aggregation_solver"}],
}
"""Settings to choose each peer's fastest from. `bottom` is the coarsest cell's width in pixels."""


def forms(V, k, equation, dx=ufl.dx):
    """The benchmark's problems, with f = 1. A heat step's load still lacks the old solution."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if callable(equation):
        k = equation(k, ufl.SpatialCoordinate(V.mesh))
    a, L = ufl.inner(k * ufl.grad(u), ufl.grad(v)) * dx, v * ufl.dx(degree=1)
    if equation == "flow":
        return a, k * v.dx(0) * ufl.dx(degree=1)
    if equation == "Robin":
        x = ufl.SpatialCoordinate(V.mesh)
        return a + 200 * u * v * ufl.ds, L + 2 * x[0] * x[1] * v * ufl.ds
    return (a + u * v / STEP * dx if equation == "heat" else a), L


class FineMesh:
    """All that does not depend on the medium: mesh, spaces, forms, the matrix's pattern.

    `equation` is "steady", "Robin" for no Dirichlet side, "heat" for a step from `self.old`, or
    "flow" for the departure from u = 1 - x between the left and the right side.
    Or it makes the coefficient from the medium's Function, whose values have that `shape`, and x.
    """

    def __init__(self, cells, pixels, equation="steady", shape=()):
        self.cells, self.pixels = cells, pixels
        domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.a = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
        corner = domain.geometry.x[domain.geometry.dofmaps[0][:, 0]]
        i, j = (np.rint(corner[:, :2].T * cells).astype(int) * pixels) // cells
        self.pixel_of_dof = np.empty(len(i), int)
        self.pixel_of_dof[self.a.function_space.dofmap.list[:, 0]] = j * pixels + i
        self.nodes = np.empty((len(domain.geometry.x), 2), int)
        self.nodes[V.dofmap.list] = np.rint(domain.geometry.x[:, :2] * cells)[
            domain.geometry.dofmaps[0]
        ]
        self._held_axes = {"Robin": [], "flow": [0]}.get(equation, [0, 1])
        is_held = (self.nodes[:, self._held_axes] % cells == 0).any(1)
        boundary = np.flatnonzero(is_held).astype(np.int32)
        self.bcs = [] if equation == "Robin" else [fem.dirichletbc(0.0, boundary, V)]
        a, L = forms(V, self.a, equation, ufl.dx(degree=2))
        self.stiffness, self.load = (fem.form(form, jit_options=JIT) for form in (a, L))
        self.old = None
        if equation == "heat":  # A product with the mass matrix is faster than assembly.
            mass = ufl.TrialFunction(V) * ufl.TestFunction(V) / STEP * ufl.dx
            self.old, self.mass = fem.Function(V), petsc.assemble_matrix(fem.form(mass))
            self.mass.assemble()
            self.source = petsc.assemble_vector(self.load)
            self.source.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.K, self.b = petsc.create_matrix(self.stiffness), fem.Function(V).x
        self.K.setOption(PETSc.Mat.Option.SPD, True)
        self.owned = V.dofmap.index_map.size_local

    def assemble_matrix(self, A):
        self.a.x.array[:] = A.reshape(self.pixels**2, -1)[self.pixel_of_dof].ravel()
        self.K.zeroEntries()
        petsc.assemble_matrix(self.K, self.stiffness, bcs=self.bcs)
        self.K.assemble()

    def assemble_load(self):
        if self.old is None:
            self.b.array[:] = 0
            fem.assemble_vector(self.b.array, self.load)
            self.b.scatter_reverse(la.InsertMode.add)
        else:
            self.mass.multAdd(self.old.x.petsc_vec, self.source, self.b.petsc_vec)
        for bc in self.bcs:
            bc.set(self.b.array)

    def interpolations(self, bottom):
        """Bilinear interpolation between ever coarser grids, without their Dirichlet nodes."""
        cells, rows = self.cells, self.nodes[: self.owned]
        while cells > self.pixels // bottom and cells % 2 == 0:
            cells //= 2
            line = scipy.sparse.diags([0.5, 1, 0.5], [-1, 0, 1], (2 * cells + 1,) * 2).tocsr()
            firsts = [int(axis in self._held_axes) for axis in range(2)]
            along_x, along_y = (line[:, 2:-2:2] if first else line[:, ::2] for first in firsts)
            P = scipy.sparse.kron(along_y, along_x, "csr")[
                rows[:, 1] * (2 * cells + 1) + rows[:, 0]
            ]
            sizes = (len(rows), None), (None, P.shape[1])
            matrix = PETSc.Mat().createAIJ(sizes, csr=(P.indptr, P.indices, P.data))
            yield matrix
            owned = np.arange(*matrix.getOwnershipRangeColumn())
            rows = firsts + np.transpose(np.divmod(owned, along_x.shape[1])[::-1])

    def own_part(self, values):
        i, j = self.nodes[: self.owned].T
        return values[j, i]

    def gathered(self, u):
        values = np.zeros((self.cells + 1,) * 2)
        i, j = self.nodes[: self.owned].T
        values[j, i] = u.x.array[: self.owned]
        return MPI.COMM_WORLD.allreduce(values)


class Peer:
    """A solver that keeps symbolic factorisations and interpolations between media."""

    def __init__(self, fine, options):
        self.fine, self.options = fine, dict(options)
        self.iterations, self.u = 1, fem.Function(fine.V)
        self.direct = options.get("pc_type") == "cholesky"
        if "pyamg" in options:
            return
        self.ksp = PETSc.KSP().create(fine.V.mesh.comm)
        self.ksp.setOptionsPrefix(f"peer{next(_numbers)}_")
        self.ksp.setOperators(fine.K)
        self.ksp.setType("preonly" if self.direct else "cg")
        self.ksp.setNormType(PETSc.KSP.NormType.NONE)
        if "bottom" in options:
            interpolations = list(fine.interpolations(self.options.pop("bottom")))
            self.ksp.pc.setType("mg")
            self.ksp.pc.setMGLevels(len(interpolations) + 1)
            for level, matrix in enumerate(reversed(interpolations), 1):
                self.ksp.pc.setMGInterpolation(level, matrix)
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        for name, value in self.options.items():
            database[name] = value
        self.ksp.setFromOptions()

    def new_medium(self, A):
        self.fine.assemble_matrix(A)
        if "pyamg" in self.options:
            matrix = scipy.sparse.csr_array(self.fine.K.getValuesCSR()[::-1])
            self.amg = getattr(import_module("pyamg"), self.options["pyamg"])(matrix)
        return self.new_load()

    def new_load(self):
        self.fine.assemble_load()
        if "pyamg" in self.options:
            self.u.x.array[:] = self.amg.solve(
                self.fine.b.array, tol=1e-30, maxiter=self.iterations, accel="cg"
            )
        else:
            self.ksp.setTolerances(max_it=self.iterations)
            if self.fine.old is not None and not self.direct:
                self.u.x.array[:] = self.fine.old.x.array
                self.ksp.setInitialGuessNonzero(True)
            self.ksp.solve(self.fine.b.petsc_vec, self.u.x.petsc_vec)
        self.u.x.scatter_forward()
        return self.u

    def history(self, A, errors, until=1e-6):
        """The errors after each iteration, until the energy error is below `until`."""
        self.iterations, found = 1, []
        u = self.new_medium(A)
        if self.direct:
            return [errors(u.x.petsc_vec.array_r)]
        if "pyamg" in self.options:
            self.amg.solve(
                self.fine.b.array, tol=1e-8, accel="cg", callback=lambda x: found.append(errors(x))
            )
        else:

            def record(ksp, iteration, _):
                if iteration:
                    found.append(errors(u.x.petsc_vec.array_r))
                return bool(found) and found[-1][1] <= until

            self.ksp.setConvergenceTest(record)
            self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            self.iterations = 300
            self.new_load()
            self.ksp.setConvergenceTest(None)
            self.ksp.setNormType(PETSc.KSP.NormType.NONE)
        if not (found and found[-1][1] <= until):
            raise ArithmeticError(f"{self.options} did not converge")
        return found

    def close(self):
        if "pyamg" not in self.options:
            self.ksp.destroy()
