"""For pvpython: dump what each of ParaView's readers finds in a folder's exports."""

import json
import sys
from pathlib import Path

from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter

READERS = {
    ".xdmf": {"Xdmf3ReaderS": "FileName", "Xdmf3ReaderT": "FileName", "XDMFReader": "FileNames"},
    ".vtkhdf": {"VTKHDFReader": "FileName"},
}
manager = servermanager.vtkSMProxyManager
IS_OLD = (manager.GetVersionMajor(), manager.GetVersionMinor()) < (5, 12)


def contents(reader, t):
    reader.UpdatePipeline(t)
    found = servermanager.Fetch(reader)
    explicit = vtkAppendFilter()
    explicit.AddInputData(found)
    explicit.Update()
    grid = explicit.GetOutput()
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    arrays = {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "cells": cells.reshape(grid.GetNumberOfCells(), -1),
    }
    for data in (grid.GetPointData(), grid.GetCellData()):
        for k in range(data.GetNumberOfArrays()):
            arrays[data.GetArrayName(k)] = vtk_to_numpy(data.GetArray(k))
    step = {"t": t, "kind": found.GetClassName()}
    return step | {label: values.tolist() for label, values in arrays.items()}


folder = Path(sys.argv[1])
dump = {}
for path in sorted(folder.iterdir()):
    for name, key in READERS.get(path.suffix, {}).items():
        reader = getattr(simple, name)(**{key: [str(path)]})
        if IS_OLD and path.name == "volume.vtkhdf":
            reader.CellArrayStatus = []  # It reads an image's cells with the extent of its nodes.
        times = list(reader.TimestepValues) if path.stem == "series" else [1.0]
        dump[f"{path.name} {name}"] = [contents(reader, t) for t in times]
(folder / "dump.json").write_text(json.dumps({"is_old": IS_OLD, "files": dump}))
