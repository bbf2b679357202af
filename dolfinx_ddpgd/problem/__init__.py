"""The three entrances: physics on a mesh, plain matrices, and components."""
