"""The fluxes that any solution of a flow must have: balances, closed walls and given rates."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array, among
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary, Wall
from dolfinx_ddpgd.discretisation.forms.cell_sums import CellSums, vector_sums
from dolfinx_ddpgd.discretisation.pressure.gauges import IMBALANCE
from dolfinx_ddpgd.discretisation.pressure.levels import Gauge
from dolfinx_ddpgd.discretisation.pressure.pieces import Piece, Pieces
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.offline.audit import Audit
from dolfinx_ddpgd.physics.conditions import (
    NoSlip,
    OnAxis,
    Role,
)

# The defects that are the method's own, as shares of the flow that they are part of.
_EXACT = 1e-6
_INTERPOLATED = 5e-3  # a profile at the nodes; traces between meshes that do not match
_STABILISED = 0.1


@dataclass(eq=False)
class _Row:
    """One flux: its sides in each body, what it should be, and the row that gives its scale."""

    claim: str
    sides: dict[Body, Array]
    allowed: float
    expected: CellSums | None = None
    scale: int | None = None


class MassAudit:
    """The fluxes of a problem that are known beforehand."""

    def __init__(
        self,
        boundaries: dict[Body, Boundary],
        pieces: Pieces,
        owned: dict[Body, Array],
        gauges: list[Gauge],
    ) -> None:
        self._rows = _rows(boundaries, pieces, owned, gauges)

    def audit(self) -> Audit | None:
        """What they should be on the mesh as it lies now; None if the problem has no flow."""
        return _audit(self._rows) if self._rows else None

    def fluxes(self, space: BodySpace) -> sparse.csr_array:
        """The matrix from the dofs of a space to its share of each flux."""
        nothing = np.empty((0, 2), dtype=int)
        own = [space.within(row.sides.get(space.body, nothing)) for row in self._rows]
        if not any(map(len, own)):
            return sparse.csr_array((len(own), space.size))
        sides, places = np.unique(np.vstack(own), axis=0, return_inverse=True)
        rule = space.rule(sides)
        numbers = np.repeat(np.arange(len(own)), list(map(len, own)))
        shape = (len(own), len(sides))
        members = sparse.csr_array((np.ones(len(numbers)), (numbers, places.ravel())), shape=shape)
        by_point = sparse.kron(members, np.ones((1, rule.weights.shape[1])), format="csr")
        return sparse.csr_array(by_point @ space.point_fluxes("velocity", rule))


def _rows(
    boundaries: dict[Body, Boundary], pieces: Pieces, owned: dict[Body, Array], gauges: list[Gauge]
) -> list[_Row]:
    enclosed = {piece for gauge in gauges if gauge.is_enclosed for piece in gauge.device or ()}
    rows: list[_Row] = []
    for piece in pieces.pieces:
        least = 2 * IMBALANCE if piece in enclosed else _EXACT
        rows += _piece_rows(piece, least, len(rows))
    for device in np.unique(pieces.devices):
        if len(own := pieces.chosen(pieces.devices == device)) > 1 and _is_counted_once(own):
            rows.append(_device_row(own))
    for body, boundary in boundaries.items():
        for wall in boundary.walls if body.traits.flow else ():
            if wall.has(Role.GIVES_FLUX):
                rows.append(_rate_row(body, wall, owned))
    return rows


def _audit(rows: list[_Row]) -> Audit:
    expected = Affine.of(np.zeros(len(rows)))
    for index, row in enumerate(rows):
        padding = (index, len(rows) - 1 - index)
        if row.expected is not None:
            expected += row.expected.total().map(partial(np.pad, pad_width=padding))
    scales = np.array([i if row.scale is None else row.scale for i, row in enumerate(rows)])
    allowed = np.array([row.allowed for row in rows])
    return Audit(tuple(row.claim for row in rows), expected, allowed, scales)


def _piece_rows(piece: Piece, least: float, number: int) -> list[_Row]:
    """The rows for a piece's net outflow, which is row ``number``, and for its closed walls."""
    body = piece.body
    where = f"{body.name} around {place(body.topology.midpoints(piece.cells[:1])[0])}"
    # A trace of the pressure replaces the continuity equations along its interface.
    alike = any(body.same_family(other) for other in piece.boundary.interfaces)
    # Parts that pass the velocity alone agree only as well as the elements resolve the flow.
    loose = alike or "pressure" not in body.physics._traces
    allowed = max(least, _INTERPOLATED if loose else 0)
    allowed = _STABILISED if body.traits.stabilised and piece.boundary.interfaces else allowed
    rows = [_Row(f"The net outflow of {where}", {body: piece.among(body.surface)}, allowed)]
    if body.seams:  # twin faces cancel dof by dof, so only a row with just one of them has a scale
        sides = piece.among(body.surface)
        sides = sides[~np.isin(body.facets(sides), body.topology.twins[:, 1])]
        rows.append(_Row(f"The flow through {where}", {body: sides}, allowed=4))
        rows[0].scale = number = number + 1
    closed = {type(wall.conditions[0]) for wall in piece.boundary.walls if wall.has(Role.CLOSED)}
    for kind in sorted(closed - {OnAxis}, key=lambda each: each.__name__):
        if len(sides := piece.among(piece.boundary.sides(kind))):
            walls = body.geometry._describe_facets(body.facets(sides))
            claim = f"The flow through the {kind.__name__} walls of {body.name} ({walls})"
            # A wall's normal at a node is shared with an inlet or an interface that it runs into.
            share = _STABILISED if body.traits.stabilised else _INTERPOLATED
            rows.append(
                _Row(claim, {body: sides}, _EXACT if kind is NoSlip else share, scale=number)
            )
    return rows


def _is_counted_once(own: list[Piece]) -> bool:
    """Whether no opening lies where meshes that do not match overlap. Cells cannot share it out."""
    open_roles = Role.GIVES_STRESS | Role.GIVES_FLUX | Role.PERMEABLE
    for piece in own:
        body = piece.body
        sides = piece.among(piece.boundary.sides_with(open_roles))
        others = {p.body for p in own if not p.body.shares_mesh(body)}
        for other in others if len(sides) else ():
            if (other.locator.find(body.stepped(body.rule(sides), -1))[0] >= 0).any():
                return False
    return True


def _device_row(own: list[Piece]) -> _Row:
    """The row for the net outflow of linked pieces, which is zero whatever their interfaces do."""
    sides: dict[Body, Array] = {}
    for piece in own:
        walls = piece.among(piece.boundary.sides(), owned=True)
        sides[piece.body] = np.vstack([sides.get(piece.body, walls[:0]), walls])
    allowed = _STABILISED if any(each.traits.stabilised for each in sides) else _INTERPOLATED
    names = " and ".join(body.name for body in sides)
    return _Row(f"The net outflow of {names} together", sides, allowed)


def _rate_row(body: Body, wall: Wall, owned: dict[Body, Array]) -> _Row:
    """The flux through a wall, as the body that owns each cell has it, against the given one."""
    (given,) = body.essentials(wall.member.physics, wall.conditions[0], wall.what)
    speed = ufl.dot(given.value, body.scope.n) if given.value.ufl_shape else given.value
    is_rate = given.kind == "flow rate"
    if is_rate:
        speed = -speed / body.measured(partial(body.area, wall.sides))
    expected = vector_sums(body, ufl.as_vector([speed]), wall.sides, lambda _, rows: rows.sum(0))
    sides, left = {}, wall.sides
    for other, cells in owned.items():
        if other.shares_mesh(body) and other.traits.flow:
            chosen = among(left[:, 0], cells) | (other is body)
            sides[other], left = left[chosen], left[~chosen]
    where = body.geometry._describe_facets(body.facets(wall.sides))
    claim = f"The outflow under {wall.what} of {wall.member.physics.name} ({where})"
    allowed = _STABILISED if any(each.traits.stabilised for each in sides) else _INTERPOLATED
    return _Row(claim, sides, allowed, expected)
