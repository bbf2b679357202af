"""The terms that depend on the solution: a fluid's inertia, and what the flow carries.

They are UFL forms in a `LiveField`, which is given the present velocity before each assembly
(`live`). `inertia` writes those of a fluid, and `terms` joins all into the stages that
`offline.nonlinear` solves.
"""
