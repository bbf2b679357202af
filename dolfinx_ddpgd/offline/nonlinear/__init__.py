"""Steady problems that are not linear: A(μ) w + N(w; μ) = b(μ), on the whole device.

A and b are those of the merged `Subdomain`, and a `Nonlinear` gives N in *stages*: the flow, and
then each species that it carries. `newton` solves a stage, `steady` all of them, and `snapshots`
hands such solutions to the sampled build. So the model is the same kind of table as for a shape,
and neither the file nor a query knows of N.
"""
