"""Meshes with named regions and boundaries, held whole on every rank."""

# It must load the MPI library before DOLFINx binds to one.
from mpi4py import MPI  # noqa: F401

from .adoption import adopt
from .geometry import Geometry, Region
from .reading import read_mesh

__all__ = ["Geometry", "Region", "adopt", "read_mesh"]
