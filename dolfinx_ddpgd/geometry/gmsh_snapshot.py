"""Copying the mesh of a gmsh model into plain arrays.

Run as ``python gmsh_snapshot.py FILE.msh OUT VERSION``, it does so for a file and pickles the
result or the error. It imports nothing from this package, so that it starts quickly.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np


def snapshot(model: Any, *, entities_are_groups: bool = False) -> dict[str, Any]:
    """The nodes of ``model``, and a block of elements for each entity and element type."""
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    blocks = []
    for dim, entity in model.getEntities():
        if entities_are_groups:
            numbers = [entity] if entity else []
        else:
            numbers = model.getPhysicalGroupsForEntity(dim, entity)
        # A negative number only says that the entity is reversed.
        groups = [(abs(int(n)), model.getPhysicalName(dim, abs(int(n)))) for n in numbers]
        kinds, elements, connectivities = model.mesh.getElements(dim, entity)
        for kind, labels, nodes in zip(kinds, elements, connectivities, strict=True):
            _, _, _, width, reference, corners = model.mesh.getElementProperties(kind)
            blocks.append(
                {
                    "shape": (dim, corners),
                    "reference": np.reshape(reference, (width, -1)),
                    "nodes": np.array(nodes, dtype=np.int64).reshape(-1, width),
                    "numbers": np.array(labels, dtype=np.int64),
                    "groups": groups,
                }
            )
    points = np.array(coordinates).reshape(-1, 3)
    return {"tags": np.array(tags, dtype=np.int64), "points": points, "blocks": blocks}


def _read(path: str, version: str) -> dict[str, Any]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"missing": str(error)}
    gmsh.initialize(readConfigFiles=False)
    # Format 2 has a group for each element, but gmsh keeps groups for each entity, and other
    # programs put all elements in one entity. Swapping the two numbers keeps the groups apart.
    swapped = version.startswith("2")
    gmsh.option.setNumber("Mesh.SwitchElementTags", swapped)
    # Otherwise each partition of a group would become an entity with a new number.
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    try:
        gmsh.merge(path)
        return snapshot(gmsh.model, entities_are_groups=swapped)
    except Exception as error:
        return {"error": str(error)}
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pickle.dumps(_read(sys.argv[1], sys.argv[3])))
