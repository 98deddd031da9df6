"""What the demos share: a medium, and comparisons in plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.ndimage import gaussian_filter

import nhcsr_fenics as nh


def soil(pixels, seed=0):
    """Large and small pores with A = 100, on a third of a matrix with A = 1."""
    noise = np.random.default_rng(seed).normal(size=(2, pixels, pixels))
    field = 3 * gaussian_filter(noise[0], 3) + gaussian_filter(noise[1], 1)
    return np.where(field > np.quantile(field, 2 / 3), 100.0, 1.0)


def transfer(function, V):
    """A Function, interpolated into a space on another mesh."""
    cell_map, result = V.mesh.topology.index_map(2), fem.Function(V)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    points = fem.create_interpolation_data(V, function.function_space, cells, padding=1e-10)
    result.interpolate_nonmatching(function, cells, points)
    result.x.scatter_forward()
    return result


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def errors(u, reference, A):
    """The relative errors in L2 and in the energy norm."""
    a = nh.coefficient(u.function_space.mesh, A)

    def norms(w):
        return np.sqrt([integral(term * ufl.dx) for term in (w**2, a * ufl.grad(w) ** 2)])

    return norms(u - reference) / norms(reference)
