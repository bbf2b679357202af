"""Find the periodic cells whose membranes or drains cannot take any fluid away."""

from dolfinx_ddpgd.discretisation.survey import Survey
from dolfinx_ddpgd.geometry import frozen
from dolfinx_ddpgd.physics.conditions import Role
from dolfinx_ddpgd.physics.splitting import are_equal, is_uniform


def idle_drains(found: Survey) -> list[str]:
    """A warning if the only ways out of a periodic fluid are filters that lead to one pressure.

    As much enters a period as leaves it. So the fluid takes on the pressure behind the filters,
    where the user expects a permeate.
    """
    flows = [each for each in found.bodies if each.body.traits.flow]
    fluids = [each.body for each in flows if each.body.traits.viscous and each.body.is_periodic]
    pressures = []
    for each in flows if fluids else ():
        body = each.body
        for wall in each.boundary.walls:
            is_open = wall.has(Role.GIVES_STRESS)
            if wall.has(Role.GIVES_FLUX) or (is_open and body.traits.viscous):
                return []
            is_outer = not body.inside[body.across(wall.sides)].all()
            if is_open or (wall.has(Role.PERMEABLE) and is_outer):
                given = wall.member.physics._given_stress(wall.conditions[0], body.scope, wall.what)
                pressures.append(frozen(given))
    if not pressures or not all(is_uniform(p) and are_equal(p, pressures[0]) for p in pressures):
        return []
    return [
        f"{fluids[0].name} is Periodic, so it loses no fluid along a period, and nothing else "
        "feeds it. Its membranes or drains pass no net flow, and its pressure settles at theirs. "
        "For a permeate, mesh a few periods with an inlet and an outlet."
    ]
