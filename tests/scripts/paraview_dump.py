"""For pvpython: dump what each of ParaView's XDMF readers finds in a folder's files."""

import json
import sys
from pathlib import Path

from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

folder, dump = Path(sys.argv[1]), {}
for path in folder.glob("*.xdmf"):
    for name, key in (
        ("Xdmf3ReaderS", "FileName"),
        ("Xdmf3ReaderT", "FileName"),
        ("XDMFReader", "FileNames"),
    ):
        reader = getattr(simple, name)(**{key: [str(path)]})
        steps = dump[f"{path.name} {name}"] = []
        for t in list(reader.TimestepValues) if path.stem == "series" else [1.0]:
            reader.UpdatePipeline(t)
            grid = servermanager.Fetch(reader)
            assert grid.IsA("vtkUnstructuredGrid"), grid.GetClassName()
            arrays = {
                "points": grid.GetPoints().GetData(),
                "cells": grid.GetCells().GetConnectivityArray(),
                "u": grid.GetPointData().GetArray("u"),
                "A": grid.GetCellData().GetArray("A"),
                "flux": grid.GetCellData().GetArray("flux"),
            }
            step = {label: vtk_to_numpy(values) for label, values in arrays.items()}
            step["cells"] = step["cells"].reshape(grid.GetNumberOfCells(), -1)
            steps.append({"t": t} | {label: values.tolist() for label, values in step.items()})
(folder / "dump.json").write_text(json.dumps(dump))
