"""Assemble the parts of a body as plain matrices."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, product
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.discretisation.coupling.coupled import Coupled
from dolfinx_ddpgd.discretisation.coupling.halos import LinkedPart, owners
from dolfinx_ddpgd.discretisation.forms.integrals import WindowTerm, assembled
from dolfinx_ddpgd.model.patches import Patch
from dolfinx_ddpgd.offline.system import (
    Offer,
    Sampler,
    Subdomain,
    Take,
    block,
    insertion,
    padded,
    selection,
)

from .colouring import colours
from .outputs.wall_shear import ShearedWall
from .patches import ShownNodes, shown_nodes
from .regions.parts import first_with_both
from .survey import Survey


@dataclass(eq=False)
class Assembly:
    """What assembles the subdomains of one body that this rank works on. It compiles the forms.

    Attributes:
        survey: The whole problem.
        number: The index of the body in the survey, and of its patch.
        coupled: The body's space, with its constraints and its ports to other bodies.
        patch: The mesh and the nodal spaces on which the body's fields are reported.
        labels: For each cell of the whole mesh, the index of the part that owns it.
        parts: This rank's parts, by that index.
        first_label: The index of the body's first part among the problem's subdomains.
        walls: Those of the problem on which the shear stress is reported.
    """

    survey: Survey
    number: int
    coupled: Coupled
    patch: Patch
    labels: Array
    parts: dict[int, LinkedPart]
    first_label: int
    walls: list[ShearedWall]
    _assembled: dict[int, Subdomain] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self._surveyed, space = self.survey.bodies[self.number], self.coupled.space
        forms = (self._surveyed.operator, self._surveyed.load, *self._surveyed.outputs)
        compiled = [space.compiled(terms if self.parts else []) for terms in forms]
        self._operator, self._load, *self._outputs = compiled
        self._counted_by = {
            each: self._counting_parts(each.cells) for terms in self._outputs for each in terms
        }
        self._has_rest = any(term.ranges for form in forms for term in form)

    def _counting_parts(self, cells: Array) -> Array:
        """The part that adds each entity to an output, given its cell or its two cells."""
        if cells.shape[1] == 1 or self.labels.max() == 0:
            return self.labels[cells[:, 0]]
        return first_with_both(self.coupled.body, self._surveyed.parts, cells)

    def moved(self, survey: Survey, coupled: Coupled, parts: dict[int, LinkedPart]) -> "Assembly":
        """The assembly after the mesh has moved. It keeps the forms and the numbering."""
        _ = self._nodes_by_part, self.owners
        other = copy(self)
        other.survey, other.coupled, other.parts, other._assembled = survey, coupled, parts, {}
        for name in ("_fluxes", "_node_levels"):
            vars(other).pop(name, None)
        return other

    def assemble(self, indices: list[int]) -> None:
        """Assemble some parts. A pass has the cost of the whole space, so each takes many parts."""
        new = np.array([index for index in indices if index not in self._assembled], dtype=int)
        if len(new):
            passes = colours(self.coupled, [self.parts[index] for index in new])
            for colour in np.unique(passes):
                self._assemble_apart(new[passes == colour].tolist())

    def subdomain(self, index: int) -> Subdomain:
        """The subdomain of one of this rank's parts, which is assembled when first asked for."""
        self.assemble([index])
        return self._assembled[index]

    @cached_property
    def owners(self) -> Array:
        """For each dof of the space, the part that reports it."""
        return owners(self.coupled.space, self.labels)

    @cached_property
    def _fluxes(self) -> sparse.csr_array:
        space, survey = self.coupled.space, self.survey
        return survey.mass.fluxes(space) if survey.audit else sparse.csr_array((0, space.size))

    @cached_property
    def _shown(self) -> dict[str, ShownNodes]:
        return shown_nodes(self.coupled.space, self._surveyed.shown, self.labels, self.patch)

    @cached_property
    def _nodes_by_part(self) -> dict[str, list[Array]]:
        """For each field and each part, the rows of the `ShownNodes` that it owns, in order."""
        found = {}
        for name, nodes in self._shown.items():
            ends = np.cumsum(np.bincount(nodes.owners, minlength=len(self._surveyed.parts)))
            found[name] = np.split(np.lexsort((nodes.in_patch, nodes.owners)), ends[:-1])
        return found

    def _assemble_apart(self, indices: list[int]) -> None:
        """Assemble parts that do not touch as one block-diagonal system, and cut out the blocks.

        With the constraints' basis Q, a part's system is QᵀAQ w = Qᵀb.
        """
        coupled, parts = self.coupled, [self.parts[index] for index in indices]
        sizes = [len(part.dofs) for part in parts]
        spans = [slice(*pair) for pair in pairwise(accumulate(sizes, initial=0))]
        dofs = np.concatenate([part.dofs for part in parts])
        axes = sparse.csr_array(coupled.constraints.basis[:, dofs])
        own = sparse.diags(1.0 * (self.owners[dofs] == np.repeat(indices, sizes)))
        operator, load, outputs = self._forms(indices, axes, affine=True)
        load = sum((each.map(lambda whole: whole[dofs]) for each in coupled.loads), load)
        takes = [sparse.csr_array(take.matrix[dofs]) for take in coupled.takes]
        offers = [sparse.csc_array(each.matrix[:, dofs] @ own) for each in coupled.offers]
        fluxes = sparse.csc_array(self._fluxes @ axes @ own)
        samplers = self._samplers(indices, axes, spans)
        for index, part, span in zip(indices, parts, spans, strict=True):
            cut_out = itemgetter(span)
            added = [each.map(partial(_on_dofs, part.dofs)) for each in coupled.operators]
            subdomain = Subdomain(
                part.part.name,
                coupled.space.field_numbers[part.dofs],
                sum(added, operator.map(partial(block, rows=span, columns=span))),
                load.map(cut_out),
                coupled.constraints.fixed[part.dofs],
                coupled.constraints.values.map(itemgetter(part.dofs)),
                [
                    replace(take, matrix=rows[span])
                    for take, rows in zip(coupled.takes, takes, strict=True)
                    if rows.data[rows.indptr[span.start] : rows.indptr[span.stop]].any()
                ],
                [
                    replace(offer, matrix=sparse.csr_array(rows[:, span]))
                    for offer, rows in zip(coupled.offers, offers, strict=True)
                    if rows.data[rows.indptr[span.start] : rows.indptr[span.stop]].any()
                ],
                {number: each.map(cut_out) for number, each in outputs.items()},
                samplers[index],
                fluxes=sparse.csr_array(fluxes[:, span]),
            )
            if self._has_rest:  # these terms are assembled again at each point, so part by part
                rest = self._forms([index], sparse.csr_array(axes[:, span]), affine=False)
                subdomain = replace(
                    subdomain,
                    operator=subdomain.operator + rest[0],
                    load=subdomain.load + rest[1],
                    outputs={k: each + rest[2][k] for k, each in subdomain.outputs.items()},
                )
            subdomain = self._with_levels(subdomain, index)
            self._assembled[index] = _with_cuts(subdomain, part)

    def _forms(
        self, indices: list[int], axes: sparse.csr_array, affine: bool
    ) -> tuple[Affine, Affine, dict[int, Affine]]:
        """The operator, load and outputs on some parts: their affine terms, or the rest."""
        space = self.coupled.space
        inside = space.body.marked(np.concatenate([self.parts[i].part.cells for i in indices]))

        def within(term: WindowTerm) -> Array:
            return inside[term.cells].all(axis=1)

        def counted(term: WindowTerm) -> Array:
            return np.isin(self._counted_by[term], indices)

        def summed(
            terms: list[WindowTerm], rows: Callable[[WindowTerm], Array], rank: int
        ) -> Affine:
            def restrict(whole: Any) -> Any:
                return congruent(whole, axes) if rank == 2 else axes.T @ whole

            chosen = [each.only(rows(each)) for each in terms if bool(each.term.ranges) != affine]
            return assembled(chosen, space.size, rank, restrict)

        outputs = {k: summed(terms, counted, 1) for k, terms in enumerate(self._outputs) if terms}
        return summed(self._operator, within, 2), summed(self._load, within, 1), outputs

    def _samplers(
        self, indices: list[int], axes: sparse.csr_array, spans: list[slice]
    ) -> dict[int, list[Sampler]]:
        """The samplers of some parts, whose dofs are those spans of the columns of ``axes``."""
        samplers: dict[int, list[Sampler]] = {index: [] for index in indices}
        for name, shown in self._shown.items():
            own = self.coupled.space.fields[name]
            nodes = [self._nodes_by_part[name][index] for index in indices]
            rows = own.rows(
                self.coupled.space.unrolled[name][1][shown.in_space[np.concatenate(nodes)]]
            )
            matrix = sparse.csr_array(own.sampler[rows] @ axes)
            ends = pairwise(accumulate((len(each) * own.components for each in nodes), initial=0))
            for index, chosen, pair, span in zip(indices, nodes, ends, spans, strict=True):
                if len(chosen):
                    values = block(matrix, slice(*pair), span)
                    numbers, mass = shown.in_patch[chosen], shown.mass[chosen]
                    samplers[index].append(Sampler(name, self.number, numbers, values, mass))
        for wall, (index, span) in product(self.walls, zip(indices, spans, strict=True)):
            on_wall = wall.sampler(self.coupled.space, self.number, self.labels, index, axes, span)
            samplers[index] += [on_wall] if on_wall else []
        return samplers

    @cached_property
    def _node_levels(self) -> sparse.csr_array:
        """From the amplitudes to the pressure level at each of the pressure's `ShownNodes`."""
        nodes, space = self._shown["pressure"], self.coupled.space
        points = space.mesh.positions(space.unrolled["pressure"][0])[nodes.in_space]
        return self.survey.levels.at(space.body, nodes.cells, points)

    def _with_levels(self, subdomain: Subdomain, index: int) -> Subdomain:
        """The subdomain with a fixed dof for each amplitude of the level that it reports.

        The first subdomain of all reports the level's whole share of each output, so that a level
        cancels exactly.
        """
        levels = self.survey.levels
        count, is_flow = len(levels.amplitudes), self.coupled.body in levels.hydrostatics
        at_nodes = [
            self._node_levels[self._nodes_by_part["pressure"][index]]
            if is_flow and each.name == "pressure"
            else sparse.csr_array((each.matrix.shape[0], count))
            for each in subdomain.samplers
        ]
        is_first = self.first_label + index == 0
        outputs = dict(enumerate(self.survey.of_level.values() if is_first else ()))
        needed = np.zeros(count, dtype=bool)
        for matrix in at_nodes:
            needed[matrix.nonzero()[1]] = True
        for output in outputs.values():
            needed |= np.any([*output.terms.values()], axis=0) | bool(output.remainders)
        used, old = np.flatnonzero(needed), subdomain.size
        if len(used) == 0:
            return subdomain
        wider = padded(subdomain, len(used), fixed=True)
        dofs = selection(old + np.arange(len(used)), wider.size)
        to_dofs = sparse.csr_array(selection(used, count).T @ dofs)
        values, by_port = levels.separate(to_dofs.T)
        nothing = Affine.of(np.zeros(wider.size))
        return replace(
            wider,
            values=wider.values + values,
            takes=wider.takes + [Take(port, column) for port, column in by_port.items()],
            outputs=wider.outputs
            | {
                k: wider.outputs.get(k, nothing) + output.map(lambda each: each @ to_dofs)
                for k, output in outputs.items()
            },
            samplers=[
                replace(each, matrix=sparse.csr_array(each.matrix + matrix @ to_dofs))
                for each, matrix in zip(wider.samplers, at_nodes, strict=True)
            ],
            levels=dofs.indices,
        )


def congruent(matrix: sparse.csr_array, axes: sparse.csr_array) -> sparse.csr_array:
    """QᵀAQ. If Q = I + D turns only a few nodes, this adds DᵀA + QᵀAD, which is much faster."""
    size, transposed = axes.shape[0], sparse.csr_array(axes.T)
    if axes.shape[1] == size and matrix.nnz:
        change = sparse.csr_array(axes - sparse.identity(size, format="csr"))
        if len(rows := np.flatnonzero(np.diff(change.indptr))) < size / 20:
            turned = matrix[:, rows] @ change[rows]
            return matrix + (sparse.csr_array(change[rows].T) @ matrix[rows] + transposed @ turned)
    return transposed @ matrix @ axes


def _on_dofs(dofs: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix[dofs][:, dofs])


def _with_cuts(subdomain: Subdomain, part: LinkedPart) -> Subdomain:
    """The subdomain with the ports between it and the other parts of its body."""
    fixed, takes, offers = subdomain.fixed.copy(), list(subdomain.takes), list(subdomain.offers)
    for port, chosen in part.takes.items():
        local = np.searchsorted(part.dofs, chosen)
        fixed[local] = True
        takes.append(Take(port, insertion(local, subdomain.size)))
    for port, chosen in part.gives.items():
        offers.append(Offer(port, selection(np.searchsorted(part.dofs, chosen), subdomain.size)))
    return replace(subdomain, fixed=fixed, takes=takes, offers=offers)
