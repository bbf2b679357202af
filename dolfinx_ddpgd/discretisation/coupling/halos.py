"""Link the parts of a body by the dofs on their inner boundaries.

A part's *halo* is the dofs that it takes from other parts; it solves for the rest. Every equation
that a part keeps is one of the whole body's, so the coupled parts have exactly the solution of the
uncut body.

Whether a dof is in a halo, and which part gives it, depends only on the cells around it. So the
ranks of two neighbours find the port between them alike, and exchange no dofs for that.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array, among, distinct
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.conditions.spurious_modes import (
    has_cramped_pressures,
    roomy_cells,
)
from dolfinx_ddpgd.discretisation.forms.integrals import Term
from dolfinx_ddpgd.discretisation.regions.parts import Part, labels_of
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.offline.system import Port

from .coupled import Coupled
from .smooth_traces import SmoothTraces

# The part that takes, the number of the field among the traces, and the part that gives.
_Key = tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class LinkedPart:
    """A part with its dofs, in the numbering of its rank's space.

    Attributes:
        takes: For each port, the dofs that the port sets in this part.
        gives: For each port, the dofs that this part offers to it.
    """

    part: Part
    dofs: Array
    takes: dict[int, Array] = field(default_factory=dict)
    gives: dict[int, Array] = field(default_factory=dict)


def owners(space: BodySpace, labels: Array) -> Array:
    """For each dof, the first part that owns one of its cells, given the `labels_of` the cells."""
    owner = np.full(space.size, labels.max() + 1, dtype=labels.dtype)
    np.minimum.at(
        owner, space.cell_dofs.ravel(), labels[space.cells].repeat(space.body.element.dim)
    )
    return owner


def link_parts(
    coupled: Coupled, terms: list[Term], parts: list[Part], own: list[int], ports: list[Port]
) -> dict[int, LinkedPart]:
    """Link this rank's ``own`` parts, and append the ports between all parts. All ranks must call.

    ``terms`` are those of the body's equations. A port has its ``keep`` and ``smooth`` columns only
    on the ranks of its two parts.
    """
    if len(parts) == 1:
        return {each: unlinked(coupled.space, parts[each]) for each in own}
    halos, traces = _Halos(coupled, terms, parts, own), coupled.body.physics._traces
    linked = {index: unlinked(coupled.space, halos.parts[index]) for index in own}
    found = halos.ports() if own else {}
    sizes = {key: len(dofs) for key, (dofs, *_) in found.items()}
    every = {pair for share in coupled.body.ranks.gather_large(sizes) for pair in share.items()}
    assert len(every) == len(dict(every)), "Two ranks disagree on the dofs of a port."
    for key, size in sorted(every):
        taker, name, giver = key[0], traces[key[1]], key[2]
        port = Port(f"{name} from {parts[giver].name} to {parts[taker].name}", size, name)
        if key in found:
            dofs, keep, smooth = found[key]
            port = replace(port, keep=keep, smooth=smooth)
            if taker in linked:
                linked[taker].takes[len(ports)] = dofs
            if giver in linked:
                linked[giver].gives[len(ports)] = dofs
        ports.append(port)
    return linked


def unlinked(space: BodySpace, part: Part) -> LinkedPart:
    """A part with its dofs, and no ports yet."""
    return LinkedPart(part, distinct(space.dofs_in(part.cells)))


def _wide_facets(space: BodySpace, name: str, terms: list[Term]) -> Array:
    """The facets whose dS terms enter a continuous field's equations at dofs that are not on them.

    Only the values of a Lagrange field depend on a facet's own dofs alone.
    """
    field = space.fields[name]
    found = [
        space.body.facets(term.entities[:, :2])
        for term in terms
        if term.kind == "interior_facet"
        and not (term.one_sided or field.element.discontinuous)
        and (not field.is_nodal or extract_type(term.integrand, ufl.classes.Derivative))
    ]
    return distinct(np.concatenate([np.empty(0, dtype=int), *found]))


class _Halos:
    """The halos of one rank's parts and of their neighbours. All ranks must make one.

    Attributes:
        parts: All parts, some of which have grown (see `_make_room`).
    """

    def __init__(
        self, coupled: Coupled, terms: list[Term], parts: list[Part], own: list[int]
    ) -> None:
        self._coupled, self._space, self._body = coupled, coupled.space, coupled.body
        self.parts, self._own = list(parts), own
        self._support = np.bincount(self._space.cell_dofs.ravel(), minlength=self._space.size)
        self._owner = owners(self._space, labels_of(self._body, parts))
        self._traces = self._body.physics._traces
        self._wide = {name: _wide_facets(self._space, name, terms) for name in self._traces}
        self._cedes = has_cramped_pressures(self._body) and "pressure" in self._traces
        if self._cedes:
            self._make_room()

    def ports(self) -> dict[_Key, tuple[Array, Array | None, Array]]:
        """The dofs and the keep and smooth columns of each port that an own part is an end of."""
        coupled, space, body, near = self._coupled, self._space, self._body, self._near()
        rims = [body.topology.boundary(self.parts[index].cells) for index in near]
        cuts = [space.within(self._cut(rim)) for rim in rims]
        halos = [self._halo(*each) for each in zip(near, rims, cuts, strict=True)]
        source, found = self._sources(near, halos), {}
        for number, name in enumerate(self._traces):
            conserved = coupled.conserved(name, cuts)
            smooth = SmoothTraces(coupled, name, np.concatenate([each[name] for each in halos]))
            for place, (taker, halo) in enumerate(zip(near, halos, strict=True)):
                dofs = halo[name][~coupled.constraints.fixed[halo[name]]]
                givers = np.unique(source[dofs])
                if taker not in self._own:
                    givers = np.intersect1d(givers, self._own)
                elif -1 in givers:
                    raise InputError(
                        f"The subdomains of {body.name} do not overlap enough around "
                        f"{self.parts[taker].name}. Give disjoint parts and an overlap of at least "
                        f"{2 if len(self._wide[name]) else 1}, or widen the parts."
                    )
                for giver in givers.tolist():
                    each = dofs[source[dofs] == giver]
                    found[taker, number, giver] = each, conserved(place, each), smooth.on(each)
        return found

    def _cut(self, rim: Array) -> Array:
        """Those sides of a part's boundary beyond which the body goes on, and the part does not."""
        body, facets, twins = self._body, self._body.facets(rim), self._body.topology.twins
        is_wrapped = np.isin(facets, twins[~np.isin(twins, facets).all(axis=1)])
        return rim[body.inside[body.across(rim)] | is_wrapped]

    def _near(self) -> list[int]:
        """The parts that share a dof with an own part, and those themselves."""
        space, is_ours = self._space, np.zeros(self._space.size, dtype=bool)
        for index in self._own:
            is_ours[space.dofs_in(self.parts[index].cells)] = True
        touching = self._body.marked(space.cells[is_ours[space.cell_dofs].any(axis=1)])
        return [index for index, part in enumerate(self.parts) if touching[part.cells].any()]

    def _halo(self, index: int, rim: Array, cut: Array) -> dict[str, Array]:
        """For each trace, the dofs whose equations a part cannot write in full, or has ceded."""
        space, part, halo = self._space, self.parts[index], {}
        for name in self._traces:
            own = space.fields[name]
            if own.element.discontinuous:
                halo[name] = distinct(space.dofs_in(cut[:, 0])[:, own.columns])
            else:
                dofs, are_whole = self._dofs(part, name)
                wide = cut[among(self._body.facets(cut), self._wide[name]), 0]
                halo[name] = np.union1d(dofs[~are_whole], space.dofs_in(wide)[:, own.columns])
        if self._cedes:
            cramped = self._cramped(part, rim)
            halo["pressure"] = np.union1d(halo["pressure"], cramped[self._owner[cramped] != index])
        return halo

    def _sources(self, near: list[int], halos: list[dict[str, Array]]) -> Array:
        """The part that gives each dof: its owner, or else the first that solves for it."""
        source, solved = np.full(self._space.size, -1), {}
        for index, halo in zip(near, halos, strict=True):
            dofs = distinct(self._space.dofs_in(self.parts[index].cells))
            solved[index] = dofs[~among(dofs, distinct(np.concatenate(list(halo.values()))))]
        for index, dofs in reversed(solved.items()):
            source[dofs] = index
        for index, dofs in solved.items():
            source[dofs[self._owner[dofs] == index]] = index
        return source

    def _dofs(self, part: Part, name: str) -> tuple[Array, Array]:
        """A part's dofs of one field, and whether it has all the cells around each."""
        in_cells = self._space.dofs_in(part.cells)[:, self._space.fields[name].columns]
        dofs, counts = np.unique(in_cells, return_counts=True)
        return dofs, counts == self._support[dofs]

    def _cramped(self, part: Part, rim: Array) -> Array:
        """The pressure dofs that lie wholly in a part, but in none of its `roomy_cells`."""
        dofs, are_whole = self._dofs(part, "pressure")
        roomy = self._space.dofs_in(roomy_cells(self._body, part.cells, rim))
        in_roomy = distinct(roomy[:, self._space.fields["pressure"].columns])
        return dofs[are_whole & ~among(dofs, in_roomy)]

    def _make_room(self) -> None:
        """Grow the owners of the pressures that are `_cramped` in any part.

        A cut fixes the velocity as a wall does, so between it and a true wall a pressure can be
        left with no free velocity that feels it (see `spurious_modes`). That makes the part
        singular; in an overlap, it makes the coupling singular. So such a pressure is solved for by
        its owner alone. The owner grows until it solves for every velocity in that pressure's row
        of the divergence, and such whole rows are independent, as they are in the body.
        """
        space, body, changed = self._space, self._body, set(range(len(self.parts)))
        pressures = space.cell_dofs[:, space.fields["pressure"].columns]
        while changed:
            is_cramped = np.zeros(space.size, dtype=bool)
            for part in (self.parts[index] for index in changed.intersection(self._own)):
                is_cramped[self._cramped(part, body.topology.boundary(part.cells))] = True
            rows, columns = np.nonzero(is_cramped[pressures])
            asked = np.c_[self._owner[pressures[rows, columns]], space.cells[rows]]
            asked, changed = np.vstack(body.ranks.gather_large(asked)), set()
            for index in np.unique(asked[:, 0]).tolist():
                part = self.parts[index]
                room = body.topology.grow(asked[asked[:, 0] == index, 1], 1, body.inside)
                if not among(room, part.cells).all():
                    self.parts[index] = replace(part, cells=np.union1d(part.cells, room))
                    changed.add(index)
