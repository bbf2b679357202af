"""Meshes from gmsh: live models and ``.msh`` files."""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError, MissingDependencyError

from . import gmsh_snapshot
from .arrays import Group, MeshArrays
from .blocks import Block, join
from .shapes import SHAPES

_HEADER = re.compile(rb"\$MeshFormat\s+([24](?:\.\d)?)\s+([01])\s+\d+\s")
_NAMES = re.compile(rb"\$PhysicalNames.*?\$EndPhysicalNames", re.DOTALL)
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "SLURM_")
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
    content = _NAMES.sub(_as_utf8, content, count=1)
    result = _run_gmsh(content, header[1].decode())
    if "missing" in result:
        raise MissingDependencyError(
            f"Reading a .msh file needs gmsh, which did not load ({result['missing']}). "
            "Run 'pip install gmsh', and install any system library named here."
        )
    if "error" in result:
        raise InputError(f"It is damaged ({result['error']}). Save or copy it again.")
    return _arrays(result)


def _as_utf8(names: re.Match[bytes]) -> bytes:
    try:
        return names[0].decode().encode()
    except UnicodeDecodeError:
        return names[0].decode("cp1252", errors="replace").encode()


def _run_gmsh(content: bytes, version: str) -> dict[str, Any]:
    """Parse in another process: gmsh has one global session, and a bad file can crash it."""
    # A gmsh that is built with MPI must not take itself for one of our ranks.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    with tempfile.TemporaryDirectory() as folder:
        # A copy, because gmsh would also run a script named like the file, with .opt added.
        copy, out = Path(folder, "mesh.msh"), Path(folder, "mesh.pickle")
        copy.write_bytes(content)
        command = [sys.executable, "-P", gmsh_snapshot.__file__, str(copy), version, str(out)]
        run = subprocess.run(command, env=environment, input=b"", capture_output=True)
        if run.returncode:
            last_words = run.stderr.decode(errors="replace").strip().splitlines()[-1:]
            return {"error": ": ".join([f"gmsh stopped with code {run.returncode}", *last_words])}
        result = pickle.loads(out.read_bytes())
        if "error" in result:
            result["error"] = " ".join(result["error"].replace(str(copy), "the file").split())
        return result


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
