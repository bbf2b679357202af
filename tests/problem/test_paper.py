"""The paper's three cases, against its figures and those of an independent implementation."""

import demo_crossflow
import demo_stokes_darcy
import demo_stokes_stokes
import numpy as np
import pytest
from cases import build, queries, worst_error
from pytest import approx

import dolfinx_ddpgd as dd

ANALYTIC = {"mu1": 0.5, "mu2": 1.05}


def errors(solution, exact):
    return np.array(list(solution.errors(exact, components=True).values()))


def test_stokes_with_the_papers_settings():
    problem = demo_stokes_stokes.make_problem(coupling="velocity")
    model = build(problem, tol=1e-4, traces="nodal")
    solution = model.solve({"mu": 3}, solver="gmres")
    assert list(model.info()["interfaces"].values()) == [80, 80]
    assert model.info()["interface_unknowns"] == 160
    assert 26 <= solution.iterations <= 30
    assert (errors(solution, demo_stokes_stokes.exact(3)) <= (8.64e-4, 1.65e-3, 1.32e-3)).all()
    full = problem.solve({"mu": 3}, method="dd-fem", petsc_options={"ksp_rtol": 1e-6})
    assert full.iterations == 28
    assert errors(full, demo_stokes_stokes.exact(3)) == approx(
        [4.25e-4, 7.88e-4, 6.57e-4], rel=0.02
    )


def test_stokes_with_the_defaults():
    problem = demo_stokes_stokes.make_problem()
    model = build(problem)
    found = errors(model.solve({"mu": 3}), demo_stokes_stokes.exact(3))
    assert found == approx([1.28e-4, 1.18e-4, 4.85e-4], rel=0.1)
    assert worst_error(model, problem, 20, method="dd-fem") <= 1e-5
    assert 0 < model.info()["validation_error"] <= 1e-5


@pytest.mark.slow
def test_stokes_converges_at_the_elements_rates():
    coarse, fine = (
        errors(
            build(demo_stokes_stokes.make_problem(cells), tol=1e-7).solve({"mu": 2.37}),
            demo_stokes_stokes.exact(2.37),
        )
        for cells in (20, 40)
    )
    assert np.log2(coarse / fine) == approx([3, 3, 2], abs=0.1)


def test_stokes_alone_with_both_elements():
    found = [
        errors(
            dd.Problem(demo_stokes_darcy.make_physics(paper=paper)[0]).solve(ANALYTIC),
            demo_stokes_darcy.exact(**ANALYTIC),
        )
        for paper in (True, False)
    ]
    assert found[0] == approx([3.38e-4, 5.14e-4, 2.86e-3], rel=0.02)
    assert found[1] == approx([4.1e-7, 7.4e-7, 6.3e-5], rel=0.02)


def test_analytic_case_with_the_papers_settings():
    problem = demo_stokes_darcy.make_problem(paper=True)
    model = build(problem, traces="nodal")
    assert list(model.info()["interfaces"].values()) == [80, 41]
    found = errors(model.solve(ANALYTIC), demo_stokes_darcy.exact(**ANALYTIC))
    assert found == approx([5.18e-4, 5.40e-4, 1.90e-3], rel=0.02)
    assert worst_error(model, problem, method="dd-fem") <= 1e-5


@pytest.mark.slow
def test_analytic_case_with_the_defaults():
    problem = demo_stokes_darcy.make_problem()
    model = build(problem)
    found = errors(model.solve(ANALYTIC), demo_stokes_darcy.exact(**ANALYTIC))
    assert (found <= (1e-4, 1e-4, 1e-3)).all()
    corners = [{"mu1": mu1, "mu2": mu2} for mu1 in (0.1, 1) for mu2 in (1, 2)]
    for query in corners + queries(model, 12):
        assert (
            errors(model.solve(query), demo_stokes_darcy.exact(**query)) <= (2e-4, 2e-4, 1.5e-2)
        ).all()
    assert worst_error(model, problem, method="dd-fem") <= 1e-5
    finer = demo_stokes_darcy.make_problem(cells=80).solve(ANALYTIC)
    assert (errors(finer, demo_stokes_darcy.exact(**ANALYTIC)) < found / 2.5).all()


def outputs(model, angle, mobility):
    return list(model.solve({"angle": angle, "mobility": mobility}).outputs.values())


def test_crossflow_with_the_papers_settings():
    model = build(demo_crossflow.make_problem(paper=True), traces="nodal")
    assert model.info()["dofs"] == 3 * (14_178 + 3_649)
    assert list(model.info()["interfaces"].values()) == [174, 89]
    assert outputs(model, 0, 20) == approx([0.66651, 0.05157, 0.63096, 0.03426], rel=1e-3)
    assert outputs(model, -np.pi / 4, 20) == approx([0.47130, 0.03669, 0.44588, 0.02430], rel=1e-3)
    assert outputs(model, 0, 2e-5) == approx([0.66651, 0.66650, 9.275e-6, 0.19156], rel=1e-3)
    assert (
        model.solve({"angle": 0, "mobility": 20}, petsc_options={"ksp_rtol": 1e-6}).iterations == 78
    )


@pytest.mark.slow
def test_crossflow_with_the_defaults():
    model = build(demo_crossflow.make_problem())
    assert outputs(model, 0, 20) == approx([0.666667, 0.053177, 0.613489, 0.034821], rel=1e-4)
    assert outputs(model, 0, 2e-5) == approx([0.666667, 0.666657, 9.195e-6, 0.190220], rel=1e-4)
    table = model.sweep(
        {"angle": np.linspace(-1.5, 1.5, 11)[:, None], "mobility": np.geomspace(2e-6, 2e2, 37)}
    )
    assert table["inflow"] == approx(table["outlet"] + table["permeate"], rel=1e-6)


@pytest.mark.parametrize("paper", [False, True])
def test_crossflow_follows_full_order_at_every_mobility(paper):
    problem = demo_crossflow.make_problem(cells=8, paper=paper)
    model = build(problem)
    for mobility in np.geomspace(2.1e-6, 1.9e2, 9):
        query = {"angle": 0.37, "mobility": mobility}
        ours = model.solve(query)
        truth = problem.solve(query, method="dd-fem", petsc_options={"ksp_rtol": 1e-13})
        assert max(ours.errors(truth).values()) <= 1e-5
        assert ours.outputs["permeate"] == approx(truth.outputs["permeate"], rel=1e-5, abs=0)
