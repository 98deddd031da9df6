"""The readers on DOLFINx's own files, and their libraries in one process with DOLFINx."""

import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io

import nhcsr_fenics as nh
from tests.support.placed import V, optional
from tests.support.stated import Script, box

READ = """
import nhcsr_fenics as nh
for name in ("a.nc", "a.grdecl", "a.lpf"):
    key = "hk" if name == "a.lpf" else None
    assert nh.read_coefficient(name, key=key).tolist() == [[2, 3], [2, 3]]
"""
WRITE = """
import nhcsr_fenics
from mpi4py import MPI
import dolfinx.fem.petsc
with dolfinx.io.XDMFFile(MPI.COMM_SELF, "mesh.xdmf", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2))
"""


def test_a_field_that_dolfinx_wrote(tmp_path):
    script = Script(1.0 * V, box(V.shape[::-1], simplex=True, comm=MPI.COMM_SELF))
    with io.XDMFFile(MPI.COMM_SELF, path := tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(script.mesh)
        file.write_function(script.k)
    with pytest.warns(nh.IgnoredInputWarning, match="pixels of"):
        np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), V)
    with pytest.warns(nh.IgnoredInputWarning, match="pixels of"):
        np.testing.assert_array_equal(nh.read_coefficient(path, index=1), V[1])
    with pytest.raises(ValueError, match="index="):
        nh.read_coefficient(path)
    with pytest.raises(ValueError, match="shape"):
        nh.read_coefficient(path, volume=True, shape=(3, 5, 5))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5])
    with pytest.raises(ValueError, match="cut off"):
        nh.read_coefficient(path, volume=True)


@pytest.mark.parametrize(
    "script", [READ + WRITE + READ, WRITE + READ + WRITE], ids=["before", "after"]
)
def test_the_libraries_load_before_and_after_dolfinx(tmp_path, script):
    """netCDF4, h5py and DOLFINx's wheel each bring their own HDF5."""
    with optional("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 2)
        file.createDimension("x", 2)
        file.createVariable("k", "f8", ("y", "x"), zlib=True)[:] = [[2, 3], [2, 3]]
    (tmp_path / "a.grdecl").write_text("DIMENS\n2 2 1 /\nPERMX\n2 3 2 3 /\n")
    arrays = "INTERNAL 1 (FREE)\n2 3\n2 3\nCONSTANT 1\n"
    (tmp_path / "a.lpf").write_text(f"0 -1e30 0\n0\n0\n1.0\n0\n0\n{arrays}")
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
