"""Copying a VTU file into plain arrays, with VTK's own reader.

Run as ``python vtu_snapshot.py FILE.vtu OUT``, it pickles the result or the error. It imports
nothing from this package, so that it starts quickly.
"""

import pickle
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np


def _read(path: str) -> dict[str, Any]:
    try:
        from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader
    except ImportError as error:
        return {"missing": str(error)}
    # VTK raises nothing: it reports a fault here, and carries on with part of the data.
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(path)
    reader.Update()
    fault = re.search(r"ERROR.*\n(?:.*?\): )?(.*)", messages.GetOutput())
    return {"error": fault[1][:200].rstrip(".")} if fault else _snapshot(reader.GetOutput())


def _snapshot(grid: Any) -> dict[str, Any]:
    """The points, the arrays, and a block of elements for each type and number of nodes."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def array(data: Any) -> np.ndarray:
        if data.IsNumeric() and not data.IsA("vtkBitArray"):
            return np.array(vtk_to_numpy(data))
        return np.array([data.GetValue(k) for k in range(data.GetNumberOfValues())])

    def arrays(fields: Any) -> dict[str, np.ndarray]:
        every = map(fields.GetAbstractArray, range(fields.GetNumberOfArrays()))
        return {data.GetName() or "tags": array(data) for data in every}

    if not grid.GetNumberOfCells():
        return {"points": np.zeros((0, 3)), "blocks": [], "cell_data": {}, "field_data": {}}
    offsets = array(grid.GetCells().GetOffsetsArray())
    connectivity = array(grid.GetCells().GetConnectivityArray())
    types = np.fromiter(map(grid.GetCellType, range(len(offsets) - 1)), dtype=np.int64)
    kinds, labels = np.unique(np.c_[types, np.diff(offsets)], axis=0, return_inverse=True)
    blocks = []
    for label, (kind, width) in enumerate(kinds.tolist()):
        rows = np.flatnonzero(labels.ravel() == label)
        nodes = connectivity[offsets[rows, None] + np.arange(width)]
        blocks.append({"type": kind, "rows": rows, "nodes": nodes})
    return {
        "points": array(grid.GetPoints().GetData()),
        "blocks": blocks,
        "cell_data": arrays(grid.GetCellData()),
        "field_data": arrays(grid.GetFieldData()),
    }


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pickle.dumps(_read(sys.argv[1])))
