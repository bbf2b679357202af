"""Where subdomains overlap: whose cells they are, and whether they are coupled well."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary
from dolfinx_ddpgd.discretisation.regions.body import NUDGE, Body
from dolfinx_ddpgd.discretisation.regions.parts import Part
from dolfinx_ddpgd.physics.conditions import Role


def share_overlaps(bodies: list[Body]) -> tuple[dict[Body, Array], dict[Body, Array]]:
    """The cells that each body counts in outputs, and those on which it reports its fields.

    An overlap belongs to the earlier body. A cell counts unless its centre is covered, and is
    shown unless all of it is, so that meshes that do not match leave no holes in a picture.
    """
    owned, shown = {}, {}
    for index, body in enumerate(bodies):
        covered = _covered(body, bodies[:index])
        owned[body] = body.cells[~covered[:, 0]]
        shown[body] = body.cells[~covered.all(axis=1)]
        if len(owned[body]) == 0:
            raise InputError(f"{body.name} lies wholly inside other regions. Check the selectors.")
    return owned, shown


def in_porous_regions(body: Body, bodies: list[Body]) -> Array:
    """The cells of a fluid whose centres lie in a porous body. All ranks must call."""
    porous = [each for each in bodies if each.traits.porous and not body.traits.porous]
    return body.cells[_covered(body, porous)[:, 0]]


def check_all_coupled(boundaries: dict[Body, Boundary]) -> None:
    """Refuse a body that takes no trace from the others, or gives them none."""
    givers = {other for boundary in boundaries.values() for other in boundary.interfaces}
    for body, boundary in boundaries.items():
        if len(boundaries) > 1 and not (boundary.interfaces and body in givers):
            raise InputError(
                f"{body.name} is not coupled both ways: the subdomains do not overlap, one "
                "contains the other, or a condition covers their interface. Let the regions touch "
                "on one mesh, or overlap in part, and leave the interface out of bcs."
            )


def check_velocity_coupling(body: Body, boundary: Boundary, parts: list[Part]) -> None:
    """Refuse a coupling by velocity alone, unless a given stress sets each overlap's pressure."""
    if not body.traits.viscous or "pressure" in body.physics._traces:
        return
    overlaps = [np.intersect1d(one.cells, other.cells) for one, other in combinations(parts, 2)]
    for other in (each for each in boundary.interfaces if each.traits.viscous):
        overlaps.append(body.cells[_covered(body, [other]).any(axis=1)])
    open_cells = boundary.sides_with(Role.GIVES_STRESS)[:, 0]
    for piece in (
        piece for each in overlaps if len(each) for piece in body.topology.components(each)
    ):
        if not np.isin(piece, open_cells).any():
            raise InputError(
                f"coupling='velocity' is ill-posed for {body.name}: an overlap touches no "
                "Traction or Pressure boundary, so the pressures on its two sides are unrelated. "
                "Use coupling='full', the default."
            )


def _covered(body: Body, others: Sequence[Body]) -> Array:
    """Whether each cell's centre and corners lie in other bodies: (cells, 1 + corners)."""
    cell = body.whole_mesh.nodes.cell
    inner = cell.vertices + 100 * NUDGE * (cell.centre - cell.vertices)
    references = np.vstack([cell.centre, inner])

    def found_in(other: Body, cells: Array) -> Array:
        mesh = body.whole_mesh.on(cells)
        points = mesh.nodes.sample(mesh.points, references).reshape(-1, cell.dim)
        return other.locator.find(points)[0].reshape(len(cells), -1) >= 0

    covered = np.zeros((len(body.cells), len(references)), dtype=bool)
    for other in others:
        if body.shares_mesh(other):
            covered |= other.inside[body.cells, None]
        else:
            covered |= np.vstack(body.in_batches(body.cells, partial(found_in, other)))
    return covered
