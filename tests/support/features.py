"""Narrow features on meshes that are graded to them, and converged plain solves to compare with.

A feature is a box, or a part of a plane if it has no thickness. All meshes here are products of
lines, so the reference has cells that follow both the features and the pixels exactly.
"""

import itertools
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import ndimage
from ufl import avg, dot, grad

import nhcsr_fenics as nh
from tests.support.plain import DIRECT
from tests.support.shapes import Problem, moved, near, sampled
from tests.support.stated import total

LU = DIRECT | {"pc_type": "lu"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9, "pc_gamg_threshold": 0.02}


def lognormal(shape, seed=0, sigma=1.5):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return np.exp(sigma * noise / noise.std())


@dataclass
class Feature:
    """A box with its own conductivity k, or the medium's, and the terms c u - f.

    A feature with no thickness has its terms on dS, and k is its conductivity times its aperture.
    """

    low: tuple
    high: tuple
    k: float | None = None
    f: float = 0.0
    c: float = 0.0

    @property
    def is_flat(self):
        return bool((np.array(self.low) == self.high).any())

    def holds(self, x):
        x = x[:, : len(self.low)]
        return ((x > np.subtract(self.low, 1e-12)) & (x < np.add(self.high, 1e-12))).all(1)


@dataclass
class Scene:
    """-div(k grad u) + b . grad u + c u = f in the unit box, with u given at x = 0 and x = 1."""

    features: list
    A: np.ndarray | None = None
    ends: tuple = (1.0, 0.0)
    velocity: tuple | None = None
    simplices: bool = True
    degree: int = 1
    cells: int = 12
    dim: int = 2
    growth: float = 3.0
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_WORLD)

    def lines(self, axis):
        """Equal cells, which shrink by the factor `growth` towards each narrow feature."""
        spans = [(feature.low[axis], feature.high[axis]) for feature in self.features]
        wanted = [0.0, 1.0, *itertools.chain(*spans)]
        lines = sorted(set(wanted))
        for low, high in spans:
            width = (high - low) or 1 / self.cells
            steps = width * self.growth ** np.arange(12)
            for step in steps[steps < 0.5 / self.cells]:
                lines = joined(lines, [low - step, high + step], step / 3)
        return joined(lines, np.linspace(0, 1, self.cells + 1), 0.25 / self.cells)

    def coarse(self):
        """Return the user's problem."""
        domain = product_mesh([self.lines(k) for k in range(self.dim)], self.simplices, self.comm)
        k = 1.0 if self.A is None else nh.coefficient(domain, self.A)
        return self.stated(domain, k, self.degree)

    def stated(self, domain, k, degree):
        p = Problem(domain, k, degree)
        u, v = p.u, p.v
        solids = [feature for feature in self.features if not feature.is_flat]
        sheets = [feature for feature in self.features if feature.is_flat]
        p.tags = tags_of(domain, self.dim, solids)
        dx = ufl.Measure("dx", domain, subdomain_data=p.tags)
        dS = ufl.Measure("dS", domain, subdomain_data=tags_of(domain, self.dim - 1, sheets))
        p.a = k * dot(grad(u), grad(v)) * dx(0)
        # Every feature has every term, so that all scenes share a few compiled forms.
        for tag, feature in enumerate(solids, 1):
            own = k * p.constant(feature.k is None) + p.constant(feature.k or 0)
            p.a += (own * dot(grad(u), grad(v)) + p.constant(feature.c) * u * v) * dx(tag)
            p.L += p.constant(feature.f) * v * dx(tag)
        for tag, feature in enumerate(sheets, 1):
            along = ufl.Identity(self.dim) - ufl.outer(p.n("+"), p.n("+"))
            conduction = p.constant(feature.k or 0) * dot(along * avg(grad(u)), avg(grad(v)))
            p.a += (conduction + p.constant(feature.c) * avg(u) * avg(v)) * dS(tag)
            p.L += p.constant(feature.f) * avg(v) * dS(tag)
        if self.velocity is not None:
            p.a += dot(p.constant(self.velocity), grad(u)) * v * dx
        p.fix(self.ends[0], near(0, 0))
        p.fix(self.ends[1], near(0, 1))
        return p

    def reference(self, parts=2):
        """Solve at degree 2 on every rank, with each pixel and coarse cell cut into parts."""
        lines = []
        for axis in range(self.dim):
            pixels = 48 // 2**self.dim if self.A is None else self.A.shape[self.dim - 1 - axis]
            faces = joined(self.lines(axis), np.linspace(0, 1, pixels + 1), 1e-9)
            steps = np.arange(parts * (len(faces) - 1) + 1) / parts
            lines.append(np.interp(steps, np.arange(len(faces)), faces))
        domain = product_mesh(lines, False, MPI.COMM_SELF)
        p = self.stated(domain, 1.0 if self.A is None else sampled(domain, self.A), 2)
        return Reference(p, solved(p, MULTIGRID if self.dim == 3 else LU), lines)

    def imbalance(self, p, u):
        """Compare a result's outflow and reaction with the sources of the solid features."""
        q = nh.flux(u, conservative=True)
        fine = q.function_space.mesh
        normal_part = dot(q, ufl.FacetNormal(fine))
        dx = ufl.Measure("dx", fine, subdomain_data=u.tags(p.tags))
        means = nh.cell_means(u)
        terms = [total(normal_part * ufl.ds)]
        for tag, feature in enumerate(self.features, 1):
            volume = np.prod(np.subtract(feature.high, feature.low))
            terms += [feature.c * total(means * dx(tag)), -feature.f * volume]
        return abs(sum(terms)) / max(total(abs(normal_part) * ufl.ds), *np.abs(terms))


@dataclass
class Reference:
    """A plain solution on a product of lines."""

    problem: Problem
    u: fem.Function
    lines: list

    def at(self, x):
        domain = self.u.function_space.mesh
        dim = len(self.lines)
        count = domain.topology.index_map(dim).size_local
        numbers = np.zeros([len(lines) - 1 for lines in self.lines], np.int32)
        middles = mesh.compute_midpoints(domain, dim, np.arange(count, dtype=np.int32))
        numbers[self._places(middles)] = np.arange(count)
        return self.u.eval(x, numbers[self._places(x)]).ravel()

    def _places(self, x):
        return tuple(np.searchsorted(lines[1:-1], x[:, k]) for k, lines in enumerate(self.lines))

    def error(self, u):
        """Return the relative error in L2 of a Function on any mesh of the unit box."""
        V = u.function_space
        finer = fem.functionspace(V.mesh, ("Lagrange", V.element.basix_element.degree + 1))
        exact = fem.Function(finer)
        exact.x.array[:] = self.at(finer.tabulate_dof_coordinates())
        return np.sqrt(total((u - exact) ** 2 * ufl.dx) / total(exact**2 * ufl.dx))


def joined(lines, others, gap):
    """Add the other lines that lie in the box, and at least `gap` from all earlier ones."""
    lines = list(lines)
    for line in others:
        if 0 < line < 1 and np.abs(np.subtract(lines, line)).min() >= gap:
            lines.append(line)
    return np.sort(lines)


def product_mesh(lines, simplices, comm):
    counts = [len(axis) - 1 for axis in lines]
    kinds = {2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}[len(lines)]
    create = mesh.create_unit_square if len(lines) == 2 else mesh.create_unit_cube
    box = create(comm, *counts, mesh.CellType[kinds[simplices]])

    def placed(x):
        return np.transpose(
            [
                axis[np.rint(s * (len(axis) - 1)).astype(int)]
                for axis, s in zip(lines, x.T, strict=True)
            ]
        )

    return moved(box, placed)


def tags_of(domain, dim, features):
    """Tag cells or facets with the number of the last feature that holds them, or with 0."""
    domain.topology.create_connectivity(dim, domain.topology.dim)
    index_map = domain.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    middles = mesh.compute_midpoints(domain, dim, entities)
    values = np.zeros(len(entities), np.int32)
    for tag, feature in enumerate(features, 1):
        values[feature.holds(middles)] = tag
    return mesh.meshtags(domain, dim, entities, values)


def solved(p, options=LU):
    problem = LinearProblem(p.a, p.L, bcs=p.bcs, petsc_options=options, petsc_options_prefix="f_")
    return problem.solve()


def square(centre, width, **terms):
    return Feature(tuple(np.subtract(centre, width / 2)), tuple(np.add(centre, width / 2)), **terms)


def standard_scenes():
    """The features that people grade their meshes to, in a lognormal image of 48 x 48."""
    A = lognormal((48, 48), seed=3)
    at_rest = {"A": A, "ends": (0.0, 0.0)}
    return {
        "foil": Scene([Feature((0, 0.41), (1, 0.4108), k=3000)], A),
        "wall": Scene([Feature((0.47, 0), (0.4708, 0.8), k=1e-3)], A),
        "well": Scene([square((0.43, 0.57), 1e-3, c=2e7, f=4e7)], **at_rest),
        "river": Scene([Feature((0.1, 0.62), (0.9, 0.62), c=50, f=50)], **at_rest),
        "fracture": Scene([Feature((0.15, 0.38), (0.85, 0.38), k=5)], A),
        "mild advection": Scene([], A, velocity=(5, 2)),
        "strong advection": Scene([], A, velocity=(60, 20)),
    }


def standard_volumes():
    A = lognormal((8, 8, 8), seed=4, sigma=1.0)
    shared = {"A": A, "dim": 3, "cells": 4, "growth": 5.0}
    well = Feature((0.44, 0.56, 0), (0.444, 0.564, 1), f=1 / 0.004**2)
    return {
        "well": Scene([well], ends=(0.0, 0.0), **shared),
        "layer": Scene([Feature((0, 0, 0.4), (1, 1, 0.401), k=1000)], **shared),
    }


def drawn_scene(seed, comm=MPI.COMM_WORLD):
    """Draw one or two narrow materials, sources or reactions, with or without an image."""
    rng = np.random.default_rng(seed)
    features = []
    # Each feature has a half of the square of its own along both axes, unless it spans that axis.
    for start in np.array([[0.1, 0.1], [0.55, 0.55]])[: rng.integers(1, 3)]:
        width = 10 ** rng.uniform(-4, -1.5)
        low = start + rng.uniform(0, 0.3, 2)
        high = low + width
        if rng.random() < 0.65:
            axis = rng.integers(2)
            is_through = not features and rng.random() < 0.5
            low[axis], high[axis] = (0, 1) if is_through else (start[axis], start[axis] + 0.35)
        volume = np.prod(high - low)
        terms = [
            {"k": 10 ** rng.uniform(-1, 1) / width},
            {"k": 10 ** rng.uniform(-1, 1) * width},
            {"f": 10 ** rng.uniform(-0.5, 1) / volume},
            {"c": 10 ** rng.uniform(0, 1.5) / volume, "f": rng.uniform(0, 10) / volume},
        ][rng.integers(4)]
        features.append(Feature(tuple(low), tuple(high), **terms))
    pixels = rng.choice([16, 24, 48])
    A = lognormal((pixels, pixels), seed, rng.uniform(0.5, 2)) if rng.random() < 0.6 else None
    has_source = any(feature.f for feature in features)
    return Scene(
        features,
        A,
        ends=(0.0, 0.0) if has_source and rng.random() < 0.5 else (1.0, 0.0),
        simplices=bool(rng.random() < 0.6),
        degree=int(rng.choice([1, 1, 2])),
        cells=int(rng.choice([6, 12, 16])),
        growth=rng.uniform(2, 6),
        comm=comm,
    )


def measured(scene, alpha=8):
    """Return the errors of u_h and of its result, the estimate, and the imbalance."""
    p = scene.coarse()
    u_h = solved(p)
    with nh.Corrector(p.V, scene.A, alpha, **p.forms) as corrector:
        u = corrector(u_h)
        estimate = corrector.estimate_error(u_h)
    reference = scene.reference()
    return reference.error(u_h), reference.error(u), estimate, scene.imbalance(p, u)
