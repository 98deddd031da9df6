"""One user's whole script, with this package or with plain DOLFINx. `scripts.py` times it.

python benchmarks/script_jobs.py JOB ours|plain IMAGE.npy CELLS ALPHA [VALUES.npy]

The plain script solves on the result's mesh, with A at the midpoints of its cells. A job imports
only what its user would, as imports are a large part of its time. With the last argument, the
solution's values at fixed points are saved there.
"""

import ast
import sys

import numpy as np

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4}
TIME_STEP = 1e-3


class Script:
    """-div(A grad u) = 1 in the unit box with u = 0 at x = 0, and the jobs that vary that."""

    def __init__(self, is_ours, A, cells, alpha, kind, shape=None):
        global MPI, ufl, fem, petsc, nh
        from mpi4py import MPI

        import ufl
        from dolfinx import fem, mesh
        from dolfinx.fem import petsc

        if is_ours:
            import nhcsr_fenics as nh
        else:
            cells *= alpha
        self.is_ours, self.A, self.alpha = is_ours, A, alpha
        create = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[A.ndim]
        self.domain = create(MPI.COMM_WORLD, *[cells] * A.ndim, mesh.CellType[kind])
        if shape is not None:
            shape(self.domain.geometry.x)
        self.V = V = fem.functionspace(self.domain, ("Lagrange", 1))
        self.w, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]

    def coefficient(self):
        if self.is_ours:
            return nh.coefficient(self.domain, self.A)
        k = fem.Function(fem.functionspace(self.domain, ("DG", 0)))
        k.interpolate(lambda x: self.A[*(x[self.A.ndim - 1 :: -1] * len(self.A)).astype(int)])
        return k

    def diffusion(self, k=None):
        k = self.coefficient() if k is None else k
        return ufl.dot(k * ufl.grad(self.w), ufl.grad(self.v)) * ufl.dx

    def problem(self, a, L, options=None):
        options = options or (DIRECT if self.is_ours else MULTIGRID)
        return petsc.LinearProblem(
            a, L, bcs=self.bcs, petsc_options=options, petsc_options_prefix="job_"
        )

    def solve(self, a, L, options=None):
        u = self.problem(a, L, options).solve()
        if self.is_ours:
            return nh.correct(u, self.A, self.alpha, a=a, L=L, bcs=self.bcs)
        return u

    def steady(self):
        return self.solve(self.diffusion(), self.v * ufl.dx)

    def steps(self, count):
        """Backward Euler steps. The plain script keeps its factorisation."""
        old = fem.Function(self.V)
        a = self.diffusion() + self.w * self.v / TIME_STEP * ufl.dx
        L = (1 + old / TIME_STEP) * self.v * ufl.dx
        problem = self.problem(a, L, DIRECT)
        u = problem.solve()
        if self.is_ours:
            corrector = nh.Corrector(self.V, self.A, self.alpha, a=a, L=L, bcs=self.bcs)
            u = corrector(u)
        for _ in range(count - 1):
            if self.is_ours:
                u = corrector(None, replace={old: u})
                continue
            old.x.array[:] = u.x.array
            problem.b.zeroEntries()
            petsc.assemble_vector(problem.b, problem.L)
            self.bcs[0].set(problem.b.array_w)
            problem.solver.solve(problem.b, u.x.petsc_vec)
        return u

    def nonlinear(self, growth, uptake):
        """The conductivity is A (1 + growth u^2), and the uptake saturates at u = 0.1."""
        u = fem.Function(self.V)
        k = self.coefficient() * (1 + growth * u**2)
        net_uptake = uptake * u / ufl.sqrt(0.01 + u**2) - 10
        F = (k * ufl.dot(ufl.grad(u), ufl.grad(self.v)) + net_uptake * self.v) * ufl.dx(degree=2)
        options = MULTIGRID | {"ksp_type": "fgmres", "ksp_rtol": 1e-2, "snes_rtol": 1e-3}
        if self.is_ours:
            options = DIRECT | {"pc_type": "lu", "snes_rtol": 1e-7}
        options["snes_error_if_not_converged"] = True
        petsc.NonlinearProblem(
            F, u, bcs=self.bcs, petsc_options=options, petsc_options_prefix="job_"
        ).solve()
        if self.is_ours:
            return nh.correct(u, self.A, self.alpha, F=F, bcs=self.bcs)
        return u

    def advection(self):
        a = self.diffusion() + 20 * self.w.dx(0) * self.v * ufl.dx
        return self.solve(a, self.v * ufl.dx, DIRECT | {"pc_type": "lu"})

    def well(self):
        """A source in the four middle cells of the coarse mesh, which `graded` makes small."""
        cells = round(self.domain.topology.index_map(0).size_global ** 0.5 - 1)
        half_width = 4 * ((1 if self.is_ours else self.alpha) / cells) ** 3
        f = fem.Function(fem.functionspace(self.domain, ("DG", 0)))
        f.interpolate(lambda x: (np.abs(x[:2] - 0.5).max(0) < half_width) / half_width**2)
        return self.solve(self.diffusion(), f * self.v * ufl.dx)

    def upscale(self):
        if not self.is_ours:
            return self.steady()
        return self.problem(
            self.diffusion(nh.upscale(self.domain, self.A)), self.v * ufl.dx
        ).solve()

    def gradient(self):
        """The gradient of the integral of u^2 by the pixels. Both scripts solve an adjoint."""
        k = self.coefficient()
        u = self.solve(self.diffusion(k), self.v * ufl.dx)
        if self.is_ours:
            return nh.gradient(u**2 * ufl.dx, self.A)
        adjoint = self.solve(self.diffusion(k), 2 * u * self.v * ufl.dx)
        by_k = -ufl.dot(ufl.grad(u), ufl.grad(adjoint)) * ufl.TestFunction(k.function_space)
        by_pixel = np.zeros(self.A.shape)
        pixels = (k.function_space.tabulate_dof_coordinates()[:, 1::-1] * len(self.A)).astype(int)
        np.add.at(by_pixel, tuple(pixels.T), fem.assemble_vector(fem.form(by_k * ufl.dx)).array)
        return by_pixel

    def flow(self):
        """The plain script for a conductivity along x."""
        outlet = fem.locate_dofs_geometrical(self.V, lambda x: x[0] > 1 - 1e-9)
        self.bcs.append(fem.dirichletbc(1.0, outlet, self.V))
        a = self.diffusion()
        u = self.solve(a, fem.Constant(self.domain, 0.0) * self.v * ufl.dx)
        return fem.assemble_scalar(fem.form(ufl.action(ufl.action(a, u), u)))

    def command(self):
        """The plain script for a field in a file."""
        from dolfinx.io import XDMFFile

        self.flow()
        with XDMFFile(self.domain.comm, "out.xdmf", "w") as file:
            file.write_mesh(self.domain)
            file.write_function(fem.Function(self.V))


def bent(x):
    x[:, 1] *= 1 - 0.3 * x[:, 0] ** 2


def graded(x):
    x[:, :2] = 0.5 + 4 * (x[:, :2] - 0.5) ** 3


def run(job, is_ours, image, cells, alpha):
    """Do a job, and return its Function, its numbers or nothing."""
    A = np.load(image)
    if is_ours and job in ("flow", "command", "tortuosity"):
        import nhcsr_fenics as nh
        from nhcsr_fenics.command import main

        if job == "flow":
            return nh.flow(A, "x").conductivity
        if job == "tortuosity":
            return nh.tortuosity(A.max() == A)
        assert not main([image, "--flow", "x", "--alpha", str(alpha), "-o", "out.xdmf"])
        return None
    shape, _, name = job.rpartition(" ")
    kind = ("quadrilateral", "hexahedron")[A.ndim - 2]
    if shape:
        kind = ("triangle", "tetrahedron")[A.ndim - 2]
    script = Script(is_ours, A, cells, alpha, kind, {"bent": bent, "graded": graded}.get(shape))
    name, *numbers = name.split(",")
    return getattr(script, name)(*map(ast.literal_eval, numbers))


def at_points(u):
    """Evaluate a Function at points that lie in every job's domain."""
    from dolfinx import geometry

    domain = u.function_space.mesh
    x = np.zeros((2000, 3))
    x[:, : domain.topology.dim] = np.random.default_rng(0).random((2000, domain.topology.dim))
    x[:, 1] *= 0.69
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), x)
    cells = geometry.compute_colliding_cells(domain, near, x)
    return u.eval(x, cells.array[cells.offsets[:-1]])


if __name__ == "__main__":
    job, who, image, cells, alpha, *path = sys.argv[1:]
    result = run(job, who == "ours", image, int(cells), int(alpha))
    if path and result is not None:
        np.save(path[0], at_points(result) if hasattr(result, "eval") else result)
