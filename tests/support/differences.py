"""Problems with many parameters, and their derivatives by differences of plain DOLFINx solves.

A problem is a function of a `Model`, which adds terms and conditions to it, as in `stated`.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.plain import smooth_field
from tests.support.stated import Script, box, total


class Model(Script):
    """A `Script` whose images and Constants have names, and take their values from a dict.

    Attributes:
        named: The arrays and Constants by name, which are what a gradient is taken by.
        old: The Function for the last time step, if the problem has four steps.
        F, u_h: The residual and its unknown, if the problem is nonlinear.
    """

    def __init__(self, problem, values, domain, degree=1):
        self.values = values
        self.named = {"A": values["A"]}
        self.old = self.F = None
        self.wells = {}
        super().__init__(values["A"], domain, degree)
        self.u_h = self.function()
        problem(self)

    def image(self, values):
        """The value at each cell's centre, as a DG0 Function."""
        corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0], : self.dim] / self.size
        pixels = (corners.mean(1)[:, ::-1] * values.shape).astype(int)
        w = self.function(fem.functionspace(self.mesh, ("DG", 0)))
        w.x.array[w.function_space.dofmap.list[:, 0]] = values[*pixels.T]
        self.replace[w] = values
        return w

    def parameter(self, name, default):
        """Return a Constant, or a Function for an image, and note its value if it has none yet."""
        value = self.values.setdefault(name, default)
        if np.ndim(value) == self.dim:
            self.named[name] = value
            return self.image(value)
        return self.named.setdefault(name, self.constant(value))

    def hold(self, name, default, side):
        dofs = fem.locate_dofs_topological(self.V, self.dim - 1, self.on(side))
        self.bcs.append(fem.dirichletbc(self.parameter(name, default), dofs, self.V))

    def solve(self, floating=False):
        if self.F is None:
            return super().solve(floating)
        options = {"snes_rtol": 1e-12, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        NonlinearProblem(
            self.F, self.u_h, bcs=self.bcs, petsc_options=options, petsc_options_prefix="model_"
        ).solve()
        return self.u_h

    def states(self, alpha=None, **options):
        """Return the solution of each step: the plain ones, or with an alpha the results."""
        forms = {"a": self.a, "L": self.L} if self.F is None else {"F": self.F}
        tol = options.pop("tol", None)
        if alpha is not None:
            forms |= {"bcs": self.bcs, "replace": self.replace} | options
            corrector = nh.Corrector(self.V, self.A, alpha, **forms)
        states = []
        for _ in range(1 if self.old is None else 4):
            u = self.solve()
            if alpha is None:
                states.append(u.copy())
            else:
                states.append(corrector(u, tol=tol, point_sources=self.wells))
            if self.old is not None:
                self.old.x.array[:] = u.x.array
        if alpha is not None:
            corrector.close()
        return states


def misfit(states):
    """A functional of the last state and, where there are several, of the second too."""
    x = ufl.SpatialCoordinate(states[0].function_space.mesh)
    return sum((u - 0.3 * x[1]) ** 2 * (1 + x[0]) * dx(degree=4) for u in states[::-2])


def flow(s):
    s.L = s.parameter("f", 3.0) * s.v * dx
    s.hold("g", 0.2, "left")
    s.fix(0.0, "right")


def every_term(s):
    """A power of the image, images in the reaction and the source, gravity and a Robin side."""
    shape = s.A.shape
    c = s.parameter("c", 5 + 20 * smooth_field(shape, 5))
    m = s.parameter("m", 1 + smooth_field(shape, 6))
    K = s.parameter("k", 1.3) * s.k ** s.parameter("n", 0.9)
    bump = ufl.exp(-8 * (s.x[0] - s.parameter("x0", 0.4)) ** 2)
    s.a = K * inner(grad(s.u), grad(s.v)) * dx + c * s.u * s.v * dx
    s.a += s.parameter("h", 2.0) * s.u * s.v * s.ds("right")
    s.L = 9 * m**2 * bump * s.v * dx + s.parameter("q", 1.5) * s.x[1] * s.v * s.ds("right")
    s.L += K * inner(s.parameter("G", [0.2, -0.3, 0.1][: s.dim]), grad(s.v)) * dx
    s.hold("g", 0.2, "left")


def steps(s, theta=1):
    flow(s)
    s.old = s.function()
    rate = s.parameter("S", 0.5 + smooth_field(s.A.shape, 7)) / s.parameter("dt", 0.02)
    K = s.parameter("k", 1.3) * s.k
    s.a = rate * s.u * s.v * dx + theta * K * inner(grad(s.u), grad(s.v)) * dx
    s.L += rate * s.old * s.v * dx
    if theta != 1:
        s.L -= (1 - theta) * K * inner(grad(s.old), grad(s.v)) * dx


def crank_nicolson(s):
    steps(s, s.parameter("theta", 0.55))


def nonlinear(s):
    flow(s)
    u = s.u_h
    K = s.k * (1 + s.parameter("beta", 9.0) * u**2)
    s.F = K * inner(grad(u), grad(s.v)) * dx - s.L
    s.F += s.parameter("uptake", 2.0) * u / (0.3 + u) * s.v * dx


def advected(problem):
    """Add a term that only the solve on the user's mesh has."""

    def with_advection(s):
        problem(s)
        velocity = s.parameter("b", [3.0, 1.0, 2.0][: s.dim])
        if s.F is None:
            s.a += inner(velocity, grad(s.u)) * s.v * dx
        else:
            s.F += inner(velocity, grad(s.u_h)) * s.v * dx

    return with_advection


def graded_box(shape, layers):
    """A box whose cells shrink towards the pixels' faces, where the exact solution is singular."""
    half = np.append(0, 0.5 * 0.2 ** np.arange(layers)[::-1])
    within = np.append(half[:-1], 1 - half[::-1])
    parts = 2 * layers
    counts = np.array(shape[::-1])

    def graded(x):
        pixel, part = np.divmod(np.rint(x * counts * parts).astype(int), parts)
        return (pixel + within[part]) / counts

    return shapes.moved(box(counts * parts), graded)


def directions(values):
    """Changes of an image: of its upper phase, by a smooth field, and by white noise."""
    phase = values > np.median(values) - 1e-9 * (np.median(values) == values.max())
    noise = np.random.default_rng(1).normal(size=values.shape)
    smooth = smooth_field(values.shape, 2, len(values) / 8) - 0.4
    return {"phase": values * phase, "smooth": values * smooth, "noise": values * noise}


def difference(value, values, name, direction, step=1e-4):
    """The central difference of `value(values)` along a change of one parameter."""
    high, low = (value(values | {name: values[name] + t * direction}) for t in (step, -step))
    return (high - low) / (2 * step)


def errors(gradients, value, values, step=1e-4):
    """Compare gradients by name with differences: along `directions`, or a Constant's own value."""
    by_case = {}
    for name, gradient in gradients.items():
        changes = {"": np.array(values[name])}
        if np.ndim(gradient) > 1:
            changes = directions(values[name])
        for kind, direction in changes.items():
            parts = gradient * direction
            scale = max(abs(np.sum(parts)), np.linalg.norm(parts))
            expected = difference(value, values, name, direction, step)
            by_case[f"{name} {kind}".strip()] = abs(np.sum(parts) - expected) / scale
    return by_case


def plain_value(problem, domain, degree=1, functional=misfit):
    """Return the function that gives the functional of a plain solve on a mesh."""
    return lambda values: total(functional(Model(problem, values, domain, degree).states()))


def gradients_of(problem, values, domain, alpha, functional=misfit, degree=1, **options):
    """Return our gradients by all parameters, whose default values are added to `values`."""
    model = Model(problem, values, domain, degree)
    states = model.states(alpha, **options)
    gradients = nh.gradient(functional(states), list(model.named.values()))
    return dict(zip(model.named, gradients, strict=True))
