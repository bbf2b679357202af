"""Reading a geometry from a mesh file or from gmsh."""

import codecs
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks

from .arrays import MeshArrays
from .geometry import Geometry, Names
from .gmsh_source import read_model, read_msh
from .xdmf_source import read_xdmf


def read_mesh(
    source: Any, *, comm: MPI.Comm | None = None, regions: Names = None, boundaries: Names = None
) -> Geometry:
    """Read a mesh with its named or numbered groups.

    Rank 0 reads and checks it, and every rank gets the same geometry or the same error.

    Args:
        source: The path of a gmsh ``.msh`` file or of an XDMF file; a list of XDMF files with
            the same points, such as one of cells and one of facets; or ``gmsh.model``.
        comm: The ranks that call; by default ``MPI.COMM_WORLD``.
        regions: More names for cells, each with its selector (see `Geometry`).
        boundaries: More names for facets, each with its selector.

    Raises:
        InputError: If the source is missing, damaged or not a mesh, or the mesh is unusable.
        MissingDependencyError: If the source is a ``.msh`` file and gmsh does not load.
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
    contents = [_content(path) for path in paths]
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
    raise InputError(
        "It is not a gmsh mesh or an XDMF file. Mesh a .geo or CAD file with gmsh first, give "
        "the .xdmf file and not its .h5, and convert other formats with 'meshio convert'."
    )


def _content(path: Path) -> bytes:
    """The bytes of a file, without what text editors put before them."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path.absolute())!r}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{error.strerror}. Give the path of a readable file.") from error
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not content:
        raise InputError("It is empty. Save or copy it again.")
    return content
