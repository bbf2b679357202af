"""The subdomains of a system, spread over ranks that all run the same code.

Each rank holds the subdomains of its *group*. A group has one rank and any number of subdomains;
or, where ranks are to spare, one subdomain and several ranks that share its solves. Code that uses
a `Decomposition` alternates between work on the rank's own subdomains and a collective step that
puts the results together. Whatever steers a loop comes from such a step, or from `Ranks.on_root`,
so the ranks cannot part ways over a rounding error.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.runtime.launcher import check_tasks_are_joined
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.offline.solvers.scaling import pooled_units
from dolfinx_ddpgd.offline.solvers.shared_factors import FactorCache
from dolfinx_ddpgd.offline.solvers.solver import SubdomainSolver, Traces
from dolfinx_ddpgd.offline.system import System
from dolfinx_ddpgd.offline.wiring import PortModel, TraceNumbering

from .neighbours import Neighbours
from .resources import Plan, factor_bytes, share_of_node, subdomain_bytes
from .shared_network import SharedNetwork

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Ownership:
    """Which subdomains this rank works on, and with whom.

    Attributes:
        ranks: All ranks.
        group: Those that share this rank's subdomains.
        subdomains: The numbers of those subdomains.
    """

    ranks: Ranks
    group: Ranks
    subdomains: list[int]

    def each(self, work: Callable[[int], T]) -> dict[int, T]:
        """Work on each own subdomain, by its number. An error anywhere is raised on all ranks."""
        with self.ranks.guard(), self.group.guard():
            return {index: work(index) for index in self.subdomains}

    def gathered(self, work: Callable[[int], T]) -> list[T]:
        """Like `each`, but every rank gets the results of all subdomains, in their order."""
        own = self.each(work)
        shares = self.ranks.gather_large(own if self.group.rank == 0 else {})
        results = {index: result for share in shares for index, result in share.items()}
        return [results[index] for index in range(len(results))]


@dataclass(frozen=True, eq=False)
class Decomposition(Ownership):
    """A system with a full-order solver for each subdomain of this rank.

    Attributes:
        units: The unit of each port's unknowns, and of its equations.
        neighbours: Who holds which port.
    """

    system: System
    solvers: dict[int, SubdomainSolver]
    units: tuple[Array, Array]
    neighbours: Neighbours

    def summed(self, work: Callable[[int], Traces]) -> Traces:
        """Like `each`, for each subdomain's share of some ports: the sum on each owned port."""
        return self.neighbours.summed(self.each(work).values())

    def numbering(self, counts: Sequence[int] | None = None) -> TraceNumbering:
        """The unknowns for some number of vectors on each port; by default its nodal values."""
        nodal = [port.size for port in self.system.ports]
        every = range(len(nodal))
        return TraceNumbering(self.system, every, nodal if counts is None else counts, self.units)

    @cached_property
    def owned_numbering(self) -> TraceNumbering:
        """The nodal values of this rank's owned ports, as its slab of a distributed vector."""
        owned, ports = self.neighbours.owned, self.system.ports
        return TraceNumbering(self.system, owned, [ports[port].size for port in owned], self.units)

    def network(self, numbering: TraceNumbering, models: Sequence[PortModel]) -> SharedNetwork:
        """The network of all ranks' models, given those of this rank's subdomains."""
        return SharedNetwork.of(numbering.network(models), self.ranks, self.group.rank == 0)


@contextmanager
def decomposed(
    system: System, comm: Any, *, columns: int = 1, memory: float | None = None, split: bool = False
) -> Iterator[Decomposition]:
    """Assemble each subdomain on its ranks. All ranks must call, and all get the first error.

    Args:
        system: The problem.
        comm: The ranks.
        columns: How many solutions a subdomain will hold, for the estimate of memory.
        memory: The bytes that a rank may use; by default its share of what is free.
        split: Whether groups always factorise together, or only for want of memory.
    """
    check_tasks_are_joined(comm)
    ranks, sizes = Ranks(comm), [each.size for each in system.recipes]
    ranks.agree("problems or settings", sizes, system.box.ranges, system.outputs, memory)
    free, threads = share_of_node(comm)
    memory = free if memory is None else memory
    expected = [each.expected or each.size for each in system.recipes]
    plan = Plan.for_sizes(expected, system.dim, comm.size)
    number = int(plan.rank_groups[comm.rank])
    split |= bool(plan.check_memory(system, columns, memory)[number])
    own = plan.subdomains_of(comm.rank)
    spare = memory - sum(subdomain_bytes(sizes[index], system.dim, columns) for index in own)
    needs = {index: factor_bytes(sizes[index], system.dim) for index in own}
    with threadpool_limits(threads), ExitStack() as stack, ranks.guard():
        group = Ranks(comm.Split(number, comm.rank))
        stack.callback(group.comm.Free)
        ownership = Ownership(ranks, group, own)

        def solver(index: int) -> SubdomainSolver:
            # Factorisations that are kept for reuse may fill half of what is spare.
            factors = FactorCache(group, split, spare / 2 * needs[index] / sum(needs.values()))
            stack.callback(factors.destroy)
            return SubdomainSolver(system.recipes[index].assemble(), system, factors)

        with ranks.guard(), group.guard():
            if system.prepare is not None:
                system.prepare(own)
        solvers = ownership.each(solver)
        units = pooled_units(system.ports, ownership.gathered(lambda i: solvers[i].port_units()))
        touched = (port for each in solvers.values() for port in each.own_ports)
        neighbours = Neighbours(ranks, touched, group.rank == 0, len(system.ports))
        yield Decomposition(ranks, group, own, system, solvers, units, neighbours)
