"""Meshes from Abaqus input files, ``.inp``.

meshio reads the tables of nodes, elements and sets. It misreads much that real files have, such as
a comment in a table, a second table of nodes or a set that is given twice. So it gets a plain copy,
with one name for each table; `inp_deck` finds the tables, and `inp_groups` joins the sets.
"""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import MeshArrays
from .blocks import Block, join
from .conformity import check_attached
from .files import damaged
from .inp_deck import Card, read_deck
from .inp_groups import Sets
from .meshio_reading import load_meshio, meshio_name, reporting_damage, shape_of
from .shapes import SHAPES

# The names of the elements of each dimension. The group in each is the number of nodes.
_FAMILIES = {
    3: r"(?:[A-Z]*C3D|SC)(\d+)[A-Z]*",
    2: r"(?:CP[SE]G?|[AD]?CG?AX|[A-Z]+C2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)(?:[A-Z]*5?)",
    1: r"(?:[TR][23]D|[A-Z]+C1D|RAX)(\d)[A-Z]*",
}
_BEAM = r"B[23]([123])[A-Z]*"
_NO_CELLS = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "JOINT")
# For each of VTK's nodes, Abaqus's, where they differ.
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}


def read_inp(path: Path) -> MeshArrays:
    """The mesh in an ``.inp`` file, with its sets and surfaces as groups."""
    meshio = load_meshio(".inp")
    with reporting_damage():
        deck = read_deck(path)
        elements = [card for card in deck.cards if card.keyword == "ELEMENT" and card.lines]
        solid = [card for card in elements if not _type(card).startswith(_NO_CELLS)]
        if not solid:
            raise InputError("It has no elements. Mesh the part, and write the file again.")
        text = ["*NODE", *_node_lines([card for card in deck.cards if card.keyword == "NODE"])]
        for card in solid:
            text += _element_lines(card, meshio)
        sets = Sets(deck, solid, is_complete=len(solid) == len(elements))
        mesh = meshio.abaqus._abaqus.read_buffer(io.StringIO("\n".join([*text, *sets.tables()])))
        blocks = [
            Block(shape_of(each), each.data[:, _ORDERS.get(each.type, slice(None))], [])
            for each in mesh.cells
        ]
        if deck.last_keyword == "ELEMENT":
            _check_all_used(len(mesh.points), blocks)
        blocks = sets.grouped(blocks, mesh)
        points = deck.placed(mesh.points)
    return check_attached(join(points, blocks))


def _check_all_used(count: int, blocks: list[Block]) -> None:
    """Refuse nodes that are in no cell, for a file that ends in a table of elements."""
    dim = max(block.dim for block in blocks)
    used = np.unique(np.concatenate([b.nodes.ravel() for b in blocks if b.dim == dim]))
    if len(used) < count:
        raise InputError(
            f"It may be truncated: it stops in a table of elements, and {count - len(used)} nodes "
            "are in no cell. Copy it again; if it is whole, add a last line *END."
        )


def _node_lines(cards: list[Card]) -> list[str]:
    """The nodes of all tables, each with its label and three coordinates."""
    lines = []
    for line in (line for card in cards for line in card.lines):
        label, *values = line.upper().replace("D", "E").rstrip(", \t").split(",")
        # Three more values are a normal.
        if len(values) not in (1, 2, 3, 6):
            raise damaged(f"the node {line!r:.60} has {len(values)} coordinates")
        coordinates = [each.strip() or "0" for each in [*values, "", ""][:3]]
        lines.append(",".join([label, *coordinates]))
    if len({int(line.partition(",")[0]) for line in lines}) < len(lines):
        raise damaged("two nodes have the same label")
    return lines


def _type(card: Card) -> str:
    return card.options["TYPE"].upper()


def _element_lines(card: Card, meshio: Any) -> list[str]:
    """A table of elements, with a type that meshio knows."""
    shape, width = _kind(_type(card))
    longest = max(line.rstrip(", \t").count(",") for line in card.lines)
    if longest > width:
        raise InputError(
            f"Its elements of type {_type(card)} have more than {width} nodes. In gmsh, set "
            "Mesh.SecondOrderIncomplete = 1, or save the mesh as .msh."
        )
    name = meshio_name(shape, None if width == len(SHAPES[shape].corners) else width)
    # Its own list lacks pyramids, and most plane and porous elements.
    meshio.abaqus._abaqus.abaqus_to_meshio_type[name] = name
    return [f"*ELEMENT, TYPE={name}", *card.lines]


def _kind(name: str) -> tuple[str, int]:
    """The shape and the number of nodes of a type of element."""
    if beam := re.fullmatch(_BEAM, name):
        return "line", 3 if beam[1] == "2" else 2
    for dim, pattern in _FAMILIES.items():
        if match := re.fullmatch(pattern, name):
            for shape, reference in SHAPES.items():
                if reference.dim == dim and reference.order(int(match[1])):
                    return shape, int(match[1])
    raise InputError(
        f"It has elements of the unknown type {name}. Use solid or plane elements, such as C3D4, "
        "C3D10, C3D8 or CPS3."
    )
