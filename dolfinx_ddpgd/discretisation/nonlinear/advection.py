"""The equations of a species in one flow, as matrices; see `species` for their terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import Nodes
from dolfinx_ddpgd.discretisation.forms.point_values import side_values_inside
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.geometry import lagrange_points
from dolfinx_ddpgd.offline.solvers.mumps import Factorisation
from dolfinx_ddpgd.physics.conditions import Concentration, Periodic

from .live import LiveForm, value_at
from .species import SpeciesTerms
from .species_walls import Patchwork, unfixed

# Unit normals that differ by more than this meet at a corner, and not along a curve.
_CORNER = 0.7


class Advection:
    """The compiled forms of a species, in a space of all its cells. They serve every shape.

    Attributes:
        nodes: Those of the velocity U in one cell.
    """

    def __init__(self, space: BodySpace, terms: SpeciesTerms) -> None:
        self.space, self.terms, where = space, terms, (space.window, space.function_space)
        forms = (terms.laplacian, terms.divergence, terms.advection, terms.load)
        self._laplacian, self._divergence, self._advection, self._load = (
            LiveForm(each, *where) for each in forms
        )
        points = lagrange_points(space.body.geometry, terms.velocity.degree)
        self.nodes = Nodes(
            space.mesh.nodes.cell_type, points, np.empty((0, len(points)), dtype=int)
        )
        (self.name,) = space.fields
        self._factors, self._pose = Factorisation(), list[float]()

    def assembled(
        self, velocity: Array, outflows: Array, values: Mapping[str, float]
    ) -> tuple[sparse.csr_array, Array]:
        """The matrix and the load that a flow adds within the cells.

        Args:
            velocity: U at the `nodes` of each cell.
            outflows: ∮ (U·n) v for each test function.
            values: Those of all parameters.
        """
        window, terms = self.space.window, self.terms
        window.assign(terms.velocity, velocity)
        potential = self._potential(self._divergence.at(values) - outflows)
        window.assign(terms.potential, self.space.cell_values(self.name, potential))
        return self._advection.at(values), self._load.at(values) + np.zeros(self.space.size)

    @cached_property
    def pieces(self) -> Array:
        """The connected piece of each dof."""
        space, pieces = self.space, np.zeros(self.space.size, dtype=int)
        pieces[space.cell_dofs] = space.body.piece_numbers[space.cells, None]
        return pieces

    def _potential(self, load: Array) -> Array:
        """ψ. What the flow itself loses of its mass is spread over the piece."""
        pieces, pose = self.pieces, list(self.space.body.pose.values())
        if not self._factors.is_factorised or pose != self._pose:
            matrix, self._pose = self._laplacian.at({}), pose
            self._diagonal = matrix.diagonal()
            order = np.argsort(-self._diagonal, kind="stable")
            pinned = np.zeros(len(pieces))
            pinned[order[np.unique(pieces[order], return_index=True)[1]]] = 1
            scales = sparse.diags(self._diagonal**-0.5)
            matrix = sparse.csr_array(scales @ matrix @ scales + sparse.diags(pinned))
            matrix.sort_indices()
            self._factors.factorise(matrix, symmetric=True)
        lost = np.bincount(pieces, load) / np.bincount(pieces, self._diagonal)
        scales = self._diagonal**-0.5
        load = (load - lost[pieces] * self._diagonal) * scales
        return self._factors.solve(load[:, None])[:, 0] * scales


class Faces:
    """A quadrature on some sides of a species, in the shape that the mesh has now.

    Attributes:
        weights: Of shape (sides, points).
        shapes: The matrix from the dofs to c at the points.
    """

    def __init__(self, advection: Advection, sides: Array) -> None:
        space = advection.space
        self.sides, self.rule = sides, space.rule(sides)
        self.weights, references = self.rule.weights, self.rule.references
        self.shapes = space.values(advection.name, self.rule.cells, references)
        values = advection.nodes.basis.values(references.reshape(-1, space.mesh.dim))
        self._of_velocity = values.reshape(*self.weights.shape, -1)

    def vectors(self, velocity: Array) -> Array:
        """U at the points, from U at the nodes of each cell."""
        return self._of_velocity @ velocity[self.rule.cells[:, 0]]

    def speeds(self, velocity: Array) -> Array:
        """U·n at the points, from U at the nodes of each cell."""
        return (self.vectors(velocity) * self.rule.normals).sum(axis=2)

    def of(self, dofs: Array) -> Array:
        """c at the points."""
        return (self.shapes @ dofs).reshape(self.weights.shape)


@dataclass(frozen=True, eq=False)
class InFlow:
    """The terms of a species in one flow.

    Attributes:
        velocity: U at the nodes of each cell.
        speeds: U·n at the points of the walls, and zero where those are closed.
        within: The matrix of the terms in the cells, and ``load`` their vector.
        matrix: With those on the walls too.
    """

    velocity: Array
    speeds: Array
    within: sparse.csr_array
    load: Array
    matrix: sparse.csr_array


class Carried:
    """A species at one value of the parameters.

    Args:
        advection: Its forms.
        operator: The matrix of its diffusion and decay.
        source: The vector of its source.
        values: Those of all parameters.

    Attributes:
        faces: Its walls.
        rejections: σ at their points, and ``uptakes`` k.
        flow: Its terms in the flow that it has last followed.
        drift: If that is at rest, perhaps a slow flow that weighs its means instead.
    """

    flow: InFlow
    drift: InFlow | None = None

    def __init__(
        self, advection: Advection, operator: Any, source: Array, values: Mapping[str, float]
    ) -> None:
        self.advection, self.operator, self.source = advection, operator, source
        self.values, self.walls = values, advection.terms.walls
        self.faces = Faces(advection, self.walls.sides)
        self.rejections, self.uptakes = map(self.at, (self.walls.rejections, self.walls.uptakes))
        self._pieces = advection.space.body.piece_numbers[self.walls.sides[:, 0]]

    def follow(self, velocity: Array) -> InFlow:
        """Assemble the terms for U at the nodes of each cell."""
        faces = self.faces
        speeds = self._balanced(self._smoothed(velocity) * self.walls.is_open[:, None])
        self._check_level(speeds)
        outflows = (faces.weights * speeds).ravel() @ faces.shapes
        within, load = self.advection.assembled(velocity, outflows, self.values)
        # The weak form has the diffusive flux, which is the total one less (u·n) c.
        rates = sparse.diags((faces.weights * (self.uptakes - self.rejections * speeds)).ravel())
        matrix = sparse.csr_array(within + faces.shapes.T @ rates @ faces.shapes)
        self.flow = InFlow(velocity, speeds, within, load, matrix)
        return self.flow

    def fluxes(self, dofs: Array) -> Array:
        """The total flux out through each side of the walls. They sum to the source less the decay.

        At a given concentration, the diffusive flux is what its dofs' own equations lack. A dof
        shares that among its sides by ∫ φ².
        """
        faces, flow = self.faces, self.flow
        rates = (1 - self.rejections) * flow.speeds + self.uptakes
        fluxes = faces.weights * rates * faces.of(dofs)
        lacking = self.source + flow.load - self.operator @ dofs - flow.matrix @ dofs
        given = (faces.weights * self.walls.having(Concentration)[:, None]).ravel()
        squares = sparse.csr_array(sparse.diags(given) @ faces.shapes.power(2))
        totals = squares.sum(axis=0)
        shares = squares @ np.divide(lacking, totals, out=np.zeros(len(dofs)), where=totals > 0)
        return (fluxes + shares.reshape(fluxes.shape)).sum(axis=1)

    def _smoothed(self, velocity: Array) -> Array:
        """U·n, less what only the flat faces of a curved wall make of a flow along it.

        That goes in and out by turns, and would pile up a species that cannot follow. Its net
        amount stays, spread evenly.
        """
        faces, speeds = self.faces, self.faces.speeds(velocity)
        along = np.linalg.norm(faces.vectors(velocity), axis=2).max(axis=1)
        for places, meant, bends in self._sliding:
            excess = speeds[places] - meant
            is_rough = abs(excess).max(axis=1) < bends * along[places]
            if is_rough.any():
                net = np.average(excess[is_rough], weights=faces.weights[places[is_rough]])
                speeds[places[is_rough]] = meant[is_rough] + net * (abs(net) > 1e-12 * along.max())
        return speeds

    @cached_property
    def _sliding(self) -> list[tuple[Array, Array, Array]]:
        """For each sliding wall: its places, the u·n that is meant, and the bend at each side."""
        found, nodes = [], self.advection.space.body.whole_mesh.nodes
        for value, places in self.walls.sliding:
            own = nodes.on_sides(self.walls.sides[places])
            rows = np.repeat(np.arange(len(own)), own.shape[1])
            holds = sparse.csr_array((np.ones(own.size), (rows, own.ravel())))
            first, second = (holds @ holds.T).nonzero()
            normals, bends = self.faces.rule.normals[places].mean(axis=1), np.zeros(len(places))
            gaps = np.linalg.norm(normals[first] - normals[second], axis=1)
            np.maximum.at(bends, first, gaps * (gaps < _CORNER))
            if bends.max() > 1e-9:
                found.append((places, self.at([(value, places)])[places], bends))
        return found

    def _balanced(self, speeds: Array) -> Array:
        """U·n, mended where the region cuts the flow, which keeps its mass only as a whole."""
        pieces, weights = self._pieces, self.faces.weights
        crossing = abs(speeds) * self.walls.is_cut[:, None]
        net, gross = (np.bincount(pieces, (weights * u).sum(axis=1)) for u in (speeds, crossing))
        # Through a cut that next to nothing crosses, the net flow is the other faces' rounding.
        shares = np.clip(net / (gross + 1e-300), -1, 1)
        return speeds - shares[pieces, None] * crossing

    def _check_level(self, speeds: Array) -> None:
        """Refuse a piece whose equations are singular at these values.

        With no given concentration and no sink, they are if no wall lets the species out, or if a
        uniform one meets every condition.
        """
        walls, weights, own = self.walls, self.faces.weights, self.advection.pieces
        loose = np.setdiff1d(self._pieces, self._pieces[walls.having(Concentration)])
        for piece in loose:
            sides, rows = self._pieces == piece, self.operator[own == piece]
            flows = (weights * abs(speeds) * ~walls.having(Periodic)[:, None])[sides]
            held = (flows * self.rejections[sides]).sum()
            sinks = rows.sum() + (weights * self.uptakes)[sides].sum()
            rounding = 1e-15 * abs(rows).sum() + 1e-12 * flows.sum()
            if sinks + min(held, flows.sum() - held) <= rounding:
                named = ", ".join(f"{name}={value:.6g}" for name, value in self.values.items())
                raise unfixed(
                    self.advection.space.body, walls.sides[sides], named and f" at {named}"
                )

    def at(self, patchwork: Patchwork) -> Array:
        """Some values at the points of the walls, and zero where there are none."""
        found, space = np.zeros(self.faces.weights.shape), self.advection.space
        for value, places in patchwork:
            own = side_values_inside(value, space, self.walls.sides[places])
            found[places] = value_at(own, self.values)[..., 0]
        return found
