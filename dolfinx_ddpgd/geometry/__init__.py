"""Meshes with named regions and boundaries.

A `Geometry` is a mesh with names for groups of its cells and facets; a `Region` is the set of cells
that one physics fills. Rank 0 finds and checks the mesh's connectivity, and every rank holds that
as plain arrays in one numbering. DOLFINx makes edges, faces and dof maps only on a `Window`: the
cells that a rank works on.

`reading` tells a file's format by its content, and a module such as `gmsh_source` or `med_source`
gives its elements as blocks. `blocks` joins them, and has mixed `shapes` split into simplices
(`splitting`). Such a mesh, or one from several ranks (`gathering`), becomes plain `arrays`.
Every mesh is then checked for bad cells (`checks`) and for cells that touch without sharing nodes
(`contact`).

`selection` turns names and predicates into indices, and `topology` and `partition` cut and grow
subdomains. `adopt` moves a user's UFL expressions to the gathered mesh, and `cell_values` makes one
of an array.
"""

# It must load the MPI library before DOLFINx binds to one.
from mpi4py import MPI  # noqa: F401

from .adoption import adopt, frozen
from .cell_arrays import cell_values
from .geometry import Geometry, Region
from .moves import Move
from .reading import read_mesh
from .window import CellField, LiveField, Measured, Straightened, Window, lagrange_points

__all__ = [
    "CellField",
    "Geometry",
    "LiveField",
    "Measured",
    "Move",
    "Region",
    "Straightened",
    "Window",
    "adopt",
    "cell_values",
    "frozen",
    "lagrange_points",
    "read_mesh",
]
