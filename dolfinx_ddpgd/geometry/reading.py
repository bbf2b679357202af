"""Reading a geometry from a mesh file or from gmsh."""

import os
import re
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks

from .arrays import MeshArrays
from .files import content_of
from .geometry import Geometry, Names
from .gmsh_source import read_model, read_msh
from .inp_source import read_inp
from .med_source import read_med
from .su2_source import read_su2
from .vtu_source import read_vtu
from .xdmf_source import read_xdmf

_FORMATS = "the formats .msh (gmsh), .xdmf, .med, .inp, .su2 and .vtu"
_SU2 = re.compile(rb"(?i)(?:^|[\r\n])[ \t]*NDIME[ \t]*=")
_FLUENT = re.compile(rb"\(\d+ ")


def read_mesh(
    source: Any, *, comm: MPI.Comm | None = None, regions: Names = None, boundaries: Names = None
) -> Geometry:
    """Read a mesh with its named or numbered groups.

    Rank 0 reads and checks it, and every rank gets the same geometry or the same error. A mesh
    that mixes shapes of cells is split into triangles or tetrahedra, with its groups.

    Args:
        source: The path of a gmsh ``.msh``, XDMF, Salome ``.med``, Abaqus ``.inp``, ``.su2`` or
            ``.vtu`` file; a list of XDMF files with the same points, such as one of cells and one
            of facets; or ``gmsh.model``.
        comm: The ranks that call; by default ``MPI.COMM_WORLD``.
        regions: More names for cells, each with its selector (see `Geometry`).
        boundaries: More names for facets, each with its selector.

    Raises:
        InputError: If the source is missing, damaged or not a mesh, or the mesh is unusable.
        MissingDependencyError: If the format's reader does not load: gmsh, meshio or VTK.
    """
    ranks = Ranks(MPI.COMM_WORLD if comm is None else comm)
    return Geometry._shared(ranks, lambda: Geometry._from(_read(source), regions, boundaries))


def _read(source: Any) -> MeshArrays:
    if hasattr(source, "getPhysicalGroups"):
        return read_model(source)
    names = source if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(
            f"read_mesh takes a path or gmsh.model, not a {type(source).__name__}. "
            "For a DOLFINx mesh, use Geometry(mesh, cell_tags, facet_tags)."
        )
    paths = [Path(name).expanduser() for name in names]
    try:
        return _read_files(paths)
    except InputError as error:
        shown = " with ".join(repr(str(path)) for path in paths)
        raise InputError(f"Cannot read the mesh {shown}. {error}") from error.__cause__


def _read_files(paths: list[Path]) -> MeshArrays:
    """The mesh in some files. Their content says what they are, whatever they are called."""
    contents = [content_of(path) for path in paths]
    if all(content.startswith(b"<") and b"<Xdmf" in content[:4096] for content in contents):
        return read_xdmf(paths)
    if len(paths) > 1:
        raise InputError("Only XDMF files can be read together. Give one file.")
    content = contents[0]
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    # gmsh would run anything else as a script.
    if content.startswith(b"$MeshFormat"):
        return read_msh(content)
    if content.startswith(b"\x89HDF"):
        return read_med(content)
    if content.startswith(b"<") and b"<VTKFile" in content[:4096]:
        return read_vtu(content)
    if content.startswith(b"*"):
        return read_inp(paths[0])
    if _SU2.search(content[:65536]):
        return read_su2(content)
    if _FLUENT.match(content):
        raise InputError(
            "It is in Fluent's format, which 'meshio convert' also writes for .msh, and has no "
            f"groups that can be read. Give the mesh as it was made, in one of {_FORMATS}."
        )
    raise InputError(
        f"It is not a gmsh mesh, nor in another of {_FORMATS}. Mesh a .geo or CAD file with gmsh "
        "first. Export other meshes to one of these, from their own program, gmsh or ParaView."
    )
