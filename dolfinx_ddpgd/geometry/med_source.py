"""Meshes from Salome's MED files.

meshio reads the nodes and cells. gmsh cannot: its MED library refuses the files of newer Salomes.
"""

import io

import h5py
import numpy as np

from dolfinx_ddpgd.core.errors import InputError, listing

from .arrays import Group, MeshArrays
from .blocks import Block, join
from .conformity import check_attached
from .files import damaged, decoded
from .gathering import group_by_number
from .meshio_reading import load_meshio, reporting_damage, shape_of
from .shapes import SHAPES

_MORE_TYPES = {"QU9": "quad9", "P18": "wedge18", "H27": "hexahedron27"}
# For each node of VTK's hexahedron, MED's. They differ in the order of the faces.
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(content: bytes) -> MeshArrays:
    """The mesh and its groups of cells and faces, from the bytes of a ``.med`` file."""
    meshio = load_meshio(".med")
    known = meshio.med._med.med_to_meshio_type
    known.update(_MORE_TYPES)
    copy = io.BytesIO(content)
    with reporting_damage():
        with h5py.File(copy, "r+") as file:
            families = _prepare(file, set(known))
        mesh = meshio.med.read(copy)
        blocks = []
        for cells, tags in zip(mesh.cells, mesh.cell_data["cell_tags"], strict=True):
            if len(tags) != len(cells):
                raise damaged("some cells have no family")
            nodes = cells.data[:, _HEXAHEDRON_27] if cells.type == "hexahedron27" else cells.data
            blocks.append(Block(shape_of(cells), nodes, _groups(tags, families)))
    # MED numbers its cells shape after shape, in this order.
    blocks.sort(key=lambda block: list(SHAPES).index(block.shape))
    return check_attached(join(mesh.points, blocks))


def _prepare(file: h5py.File, known: set[str]) -> dict[int, list[str]]:
    """Leave in a file only what meshio reads rightly. Returns the groups of each family.

    meshio fails on a name with an accent, on a family that is in no group, and on many fields.
    """
    if "ENS_MAA" not in file:
        raise InputError("It is HDF5, but not a MED mesh. Give the .xdmf file and not its .h5.")
    names = list(file["ENS_MAA"])
    if len(names) != 1:
        raise InputError(f"It holds {len(names)} meshes ({listing(names)}). Export only one.")
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise InputError("Its mesh is a grid, or not Cartesian. Export it as an unstructured mesh.")
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    for kind, cells in step["MAI"].items():
        if kind not in known:
            raise InputError(
                f"It has cells of MED's type {kind}, such as polygons, polyhedra or triangles of 7 "
                "nodes. Mesh it with ordinary linear or quadratic cells."
            )
        if "FAM" not in cells:
            cells["FAM"] = np.zeros(cells["NOD"].attrs["NBR"], dtype=int)

    folder = step["FAS"] if "FAS" in step else file.require_group(f"FAS/{names[0]}")
    families = {
        int(family.attrs["NUM"]): _names(family["GRO/NOM"][()]) if "GRO" in family else []
        for family in folder.get("ELEME", {}).values()
    }
    for parent, name in (folder, "ELEME"), (folder, "NOEUD"), (file, "CHA"):
        if name in parent:
            del parent[name]
    return families


def _names(characters: np.ndarray) -> list[str]:
    """The names in rows of 80 characters."""
    rows = np.frombuffer(characters.tobytes(), dtype="S80")
    return [decoded(row.partition(b"\0")[0]).strip() for row in rows]


def _groups(tags: np.ndarray, families: dict[int, list[str]]) -> list[Group]:
    """The groups of some cells. A family is the cells that are in just the same groups."""
    if not families:  # meshio writes tags as bare numbers
        return [each for each in group_by_number(np.arange(len(tags)), tags) if each.number]
    used = [family for family in np.unique(tags).tolist() if family]
    if not set(used) <= set(families):
        raise damaged("some cells are in a family that it does not define")
    return [
        Group(None, name, np.flatnonzero(tags == family))
        for family in used
        for name in families[family]
        if name
    ]
