"""A solution's fields for other programs: VTU, PyVista and DOLFINx.

A solution holds each field on the nodes of its own Lagrange space, patch by patch. Where patches
overlap, `tiling` takes each cell once. `vtu` samples all fields there on one grid of VTK Lagrange
cells, whose node order is in `lattices`, and `welding` merges the points that coincide. `functions`
gives one field as a ``dolfinx.fem.Function``.
"""
