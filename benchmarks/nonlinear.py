"""The units of cost for inertia and for a species, each tuned as `unit_seconds` is."""

from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.offline.nonlinear.steady import solved
from dolfinx_ddpgd.offline.solvers.merging import monolithic

from .timing import solve_seconds


def at_centre(problem):
    """In the box's centre: the whole subdomain, its linear matrix, its stages and its solution."""
    box = problem._system.box
    values = box.named(box.centre)
    system = monolithic(problem._family.uncut(values, False))
    whole, stages = system.recipes[0].assemble(), system.nonlinear.at(values).stages
    dofs = solved(system, values, Ranks())[0].recipes[0].assemble().values.at(box, box.centre)
    return whole, whole.operator.at(box, box.centre), stages, dofs


def jacobian_seconds(problem, repeats):
    """One numeric factorisation and solve of the Jacobian. Newton's method takes several."""
    whole, matrix, (flow,), dofs = at_centre(problem)
    return solve_seconds(whole, matrix + flow.jacobian(dofs), repeats)


def flow_and_species_seconds(problem, repeats):
    """One numeric factorisation and solve of a linear flow, and one of its species."""
    whole, matrix, (flow, species), dofs = at_centre(problem)
    of_flow, of_species = (matrix[each.dofs][:, each.dofs] for each in (flow, species))
    seconds = solve_seconds(whole, of_flow, repeats, dofs=flow.dofs)
    advected = of_species + species.linear(dofs)[0]
    return seconds + solve_seconds(whole, advected, repeats, dofs=species.dofs)
