"""From meshes and forms to affine sums of matrices and trace maps, by DOLFINx."""

# It must load the MPI library before DOLFINx binds to one.
from mpi4py import MPI  # noqa: F401
