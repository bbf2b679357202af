"""Full-order solutions of one subdomain for all its columns, at one point after another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, Range, union
from dolfinx_ddpgd.core.parametric.weights import Weight, weigh
from dolfinx_ddpgd.offline.local.blocks import PortBlock, column_blocks, row_blocks
from dolfinx_ddpgd.offline.local.spatial import noise_floors
from dolfinx_ddpgd.offline.solvers.recycling import recycled
from dolfinx_ddpgd.offline.solvers.scaling import rounding_scales
from dolfinx_ddpgd.offline.solvers.shared_factors import FactorCache
from dolfinx_ddpgd.offline.solvers.solver import SubdomainSolver
from dolfinx_ddpgd.offline.system import Subdomain, System

# Gives a system of one subdomain for some values, with an `Audit` if asked.
Systems = Callable[[Mapping[str, float], bool], System]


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


class Snapshots:
    """Assembles and solves a subdomain at any point. Each rank has its own.

    Args:
        systems: Gives the subdomain.
        box: All parameters.
        varying: Those for which it must be assembled anew.
        factors: Where its factorisations are kept.

    Attributes:
        box: The parameters to interpolate in: ``varying``, and all that are not just weights.
        centre: The solver at their centre.
        labels: Those of all rows and columns that this rank has met, by key.
    """

    def __init__(
        self, systems: Systems, box: Box, varying: tuple[Range, ...], factors: FactorCache
    ) -> None:
        self._systems, self._all, self._factors = systems, box, factors
        system = systems(box.named(box.centre), False)
        self.centre = SubdomainSolver(subdomain := system.recipes[0].assemble(), system, factors)
        data = (subdomain.load, subdomain.values, *subdomain.outputs.values())
        rest = (each.ranges for affine in data for each in affine.remainders)
        self.box = Box(union(varying, self.centre.exact.ranges, *rest))
        self.labels: dict[str, Label] = {}
        self._dim = system.dim
        # Remainders hold only until the next shape, so the centre's are evaluated now.
        core = Affine.of(self.centre.factored.core.at(box, box.centre))
        self._operator = self.centre.scaled_operator(core)
        self.centre.inverse_at(self._operator, box.centre, keep=True)

    def at(self, point: Array, guesses: Mapping[str, Array] | None, tol: float) -> Snapshot:
        """The snapshot at a point of `box`.

        Args:
            point: Where to solve.
            guesses: The dofs of some columns, by key. With none, the solve is direct and audited.
            tol: The relative error that an iterative solve may leave in each field.
        """
        pinned = self.box.named(point)
        values = self._all.named(self._all.centre) | pinned
        system = self._systems(values, guesses is None)
        subdomain, factored = _pinned(system.recipes[0].assemble(), pinned), self.centre.factored
        columns, stacked = self._labelled(column_blocks(subdomain, factored, 0), axis=1)
        rows, readers = self._labelled(
            row_blocks(subdomain, factored, len(system.ports), 0), axis=0
        )
        readers.resize(len(rows), subdomain.size)
        lifts, loads = np.vsplit(stacked.toarray(), 2)
        whole = self._all.point(values)
        matrix = factored.core_of(subdomain.operator).at(self._all, whole)
        start = None if guesses is None else [guesses.get(key) for key in columns]
        dofs, units = self._solved(system, subdomain, matrix, lifts, loads, readers, start, tol)

        floors, flows, levels = noise_floors(dofs, units, subdomain.levels), [], []
        for sampler, first in zip(subdomain.samplers, self.centre.subdomain.samplers, strict=True):
            (flow, own), root = subdomain.apart(sampler), first.root_mass[:, None]
            least = np.linalg.norm(root * (abs(flow.matrix) @ floors), axis=0)
            flows.append(Values(root * (flow.matrix @ dofs), least))
            levels.append(root * (sampler.matrix[:, own] @ dofs[own]) if len(own) else dofs[:0])
        return Snapshot(
            rows,
            columns,
            Values(readers @ dofs, abs(readers) @ floors),
            tuple(flows),
            tuple(levels),
            dofs / units[:, None],
            self._audited(system, subdomain, columns, dofs, units, whole),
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

    def _solved(
        self,
        system: System,
        subdomain: Subdomain,
        matrix: sparse.csr_array,
        lifts: Array,
        loads: Array,
        readers: sparse.csr_array,
        guesses: list[Array | None] | None,
        tol: float,
    ) -> tuple[Array, Array]:
        """The dofs for columns of fixed values and of loads, and the units of the dofs."""
        solver, centre = self.centre, self._all.centre
        if not np.array_equal(subdomain.fixed, solver.subdomain.fixed):
            # A corner of a wall has become smooth, or the reverse.
            constant = replace(subdomain, operator=Affine.of(matrix))
            solver = SubdomainSolver(constant, system, self._factors)
        elif guesses is not None:
            start = lifts.copy()
            for column, guess in zip(start.T, guesses, strict=True):
                if guess is not None:
                    column[solver.free] = (guess * solver.units)[solver.free]
            # A factorisation costs about this many solves.
            most = (15 if self._dim < 3 else 80) // int(np.sqrt(lifts.shape[1]))
            inverse = solver.inverse_at(self._operator, centre, keep=True)
            dofs = recycled(solver, inverse, matrix, start, loads, readers, tol, most)
            if dofs is not None:
                return dofs, solver.units
        respond = solver.responder(solver.scaled_operator(Affine.of(matrix)), centre)
        dofs = respond(lifts, loads)
        return dofs + respond(0 * lifts, loads - matrix @ dofs), solver.units

    def _audited(
        self,
        system: System,
        subdomain: Subdomain,
        columns: tuple[str, ...],
        dofs: Array,
        units: Array,
        point: Array,
    ) -> dict[str, str]:
        """The defects of mass in the solution that some columns add up to at a point."""
        if system.audit is None or subdomain.fluxes is None or system.ports:
            return {}
        amounts = weigh((self.labels[key].weight for key in columns), self._all, point[None])
        core, right = dofs @ amounts.T, self.centre.factored.right
        scales = weigh(right, self._all, point[None])[0, subdomain.fields]
        own, noise = core[:, 0] / scales, rounding_scales(core, units, subdomain.levels)[:, 0]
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
