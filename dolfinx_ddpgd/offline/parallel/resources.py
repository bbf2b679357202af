"""What a build will cost, what the machine has, and which ranks work on which subdomains."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.offline.system import System

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def factor_bytes(dofs: int, dim: int) -> float:
    """The memory of one factorisation, fitted to MUMPS on Taylor–Hood elements."""
    return 180 * dofs * np.log2(dofs + 2) if dim == 2 else 300 * dofs ** (4 / 3)


def subdomain_bytes(dofs: int, dim: int, columns: int) -> float:
    """The memory of a subdomain's matrices, and of the solutions for some columns."""
    return dofs * ((3000 if dim == 2 else 9000) + 48 * columns)


def cost(dofs: int, dim: int) -> float:
    """The work of a subdomain with so many dofs, in arbitrary units, for balancing the ranks."""
    return dofs ** (1.2 if dim == 2 else 1.7)


@dataclass(frozen=True)
class Plan:
    """The group of each rank and of each subdomain. A group of several ranks has one subdomain."""

    rank_groups: Array
    subdomain_groups: Array

    @staticmethod
    def for_sizes(dofs: Sequence[int], dim: int, ranks: int) -> "Plan":
        """The `balanced` plan for subdomains with so many dofs."""
        return Plan.balanced([cost(size, dim) for size in dofs], ranks)

    def subdomains_of(self, rank: int) -> list[int]:
        """The subdomains that a rank works on."""
        return np.flatnonzero(self.subdomain_groups == self.rank_groups[rank]).tolist()

    @staticmethod
    def balanced(costs: Sequence[float], ranks: int) -> "Plan":
        """The costliest subdomain first goes to the idlest rank; spare ranks join the busiest.

        Where each rank gets many, it gets a run of them, since subdomains that are close in number
        are close in space, and their ports then need no messages.
        """
        if 8 * ranks * max(costs) <= sum(costs):
            middles = np.cumsum(costs) - np.array(costs) / 2
            return Plan(np.arange(ranks), (ranks * middles / sum(costs)).astype(int))
        count = min(ranks, len(costs))
        loads, members = np.zeros(count), np.ones(count, dtype=int)
        groups = np.empty(len(costs), dtype=int)
        for index in np.argsort(-np.array(costs), kind="stable"):
            groups[index] = loads.argmin()
            loads[groups[index]] += costs[index]
        for _ in range(ranks - count):
            members[(loads / members).argmax()] += 1
        return Plan(np.repeat(np.arange(count), members), groups)

    def check_memory(self, system: System, columns: int, memory: float) -> Array:
        """Refuse what cannot fit. Gives, for each group, whether to split its factorisation."""
        groups = self.subdomain_groups
        sizes = [recipe.size for recipe in system.recipes]
        factors = np.bincount(groups, [factor_bytes(size, system.dim) for size in sizes])
        arrays = np.bincount(groups, [subdomain_bytes(size, system.dim, columns) for size in sizes])
        needed = (arrays + factors / np.bincount(self.rank_groups)).max()
        if needed > memory:
            raise InputError(
                f"This needs about {needed / 2**30:.3g} GB on one rank, which has "
                f"{memory / 2**30:.3g} GB; the largest subdomain has {max(sizes):,} dofs. Cut the "
                "regions into more parts and run on more nodes, or coarsen the mesh. "
                "If you know better, pass memory=."
            )
        return arrays + 2 * factors > memory


def share_of_node(comm: Any) -> tuple[float, int | None]:
    """The bytes that every rank has, and this rank's BLAS threads (None if the user chose)."""
    from mpi4py import MPI

    import psutil

    bindable = hasattr(os, "sched_getaffinity")
    cores = os.sched_getaffinity(0) if bindable else set(range(os.cpu_count() or 1))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores_of_ranks = node.allgather(cores)
    node.Free()
    free = min(psutil.virtual_memory().available, _cgroup_room())
    chosen = any(name in os.environ for name in _THREAD_SETTINGS)
    threads = None if chosen else share_of_cores(cores, cores_of_ranks)
    return comm.allreduce(free / len(cores_of_ranks), op=MPI.MIN), threads


def share_of_cores(own: set[int], cores_of_ranks: Sequence[set[int]]) -> int:
    """How many threads a rank may start, if each core is split among the ranks that may run on it.

    Args:
        own: The cores that the launcher has bound this rank to; all, if it binds no rank.
        cores_of_ranks: The same for each rank of the node, including this one.
    """
    users = Counter(core for cores in cores_of_ranks for core in cores)
    return max(1, int(sum(Fraction(1, users[core]) for core in own)))


def _cgroup_room() -> float:
    """The limit that Docker or Slurm has set, which the machine's free memory does not show."""
    limits = [np.inf]
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}").read_text())
                    )
    return min(limits)
