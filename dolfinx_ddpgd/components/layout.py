"""Wire the copies of trained components into a network."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, unknown_name
from dolfinx_ddpgd.core.parametric.ranges import Box, Range, union
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, WeightTable
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.model.network import Copies, Network
from dolfinx_ddpgd.model.patches import Patch
from dolfinx_ddpgd.model.separated import SeparatedModel
from dolfinx_ddpgd.offline.system import selection
from dolfinx_ddpgd.offline.wiring import Connections
from dolfinx_ddpgd.physics.outputs import Output

from .interface import Interface
from .placement import Placement

# With less, GMRES takes twice the iterations, and more of them on larger arrays.
_COARSE_DEGREE = 3


class Layout:
    """The rich network of some placed copies: with all face polynomials and all modes."""

    def __init__(
        self, placement: Placement, interface: Interface, outputs: Mapping[str, Output]
    ) -> None:
        self._placement = placement
        own = (name for each in placement.copies for name in each.outputs.values())
        self.outputs = tuple(dict.fromkeys([*outputs, *own]))
        self._fixed: list[float] = []
        names = [self._parameters(index) for index in range(len(placement.copies))]
        ranges = [each for row in names for each in row.values() if isinstance(each, Range)]
        ranges += [each for weight in interface.data for each in weight.ranges]
        union(ranges)
        self.box = Box(dict.fromkeys(ranges))
        columns = {each: index for index, each in enumerate(self.box.ranges)}
        self._slots = [
            {
                key: columns[to] if isinstance(to, Range) else len(columns) + to
                for key, to in row.items()
            }
            for row in names
        ]
        size, count = len(interface.degrees), len(self.outputs)
        readers = np.zeros((2, placement.starts[-1], count))
        for index, (name, output) in enumerate(outputs.items()):
            readers[:, :, index] = interface.functional(name, output)
        values = interface.spread @ sparse.diags(interface.units[:, 0])
        balances = interface.spread @ sparse.diags(~interface.given / interface.units[:, 1])
        # Rows: every port value of every copy; then the constant, or each output.
        takes = sparse.csr_array(sparse.bmat([[values, None], [None, sparse.identity(1)]]))
        offers = sparse.bmat(
            [[balances, sparse.csr_array(readers[1])], [None, sparse.identity(count)]]
        )
        self._connections = Connections(takes, sparse.csr_array(offers))
        self.patches: tuple[Patch, ...] = ()
        groups = []
        for name in placement.members:
            groups.append(self._group(name, len(self.patches)))
            self.patches += self._patches(name)
        groups = [
            _with_flux_floors(group, placement, members, readers[0])
            for group, members in zip(groups, placement.members.values(), strict=True)
        ]
        constant = takes[[-1]]
        for weight, data in interface.data.items():
            row = np.pad(data / interface.units[:, 1], (0, count))[None]
            groups.append(self._relay(weight, constant, sparse.csr_array(row)))
        if len(fluxes := np.flatnonzero(readers[0].any(axis=0))):
            taken = sparse.csr_array(readers[0].T[fluxes]) @ takes[:-1]
            groups.append(self._relay(ONE, taken, selection(size + fluxes, size + count)))
        diagonal = interface.given.astype(float)
        coarse, fixed = interface.degrees <= _COARSE_DEGREE, np.array(self._fixed)
        self.network = Network(tuple(groups), fixed, diagonal, coarse, np.ones(count))

    def _parameters(self, index: int) -> dict[str, Range | int]:
        """For each parameter of a copy, its range in the model or its place among fixed values."""
        copy, kind = self._placement.copies[index], self._placement.kinds[index]
        known = {each.name: each for each in kind.parameters}
        for what, given, names in (
            ("parameter", copy.parameters, known),
            ("output", copy.outputs, kind.outputs),
        ):
            for name in given:
                if name not in names:
                    raise unknown_name(f"{what} of {copy.component!r}:", name, names)
        found: dict[str, Range | int] = {}
        for name, own in known.items():
            target = copy.parameters.get(name, name)
            if isinstance(target, str):
                found[name] = replace(own, name=target)
            elif hasattr(target, "ufl_shape"):
                raise InputError(f"A copy's {name!r} is a number or a name, not an expression.")
            else:
                found[name] = len(self._fixed)
                self._fixed.append(Box([own]).point({name: target})[0])
        return found

    def _group(self, name: str, first: int) -> Copies:
        """Wire in all copies of a component as one group, given the number of its first patch."""
        placement = self._placement
        members = placement.members[name]
        kind = placement.kinds[members[0]]
        fields = tuple(replace(each, patch=first + each.patch) for each in kind.model.local.fields)
        model = replace(kind.model, local=replace(kind.model.local, fields=fields))
        outputs = np.full((len(members), len(kind.outputs)), -1)
        for row, index in zip(outputs, members, strict=True):
            for own, named in placement.copies[index].outputs.items():
                row[kind.outputs.index(own)] = self.outputs.index(named)
        starts = placement.starts[members, None] + kind.starts[:-1]
        return self._connections.copies(
            model, starts, outputs, self._places(name, model.local.weights)
        )

    def _patches(self, name: str) -> tuple[Patch, ...]:
        """The patches of all copies of a component. Each copy moves by its own parameters."""
        placement, patches = self._placement, []
        for own in placement.kinds[placement.members[name][0]].patches:
            patch = placement.placed(name, own)
            if isinstance(patch, MovingPatch):
                places = self._places(name, patch.weights)
                patch = replace(patch, parameters=places, fixed=np.array(self._fixed))
            patches.append(patch)
        return tuple(patches)

    def _places(self, name: str, table: WeightTable) -> Array:
        """For each copy of a component, where a table's parameters are in (query, fixed values)."""
        rows = (self._slots[index] for index in self._placement.members[name])
        return np.array([[row[each.name] for each in table.parameters] for row in rows], dtype=int)

    def _relay(self, weight: Weight, takes: sparse.csr_array, offers: sparse.csr_array) -> Copies:
        """Copies of a 1 × 1 response, which carries data or a flux."""
        table, one = WeightTable.of([ONE, weight]), np.zeros(1, dtype=int)
        floor, response = np.full((1, 1), 1e-4), np.ones((1, 1, 1))
        local = SeparatedModel("layout", table, one, one + 1, floor, (), one, response)
        parameters = np.tile(self.box.indices(table.parameters), (takes.shape[0], 1))
        return Copies(local, parameters, sparse.csr_array(takes), offers)


def _with_flux_floors(
    group: Copies, placement: Placement, members: list[int], readers: Array
) -> Copies:
    """The group with rows of zeros, which give a flux the noise floor of the velocity beside it.

    A flux is read off an unknown. Where that is only rounding, it is no measure of its own error.

    Args:
        group: The copies of one component.
        placement: All copies.
        members: The numbers of the group's copies among them.
        readers: The fluxes in the outputs, as columns over all copies' port values.
    """
    starts, kind = placement.starts, placement.kinds[members[0]]
    areas = np.array([abs(readers[starts[i] : starts[i + 1]]).sum(axis=0) for i in members])
    if not areas.any():
        return group
    local, face = group.local, kind.faces[0]
    fields = [each for each in local.fields if each.name == "velocity"]
    # The fields' floors are L2 norms, over about this volume.
    floors = [each.noise_floors / np.sqrt(face.area * face.width) for each in fields]
    padding = (0, 0), (0, len(fields)), (0, 0)
    padded = replace(
        local.mapped(lambda each: np.pad(each, padding), lambda each: each),
        row_weights=np.append(local.row_weights, [each.weight for each in fields]),
        noise_floors=np.vstack([local.noise_floors, *floors]),
    )
    old = group.offers
    equations = sparse.csr_array((len(members) * len(fields), old.shape[1] - areas.shape[1]))
    new = sparse.hstack([equations, sparse.csr_array(np.repeat(areas, len(fields), axis=0))])
    offers = sparse.csr_array(sparse.vstack([old, new]))
    rows = np.split(np.arange(offers.shape[0]), [old.shape[0]])
    order = np.hstack([each.reshape(len(members), -1) for each in rows]).ravel()
    return replace(group, local=padded, offers=offers[order])
