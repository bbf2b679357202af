"""Assemble the parts of a body as plain matrices."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..core.ranges import Array
from ..model.patches import Patch, Space
from ..offline.system import Offer, Recipe, Sampler, Subdomain, Take, selection
from .integrals import Term, assembled
from .links import Coupled
from .parts import Part, owners


@dataclass(eq=False)
class Assembly:
    """All that is known of a body.

    Attributes:
        shown: The cells of its patch.
        patch_number: Its patch's place among all.
        first_label: Its first part's place among all subdomains.
    """

    coupled: Coupled
    parts: list[Part]
    operator: list[Term]
    load: list[Term]
    outputs: list[list[Term]]
    shown: Array
    patch_number: int
    first_label: int

    @cached_property
    def patch(self) -> Patch:
        """Where its fields are reported."""
        body = self.coupled.body
        spaces = {
            name: Space(nodes, nodes.count, body.fields[name].components)
            for name, (nodes, _) in self._shown_nodes.items()
        }
        return Patch.in_place(
            body.whole_mesh.on(self.shown), spaces, self.first_label + self._labels
        )

    def recipes(self) -> list[Recipe]:
        """One for each part. Each assembles once."""
        parts = enumerate(self.parts)
        return [Recipe(len(part.dofs), cache(partial(self._subdomain, i))) for i, part in parts]

    @cached_property
    def _labels(self) -> Array:
        labels = np.zeros(len(self.coupled.body.position), dtype=np.int32)
        for index, part in enumerate(self.parts):
            labels[part.own] = index
        return labels[self.shown]

    @cached_property
    def _shown_nodes(self) -> dict[str, Any]:
        body = self.coupled.body
        return {
            name: each.nodes.on(body.position[self.shown]) for name, each in body.fields.items()
        }

    @cached_property
    def _owners(self) -> Array:
        return owners(self.coupled.body, self.parts)

    @cached_property
    def _node_data(self) -> dict[str, tuple[Array, Array]]:
        """For each field, the owner and the mass of each node of the patch."""
        assert self.patch.mesh is not None
        data = {}
        for name, (nodes, _) in self._shown_nodes.items():
            owner = np.full(nodes.count, len(self.parts))
            np.minimum.at(owner, nodes.cells, self._labels[:, None])
            data[name] = owner, self.patch.mesh.lumped_mass(nodes)
        return data

    def _subdomain(self, index: int) -> Subdomain:
        coupled, part = self.coupled, self.parts[index]
        body, dofs = coupled.body, part.dofs
        axes = sparse.csr_array(coupled.constraints.rotation[:, dofs])
        transposed = sparse.csr_array(axes.T)
        vector = partial(
            assembled, space=body.space, rank=1, restrict=lambda each: transposed @ each
        )
        fixed = coupled.constraints.fixed[dofs]
        takes = [replace(take, matrix=take.matrix[dofs]) for take in coupled.takes]
        own = sparse.diags(1.0 * (self._owners[dofs] == index))
        offers = [
            Offer(each.port, sparse.csr_array(each.matrix[:, dofs] @ own))
            for each in coupled.offers
        ]
        for port, chosen in part.takes.items():
            fixed[np.searchsorted(dofs, chosen)] = True
            takes.append(
                Take(port, sparse.csr_array(selection(np.searchsorted(dofs, chosen), len(dofs)).T))
            )
        for port, chosen in part.gives.items():
            offers.append(Offer(port, selection(np.searchsorted(dofs, chosen), len(dofs))))
        samplers = []
        for name, (owner, mass) in self._node_data.items():
            nodes, field = np.flatnonzero(owner == index), body.fields[name]
            if len(nodes):
                rows = field.sampler[field.rows(self._shown_nodes[name][1][nodes])]
                samplers.append(Sampler(name, self.patch_number, nodes, rows @ axes, mass[nodes]))
        inside = body.marked(part.cells)
        return Subdomain(
            part.name,
            body.field_numbers[dofs],
            assembled(self.operator, body.space, inside, 2, lambda each: transposed @ each @ axes),
            vector(self.load, inside=inside),
            fixed,
            coupled.constraints.values.map(lambda each: each[dofs]),
            [take for take in takes if take.matrix.count_nonzero()],
            [offer for offer in offers if offer.matrix.count_nonzero()],
            {
                i: vector(terms, inside=body.marked(part.own))
                for i, terms in enumerate(self.outputs)
                if terms
            },
            samplers,
        )
