"""Any number of ranks gives the answers of one, and a failure on one rank reaches all."""

import math
from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import parallel_cases as cases
import pytest

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.forms import integrals
from dolfinx_ddpgd.model import direct
from dolfinx_ddpgd.offline.local.trainer import LocalTrainer
from dolfinx_ddpgd.offline.parallel import resources, shared_network
from dolfinx_ddpgd.offline.solvers import mumps
from dolfinx_ddpgd.offline.solvers.solver import SubdomainSolver

pytestmark = pytest.mark.parallel

WORLD, ALONE, TOL = MPI.COMM_WORLD, MPI.COMM_SELF, 1e-5
LAST = WORLD.size - 1
PROBLEMS = {
    "one part": lambda comm: cases.channel(comm, parts=1),
    "two parts": cases.channel,
    "four parts": lambda comm: cases.channel(comm, parts=4),
    "Stokes-Darcy": cases.bed,
    "matrices": cases.rod,
    "projected": cases.zones,
}
PROJECTED = pytest.param("projected", marks=pytest.mark.many_messages)
several = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")


@cache
def problem(name, together):
    return PROBLEMS[name](WORLD if together else ALONE)


@cache
def model(name, together):
    return problem(name, together).build(tol=TOL, progress=False)


@cache
def layout(together):
    return cases.row_of(cases.components(WORLD if together else ALONE))


def assert_same(ours, theirs, tol):
    assert ours.outputs == pytest.approx(theirs.outputs, rel=tol, abs=0)
    for name, field in theirs.fields.items():
        assert np.linalg.norm(ours.fields[name] - field) <= tol * np.linalg.norm(field)


def assert_on_all_ranks(value):
    assert WORLD.allgather(value) == [value] * WORLD.size


@pytest.mark.parametrize(
    "name",
    [*list(PROBLEMS)[:-1], pytest.param("projected", marks=[*PROJECTED.marks, pytest.mark.slow])],
)
def test_build_gives_the_model_of_one_rank(name):
    ours, theirs = model(name, True), model(name, False)
    values = cases.query(ours)
    assert_same(ours.solve(values), theirs.solve(values), TOL)
    assert ours.info()["validation_error"] <= TOL
    assert_on_all_ranks(ours.solve(values).outputs)


def test_ranks_share_the_solves_of_a_small_interface_system(monkeypatch):
    solved, original = [], direct.solve

    def solve(network, points):
        solved.append(len(points))
        return original(network, points)

    theirs = model("four parts", False)
    monkeypatch.setattr(
        shared_network, "direct", SimpleNamespace(solve=solve, inverse=direct.inverse)
    )
    ours = problem("four parts", True).build(tol=TOL, progress=False)
    assert 0 < solved[0] <= math.ceil(40 / WORLD.size)
    assert_same(ours.solve(cases.query(ours)), theirs.solve(cases.query(ours)), TOL)


@pytest.mark.parametrize("method", ["monolithic", "dd-fem"])
@pytest.mark.parametrize("name", ["two parts", "four parts", "Stokes-Darcy", "matrices"])
def test_full_order_solve_gives_the_answer_of_one_rank(name, method):
    values = cases.query(problem(name, False))
    ours, theirs = (problem(name, each).solve(values, method=method) for each in (True, False))
    assert_same(ours, theirs, 1e-8)


def scarce_memory(name):
    """Enough for one factorisation of the largest subdomain, but not for two."""
    size = max(recipe.size for recipe in problem(name, False)._system.recipes)
    return resources.subdomain_bytes(size, 2, 60) + 1.5 * resources.factor_bytes(size, 2)


@several
@pytest.mark.parametrize("name", ["one part", "Stokes-Darcy", PROJECTED])
def test_scarce_memory_splits_factors_and_spreads_bases(name, shared_tmp, monkeypatch):
    theirs, shared, original = model(name, False), [], mumps.Factorisation.factorise

    def factorise(self, rows, symmetric):
        shared.append(rows.shape[0] < rows.shape[1])
        return original(self, rows, symmetric)

    monkeypatch.setattr(mumps.Factorisation, "factorise", factorise)
    monkeypatch.setattr("dolfinx_ddpgd.offline.build.REPLICATED_BYTES", 0)
    ours = problem(name, True).build(tol=TOL, memory=scarce_memory(name), progress=False)
    assert WORLD.allreduce(any(shared), MPI.LOR) == (WORLD.size > ours.info()["subdomains"])
    values = cases.query(ours)
    if WORLD.rank == LAST:
        with pytest.raises(dd.InputError, match="does not hold the model's fields"):
            _ = ours.solve(values).fields
    ours.save(shared_tmp / "model.h5")
    assert_same(dd.load(shared_tmp / "model.h5").solve(values), theirs.solve(values), TOL)


def test_too_little_memory_is_refused():
    with pytest.raises(dd.InputError, match="GB on one rank"):
        problem("two parts", True).build(memory=1000, progress=False)


def test_components_are_those_of_one_rank(shared_tmp):
    values = cases.query(layout(False))
    assert_same(layout(True).solve(values), layout(False).solve(values), TOL)
    cases.components(WORLD).save(shared_tmp / "set.h5")
    loaded = cases.row_of(dd.Components.load(shared_tmp / "set.h5"))
    assert_same(loaded.solve(values), layout(False).solve(values), TOL)


@pytest.mark.parametrize("options", [None, {"pc_type": "none"}], ids=["two levels", "plain"])
@pytest.mark.parametrize("name", ["four parts", "matrices", "layout"])
def test_distributed_gmres_matches_the_direct_solve(name, options):
    surrogate = layout(True) if name == "layout" else model(name, True)
    values = cases.query(surrogate)
    ours = surrogate.solve(values, comm=WORLD, gradients=True, petsc_options=options)
    theirs = surrogate.solve(values, solver="direct", gradients=True)
    assert ours.iterations > 0
    assert_same(ours, theirs, 1e-7)
    for output, slopes in theirs.gradients.items():
        assert ours.gradients[output] == pytest.approx(slopes, rel=1e-6, abs=0)


def test_two_levels_save_iterations_and_failure_reaches_all():
    surrogate = layout(True)
    values = cases.query(surrogate)
    plain = surrogate.solve(values, comm=WORLD, petsc_options={"pc_type": "none"})
    assert surrogate.solve(values, comm=WORLD).iterations < plain.iterations / 2
    with pytest.raises(dd.SolverError, match="did not converge"):
        surrogate.solve(values, comm=WORLD, petsc_options={"pc_type": "none", "ksp_max_it": 2})


@pytest.mark.parametrize("rows", [0, 1, 2, 7])
@pytest.mark.parametrize("name", ["two parts", "layout"])
def test_sweep_shares_any_number_of_rows(name, rows):
    surrogate = layout(True) if name == "layout" else model(name, True)
    ranges = surrogate.parameters.items()
    columns = {key: each.from_unit(np.linspace(0, 1, rows)) for key, each in ranges}
    ours, theirs = surrogate.sweep(columns, comm=WORLD), surrogate.sweep(columns)
    assert ours["flux"].shape == (rows,)
    assert ours["flux"] == pytest.approx(theirs["flux"], rel=1e-10, abs=0)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_comes_from_one_rank_or_none(progress, capfd):
    surrogate = problem("matrices", True).build(progress=progress)
    built = capfd.readouterr()
    surrogate.sweep({"decay": [1, 2, 3]}, comm=WORLD, progress=progress)
    for out, err in (built, capfd.readouterr()):
        assert out == ""
        assert bool(err) == (progress and WORLD.rank == 0)


class Unsendable(Exception):
    def __reduce__(self):
        raise TypeError("this cannot be pickled")


def break_on(rank, monkeypatch, owner, name):
    def fail(*_, **__):
        raise MemoryError("injected")

    if WORLD.rank == rank:
        monkeypatch.setattr(owner, name, fail)


@pytest.mark.parametrize("rank", range(WORLD.size))
def test_failure_while_creating_a_problem_reaches_all(rank, monkeypatch):
    break_on(rank, monkeypatch, integrals, "compiled_form")
    with pytest.raises(MemoryError, match="injected"):
        cases.channel(WORLD)


@pytest.mark.parametrize("rank", range(WORLD.size))
@pytest.mark.parametrize(
    ("name", "owner", "step"),
    [
        ("four parts", SubdomainSolver, "__init__"),
        ("four parts", LocalTrainer, "finish"),
        ("one part", mumps.Factorisation, "factorise"),
        ("one part", mumps.Factorisation, "solve"),
    ],
    ids=["assembling", "finishing", "factorising", "solving a slab"],
)
def test_failure_while_building_reaches_all(name, owner, step, rank, monkeypatch):
    created = problem(name, True)
    with monkeypatch.context() as patch:
        break_on(rank, patch, owner, step)
        with pytest.raises(MemoryError, match="injected"):
            created.build(progress=False)
    assert_on_all_ranks("no message is left over")


def test_singular_matrix_is_an_error_on_all_ranks():
    pair = np.kron(np.eye(4), np.ones((2, 2)))
    singular = dd.MatrixProblem([dd.Matrices("pairs", operator=pair, load=np.ones(8))], comm=WORLD)
    for call in (lambda: singular.solve({}), lambda: singular.build(progress=False)):
        with pytest.raises(dd.SolverError, match="singular") as caught:
            call()
        assert_on_all_ranks(str(caught.value))


@pytest.mark.parametrize("kind", ["model", "components"])
def test_failure_while_saving_reaches_all(kind, shared_tmp):
    saved = model("matrices", True) if kind == "model" else cases.components(WORLD)
    with pytest.raises(dd.ModelFileError, match="Cannot write"):
        saved.save(shared_tmp)
    saved.save(shared_tmp / "second try.h5")
    assert (shared_tmp / "second try.h5").is_file()


def test_ranks_that_fail_differently_raise_one_error():
    with pytest.raises(KeyError, match="first"), Ranks(WORLD).guard():
        raise KeyError("first") if WORLD.rank == 0 else ValueError("another")


@several
def test_error_that_cannot_be_sent_reaches_all_with_its_origin():
    kind = Unsendable if WORLD.rank == LAST else dd.Error
    with pytest.raises(kind, match="odd") as caught, Ranks(WORLD).guard():
        if WORLD.rank == LAST:
            raise Unsendable("odd")
    assert WORLD.rank == LAST or f"On rank {LAST}" in caught.value.__notes__[0]


@several
def test_ranks_that_disagree_are_refused():
    with pytest.raises(dd.InputError, match="different problems"):
        cases.rod(WORLD, parts=2 + WORLD.rank).build(progress=False)
    with pytest.raises(dd.InputError, match="different values"):
        problem("matrices", True).solve({"decay": 1.0 + WORLD.rank})
    with pytest.raises(dd.InputError, match="tol is"):
        problem("matrices", True).build(tol=-1 if WORLD.rank == LAST else TOL)
