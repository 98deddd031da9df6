"""Random problems given as forms, in 2D and 3D, and all that a user derives from their results.

The field, the cell means, both fluxes and the discharge are compared with a plain DOLFINx solve.
"""

import math
import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx

import nhcsr_fenics as nh
from tests.support.drawn import Outcome
from tests.support.plain import resampled, smooth_field
from tests.support.stated import NAMES, by_cell, discharge, gathered, largest, solved, total

TERMS = ("source", "image", "reaction", "step", "Robin", "inflow", "gravity", "drive")
CONDITIONS = ("flow", "all round", "patch", "electrodes", "two planes", "block", "point")
INSIDE = {"planes", "block", "point"}


class Drawn(NamedTuple):
    """One random problem.

    Attributes:
        A: The medium.
        build: Adds the terms and the conditions to a `Script`.
        cells, mesh: The cells of the coarse mesh, and its other options.
        call: The options of `correct`.
        label: Names what was drawn.
        cut: The x in the middle of the gap between two electrodes, as a share of the width.
    """

    A: np.ndarray
    build: object
    cells: tuple
    mesh: dict
    call: dict
    label: str
    cut: float


def medium(rng, shape, exact):
    """For the exact solution a plain solve is the judge, so corners must not be too singular."""
    field = smooth_field(shape, rng.integers(2**31), 2.0 if exact else rng.uniform(0, 2))
    contrast = 10 ** rng.uniform(0, 1 if exact else 4)
    family = rng.choice(["phases", "smooth", "holes"], p=[0.45, 0.35, 0.2])
    if family == "holes":
        A = np.ones(shape)
        first = [rng.integers(n) for n in shape]
        A[tuple(slice(k, k + max(n // 3, 1)) for k, n in zip(first, shape, strict=True))] = 0
        return A, family
    return contrast ** (field if family == "smooth" else field > 0.55), family


def draw(seed, thin=False):
    """All problems share a few forms and differ in their data, so that little is compiled."""
    rng = np.random.default_rng([3, 3, seed])
    dim, exact = rng.choice([2, 3], p=[0.75, 0.25]), rng.random() < 0.5
    coarse = 8 if dim == 2 else 4
    shape = rng.choice([12, 16, 20, 24] if dim == 2 else [4, 6, 8], dim)
    if thin:
        shape[0] = rng.choice([1, 2, 3, 4, 6])
    A, family = medium(rng, tuple(shape), exact)
    terms = set(rng.choice(TERMS, rng.integers(3)))
    conditions = rng.choice(CONDITIONS)
    size, where = 10 ** rng.uniform(-1, 2), rng.integers(1, coarse - 1) / coarse
    image, gap = rng.random(A.shape) < 0.3, 1 / coarse

    def build(s):
        s.G = [0] * dim
        c, last = s.constant(size), NAMES[2 * dim - 1]
        if conditions == "all round":
            s.fix(lambda x, y, *_: x * x + np.sin(3 * y))
        elif conditions == "electrodes":
            s.fix(1.0, last, part=lambda x, *_: x < where + 1e-6)
            s.fix(0.0, last, part=lambda x, *_: x > where + gap - 1e-6)
        elif conditions == "two planes":
            s.fix(1.0, where=lambda x, *_: abs(x - where) < 1e-6)
            s.fix(0.0, where=lambda x, *_: abs(x - where - gap) < 1e-6)
        else:
            s.fix(0.0, "right")
        if conditions in ("flow", "patch"):
            s.fix(1.0, "left", part=lambda x, y, *_: (conditions == "flow") | (y < where + 1e-6))
        elif conditions in ("block", "point"):
            reach = gap * (conditions == "block") + 1e-6
            s.fix(1.0, where=lambda *x: np.abs(np.array(x) - 0.5).max(0) < reach)

        if terms & {"source", "reaction", "step", "Robin", "inflow"}:
            c *= s.image(1.0 * (A > 0))
        if "source" in terms:
            s.L += c * (1 + s.x[1]) * s.v * dx
        if "image" in terms:
            s.L += s.constant(size) * s.image(1.0 * image * (A > 0)) * s.v * dx
        if terms & {"reaction", "step"}:
            s.a += c * s.u * s.v * dx
        if "step" in terms:
            s.L += c * s.interpolated(lambda x, y, *_: np.sin(3 * x * y)) * s.v * dx
        # The tags of a and of L differ, and some ranks have no facet of either.
        if "Robin" in terms:
            s.a += c * s.u * s.v * s.ds("left", part=lambda *x: x[-1] > 0.5 - 1e-6)
        if "inflow" in terms:
            s.L += c * s.v * s.ds("left", part=lambda *x: x[-1] < 0.25 + 1e-6)
        if "gravity" in terms:
            s.G[1] -= s.k
        if "drive" in terms:
            s.G[0] += s.image(0.5 * image * A)
        for axis, part in enumerate(s.G):
            s.L += part * s.v.dx(axis) * dx if part != 0 else 0

    # The reference grid must have nodes on the coarse ones. The result's mesh need not.
    r = math.inf if exact else int(np.lcm.reduce(coarse // np.gcd(shape, coarse)))
    r *= 2 if dim == 2 and r == 1 and rng.random() < 0.7 else 1
    call = {"alpha": rng.choice([3, 4.5, 7.5, 12] if dim == 2 else [2, 3.5, 6]), "r": r}
    mesh = {"simplex": rng.random() < 0.25, "size": rng.uniform(0.9, 1.1, dim) * shape[::-1] / 9}
    label = f"{dim}D {family}, {conditions}, {' '.join(sorted(terms))}, r={r}"
    return Drawn(A, build, (coarse,) * dim, mesh, call, label, where + gap / 2)


def corrected(drawn, comm=MPI.COMM_WORLD, **options):
    """The result, its flux, its conservative flux, its means, and the warnings."""
    floor = 1e-10 * drawn.A.max()
    script, u_h = solved(drawn.build, drawn.A + floor, drawn.cells, comm=comm, **drawn.mesh)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = nh.correct(u_h, drawn.A, **drawn.call, **script.forms, **options)
        derived = nh.flux(u), nh.flux(u, conservative=True), nh.cell_means(u)
    return u, *derived, [str(warning.message) for warning in caught]


def plain_solve(drawn):
    A, r = drawn.A, drawn.call["r"]
    if r == math.inf:
        fewest = np.lcm(A.shape, drawn.cells)
        cells = -(-(160 if A.ndim == 2 else 24) // fewest) * fewest
    else:
        cells = r * np.array(A.shape)
    return solved(drawn.build, A + 1e-10 * A.max(), tuple(cells[::-1]), size=drawn.mesh["size"])


def misfits(drawn, u, flux, conservative, means):
    """Return each relative error against a plain solve, divided by its bar."""
    A, dim, domain = drawn.A, drawn.A.ndim, u.function_space.mesh
    words = set(drawn.label.replace(",", "").split())
    fine, reference = plain_solve(drawn)
    bar = 0.02 if dim == 2 else 0.05
    ratios = {}

    values = gathered(u)
    conducts = resampled(1.0 * np.pad(A > 0, 1, "edge"), np.add(A.shape, 1)) > 0.999
    inside = resampled(1.0 * conducts, values.shape) > 0.999
    expected = resampled(gathered(reference), values.shape)
    # Where u is exactly zero, the plain solve holds what leaks through its floor under A.
    floor = 1e-6
    size = np.linalg.norm(expected[inside]) + floor
    ratios["field"] = np.linalg.norm((values - expected)[inside]) / size / bar

    pores = fine.image(1.0 * (A > 0))
    mass = total(nh.coefficient(domain, A > 0) * means * dx) - total(pores * reference * dx)
    ratios["mass"] = abs(mass) / (total(pores * abs(reference) * dx(degree=2)) + floor) / bar

    q = ufl.as_vector(fine.G) - fine.k * ufl.grad(reference)
    scale = total(ufl.sqrt(ufl.inner(q, q)) * dx(degree=2)) + floor
    integral = np.array([total(q[k] * dx) for k in range(dim)])
    fluxes = [("flux", flux, bar)]
    # A Raviart-Thomas flux spreads over a cell what enters at the end of a Dirichlet region.
    if words & {"flow", "round"}:
        fluxes.append(("conservative", conservative, 0.07))
    for name, ours, allowed in fluxes:
        error = [total(ours[k] * dx) for k in range(dim)] - integral
        ratios[name] = np.abs(error).max() / scale / allowed

    per_side = scale / max(drawn.mesh["size"])
    if not words & {"round", "planes"}:
        side = NAMES[2 * dim - 1] if "electrodes" in words else "right"
        expected = rate(fine, reference)
        error = outflow(conservative, side, drawn.cut * drawn.mesh["size"][0]) - expected
        ratios["discharge"] = abs(error) / max(per_side, abs(expected)) / bar
        ratios["closed side"] = abs(discharge(conservative, "bottom")) / per_side / 1e-9
    if not words & {"source", "image", "reaction", "step", *INSIDE}:
        ratios["balance"] = largest(by_cell(ufl.div(conservative), domain)) / per_side / 1e-8
    return ratios


def rate(script, u):
    """What leaves where u is held at 0, by the residual of the forms."""
    held = script.function()
    held.x.array[np.concatenate([bc.dof_indices()[0] for bc in script.bcs])] = 1
    held.x.array[u.x.array != 0] = 0
    return total(ufl.action(script.L, held)) - total(ufl.action(ufl.action(script.a, u), held))


def outflow(q, side, cut):
    """What leaves through the part of an upper side that lies beyond x = cut."""
    domain = q.function_space.mesh
    n, x = ufl.FacetNormal(domain), ufl.SpatialCoordinate(domain)
    chosen = ufl.And(n[NAMES.index(side) // 2] > 0.5, x[0] > fem.Constant(domain, cut))
    return total(ufl.conditional(chosen, ufl.inner(q, n), 0) * ufl.ds(degree=1))


def outcome(seed):
    """Return the `Outcome`, and a label of what was drawn. A result that warns is measured too."""
    drawn = draw(seed)
    try:
        *results, messages = corrected(drawn)
    except ValueError as error:
        return Outcome("refused", {}, str(error)), drawn.label
    return Outcome.judged(misfits(drawn, *results), messages), drawn.label
