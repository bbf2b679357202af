"""Timers, and the unit of cost."""

import resource
import time

from mpi4py import MPI

import numpy as np

from dolfinx_ddpgd.offline.solvers.merging import monolithic
from dolfinx_ddpgd.offline.solvers.mumps import Factorisation
from dolfinx_ddpgd.offline.solvers.scaling import energy_units

ORDERINGS = {"AMD": 0, "AMF": 2, "PORD": 4, "METIS": 5}


def timed(work):
    """The result and the seconds."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def random_queries(model, count, seed=0):
    units = np.random.default_rng(seed).random((count, len(model.parameters)))
    pairs = list(model.parameters.items())
    return [
        {n: float(r.from_unit(u)) for (n, r), u in zip(pairs, row, strict=True)} for row in units
    ]


def slider_queries(model, count):
    """Queries that each differ from the one before in one parameter, chosen at random."""
    first, *others = random_queries(model, count, seed=1)
    names, queries = np.random.default_rng(0).choice(list(first), count).tolist(), [first]
    for name, other in zip(names, others, strict=False):
        queries.append(queries[-1] | {name: other[name]})
    return queries


def per_call(work, arguments):
    """The median seconds of a call, each with a new argument, after one to warm up."""
    work(arguments[0])
    return float(np.median([timed(lambda each=each: work(each))[1] for each in arguments[1:]]))


def alone_and_together(seconds_on):
    """The speedup on all ranks: the best of three runs on one, while the rest sleep, and on all."""
    world, alone, together = MPI.COMM_WORLD, [], []
    for _ in range(3):
        if world.rank == 0:
            alone.append(seconds_on(MPI.COMM_SELF))
        # A plain barrier spins, and would slow the rank that is being timed.
        request = world.Ibarrier()
        while not request.Test():
            time.sleep(0.02)
        together.append(seconds_on(world))
    return min(alone, default=0) / min(together)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def whole_system(problem):
    """The monolithic problem as one assembled subdomain, and the box of its parameters."""
    box = problem._system.box
    system = monolithic(problem._family.uncut(box.named(box.centre), False))
    return system.recipes[0].assemble(), system.box


def unit_seconds(problem, repeats, orderings=ORDERINGS):
    """One monolithic solve: MUMPS's numeric factorisation and one back-substitution.

    Everything else is done beforehand: assembly, the sum of the affine terms, scaling and the
    analysis. A symmetric matrix is factorised as LDLᵀ, and the fastest ordering counts.
    MUMPS's matching and pivot pairs are off, which makes it twice as fast on these matrices.
    """
    whole, box = whole_system(problem)
    return solve_seconds(whole, whole.operator.at(box, box.centre), repeats, orderings)


def solve_seconds(whole, matrix, repeats, orderings=ORDERINGS, dofs=slice(None)):
    """The same for any matrix on some dofs of a subdomain."""
    free = np.flatnonzero(~whole.fixed[dofs])
    units = energy_units(matrix, whole.fields[dofs]) if whole.units is None else whole.units[dofs]
    matrix = matrix.multiply(units).tocsr()[free][:, free]
    rows = units[free] if whole.units is None else 1 / abs(matrix).max(axis=1).toarray().ravel()
    matrix = matrix.multiply(rows[:, None]).tocsr()
    matrix.sort_indices()
    symmetric = abs(matrix - matrix.T).max() < 1e-12
    rhs = matrix @ np.ones((len(free), 1))
    seconds = []
    for ordering in orderings:
        solver = Factorisation(controls={6: 0, 12: 1, 7: ORDERINGS[ordering]})

        def solve(_, solver=solver):
            solver.factorise(matrix, symmetric)
            return solver.solve(rhs)

        seconds.append(per_call(solve, range(repeats + 1)))
        assert abs(solver.solve(rhs) - 1).max() < 1e-5
        solver.destroy()
    return min(seconds)
