"""DD-FEM: GMRES on the nodal interface values, with a full-order solve in each subdomain."""

from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.model.krylov import Options, gmres
from dolfinx_ddpgd.model.nodal_values import StoredValues
from dolfinx_ddpgd.model.readout import Readout
from dolfinx_ddpgd.model.solution import Solution
from dolfinx_ddpgd.model.walls import WallReader, is_on_wall, wall_field_name
from dolfinx_ddpgd.offline.audit import warn_of
from dolfinx_ddpgd.offline.parallel.decomposition import Decomposition, decomposed
from dolfinx_ddpgd.offline.solvers.solver import Traces, summed
from dolfinx_ddpgd.offline.solvers.transfer import Readings, Transfer
from dolfinx_ddpgd.offline.system import System


class NodalSystem:
    """The interface system S x = g in the nodal values of all ports, at some points.

    The points must share the core of every operator. All ranks must make every call.

    Attributes:
        numbering: This rank's unknowns, which are those of its owned ports.
        transfers: Those of this rank's subdomains.
    """

    def __init__(self, parts: Decomposition, points: Array) -> None:
        self._parts, self.numbering = parts, parts.owned_numbering
        self.transfers = parts.each(lambda index: Transfer(parts.solvers[index], points))

    def traces(self, unknowns: Array) -> Traces:
        """From rows of this rank's unknowns to the values on all ports that it holds."""
        return self._parts.neighbours.spread(self.numbering.split(unknowns))

    def residual(self, unknowns: Array, with_data: bool) -> Array:
        """The residual g − S x for a row of unknowns at each point, by a solve in each subdomain.

        That is what the subdomains offer to the ports, less the ports' values x. Without the data,
        g is zero, which gives GMRES its product with S.
        """
        traces = self.traces(unknowns)
        offers = self._parts.summed(lambda index: self.transfers[index].offers(traces, with_data))
        return self.numbering.join(offers, equations=True) - self.numbering.diagonal * unknowns


def totals(system: System, shares: list[Readings], point: Array) -> tuple[Array, dict[str, str]]:
    """Sum the subdomains' `Readings` of one solution, and audit its mass.

    Gives rows of the outputs' values, sums of absolute terms and rounding scales; and a message for
    each claim of the audit that fails.
    """
    outputs = np.zeros((3, len(system.outputs)))
    for index, rows in summed(each.outputs for each in shares).items():
        outputs[:, index] = rows
    if system.audit is None:
        return outputs, {}
    fluxes = np.sum([each.fluxes for each in shares], axis=0)
    return outputs, system.audit.defects(fluxes, system.box, point)


def solve_full_order(system: System, point: Array, comm: Any, options: Options) -> Solution:
    """Solve a system at one point. All ranks must call, and all get the solution."""
    with decomposed(system, comm, split=True) as parts:
        nodal = NodalSystem(parts, point[None])
        unknowns, iterations = np.zeros(nodal.numbering.size), 0
        if system.ports:
            unknowns, iterations = gmres(
                lambda x: -nodal.residual(x[None], with_data=False)[0],
                nodal.residual(unknowns[None], with_data=True)[0],
                options,
                ranks=parts.ranks,
            )
        traces = nodal.traces(unknowns[None])

        def answer(index: int) -> tuple[Readings, list[tuple[tuple[int, str], Array, Array]]]:
            """The subdomain's readings, and each field's nodes and values."""
            transfer = nodal.transfers[index]
            dofs = transfer.solutions(traces, refine=True)
            return transfer.readings(dofs, transfer.rounding_scales(dofs))[0], [
                ((each.patch, each.name), each.nodes, each.matrix @ dofs)
                for each in parts.solvers[index].subdomain.samplers
            ]

        answers = parts.gathered(answer)
        on_ports = parts.neighbours.gathered(nodal.numbering.split(unknowns))
        unknowns = parts.numbering().join(dict(enumerate(on_ports)))
    arrays = {
        (index, name): np.empty((space.count, space.components))
        for index, patch in enumerate(system.patches)
        for name, space in patch.spaces.items()
    }
    on_walls: dict[str, list[tuple[Array, Array]]] = {}
    for _, fields in answers:
        for key, nodes, values in fields:
            if is_on_wall(key[1]):
                on_walls.setdefault(key[1], []).append((nodes, values))
            else:
                arrays[key][nodes] = values.reshape(len(nodes), -1)
    outputs, defects = totals(system, [readings for readings, _ in answers], point)
    warn_of(defects.values())
    # Each piece of a wall field is its own basis, with the coefficient 1.
    readers = [
        WallReader(wall.at(system.box, point), on_walls[wall_field_name(wall.name)])
        for wall in system.walls
    ]
    readout = Readout(system.outputs, readers)
    readings = np.append(outputs[0], np.ones(sum(each.width for each in readers)))
    return Solution(
        system.box.named(point),
        dict(zip(readout.names, readout.at(point, readings).tolist(), strict=True)),
        iterations,
        system.patches,
        lambda: StoredValues(arrays),
        lambda: unknowns,
        lambda: readout.stresses(point, readings),
    )
