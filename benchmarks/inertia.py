"""The unit of cost for a flow with inertia."""

from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.offline.nonlinear.steady import solved
from dolfinx_ddpgd.offline.solvers.merging import monolithic

from .timing import solve_seconds


def jacobian_seconds(problem, repeats):
    """One numeric factorisation and solve of the Jacobian, at the solution in the box's centre.

    It is tuned as `unit_seconds` is. A whole solve by Newton's method takes several.
    """
    box = problem._system.box
    values = box.named(box.centre)
    system = monolithic(problem._family.uncut(values, False))
    whole, (flow, *_) = system.recipes[0].assemble(), system.nonlinear.at(values).stages
    dofs = solved(system, values, Ranks())[0].recipes[0].assemble().values.at(box, box.centre)
    return solve_seconds(whole, whole.operator.at(box, box.centre) + flow.jacobian(dofs), repeats)
