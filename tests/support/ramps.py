"""Series of a linear field on a box, and their checks as PyVista reads them."""

from mpi4py import MPI

import numpy as np
import pyvista
from dolfinx import fem, mesh
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

import nhcsr_fenics as nh

WORLD = MPI.COMM_WORLD
LOW = np.array([-1.0, 2.0, 0.5])
PIXEL = np.array([1.0, 0.5, 2.0])
SLOPES = np.array([1.0, 2.0, 3.0])


def box(kind, comm=WORLD, cells=(4, 3, 2)):
    """A mesh with one brick a pixel, and its A."""
    dim = 2 if kind in ("quadrilateral", "triangle") else 3
    corners = [LOW[:dim], (LOW + PIXEL * cells)[:dim]]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    A = 1.0 + np.arange(np.prod(cells[:dim])).reshape(cells[:dim][::-1])
    return create(comm, corners, cells[:dim], mesh.CellType[kind]), A


def ramp(domain, t=1.0, name="u"):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name=name)
    u.interpolate(lambda x: t * SLOPES @ x)
    return u


def check(grid, A, t=1.0):
    """Compare the fields of `ramp` with their values where the reader puts them."""
    np.testing.assert_allclose(grid["u"], t * grid.points @ SLOPES, atol=1e-12)
    x = grid.cell_centers().points
    pixels = ((x - LOW) // PIXEL).astype(int)[:, A.ndim - 1 :: -1]
    a = A[tuple(pixels.T)]
    np.testing.assert_allclose(grid["A"], a)
    slopes = SLOPES * (np.arange(3) < A.ndim)
    np.testing.assert_allclose(grid["flux"], -t * np.outer(a, slopes), atol=1e-10)
    sizes = grid.compute_cell_sizes()["Area" if A.ndim == 2 else "Volume"]
    np.testing.assert_allclose(np.abs(sizes), A.size * PIXEL[: A.ndim].prod() / grid.n_cells)


def write_steps(series, domain, A, times):
    for t in times:
        u = ramp(domain, t)
        series.write(t, u, nh.flux(u, A))


def steps_of(path):
    """Each step's time and grid, once all ranks have written and before any goes on."""
    WORLD.barrier()
    reader = pyvista.get_reader(path)
    key = vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    steps = []
    for t in reader.reader.GetOutputInformation(0).Get(key):
        reader.reader.UpdateTimeStep(t)
        steps.append((t, pyvista.wrap(reader.reader.GetOutputDataObject(0)).copy()))
    WORLD.barrier()
    return steps


def check_steps(path, A, times):
    steps = steps_of(path)
    assert [t for t, _ in steps] == times
    for t, grid in steps:
        check(grid, A, t)
