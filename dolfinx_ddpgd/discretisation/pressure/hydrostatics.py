"""The pressure H that holds one body's fluid at rest, as far as its force is constant in layers.

The force is a sum Σₖ θₖ(μ) fₖ(x), and each term is treated alone. If fₖ is constant in each cell
and has a continuous potential, as gravity has in fluids that lie in level layers, then Hₖ is that
potential: a + fₖ·x in each cell. Otherwise Hₖ = f₀·x, where f₀ is the uniform part of fₖ, if any.
Either way H is continuous, so taking it from the pressure takes just ∇H from the force.

In a periodic body the rest of the pressure repeats. So along each shift s, H is not what balances
the force, but falls by the given pressure drop: ∇H·s = −Δp. What is left, d = f − ∇H, drives the
flow. Where a tight layer or a dead end stops that, the pressure must balance d after all, and on
curved cells its elements do not hold d·x. So there the load is the gradient of its interpolant.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.discretisation.forms.cell_sums import vector_sums
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import inner_points
from dolfinx_ddpgd.geometry import CellField, Straightened
from dolfinx_ddpgd.offline.system import selection
from dolfinx_ddpgd.physics.parameter import parameters_in
from dolfinx_ddpgd.physics.splitting import is_uniform, split, uniform_terms, uniform_value

# Forces, or potentials, that differ by less than this share of their size count as equal.
_ROUNDING = 1e-11


class Hydrostatics:
    """The pressure H = Σₖ θₖ(μ) Hₖ(x) of one body, where each Hₖ is a + f·x in every cell.

    Attributes:
        weights: The θₖ.
    """

    def __init__(self, body: Body) -> None:
        self._body = body
        # Layers that move would not stay level.
        self._layers = {} if body.moves else _layered_potentials(body)
        self._forces = {w: f for w, f in _uniform_force(body).items() if w not in self._layers}
        self._drops = drops_of(body)
        self.weights: list[Weight] = [*self._slopes, *self._layers]

    @property
    def _slopes(self) -> dict[Weight, Array]:
        """The uniform ∇Hₖ, on the mesh as it lies now. A term in layers may have a drop too."""
        if not self._body.seams:
            return self._forces
        shifts, slopes = self._body.shifts, {}
        for weight in self._forces | self._drops:
            force = self._forces.get(weight, np.zeros(shifts.shape[1]))
            rises = shifts @ force + self._drops.get(weight, 0)
            slopes[weight] = force - np.linalg.pinv(shifts, 1e-6) @ rises
        return slopes

    @cached_property
    def _slopes_in_ufl(self) -> dict[Weight, Any]:
        def entry(weight: Weight, axis: int) -> Any:
            def measure() -> float:
                return float(self._slopes[weight][axis])

            return self._body.measured(measure) if self._body.seams else measure()

        axes = range(self._body.scope.dim)
        return {w: ufl.as_vector([entry(w, axis) for axis in axes]) for w in self._slopes}

    def drop_along(self, shift: Array) -> dict[Weight, float]:
        """The terms of the pressure drop along the shift of one of the seams, or its negative."""
        shares = self._body.shifts @ shift / (shift @ shift)
        seam = abs(abs(shares) - 1).argmin()
        return {weight: np.sign(shares[seam]) * each[seam] for weight, each in self._drops.items()}

    def in_cells(self, cells: Array) -> Array:
        """The (a, f) of each Hₖ in some cells of the whole mesh: (weights, cells, 1 + dim)."""
        shape = (len(cells), 1 + self._body.geometry.dim)
        uniform = [np.broadcast_to(np.append(0, f), shape) for f in self._slopes.values()]
        layered = [rows[cells] for rows in self._layers.values()]
        return np.reshape(uniform + layered, (len(self.weights), *shape))

    def integrals(self, cells: Array) -> Array:
        """∫ Hₖ over some cells of the whole mesh, for each k."""
        if not self.weights or len(cells) == 0:
            return np.zeros(len(self.weights))

        def over(batch: Array) -> Array:
            mesh = self._body.whole_mesh.on(batch)
            degree = (mesh.dim + 1) * mesh.nodes.basis.degree
            references, shares = self._body.quadrature(batch, degree)
            points = mesh.nodes.sample(mesh.points, references)
            moments = np.c_[shares.sum(axis=1), np.einsum("cq,cqi->ci", shares, points)]
            return np.einsum("kci,ci->k", self.in_cells(batch), moments)

        return np.sum(self._body.in_batches(cells, over), axis=0)

    def pressures(self) -> dict[Weight, Any]:
        """Each Hₖ as a UFL expression."""
        x = self._body.scope.x
        found = {weight: ufl.dot(f, x) for weight, f in self._slopes_in_ufl.items()}
        for weight, (a, f) in self._functions.items():
            found[weight] = found.get(weight, 0) + a + ufl.dot(f, x)
        return found

    def gradients(self, force: Any) -> dict[Weight, Any]:
        """Each ∇Hₖ as a UFL expression, in the cells of the member whose force is given."""
        body, found = self._body, dict(self._slopes_in_ufl)
        if body.seams and _has_curved_pressure(body):
            jacobian = ufl.grad(Straightened(body.geometry))
            for weight, slope in self._slopes_in_ufl.items():
                uniform = ufl.as_vector(self._forces.get(weight, np.zeros(len(slope))).tolist())
                found[weight] = uniform - ufl.dot(uniform - slope, jacobian)
        for weight, term in split(force, expand=True)[0].items():
            if weight in self._layers:
                layered = term if is_uniform(term) else self._functions[weight][1]
                found[weight] = found[weight] + layered if weight in found else layered
        return found

    @cached_property
    def _functions(self) -> dict[Weight, tuple[Any, Any]]:
        """The a and the f of each layered Hₖ, as UFL expressions that are constant in each cell."""
        found, geometry, cells = {}, self._body.geometry, self._body.cells
        for weight, rows in self._layers.items():
            field = CellField(geometry, cells, rows[cells, None])
            found[weight] = field[0], ufl.as_vector([field[1 + i] for i in range(geometry.dim)])
        return found


def expanded(expression: Any) -> list[tuple[Weight, Any]]:
    """The pairs (θₖ, eₖ) of an expression Σ θₖ(μ) eₖ, with every sum of parameters taken apart."""
    return [pair for group in split(expression, expand=True) for pair in group.items()]


def uniform_part(
    terms: list[tuple[Weight, Any]], body: Body, entities: Array
) -> dict[Weight, Array]:
    """The mean over some cells or sides of each term that is nearly constant there."""
    found = {}
    for weight, term in terms:
        if parameters_in(term):
            continue
        if is_uniform(term):
            found[weight] = np.atleast_1d(uniform_value(term, {}))
            continue
        parts = ufl.as_vector([1, *(term if term.ufl_shape else [term])])
        size, *integrals, squares = vector_sums(body, parts, entities, _moments).total().terms[ONE]
        mean = np.array(integrals) / size
        if mean @ mean > 4 * (squares / size - mean @ mean):
            found[weight] = mean
    return {weight: value for weight, value in found.items() if value.any()}


def _moments(_: Array, rows: Array) -> Array:
    """From a row (size, ∫f) for each cell: their sum, and then ∫|f|² for the cells' means f."""
    return np.append(rows.sum(axis=0), (rows[:, 1:] ** 2 / rows[:, :1]).sum())


def rounded(value: float) -> float:
    """A value to nine digits, so that a rigid motion or another order does not break a tie."""
    return float(f"{value:.9g}")


def _has_curved_pressure(body: Body) -> bool:
    """Whether a body is a fluid whose pressure elements do not hold all linear functions of x."""
    degree = body.physics._elements["pressure"].embedded_superdegree
    return body.traits.viscous and degree < body.whole_mesh.nodes.basis.degree


def drops_of(body: Body) -> dict[Weight, Array]:
    """The terms of the pressure drop across each of a body's seams."""
    drops: dict[Weight, Array] = {}
    for index, seam in enumerate(body.seams):
        if callable(drop := seam.condition.pressure_drop) and not hasattr(drop, "ufl_shape"):
            raise InputError("A pressure_drop is one number: it may hold parameters, but not x.")
        terms = uniform_terms(drop, "a pressure_drop", expand=True)
        for weight, value in terms.items():
            if value:
                drops.setdefault(weight, np.zeros(len(body.seams)))[index] = value
    for each in drops.values():
        fitted = body.shifts @ np.linalg.pinv(body.shifts, 1e-6) @ each
        if abs(fitted - each).max() > 1e-6 * abs(each).max():
            raise InputError(
                f"The pressure drops across the Periodic faces of {body.name} contradict each "
                "other. Give faces with the same shift the same drop, or drive the flow by force=."
            )
    return drops


def _uniform_force(body: Body) -> dict[Weight, Array]:
    """The terms of a body's uniform force f₀, taken from its largest member."""
    parts, sizes = [], []
    for member in body.members:
        terms = expanded(member.physics._body_force(body.scope))
        parts.append(uniform_part(terms, body, member.cells[:, None]))
        sizes.append((len(member.cells), rounded(sum(float(f @ f) for f in parts[-1].values()))))
    return parts[sizes.index(max(sizes))]


def _layered_potentials(body: Body) -> dict[Weight, Array]:
    """For each term of the force that lies in layers, a row (a, f) for each cell of the mesh."""
    own = [split(each.physics._body_force(body.scope), expand=True)[0] for each in body.members]
    found = {}
    for weight in dict.fromkeys(weight for terms in own for weight in terms):
        forces = _cell_forces(body, [terms.get(weight) for terms in own])
        if forces is None or not np.ptp(forces[body.cells], axis=0).any():
            continue
        constants = _continuous_constants(body, forces)
        if constants is not None and _repeats(body, rows := np.c_[constants, forces]):
            found[weight] = rows
    return found


def _repeats(body: Body, rows: Array) -> bool:
    """Whether a potential with a row (a, f) for each cell is the same on all twin faces."""
    mesh, size = body.whole_mesh, abs(rows[:, 1:]).max()
    for seam in body.seams:
        points = mesh.points[mesh.nodes.on_sides(seam.sides)]
        ours, theirs = rows[seam.sides[:, :1]], rows[seam.twins[:, :1]]
        jumps = ours[..., 0] + (ours[..., 1:] * points).sum(axis=2)
        jumps -= theirs[..., 0] + (theirs[..., 1:] * (points + seam.shift(mesh))).sum(axis=2)
        if abs(jumps).max() > _ROUNDING * size * abs(mesh.points).max():
            return False
    return True


def _cell_forces(body: Body, terms: list[Any]) -> Array | None:
    """A force in each cell of the mesh, from each member's term. None if it varies in a cell."""
    forces = np.zeros((len(body.topology.cell_vertices), body.geometry.dim))
    references = inner_points(body.whole_mesh.nodes.cell)

    def first_and_spread(term: Any, cells: Array) -> tuple[Array, float]:
        values = point_values(term, body.window(cells), cells, references).terms[ONE]
        return values[:, 0], np.ptp(values, axis=1).max()

    for member, term in zip(body.members, terms, strict=True):
        if term is None:
            continue
        if is_uniform(term):
            forces[member.cells] = uniform_value(term, {})
            continue
        batches = body.in_batches(member.cells, partial(first_and_spread, term))
        values = np.vstack([first for first, _ in batches])
        if not np.max([spread for _, spread in batches]) <= _ROUNDING * abs(values).max():
            return None
        forces[member.cells] = values
    return forces


def _continuous_constants(body: Body, forces: Array) -> Array | None:
    """The a in each cell that makes a + f·x continuous except at baffles, or None if none does.

    A *layer* is a connected set of cells with one f, and has one a. On a facet between the layers
    i and j, aᵢ − aⱼ = (fⱼ − fᵢ)·x. These equations are solved by least squares, and then checked.
    """
    topology = body.topology
    is_open = body.inside[topology.facet_cells].all(axis=1)
    is_open[body.baffles] = False
    facets = np.flatnonzero(is_open)
    first, second = topology.facet_cells[facets].T
    jumps, size = forces[second] - forces[first], abs(forces).max()
    steps = abs(jumps).max(axis=1) > _ROUNDING * size
    facets, first, second, jumps = facets[steps], first[steps], second[steps], jumps[steps]
    constants = np.zeros(len(forces))
    if len(facets) == 0:
        return constants
    local = (topology.cell_facets[first] == facets[:, None]).argmax(axis=1)
    points = body.rule(np.c_[first, local], 2 * body.whole_mesh.nodes.basis.degree).points
    wanted = np.einsum("fqi,fi->fq", points, jumps)
    allowed = _ROUNDING * size * abs(body.whole_mesh.on(body.cells).points).max()
    if np.ptp(wanted, axis=1).max() > allowed:
        return None

    layers = topology.components(body.cells, np.append(facets, body.baffles))
    numbers = np.zeros(len(forces), dtype=int)
    for number, cells in enumerate(layers):
        numbers[cells] = number
    differences = selection(numbers[first], len(layers)) - selection(numbers[second], len(layers))
    laplacian = differences.T @ differences
    # One layer in each connected piece gets a = 0.
    anchors = np.zeros(len(layers))
    anchors[np.unique(connected_components(laplacian)[1], return_index=True)[1]] = 1
    matrix = sparse.csc_array(laplacian + sparse.diags(anchors))
    by_layer = np.atleast_1d(spsolve(matrix, differences.T @ wanted.mean(axis=1)))
    if abs((differences @ by_layer)[:, None] - wanted).max() > allowed:
        return None
    constants[body.cells] = by_layer[numbers[body.cells]]
    return constants
