"""The cells in which a rank needs dofs: those of its parts, and a few that all ranks need.

What a wall does to a dof depends on the cells within two layers of it: through the normals at the
nodes, and the corrections that keep it watertight. So a rank takes a margin of two layers. Its
constraints are exact within that margin, and what it finds at the margin's edge is never used.

A few things are not local. They lie along surfaces, and every rank takes them whole.
"""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array

from .conditions.rigid_motions import loose_pieces
from .conditions.spurious_modes import cramped_cells, has_cramped_pressures
from .coupling.lookup import cells_along
from .pressure.gauges import open_sides, pinned_cells
from .survey import BodySurvey, Survey

_MARGIN = 2
# The cells around a dof, and one layer more: how far a part may grow to make room for a pressure.
_ROOM = 2


def reach(survey: Survey, surveyed: BodySurvey, own: list[int]) -> Array:
    """The cells of a body that a rank needs for some of its parts, sorted."""
    body, parts = surveyed.body, [surveyed.parts[index] for index in own]
    if len(parts) == len(surveyed.parts):
        return body.cells
    cramped = [cramped_cells(body)] if has_cramped_pressures(body) else []
    seeds = np.concatenate([body.cells[:0], *(part.own for part in parts), *cramped])
    cells = [body.topology.grow(seeds, _ROOM, body.inside), *(part.cells for part in parts)]
    cells += _not_local(survey, surveyed)
    return body.topology.grow(np.concatenate(cells), _MARGIN, body.inside)


def _not_local(survey: Survey, surveyed: BodySurvey) -> list[Array]:
    """The cells along a body's interfaces and inlets, and those that a check or a gauge needs."""
    body, boundary = surveyed.body, surveyed.boundary
    sides = [each for essential, each in surveyed.essentials if essential.kind == "flow rate"]
    sides += boundary.interfaces.values()
    loose = loose_pieces(body, boundary, surveyed.essentials)
    sides.append(body.surface[np.isin(body.piece_numbers[body.surface[:, 0]], loose)])
    cells = [
        cells_along(taker.body, body, taker.boundary.interfaces[body])
        for taker in survey.bodies
        if body in taker.boundary.interfaces
    ]
    for gauge in survey.levels.gauges:
        if gauge.pieces[0].body is body:
            cells.append(pinned_cells(gauge))
        if gauge.is_enclosed:
            sides += [open_sides(piece) for piece in gauge.device or () if piece.body is body]
    return cells + [each[:, 0] for each in sides]
