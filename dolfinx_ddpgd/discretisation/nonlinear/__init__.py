"""The terms that depend on the solution: a fluid's inertia, and what the flow carries.

They are UFL forms in a `LiveField`, which is given the present velocity before each assembly
(`live`). `inertia` writes those of a fluid. `species` and `species_walls` write those of a species,
which `advection` assembles, and `osmosis` what it does to the flow. `terms` joins all into the
stages that `offline.nonlinear` solves.
"""
