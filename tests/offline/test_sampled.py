"""Models whose shape moves, against exact and computed values."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import at, box, build, filter_geometry, problem, queries, ticks
from pytest import approx
from shapes import channel_of_any_height, cylinder_problem, growing_cylinder

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.parametric.polynomials import Learner
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import weigh
from dolfinx_ddpgd.offline.sampled.scales import ScaledLearner, in_decades, modes_of
from dolfinx_ddpgd.offline.sampled.snapshots import Snapshots

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

MM = 1e-3


def plant_channel(comm=MPI.COMM_SELF, parts=1):
    """Water at 40 to 70 bar under gravity, with parameters in the shape and in the data."""
    rate, level = dd.Parameter("rate", -1e-6, 2e-6), dd.Parameter("level", 40e5, 70e5)
    bcs = {"left": dd.FlowRate(rate), "right": dd.Pressure(lambda x: level - 9810 * x[1])}
    flow = dd.Stokes(
        channel_of_any_height(unit=MM),
        viscosity=dd.Parameter("nu", 1e-3, 1e-1, scale="log"),
        force=(0, -9810),
        bcs=bcs,
        default=dd.NoSlip(),
        parts=parts,
    )
    outputs = {"drop": dd.PressureDrop("left", "right"), "out": dd.Flux("right")}
    return dd.Problem(flow, outputs=outputs, comm=comm)


@cache
def plant_model():
    return build(plant_channel())


def exact_drop(query):
    return 12 * query["nu"] * query["rate"] * 3 * MM / query["height"] ** 3


def test_a_saved_channel_has_poiseuilles_flow_and_its_slopes_at_any_height(tmp_path):
    plant_model().save(tmp_path / "model.h5")
    model = dd.load(tmp_path / "model.h5")
    assert model.info()["tol"] == 1e-5
    for query in queries(model, 5):
        solution, height, drop = (
            model.solve(query, gradients=True),
            query["height"],
            exact_drop(query),
        )
        assert solution.outputs == approx({"drop": drop, "out": query["rate"]}, rel=1e-5, abs=0)
        assert solution.gradients["drop"]["height"] == approx(-3 * drop / height, rel=1e-4)
        at_top = solution.probe([0, height])["pressure"]
        assert at_top - (query["level"] - 9810 * height) == approx(drop, rel=1e-4, abs=1e-7)
        middle = solution.probe([MM, height / 2])["velocity"][0]
        assert middle == approx(1.5 * query["rate"] / height, rel=1e-5)
        with pytest.raises(dd.InputError, match="outside"):
            solution.probe([MM, 1.01 * height])


def test_every_way_to_ask_gives_one_answer():
    model, (query,) = plant_model(), queries(plant_model(), 1)
    drop = model.solve(query).outputs["drop"]
    assert model.solve(query, solver="direct").outputs["drop"] == approx(drop, rel=1e-12)
    assert model.solve(query, solver="gmres").outputs["drop"] == approx(drop, rel=1e-12)
    assert model.sweep(query)["drop"] == approx(drop, rel=1e-12)


def test_one_model_gives_the_drags_of_the_confined_cylinder():
    """The values come from a method of fundamental solutions."""
    model = build(cylinder_problem(growing_cylinder(rings=10, spokes=48), outlet=5e6))
    drags = model.sweep({"radius": [0.3, 0.5, 0.7]})["drag"]
    assert drags == approx([41.843, 132.36, 604.29], rel=2e-3)


@pytest.mark.slow
def test_a_membrane_of_any_thickness_and_of_four_decades():
    """All that enters a closed channel passes the bed below it."""
    thickness, k = dd.Parameter("thickness", 0.2, 0.8), dd.Parameter("k", 1e-12, 1e-8, scale="log")
    geometry = filter_geometry().morph({"bottom": lambda x: (x[0], -thickness)})
    bcs = {"inlet": dd.Pressure(5e6), "outlet": dd.Pressure(5e6)}
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=1, bcs=bcs, default=dd.NoSlip())
    bcs = {"bottom": dd.Pressure(0)}
    bed = dd.Darcy(
        geometry.region("bed"), viscosity=1, permeability=k, bcs=bcs, default=dd.NoFlow()
    )
    outputs = {"permeate": dd.Flux("bottom"), "fed": -dd.Flux(("inlet", "outlet"))}
    model = build(problem([fluid, bed], **outputs))
    for query in queries(model, 5):
        rate = 2 * query["k"] * 5e6 / query["thickness"]
        assert model.solve(query).outputs == approx({"permeate": rate, "fed": rate}, rel=1e-5)


def test_a_third_parameter_loosens_the_default_tolerance_and_says_so():
    """The Laplacian of a box with three edges of any length, and u = x + 2y + 3z."""
    edges = [dd.Parameter(name, 1, 1.5) for name in "abc"]
    cube = box(*[ticks(1, 2)] * 3, cell_type="hexahedron")
    laplace = dd.Equations(
        cube.morph(lambda x: [edge * x[i] for i, edge in enumerate(edges)]),
        fields={"u": ("Lagrange", 1)},
        form=lambda u, v, dx, ds: ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
        default=dd.Dirichlet(lambda x: x[0] + 2 * x[1] + 3 * x[2]),
    )
    cubes = problem(laplace, total=dd.Functional(lambda u, dx, ds: u * dx))
    model = build(cubes)
    assert model.info()["tol"] == 1e-4
    assert "tol is 0.0001" in model.info()["notes"][0]
    total = model.solve({"a": 1.1, "b": 1.23, "c": 1.5}).outputs["total"]
    assert total == approx(1.1 * 1.23 * 1.5 * (1.1 + 2 * 1.23 + 3 * 1.5) / 2, rel=1e-4)


def test_an_output_that_passes_zero_is_noted():
    tilt = dd.Parameter("tilt", -0.2, 0.3)
    geometry = box(ticks(2, 4), ticks(1, 3)).morph({"top": lambda x: (x[0], 1 + tilt * x[0])})
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(1)}
    flow = dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.NoSlip())
    model = build(problem(flow, push=dd.Force("top", (1, 0))))
    assert "'push' reaches zero" in model.info()["notes"][0]
    assert model.solve({"tilt": 0.11}).outputs["push"] == approx(-0.22, abs=1e-6)


def test_a_kink_in_the_shape_is_warned_of():
    height = 1 + abs(dd.Parameter("kink", -0.3, 0.5))
    geometry = box(ticks(1, 2), ticks(1, 2)).morph({at(1, 1): lambda x: (x[0], height)})
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
    flow = dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.NoSlip())
    with pytest.warns(dd.AccuracyWarning, match="error reaches .* kink"):
        build(problem(flow, rate=dd.Flux("right")))


@pytest.mark.parallel
def test_ranks_share_the_snapshots_and_resume_from_them(shared_tmp, monkeypatch):
    shared = plant_channel(MPI.COMM_WORLD, parts=3)
    (query,) = queries(shared, 1)
    for method in ("monolithic", "dd-fem"):
        assert shared.solve(query, method=method).outputs["drop"] == approx(exact_drop(query))
    build(shared, checkpoint=shared_tmp)
    solved, original = [], Snapshots._posed
    monkeypatch.setattr(Snapshots, "_posed", lambda *a, **k: solved.append(1) or original(*a, **k))
    solution = build(shared, checkpoint=shared_tmp).solve(query)
    assert len(solved) == 1
    assert solution.outputs["drop"] == approx(exact_drop(query), rel=1e-5)
    assert solution.errors(shared.solve(query))["velocity"] < 1e-5


def test_too_little_memory_is_refused():
    with pytest.raises(dd.InputError, match="each rank solves the whole device"):
        build(plant_channel(), memory=1000)


def test_the_interpolation_finds_the_few_terms_that_matter():
    """Eight parameters, two of them strong and even. A full degree of 8 has 12,870 terms."""

    def function(t):
        ridge = np.cos(2 * t[:, 0]) * np.exp(t[:, 1] ** 2)
        return np.c_[ridge + 0.01 * t[:, 2:].sum(axis=1), 5e6 + t[:, 3], ridge * t[:, 7]]

    random, learner, places = np.random.default_rng(0), Learner(8, 1e-6), np.empty((0, 8))
    for count in (30, 20, 30, 40, 40, 40, 50):
        candidates = np.cos(np.pi * random.random((600, 8)))
        places = np.vstack([places, candidates[learner.least_sure(candidates, count)]])
        fit = learner.fit(places, function(places), 1e-6)
    new = random.uniform(-1, 1, (200, 8))
    errors = abs(fit.at(new) @ function(places) - function(new)).max(axis=0)
    assert errors == approx(0, abs=1e-3)
    assert errors[1] < 1e-6


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_each_wide_range_gets_the_scale_that_suits_it(scale):
    """The function is smooth in a, in 1/b and in log c. The modes hold on the given scales."""
    given = Box(dd.Range(name, 1e-9, 1e-7, scale) for name in "abc")

    def function(points):
        a, b, c = 1e7 * points.T
        return np.c_[np.exp(a + 0.01 / b), np.cos(a) * np.log(c)]

    learner, points = ScaledLearner(in_decades(given), 1e-9), in_decades(given).cover(12, seed=0)
    for seed in range(1, 8):
        points = np.vstack([points, learner.box.sample(25, seed)])
        fit = learner.fit(points, function(points), 1e-9)
    assert [getattr(each, "power", 0) for each in learner.box.ranges] == [1, -1, 0]
    new = in_decades(given).sample(200, seed=9)
    modes = weigh(modes_of(fit.degrees, learner.box, given), given, new)
    assert modes @ fit.matrix @ function(points) == approx(function(new), abs=1e-4)
