"""The conditions on a Lagrange velocity, in the order in which they win at a shared node.

A wall at rest and the rim of a membrane come first, and then an axis and a wall's normal: no wall
leaks. The tangents of a membrane and given velocities follow, then flow rates, and last the
tangents of an opening and the normals of a porous surface. Conditions of one kind are imposed
together, so it does not matter how a wall is split among keys.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.discretisation.forms.point_values import side_values
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.physics.equations import Essential

from .boundaries import Boundary, slip_sides
from .developed_flow import DevelopedFlow, Values
from .frames import INDEPENDENT, Frames
from .surfaces import WallNodes
from .watertight import leak_correction, rim_correction

Wanted = Sequence[tuple[Essential, Array]]


@dataclass(frozen=True, eq=False)
class VelocityConditions:
    """The essential conditions on a Lagrange velocity, node by node.

    Attributes:
        frames: The given directions and values.
        by_port: Marks the given directions whose value a porous body sets: (nodes, dim).
        correction: The matrix C of `leak_correction`, on the nodal values.
        roughness: At each node, the greatest angle between its normal and that of a side nearby.
    """

    frames: Frames
    by_port: Array
    correction: sparse.csr_array
    roughness: Array


def velocity_conditions(space: BodySpace, boundary: Boundary, wanted: Wanted) -> VelocityConditions:
    """Impose essential conditions, each with its sides, and those of porous surfaces that slip."""
    return _Imposer(space, boundary, wanted).run()


class _Imposer:
    """Fills the frames of one body's velocity, one kind of `Essential` after another."""

    def __init__(self, space: BodySpace, boundary: Boundary, wanted: Wanted) -> None:
        self._space, self._boundary, self._wanted = space, boundary, wanted
        self._field = space.fields["velocity"]
        self._count, self._dim = self._field.nodes.count, self._field.components
        self._frames = Frames.free(self._count, self._dim)
        self._roughness = np.zeros(self._count)
        self._porous = _stacked([sides for *_, sides in slip_sides(space.body, boundary)])

    def run(self) -> VelocityConditions:
        frames, dim = self._frames, self._dim
        at_rest = np.union1d(self._nodes(self._sides("rest")), self._membrane_rims())
        frames.give_vector(at_rest, Affine.of(np.zeros((len(at_rest), dim))))
        if len(axis := self._nodes(self._sides("axis"))):
            frames.give_component(axis, np.tile([0.0, 1.0], (len(axis), 1)))
        sealed, normal, porous = self._normals()
        for nodes, normals, _ in sealed:
            frames.give_component(nodes, normals)
        self._give_no_tangents(self._sides("permeable"))
        self._give_vectors()
        for nodes, normals, values in normal:
            frames.give_component(nodes, normals, values)
        for essential, sides in self._wanted:
            if essential.kind == "flow rate":
                self._give_flow_rate(essential, sides)
        self._give_no_tangents(self._sides("tangential"))
        by_walls = replace(frames, known=frames.known.copy(), counts=frames.counts.copy())
        for nodes, normals, _ in porous:
            frames.give_component(nodes, normals)
        # A port sets the whole of these components, so nothing may be added to them.
        frames.values = by_walls.values
        for kinds in (("sealed",), ("normal",), ("velocity", "seepage")):
            if len(sides := self._sides(*kinds)):
                wall, taken = self._wall(sides), self._taken(kinds) | self._on_interfaces()
                taken |= self._on_seams(sides)
                fluxes = self._fluxes(wall, self._data(*kinds))
                frames.values += rim_correction(wall, fluxes, frames, taken)
        by_port = frames.given() & ~by_walls.given()
        return VelocityConditions(frames, by_port, self._leak_correction(), self._roughness)

    def _sides(self, *kinds: str) -> Array:
        own = [sides for essential, sides in self._wanted if essential.kind in kinds]
        return _stacked(own + [self._porous] * ("porous" in kinds))

    def _nodes(self, sides: Array) -> Array:
        return np.unique(self._field.nodes.on_sides(self._space.local(sides)))

    def _wall(self, sides: Array) -> WallNodes:
        return WallNodes.on(self._space, self._field, sides)

    def _taken(self, kinds: Sequence[str]) -> Array:
        """Marks the nodes on any other kind of wall whose flux is prescribed."""
        others = {essential.kind for essential, _ in self._wanted} | {"porous"}
        nodes = self._nodes(self._sides(*(others - {"tangential", *kinds})))
        return np.isin(np.arange(self._count), nodes)

    def _membrane_rims(self) -> Array:
        """The nodes that a membrane shares with another, or with a wall that fluid may cross."""
        membranes = [self._nodes(s) for each, s in self._wanted if each.kind == "permeable"]
        if not membranes:
            return np.empty(0, dtype=int)
        kinds = {each.kind for each, _ in self._wanted} - {"permeable", "sealed", "axis"}
        crossed = np.append(self._nodes(self._sides(*kinds)), np.flatnonzero(self._on_interfaces()))
        nodes, counts = np.unique(np.concatenate(membranes), return_counts=True)
        return nodes[(counts > 1) | np.isin(nodes, crossed)]

    def _on_seams(self, sides: Array) -> Array:
        """Marks the nodes where a wall passes between regions, or from an inlet to a bed's side."""
        groups = [sides[np.isin(sides[:, 0], each.cells)] for each in self._space.body.members]
        counts = np.bincount(np.concatenate([*map(self._nodes, groups)]), minlength=self._count)
        seeping, given = (self._nodes(self._sides(kind)) for kind in ("seepage", "velocity"))
        counts[np.intersect1d(seeping, given)] += 1
        return counts > 1

    def _on_interfaces(self) -> Array:
        return np.isin(np.arange(self._count), self._nodes(self._boundary.porous_sides()))

    def _data(self, *kinds: str) -> Affine:
        """For each (side, node) of some kinds of wall, a vector t and a normal speed g in a row."""
        nodes, dim = self._field.nodes, self._dim
        total = len(self._sides(*kinds)) * nodes.on_facets.shape[1]
        data, start = Affine.of(np.zeros((total, dim + 1))), 0
        for essential, sides in (each for each in self._wanted if each[0].kind in kinds):
            references = nodes.reference[nodes.on_facets]
            values = side_values(essential.value, self._space.window, sides, references)
            rows = len(sides) * references.shape[1]
            pads = (
                (start, total - start - rows),
                (0, 1) if essential.value.ufl_shape else (dim, 0),
            )
            data += values.map(partial(_padded_rows, pads))
            start += rows
        return data

    def _fluxes(self, wall: WallNodes, data: Affine) -> Affine:
        """The prescribed flux ∫φ (t·n + g) for each (side, node), from the rows of `_data`."""
        shares = np.c_[wall.fluxes, wall.areas]
        return data.map(lambda each: (each * shares).sum(axis=1))

    def _normals(self) -> list[list[tuple[Array, Array, Affine]]]:
        """Nodes, normals and normal speeds: of sealed walls, given speeds, and porous surfaces.

        A smooth wall has one normal at a node, whichever of these meet there.
        """
        groups = [self._sides(kind) for kind in ("sealed", "normal", "porous")]
        found: list[list[tuple[Array, Array, Affine]]] = [[], [], []]
        if not any(map(len, groups)):
            return found
        wall = self._wall(_stacked(groups))
        kinds = np.repeat(np.arange(3), list(map(len, groups)))[wall.sides]
        data, units, angles = self._data("normal"), wall.unit_normals, np.zeros(len(kinds))
        for nodes, mean, normals in wall.smooth_normals():
            entries = sparse.coo_array(mean)
            angles[entries.col] = np.linalg.norm(units[entries.col] - normals[entries.row], axis=1)
            winner = np.full(len(nodes), 2)
            np.minimum.at(winner, entries.row, kinds[entries.col])
            own = mean[:, np.flatnonzero(kinds == 1)]
            own = sparse.csr_array(sparse.diags(1 / np.maximum(own.sum(axis=1), 1e-9)) @ own)
            for kind, chosen in enumerate(winner == np.arange(3)[:, None]):
                rows, along = own[np.flatnonzero(chosen)], np.c_[normals, np.ones(len(nodes))]
                speeds = data.map(partial(_normal_speeds, rows, along[chosen]))
                found[kind].append((nodes[chosen], normals[chosen], speeds))
        by_side = angles.reshape(wall.sides[-1] + 1, -1).max(axis=1)
        np.maximum.at(self._roughness, wall.nodes, by_side[wall.sides])
        return found

    def _give_vectors(self) -> None:
        """Where given velocities disagree at a node, it takes their mean."""
        kinds = ("velocity", "seepage")
        if not len(sides := self._sides(*kinds)):
            return
        wall, dim = self._wall(sides), self._dim
        seeps = [np.full(len(s), e.kind == "seepage") for e, s in self._wanted if e.kind in kinds]
        is_seepage, units = np.concatenate(seeps)[wall.sides, None], wall.unit_normals
        nodes, counts = np.unique(wall.nodes, return_counts=True)

        def means(data: Array) -> Array:
            speeds = (data[:, :dim] * units).sum(axis=1, keepdims=True) + data[:, dim:]
            vectors = np.where(is_seepage, speeds * units, data[:, :dim])
            return wall.totals(vectors, self._count)[nodes] / counts[:, None]

        self._frames.give_vector(nodes, self._data(*kinds).map(means))

    def _give_no_tangents(self, sides: Array) -> None:
        """Of the free directions, fix those that lie well along an opening."""
        for nodes, _, normals in self._wall(sides).smooth_normals() if len(sides) else ():
            self._give_no_tangents_at(nodes, normals)

    def _give_no_tangents_at(self, nodes: Array, normals: Array) -> None:
        frames = self._frames
        tangents = np.eye(self._dim) - normals[:, :, None] * normals[:, None]
        known = frames.known[nodes]
        # Singular vectors, so that the choice does not depend on the axes of space.
        overlaps = tangents @ (np.eye(self._dim) - known.swapaxes(1, 2) @ known) @ tangents
        strengths, directions = np.linalg.eigh(overlaps + tangents)
        for index in range(self._dim - 1, 0, -1):
            chosen = strengths[:, index] > 1
            frames.give_component(nodes[chosen], directions[chosen, :, index])

    def _give_flow_rate(self, essential: Essential, sides: Array) -> None:
        """Give an inlet the flow that its rim drags along, and a profile for the rest."""
        space, field, frames = self._space, self._field, self._frames
        wall = self._wall(sides)
        nodes, _, normals = next(wall.smooth_normals())
        before = replace(frames, known=frames.known.copy())
        inward = -before.free_part(nodes, normals)
        inward[np.linalg.norm(inward, axis=1) < INDEPENDENT] = 0
        inflow, flow = -wall.totals(wall.fluxes, self._count)[nodes], None
        if space.body.traits.viscous:
            held = (frames.counts == self._dim) | self._on_interfaces()
            flow = DevelopedFlow(space, field, sides, held)

        def with_rate(values: Values, rate: Array) -> Array:
            profile = inward * flow.poiseuille(values)[nodes, None] if flow else inward
            if not profile.any():
                raise InputError(
                    "Walls hold every node of a FlowRate's inlet. Refine the mesh there."
                )
            return rate.item() * profile / (inflow * profile).sum()

        def dragged(values: Values, given: Array) -> Array:
            vectors = given[nodes]
            if flow:
                vectors = vectors + before.free_part(nodes, flow.couette(values, given)[nodes])
            return vectors - with_rate(values, (inflow * vectors).sum())

        centres = np.tile(field.nodes.cell.centre, (len(field.nodes.on_facets), 1, 1))
        rate = side_values(essential.value, space.window, sides[:1], centres)
        if flow:
            vectors = flow.applied(with_rate, rate) + flow.applied(dragged, frames.values)
            frames.give_vector(nodes, vectors)
        else:
            vectors = rate.map(partial(with_rate, {})) + frames.values.map(partial(dragged, {}))
            frames.give_component(nodes, normals, vectors.map(lambda v: (v * normals).sum(axis=1)))

    def _leak_correction(self) -> sparse.csr_array:
        """The leak correction of each kind of wall, plus a joint one for what those leave."""
        nodes, kinds = self._field.nodes, ("sealed", "normal", "porous")
        total, left = sparse.csr_array((self._count * self._dim,) * 2), []
        for kind in kinds:
            if len(sides := self._sides(kind)):
                wall = self._wall(sides)
                leaks = self._frames.free_part(wall.nodes, wall.fluxes)
                correction, rest = leak_correction(wall, leaks, nodes, self._taken([kind]))
                total += correction
                left.append(rest)
        if len(left) > 1:
            wall = self._wall(_stacked([self._sides(kind) for kind in kinds]))
            total += leak_correction(wall, np.vstack(left), nodes, self._taken(kinds))[0]
        return total


def _padded_rows(pads: tuple[tuple[int, int], ...], values: Array) -> Array:
    """Values of shape (sides, nodes, components) as rows, with zeros around them."""
    return np.pad(values.reshape(-1, values.shape[2]), pads)


def _normal_speeds(mean: sparse.csr_array, along: Array, data: Array) -> Array:
    """t·n + g at each node, from rows (t, g) of data and the rows (n, 1) of ``along``."""
    return (mean @ data * along).sum(axis=1)


def _stacked(sides: list[Array]) -> Array:
    return np.vstack([np.empty((0, 2), dtype=int), *sides])
