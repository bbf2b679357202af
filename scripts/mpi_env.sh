# shellcheck shell=bash
# Lets Open MPI 4 and 5 start as root and on more ranks than cores. MPICH does both unasked.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_mpi_yield_when_idle=1
# Open MPI 5's default topology component can deadlock on DOLFINx's graph communicators.
export OMPI_MCA_topo=basic
