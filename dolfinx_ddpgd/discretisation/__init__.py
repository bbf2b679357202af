"""From physics on meshes to plain matrices, by DOLFINx.

The result is a `System`. Each of its overlapping subdomains has an operator Σ θₖ(μ)·Aₖ and a load
of the same form, and exchanges traces with its neighbours through *ports*: vectors of interface
values, to which some subdomains *offer* and from which others *take*. This is the overlapping
Schwarz formulation of Discacciati, Evans and Giacomini (arXiv:2507.06861). A physics is known here
only by its `Traits` and its hooks.

The work has two stages. The `survey` knows the whole problem by its cells and facets, and no dofs:

1. `regions` joins regions that touch into *bodies*, and cuts each into *parts*: the subdomains.
2. `conditions` sorts each body's boundary into walls and interfaces.
3. `pressure` finds the connected *pieces* of each flow, and takes the level out of its pressure.
4. `outputs` and `forms` split the outputs and the weak forms into affine terms.

If the geometry morphs, `shape` now finds how its nodes move. Steps 6 and 7 are then repeated for
each shape, on the same dofs and forms.

Then, in `discretise`, each rank turns to its own parts:

5. `reach` finds the cells that it needs, and `regions.space` makes the dofs there.
6. `conditions` fixes dofs, and `coupling` makes the ports between bodies and between parts.
7. `subdomains` assembles a part's matrices, when they are first asked for.

A *side* is a facet as seen from one cell: a row (cell, local facet). A *wall* is any set of sides
with a boundary condition, even an inlet, and a *baffle* is a wall with the fluid on both sides.
"""

# It must load the MPI library before DOLFINx binds to one.
from mpi4py import MPI  # noqa: F401
