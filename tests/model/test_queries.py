"""What designers ask of a model: solvers, sweeps, gradients, probes and estimates."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

from petsc4py import PETSc

import demo_crossflow
import demo_stokes_darcy
import demo_stokes_stokes
import numpy as np
import pandas
import psutil
import pytest
from cases import build, queries
from parallel_cases import rectangle
from pytest import approx
from scipy.optimize import minimize

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.model.nodal_values import ReducedValues

SOLVERS = ["auto", "direct", "gmres"]
QUERY = {"angle": 0.4, "mobility": 3.3}


@pytest.fixture(scope="module")
def problem():
    return demo_crossflow.make_problem(cells=8)


@pytest.fixture(scope="module")
def model(problem):
    return build(problem)


def test_all_solvers_agree(model):
    assert model.info()["condensed"]
    for query in queries(model, 10):
        condensed, direct, gmres = (model.solve(query, solver=each) for each in SOLVERS)
        assert (condensed.iterations, direct.iterations) == (0, 0) and gmres.iterations > 0
        for other in (condensed, gmres):
            assert other.outputs == approx(direct.outputs, rel=1e-6, abs=0)
            assert max(other.errors(direct).values()) < 1e-6
            assert other.interface == approx(
                direct.interface, abs=1e-7 * abs(direct.interface).max()
            )


def stirred_box():
    ticks, push = np.linspace(0, 1, 13), dd.Parameter("push", -1, 1)
    fluid = dd.Stokes(
        rectangle(ticks, ticks),
        viscosity=dd.Parameter("viscosity", 1e-3, 1e3, scale="log"),
        force=lambda x: (push * x[1], x[0] ** 2),
        default=dd.NoSlip(),
        parts=3,
    )
    return dd.Problem(fluid)


@pytest.mark.parametrize("make", [lambda: demo_stokes_stokes.make_problem(8), stirred_box])
def test_the_narrow_bases_of_a_table_give_the_fields_of_the_local_ones(make):
    model = build(make())
    table = model._tabulated
    assert table._narrowed is not None
    for query in queries(model, 200):
        point = [query[name] for name in model.parameters]
        narrow, local = table.values(point), ReducedValues(model._pieces, table.coefficients(point))
        for key in model._pieces:
            truth = local.whole(*key)
            assert np.linalg.norm(narrow.whole(*key) - truth) <= 1e-9 * np.linalg.norm(truth)
            assert narrow.at(*key, np.array([5, 2])) == approx(narrow.whole(*key)[[5, 2]])


@pytest.mark.parametrize("condense", [True, False])
def test_a_sweep_gives_what_single_queries_give(problem, condense):
    model = build(problem, condense=condense)
    rows = pandas.DataFrame(queries(model, 5000))[["mobility", "angle"]]
    table = pandas.DataFrame(model.sweep(rows))
    assert list(table) == ["angle", "mobility", *model.outputs]
    for index in (0, 2500, 4999):
        outputs = model.solve(rows.iloc[index].to_dict()).outputs
        assert table.iloc[index][list(outputs)].to_dict() == approx(outputs, rel=1e-10, abs=0)
    assert model.sweep({"angle": 0, "mobility": []})["permeate"].shape == (0,)


def test_a_sweep_takes_little_more_memory_than_its_table(model):
    mobility = np.geomspace(1e-5, 1e2, 400_000)
    tracemalloc.start()
    table = model.sweep({"angle": 0.1, "mobility": mobility})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * sum(column.nbytes for column in table.values())


@pytest.mark.parametrize("solver", SOLVERS)
def test_gradients_match_finite_differences(problem, model, solver):
    for query in [QUERY, {"angle": -1.1, "mobility": 2e-2}]:
        gradients = model.solve(query, solver=solver, gradients=True).gradients
        for name, value in query.items():
            steps = [query | {name: value * (1 + step)} for step in (1e-3, -1e-3)]
            for solve, tol in ((model.solve, 1e-5), (problem.solve, 1e-3)):
                up, down = (solve(each).outputs for each in steps)
                for output in model.outputs:
                    difference = (up[output] - down[output]) / (2e-3 * value)
                    assert gradients[output][name] == approx(difference, rel=tol, abs=1e-9)


def test_an_objective_fits_scipy(model):
    target = model.solve(QUERY).outputs["permeate"]

    def miss(outputs):
        ratio = np.log(outputs["permeate"] / target)
        return ratio**2, {"permeate": 2 * ratio / outputs["permeate"]}

    objective = model.objective(miss, fixed={"angle": QUERY["angle"]})
    found = minimize(objective, objective.start, jac=True, bounds=objective.bounds, tol=1e-14)
    assert objective.values(found.x) == approx(QUERY, rel=1e-5)
    least = model.objective("inlet_pressure", fixed={"angle": 0})
    assert least.values(minimize(least, least.start, jac=True, bounds=least.bounds).x)[
        "mobility"
    ] == approx(200)


def test_an_objective_in_small_units_is_still_minimised(model):
    def tiny(outputs):
        return 1e-12 * outputs["inlet_pressure"], {"inlet_pressure": 1e-12}

    objective = model.objective(tiny, fixed={"angle": 0})
    found = minimize(objective, objective.start, jac=True, bounds=objective.bounds)
    best = objective.values(found.x)
    assert best["mobility"] == approx(200)
    assert found.fun * objective.scale == approx(tiny(model.solve(best).outputs)[0], abs=0)
    with pytest.raises(dd.InputError, match="dict of its derivatives"):
        model.objective(lambda outputs: outputs["permeate"])


def test_probes_agree_with_the_fields_and_the_conditions(model):
    solution = model.solve(QUERY)
    line = solution.line([0, 0.5], [0, 1.5], 11)
    y = line["points"][:, 1]
    assert line["velocity"] == approx(
        np.outer(-4 * y**2 + 8 * y - 3, [np.cos(0.4), np.sin(0.4)]), abs=1e-6
    )
    assert "fields" not in vars(solution)
    points = solution.points("pressure")
    fluid = points[:, 1] > 0.5
    assert solution.probe(points[fluid])["pressure"] == approx(solution.fields["pressure"][fluid])
    with pytest.raises(dd.InputError, match=r"outside the domain.*0\.2, 0\.2"):
        solution.probe([[1, 0.2], [0.2, 0.2]])


@pytest.mark.parametrize(
    "make",
    [
        demo_stokes_stokes.make_problem,
        pytest.param(lambda: demo_stokes_darcy.make_problem(cells=20), marks=pytest.mark.slow),
        lambda: demo_crossflow.make_problem(cells=8),
    ],
    ids=["stokes", "stokes_darcy", "crossflow"],
)
def test_the_estimate_is_near_the_true_error(make):
    problem = make()
    model, ratios = build(problem), []
    for query in queries(model, 60):
        solution = model.solve(query, estimate=True)
        errors = solution.errors(problem.solve(query))
        ratios.append(max(solution.error_estimate[name] for name in errors) / max(errors.values()))
    assert min(ratios) >= 0.1
    assert np.mean(np.array(ratios) <= 10) >= 0.95


@pytest.mark.slow
def test_many_queries_leave_memory_and_petsc_objects_flat(model):
    def ask(count, **options):
        for _ in range(count):
            model.solve(QUERY, **options)

    def footprint():
        gc.collect()
        kinds = [each for each in gc.get_objects() if isinstance(each, PETSc.Object)]
        return psutil.Process().memory_info().rss, len(kinds)

    ask(100, solver="gmres")
    memory, objects = footprint()
    ask(100_000)
    ask(1500, solver="gmres")
    assert footprint()[1] == objects
    assert footprint()[0] - memory < 4e6


def test_threads_get_the_answers_that_they_get_alone(model):
    def answer(job):
        solution = model.solve(job[0], solver=job[1], gradients=True, estimate=True)
        return (
            solution.outputs,
            solution.gradients,
            solution.error_estimate,
            solution.fields["pressure"].sum(),
        )

    jobs = [(query, solver) for query in queries(model, 20) for solver in SOLVERS]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, jobs)) == list(map(answer, jobs))


def test_summaries_are_readable_and_escaped(model):
    assert "mobility  2e-06 to 200, log" in repr(model)
    solution = model.solve(QUERY)
    solution.outputs["<b>"] = 1.0
    assert "permeate" in repr(solution) and "&lt;b&gt;" in solution._repr_html_()
