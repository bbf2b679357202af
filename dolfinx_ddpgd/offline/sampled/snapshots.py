"""Full-order solutions of one subdomain for all its columns, at one point after another."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import Error
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, Range, union
from dolfinx_ddpgd.core.parametric.weights import Weight, weigh
from dolfinx_ddpgd.offline.local.blocks import PortBlock, column_blocks, row_blocks
from dolfinx_ddpgd.offline.local.spatial import noise_floors
from dolfinx_ddpgd.offline.solvers.recycling import FreeDofs, Steps, recycled, together
from dolfinx_ddpgd.offline.solvers.scaling import rounding_scales
from dolfinx_ddpgd.offline.solvers.shared_factors import FactorCache
from dolfinx_ddpgd.offline.solvers.solver import SubdomainSolver
from dolfinx_ddpgd.offline.system import Family, Subdomain, System

from .scales import in_decades

# Gives a system of one subdomain for some values, with an `Audit` if asked.
Systems = Callable[[Mapping[str, float], bool], System]
# The columns that share a pass through the factors, and the entries that their matrices may have.
_BATCH_COLUMNS = 12
_BATCH_ENTRIES = 3e7


@dataclass(frozen=True, eq=False)
class Label:
    """What a row or a column stands for: a port, its number there, and its block's weight."""

    port: int
    number: int
    weight: Weight

    @property
    def key(self) -> str:
        """A text that tells it from others, on every rank and in every run."""
        return repr((self.port, self.number, [(a.key, power) for a, power in self.weight.powers]))


@dataclass(frozen=True, eq=False)
class Values:
    """A quantity in each of a snapshot's columns, with its noise floors."""

    values: Array
    floors: Array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that is read from the solutions at one point.

    Attributes:
        rows: The keys of the rows' labels, and ``columns`` those of the columns'.
        response: The matrix R, with a floor for each entry.
        flows: Each field less its level, scaled so that its norm is Euclidean; a floor a column.
        levels: The level of each field, scaled alike.
        dofs: The solutions in units of energy, from which later ones are guessed.
        defects: What the mass audit found, if there was one.
    """

    rows: tuple[str, ...]
    columns: tuple[str, ...]
    response: Values
    flows: tuple[Values, ...]
    levels: tuple[Array, ...]
    dofs: Array
    defects: dict[str, str]


@dataclass(frozen=True, eq=False)
class _Equations:
    """The equations at one point, as arrays that outlast the mesh's next move.

    Attributes:
        point: The values of all parameters.
        lifts: The fixed values in each column, and ``loads`` the loads.
        readers: The matrix from the dofs to the rows of the response.
    """

    system: System
    subdomain: Subdomain
    point: Array
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    matrix: sparse.csr_array
    lifts: Array
    loads: Array
    readers: sparse.csr_array


class NewTerm(Error):
    """A term of the operator that is zero at the centre acts at another point.

    Its one argument is the parameters of that operator, which must then all be interpolated in.
    """


class Snapshots:
    """Assembles and solves a subdomain at any point. Each rank has its own.

    Args:
        systems: Gives the subdomain.
        box: All parameters.
        family: What varies in it.
        factors: Where its factorisations are kept.

    Attributes:
        box: The parameters to interpolate in: the family's, and all that are not just weights.
        given: The same, on the scales that they were given. `box` has wide ones in decades.
        centre: The solver at their centre.
        labels: Those of all rows and columns that this rank has met, by key.
        witnesses: Known functions of `box` on which the solutions depend.
        fronts: The names of the fields that need not meet the tolerance.
    """

    fronts: tuple[str, ...] = ()

    def __init__(self, systems: Systems, box: Box, family: Family, factors: FactorCache) -> None:
        self._systems, self._all, self._factors, self.family = systems, box, factors, family
        self.settle(())

    def settle(self, inside: tuple[Range, ...]) -> None:
        """Start anew from the centre. No parameter of ``inside`` is taken out of the operator."""
        box, self._inside = self._all, inside
        system = self._systems(values := box.named(box.centre), False)
        subdomain = self._assembled(system, values)
        self.centre = SubdomainSolver(subdomain, system, self._factors)
        data = (subdomain.load, subdomain.values, *subdomain.outputs.values())
        rest = (each.ranges for affine in data for each in affine.remainders)
        self.given = Box(union(self.family.ranges, inside, self.centre.exact.ranges, *rest))
        self.box = in_decades(self.given)
        weights = [*self.family.weights, *(w for affine in data for w in affine.terms)]
        self.witnesses = [
            each
            for each in (*weights, *self.centre.exact.weights)
            if each.ranges and set(each.ranges) <= set(self.given.ranges)
        ]
        self.labels: dict[str, Label] = {}
        self._dim = system.dim
        self._prepare()

    def close(self) -> None:
        """Free what the solves have kept beside the factors that were given."""

    def check_continuous(self, first: Array, second: Array, least: float) -> None:
        """Raise if the solution jumps between two points. That of linear equations never does."""

    def _prepare(self) -> None:
        """Factorise the centre. Its remainders hold only until the next shape."""
        box = self._all
        core = Affine.of(self.centre.factored.core.at(box, box.centre))
        self._operator = self.centre.scaled_operator(core)
        self.centre.inverse_at(self._operator, box.centre, keep=True)

    def _assembled(self, system: System, values: Mapping[str, float]) -> Subdomain:
        subdomain = system.recipes[0].assemble()
        if not self._inside:
            return subdomain
        if not set(subdomain.operator.ranges) <= set(self._inside):
            raise NewTerm(union(self._inside, subdomain.operator.ranges))
        return replace(subdomain, operator=subdomain.operator.pinned(values))

    def exact(self, point: Array) -> Snapshot:
        """The snapshot at a point of `box`, by a direct solve, and audited."""
        posed = self._posed(point, audited=True)
        return self._snapshot(posed, *self._direct(posed))

    def near(
        self, points: Array, guesses: Sequence[Mapping[str, Array]], tol: float
    ) -> Iterator[Snapshot]:
        """The snapshots at rows of points, by iterations on the centre's factors where they pay.

        Args:
            points: Where to solve.
            guesses: For each point the dofs of some columns, by key.
            tol: The relative error that may be left in each field.
        """
        batch: list[tuple[_Equations, Steps]] = []
        for index, (point, guess) in enumerate(zip(points, guesses, strict=True)):
            posed = self._posed(point, audited=False)
            batch.append((posed, self._steps(posed, guess, tol)))
            is_full = len(batch) * posed.matrix.nnz > _BATCH_ENTRIES
            is_full |= len(batch) * len(posed.columns) >= _BATCH_COLUMNS
            if is_full or index == len(points) - 1:
                yield from self._finished(batch)
                batch = []

    def _finished(self, batch: list[tuple[_Equations, Steps]]) -> Iterator[Snapshot]:
        like = {posed: steps for posed, steps in batch if self._is_like_centre(posed)}
        inverse = self.centre.inverse_at(self._operator, self._all.centre, keep=True)
        found = dict(zip(like, together(list(like.values()), inverse), strict=True))
        for posed, _ in batch:
            dofs = found.get(posed)
            solved = self._direct(posed) if dofs is None else (dofs, self.centre.units)
            yield self._snapshot(posed, *solved)

    def _posed(self, point: Array, audited: bool) -> _Equations:
        pinned = self.box.named(point)
        values = self._all.named(self._all.centre) | pinned
        system = self._systems(values, audited)
        subdomain, factored = _pinned(self._assembled(system, values), pinned), self.centre.factored
        core = factored.core_of(subdomain.operator)
        if not (set(core.ranges) <= set(self.given.ranges) and factored.fits(subdomain, self._all)):
            raise NewTerm(union(subdomain.operator.ranges, self.centre.subdomain.operator.ranges))
        columns, stacked = self._labelled(column_blocks(subdomain, factored, 0), axis=1)
        rows, readers = self._labelled(
            row_blocks(subdomain, factored, len(system.ports), 0), axis=0
        )
        readers.resize(len(rows), subdomain.size)
        lifts, loads = np.vsplit(stacked.toarray(), 2)
        whole = self._all.point(values)
        matrix = core.at(self._all, whole)
        return _Equations(system, subdomain, whole, rows, columns, matrix, lifts, loads, readers)

    def _snapshot(self, posed: _Equations, dofs: Array, units: Array) -> Snapshot:
        subdomain, readers = posed.subdomain, posed.readers
        floors, flows, levels = noise_floors(dofs, units, subdomain.levels), [], []
        is_level = np.isin(np.arange(subdomain.size), subdomain.levels)[:, None]
        for sampler, first in zip(subdomain.samplers, self.centre.subdomain.samplers, strict=True):
            matrix, root = sampler.matrix, first.root_mass[:, None]
            least = np.linalg.norm(root * (abs(matrix) @ (floors * ~is_level)), axis=0)
            flows.append(Values(root * (matrix @ (dofs * ~is_level)), least))
            has_level = is_level[matrix.indices].any()
            levels.append(root * (matrix @ (dofs * is_level)) if has_level else dofs[:0])
        return Snapshot(
            posed.rows,
            posed.columns,
            Values(readers @ dofs, abs(readers) @ floors),
            tuple(flows),
            tuple(levels),
            dofs * ~is_level / units[:, None],
            self._audited(posed, dofs, units),
        )

    def _labelled(
        self, blocks: list[PortBlock], axis: int
    ) -> tuple[tuple[str, ...], sparse.csr_array]:
        """The keys of the rows, or columns, of some blocks; and the blocks as one matrix."""
        labels = [Label(b.port, k, b.weight) for b in blocks for k in range(b.matrix.shape[axis])]
        self.labels |= {each.key: each for each in labels}
        stack = sparse.hstack if axis else sparse.vstack
        matrix = stack([each.matrix for each in blocks]) if blocks else (0, 0)
        return tuple(each.key for each in labels), sparse.csr_array(matrix)

    def _is_like_centre(self, posed: _Equations) -> bool:
        """False if a corner of a wall has become smooth, or the reverse."""
        return np.array_equal(posed.subdomain.fixed, self.centre.subdomain.fixed)

    def _steps(self, posed: _Equations, guesses: Mapping[str, Array], tol: float) -> Steps:
        solver, start = self.centre, posed.lifts.copy()
        for column, key in zip(start.T, posed.columns, strict=True):
            if key in guesses:
                column[solver.free] = (guesses[key] * solver.units)[solver.free]
        # A factorisation costs about this many steps.
        most = (25 if self._dim < 3 else 100) // int(np.sqrt(len(posed.columns)))
        equations = (posed.matrix, start, posed.loads, posed.readers)
        scales = (solver.subdomain.fields, solver.units, solver.row_scale)
        free = FreeDofs(solver.free, *(each[solver.free] for each in scales))
        return (yield from recycled(free, *equations, tol, most))

    def _direct(self, posed: _Equations) -> tuple[Array, Array]:
        """The dofs of all columns by a factorisation of their own, and the units of the dofs."""
        solver, operator = self.centre, Affine.of(posed.matrix)
        if not self._is_like_centre(posed):
            constant = replace(posed.subdomain, operator=operator)
            solver = SubdomainSolver(constant, posed.system, self._factors)
        respond = solver.responder(solver.scaled_operator(operator), self._all.centre)
        dofs = respond(posed.lifts, posed.loads)
        return dofs + respond(0 * posed.lifts, posed.loads - posed.matrix @ dofs), solver.units

    def _audited(self, posed: _Equations, dofs: Array, units: Array) -> dict[str, str]:
        """The defects of mass in the solution that the columns add up to."""
        system, subdomain, point = posed.system, posed.subdomain, posed.point
        if system.audit is None or subdomain.fluxes is None or system.ports:
            return {}
        amounts = weigh((self.labels[key].weight for key in posed.columns), self._all, point[None])
        core, right = dofs @ amounts.T, self.centre.factored.right
        scales = weigh(right, self._all, point[None])[0, subdomain.fields]
        own, noise = (
            core[:, 0] / scales,
            rounding_scales(dofs, units, subdomain.levels) @ abs(amounts[0]),
        )
        gross = abs(subdomain.fluxes)
        measured = [
            subdomain.fluxes @ own,
            gross @ abs(own),
            gross @ (abs(own) + noise / abs(scales)),
        ]
        return system.audit.defects(np.array(measured), self._all, point)


def _pinned(subdomain: Subdomain, values: Mapping[str, float]) -> Subdomain:
    """The subdomain with some parameters given in its data and its outputs."""
    return replace(
        subdomain,
        load=subdomain.load.pinned(values),
        values=subdomain.values.pinned(values),
        outputs={index: each.pinned(values) for index, each in subdomain.outputs.items()},
    )
