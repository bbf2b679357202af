"""Meshes from gmsh: live models and ``.msh`` files."""

import re
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError, MissingDependencyError

from . import gmsh_snapshot
from .arrays import Group, MeshArrays
from .blocks import Block, join
from .files import decoded
from .isolation import read_apart
from .shapes import SHAPES

_HEADER = re.compile(rb"\$MeshFormat\s+([24](?:\.\d)?)\s+([01])\s+\d+\s")
_NAMES = re.compile(rb"\$PhysicalNames.*?\$EndPhysicalNames", re.DOTALL)
_SHAPE_NAMES = {(shape.dim, len(shape.corners)): name for name, shape in SHAPES.items()}


def read_model(model: Any) -> MeshArrays:
    """The mesh of the current model of a running gmsh, which is left as it is."""
    import gmsh

    if not gmsh.isInitialized():
        raise InputError("gmsh is not running on rank 0. Call read_mesh before gmsh.finalize().")
    return _arrays(gmsh_snapshot.snapshot(model))


def read_msh(content: bytes) -> MeshArrays:
    """The mesh in the bytes of a ``.msh`` file, from ``$MeshFormat`` on."""
    header = _HEADER.match(content)
    if header is None:
        raise InputError("Its header is damaged or unknown. Save it in msh format 4.1 or 2.2.")
    last_line = content[-4096:].rstrip(b" \t\r\n\x1a").rsplit(maxsplit=1)[-1:]
    if b"$EndElements" not in content or not b"".join(last_line).startswith(b"$End"):
        raise InputError("It is truncated, or has no elements. Mesh it, and save or copy it again.")
    if header[2] == b"0":
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = _NAMES.sub(lambda names: decoded(names[0]).encode(), content, count=1)
    result = read_apart(gmsh_snapshot, content, ".msh", header[1].decode())
    if "missing" in result:
        raise MissingDependencyError(
            f"Reading a .msh file needs gmsh, which did not load ({result['missing']}). "
            "Run 'pip install gmsh', and install any system library named here."
        )
    if "error" in result:
        raise InputError(
            f"It is damaged ({result['error']}). Save or copy it again. If it was converted from "
            ".med, .inp, .su2 or .vtu, give that file instead."
        )
    return _arrays(result)


def _arrays(snapshot: dict[str, Any]) -> MeshArrays:
    order = np.argsort(snapshot["tags"])
    tags = snapshot["tags"][order]
    blocks = []
    for block in snapshot["blocks"]:
        if block["shape"] not in _SHAPE_NAMES:
            raise InputError("The mesh has polygons or polyhedra. Mesh it with ordinary cells.")
        shape, rows = _SHAPE_NAMES[block["shape"]], np.arange(len(block["nodes"]))
        groups = [Group(number, name, rows) for number, name in block["groups"]]
        nodes = np.searchsorted(tags, block["nodes"])
        blocks.append(Block(shape, nodes, groups, block["reference"], block["numbers"]))
    return join(snapshot["points"][order], blocks)
