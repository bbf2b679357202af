"""Join the nonlinear terms of all bodies, in the dofs of the merged device."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array, among
from dolfinx_ddpgd.discretisation.subdomains import Assembly, congruent
from dolfinx_ddpgd.offline.nonlinear.stages import Nonlinear, Stage

from .advection import Advection, Carried
from .inertia import Inertia
from .live import placed, value_at
from .species_doubts import doubts_of
from .species_outputs import read


class Device:
    """The compiled nonlinear forms of a problem. They stay valid as its mesh moves.

    Args:
        assemblies: Those of the bodies, each as one subdomain.

    Attributes:
        inertia: That of some bodies, by their numbers; likewise the ``advection`` of the species.
    """

    def __init__(self, assemblies: list[Assembly]) -> None:
        self.inertia, self.advection = dict[int, Inertia](), dict[int, Advection]()
        for index, each in enumerate(assemblies):
            space, surveyed = each.coupled.space, each.survey.bodies[index]
            if surveyed.inertia.residual:
                self.inertia[index] = Inertia(space, surveyed.inertia, surveyed.inertial_outputs)
            if surveyed.species:
                self.advection[index] = Advection(space, surveyed.species)

    def at(self, assemblies: list[Assembly], ports: int, values: Mapping[str, float]) -> Nonlinear:
        """The terms at some values, given the assemblies in that shape and the ports' equations."""
        return _Merged(self, assemblies, ports, values).terms()


class _Merged:
    """The merged dofs are those of one body after another, the species last; then of the ports."""

    def __init__(
        self, device: Device, assemblies: list[Assembly], ports: int, values: Mapping[str, float]
    ) -> None:
        self._assemblies, self._values, self._inertia = assemblies, values, device.inertia
        self._bodies = assemblies[0].survey.bodies
        self._starts = np.cumsum([0, *(each.subdomain(0).size for each in assemblies)])
        self._flows = range(len(assemblies) - len(device.advection))
        self._of_flow = np.r_[: self._starts[len(self._flows)], self._starts[-1] + np.arange(ports)]
        self._axes = [
            sparse.csr_array(each.coupled.constraints.basis[:, each.parts[0].dofs])
            for each in assemblies
        ]
        self._carried = {}
        for index, advection in device.advection.items():
            own = assemblies[index].subdomain(0)
            operator, source = (value_at(each, values) for each in (own.operator, own.load))
            self._carried[index] = Carried(advection, operator, source, values)
        numbers = {each.body: index for index, each in enumerate(self._bodies)}
        self._osmoses = [
            (fluid, index, each.loads(assemblies[fluid].coupled.space, carried))
            for index, carried in self._carried.items()
            for each in self._bodies[index].osmoses
            for fluid in [numbers[each.fluid]]
        ]

    def terms(self) -> Nonlinear:
        flow = Stage("the flow", self._of_flow, self._osmotic_load)
        if self._inertia:
            velocities = [
                self._starts[index]
                + np.flatnonzero(self._assemblies[index].subdomain(0).fields == 0)
                for index in self._inertia
            ]
            terms = (self._residual, self._jacobian, np.concatenate(velocities))
            flow = Stage(flow.name, flow.dofs, flow.linear, *terms)
        species = [
            Stage(
                self._bodies[index].body.name,
                np.r_[self._span(index)],
                partial(self._advect, index),
            )
            for index in self._carried
        ]
        fed = [self._starts[index] + loads.indices for _, index, loads in self._osmoses]
        feedback = np.unique(np.concatenate([np.empty(0, dtype=int), *fed]))
        return Nonlinear((flow, *species), feedback, self._outputs, self._doubts, self._drift)

    def _span(self, index: int) -> slice:
        return slice(self._starts[index], self._starts[index] + self._axes[index].shape[1])

    def _in_space(self, index: int, dofs: Array) -> Array:
        """The dofs of a body's space, of which the merged ones are coordinates."""
        return self._axes[index] @ dofs[self._span(index)]

    def _is_free(self, index: int) -> Array:
        """Marks the rows of a body that keep its own equations. A port sets the others."""
        return ~self._assemblies[index].subdomain(0).fixed[: self._axes[index].shape[1]]

    def _residual(self, dofs: Array) -> Array:
        total = np.zeros(len(self._of_flow))
        for index, each in self._inertia.items():
            each.follow(self._in_space(index, dofs))
            own = each.residual.at(self._values) @ self._axes[index]
            total[self._span(index)] = own * self._is_free(index)
        return total

    def _jacobian(self, dofs: Array) -> sparse.csr_array:
        blocks = []
        for index, each in self._inertia.items():
            each.follow(self._in_space(index, dofs))
            own = sparse.csr_array(congruent(each.jacobian.at(self._values), self._axes[index]))
            own.data *= np.repeat(self._is_free(index), np.diff(own.indptr))
            blocks.append(placed(own, self._starts[index], len(self._of_flow)))
        return sum(blocks[1:], blocks[0])

    def _osmotic_load(self, dofs: Array) -> tuple[None, Array]:
        total = np.zeros(len(self._of_flow))
        for fluid, index, loads in self._osmoses:
            own = (loads @ dofs[self._span(index)]) @ self._axes[fluid]
            total[self._span(fluid)] += own * self._is_free(fluid)
        return None, total

    def _advect(self, index: int, dofs: Array) -> tuple[sparse.csr_array, Array]:
        """The terms of a species in the flow of some dofs. In an overlap the first flow counts."""
        carried = self._carried[index]
        own, nodes = carried.advection.space, carried.advection.nodes
        velocity = np.zeros((len(own.cells), *nodes.reference.shape))
        for flow in self._flows:
            space, cells = self._assemblies[flow].coupled.space, self._bodies[flow].shown
            cells, field = cells[among(cells, own.cells)], space.fields["velocity"]
            nodal = (field.sampler @ self._in_space(flow, dofs)).reshape(field.nodes.count, -1)
            nodal = nodal[field.nodes.cells[space.position(cells)]]
            velocity[own.position(cells)] = field.nodes.basis.values(nodes.reference) @ nodal
        found = carried.follow(velocity)
        return found.matrix, found.load

    def _drift(self, dofs: Array) -> None:
        for index, carried in self._carried.items():
            self._advect(index, dofs)
            carried.drift = carried.flow

    def _outputs(self, dofs: Array) -> dict[int, float]:
        totals: dict[int, float] = defaultdict(float)
        for index, each in self._inertia.items():
            each.follow(own := self._in_space(index, dofs))
            for number, form in each.outputs.items():
                totals[number] += float(np.sum(form.at(self._values) * own))
        for index, carried in self._carried.items():
            for reading in self._bodies[index].readings:
                totals[reading.number] += read(reading, carried, dofs[self._span(index)])
        return totals

    def _doubts(self, dofs: Array, is_exact: bool) -> dict[str, str]:
        named = ", ".join(f"{name}={value:.6g}" for name, value in self._values.items())
        found, at = dict[str, str](), f" at {named}" if named else ""
        for index, each in self._inertia.items():
            found |= each.doubts(self._in_space(index, dofs), self._values, at)
        for index, carried in self._carried.items():
            found |= doubts_of(carried, dofs[self._span(index)], at, is_exact)
        return found
