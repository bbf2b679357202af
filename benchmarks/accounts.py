"""Builds on one rank, with the accounts that a projection to many ranks needs."""

import pickle
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from unittest import mock

import demo_filter_3d

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation import discretise
from dolfinx_ddpgd.discretisation.subdomains import Assembly
from dolfinx_ddpgd.offline.interfaces.enrichment import Enrichment
from dolfinx_ddpgd.offline.parallel.decomposition import Ownership
from dolfinx_ddpgd.offline.parallel.distributed_system import DistributedSystem
from dolfinx_ddpgd.offline.parallel.neighbours import Neighbours

from .projection import power_law
from .scaling import PARTS, square, square_mesh, warm_up
from .timing import peak_gigabytes, timed

# The work that ranks divide. Whatever is not listed counts as if each rank did all of it.
SHARED = {
    "subdomain_seconds": [
        (Ownership, "each"),
        (Assembly, "assemble"),
        (Enrichment, "_missed"),
        (Enrichment, "_missing"),
        (Neighbours, "summed"),
    ],
    "interface_seconds": [
        (DistributedSystem, name) for name in ("__init__", "solutions", "_assembled")
    ],
}


class Accounts:
    """Where the time of a build goes, and what it would send were it run on many ranks."""

    def __init__(self):
        self.totals, self._depth = Counter(), 0

    def during(self, work):
        """The result of some work, during which the accounts are kept."""
        with ExitStack() as stack:
            for account, methods in SHARED.items():
                for owner, name in methods:
                    clocked = self._clocked(account, getattr(owner, name))
                    stack.enter_context(mock.patch.object(owner, name, clocked))
            for name in ("exchange", "gather_large", "on_root"):
                stack.enter_context(mock.patch.object(Ranks, name, self._counted(name)))
            return work()

    def _clocked(self, account, method):
        def call(*arguments, **options):
            self._depth, start = self._depth + 1, time.perf_counter()
            try:
                return method(*arguments, **options)
            finally:
                self._depth -= 1
                self.totals[account] += (self._depth == 0) * (time.perf_counter() - start)

        return call

    def _counted(self, name):
        method = getattr(Ranks, name)

        def call(ranks, item):
            result = method(ranks, item)
            # A group's steps stay on its rank.
            if ranks.comm is not None and ranks.comm.name == "MPI_COMM_WORLD":
                self.totals["collectives"] += 1
                if name != "exchange":
                    self.totals["gathered_bytes"] += _size(result)
            return result

        return call


def _size(item):
    buffers = []
    head = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return len(head) + sum(memoryview(each).nbytes for each in buffers)


def accounted(name, make_problem, **options):
    kept = Accounts()
    problem, setup = timed(make_problem)
    model, seconds = timed(lambda: kept.during(lambda: problem.build(progress=False, **options)))
    info = model.info()
    figures = {
        "dofs": info["dofs"],
        "subdomains": info["subdomains"],
        "validation_error": info["validation_error"],
        "problem_seconds": setup,
        "build_seconds": seconds,
        "gigabytes": peak_gigabytes(),
        "serial_seconds": seconds - sum(kept.totals[each] for each in SHARED),
        **{each: kept.totals[each] for each in (*SHARED, "collectives", "gathered_bytes")},
    }
    return {f"{name}_{key}": value for key, value in figures.items()}


@contextmanager
def filter_mesh(size):
    """The path of the 3D filter's mesh, once its forms are compiled."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "filter.msh"
        demo_filter_3d.write_mesh(path, size=0.4)
        demo_filter_3d.make_problem(path, parts=2)
        demo_filter_3d.write_mesh(path, size=size)
        yield path


def filter_accounts(name, size, parts, **options):
    with filter_mesh(size) as path:
        return accounted(name, lambda: demo_filter_3d.make_problem(path, parts=parts), **options)


def set_up():
    """What a rank with no subdomain spends on the 3D filter of a million dofs, as all ranks do."""
    survey, marks = discretise.survey, []

    def mark():
        marks.append((time.perf_counter(), peak_gigabytes()))

    def marked(*arguments):
        found = survey(*arguments)
        mark()
        cells = [discretise.reach(found, each, []) for each in found.bodies]
        discretise._coupled(found, discretise._spaces(found, cells))
        mark()
        return found

    with filter_mesh(0.095) as path, mock.patch.object(discretise, "survey", marked):
        mark()
        figures = {"set_up_dofs": demo_filter_3d.make_problem(path, parts=4)._system.dofs}
    for name, (start, end) in zip(("cells", "surfaces"), pairwise(marks), strict=True):
        figures[f"set_up_{name}_seconds"] = end[0] - start[0]
        figures[f"set_up_{name}_gigabytes"] = end[1] - start[1]
    return figures


def accounts():
    """Small builds, which stand in for the two large ones."""
    figures, serial = filter_accounts("accounts_filter3d", 0.2, parts=1), {}
    warm_up()
    for count in PARTS:
        name = f"accounts_parts_{count}"
        figures |= accounted(name, lambda count=count: square(square_mesh(count), count))
        serial[count] = figures[f"{name}_serial_seconds"]
        figures[f"growth_parts_{count}_serial_seconds"] = serial[count]
    return figures | power_law(serial)


def thousand_parts():
    """The square in parts of 5 × 5 cells, with a viscosity 1 + (μ − 1) y that shapes the flow."""
    warm_up()
    mu, mesh = dd.Parameter("mu", 1, 3), square_mesh(1000, 5)
    return accounted(
        "thousand", lambda: square(mesh, 1000, lambda x: 1 + (mu - 1) * x[1], overlap=1), tol=1e-3
    )


def million_dofs():
    """The 3D filter on a finer mesh. A build's own estimate of its memory is too cautious here."""
    return filter_accounts("million", 0.095, parts=4, memory=45e9)
