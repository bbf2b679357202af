"""The vocabulary of all stages: parameters, separated arrays, nodal meshes, errors and ranks."""
