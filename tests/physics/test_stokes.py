"""Stokes flow against exact solutions and known values."""

import demo_cylinder
import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, problem, queries, ticks, turn, worst_error
from pytest import approx

import dolfinx_ddpgd as dd

NU = dd.Parameter("nu", 0.1, 10, scale="log")
DRIVE = dd.Parameter("drive", -1, 3)
QUERY = {"nu": 0.37, "drive": 1.3}


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("inlet", ["pressure", "velocity", "flow rate"])
def test_a_channel_in_two_parts_gives_poiseuille_flow(cell_type, inlet):
    condition = {
        "pressure": dd.Pressure(4 * NU * DRIVE),
        "velocity": dd.Velocity(lambda x: (DRIVE * x[1] * (1 - x[1]), 0)),
        "flow rate": dd.FlowRate(DRIVE / 6),
    }[inlet]
    geometry = box(ticks(2, 12), ticks(1, 4), cell_type=cell_type)
    flow = channel(geometry, NU, parts=2, bcs={"left": condition, "right": dd.Pressure(0)})
    outputs = {"drop": dd.PressureDrop("left", "right"), "drag": dd.Force("top", (1, 0))}
    solution = build(problem(flow, **outputs)).solve(QUERY)
    exact = {
        "velocity": lambda x: (1.3 * x[1] * (1 - x[1]), 0 * x[0]),
        "pressure": lambda x: 2 * 0.37 * 1.3 * (2 - x[0]),
    }
    assert max(solution.errors(exact).values()) < 1e-5
    assert solution.outputs == approx({"drop": 4 * 0.37 * 1.3, "drag": 2 * 0.37 * 1.3}, rel=1e-5)


@pytest.mark.parametrize("parts", [2, 4, pytest.param(9, marks=pytest.mark.slow)])
def test_any_number_of_parts_gives_the_monolithic_answer(parts):
    geometry = box(ticks(1, 14), ticks(1, 14), cell_type="triangle")
    flow = problem(channel(geometry, lambda x: 1 + NU * x[0], parts=parts), rate=dd.Flux("right"))
    model = build(flow)
    assert model.info()["subdomains"] == parts
    assert worst_error(model, flow) <= 1e-5
    assert model.solve({"nu": 3.3}).outputs == approx(flow.solve({"nu": 3.3}).outputs, rel=1e-5)


def test_one_pgd_for_each_interface_dof_gives_the_same_model():
    flow = problem(
        channel(
            box(ticks(2, 8), ticks(1, 2), cell_type="triangle"),
            lambda x: 1 + NU * x[0],
            parts=2,
            overlap=1,
        )
    )
    assert worst_error(build(flow, traces="nodal", shared_modes=False), flow) <= 1e-5


def test_a_subdomain_sees_only_its_own_parameters():
    geometry = box(ticks(2, 12), ticks(1, 3))
    halves = [lambda x: x[0] < 1, lambda x: x[0] > 1]
    flow = problem(channel(geometry, lambda x: ufl.conditional(x[0] < 0.5, NU, 1), parts=halves))
    model = build(flow)
    first, second = model.info()["modes"].values()
    assert first > 1 and second == 1
    assert worst_error(model, flow) <= 1e-5


def test_lid_driven_cavity_in_four_parts_with_a_cross_point():
    graded = (1 - np.cos(np.pi * ticks(1, 24))) / 2
    geometry = box(
        graded, graded, boundaries={"cut": lambda x: at(0, 0.5)(x) & (x[1] < 0.5 + 1e-9)}
    )
    quarters = [lambda x, i=i: (x[0] > 0.5) + 2 * (x[1] > 0.5) == i for i in range(4)]
    flow = channel(geometry, NU, bcs={"top": dd.Velocity((DRIVE, 0))}, parts=quarters)
    cavity = problem(
        flow,
        flux=dd.Flux("cut", out_of=lambda x: x[0] > 0.5),
        mean=dd.Functional(lambda fields, dx, ds: fields[1] * dx),
    )
    model = build(cavity)
    assert model.solve(QUERY).outputs["flux"] == approx(1.3 * 0.0589512, rel=1e-3)
    assert model.solve(QUERY).outputs["mean"] == approx(0, abs=1e-6)
    assert worst_error(model, cavity) <= 1e-5


@pytest.mark.parametrize(("cell_type", "cells"), [("hexahedron", 6), ("tetrahedron", 9)])
def test_square_duct(cell_type, cells):
    geometry = box(ticks(1, 4), ticks(1, cells), ticks(1, cells), cell_type=cell_type)
    flow = channel(geometry, NU, parts=[lambda x: x[0] < 0.5, lambda x: x[0] > 0.5], overlap=1)
    model = build(problem(flow, rate=dd.Flux("right")))
    assert model.solve({"nu": 1}).outputs["rate"] == approx(0.0351443, rel=1e-3)


def test_a_flow_rate_enters_a_quarter_duct_fully_developed():
    geometry = box(ticks(1, 2), ticks(0.5, 4), ticks(0.5, 4), cell_type="hexahedron")
    bcs = {"left": dd.FlowRate(0.0351443 / 4), "right": dd.Pressure(0), ("top", "front"): dd.Slip()}
    duct = problem(
        channel(geometry, bcs=bcs), drop=dd.PressureDrop("left", "right"), rate=dd.Flux("right")
    )
    assert duct.solve({}).outputs == approx({"drop": 1, "rate": 0.0351443 / 4}, rel=1e-3)


def test_drag_on_a_cylinder():
    model = build(demo_cylinder.make_problem())
    assert model.info()["subdomains"] >= 4
    for query in queries(model, 3):
        drag = model.solve(query).outputs["drag"]
        assert drag == approx(132.358 * query["viscosity"] * query["speed"], rel=5e-4)


@pytest.mark.parametrize("angle", [0.0, 0.6, 2.9])
def test_symmetry_on_an_oblique_wall(angle):
    geometry = box(ticks(2, 8), ticks(1, 3), cell_type="triangle", move=lambda p: p @ turn(angle).T)
    bcs = {"left": dd.Pressure(DRIVE), "right": dd.Pressure(0), "top": dd.Slip()}
    model = build(problem(channel(geometry, NU, bcs=bcs, parts=2), rate=dd.Flux("right")))
    assert model.solve(QUERY).outputs["rate"] == approx(1.3 / 0.37 / 6, rel=1e-5)


def bent(points):
    return points[:, 1:] * np.c_[np.cos(points[:, 0]), np.sin(points[:, 0])]


def test_nothing_leaks_through_a_curved_slip_wall():
    geometry = box(ticks(1, 10) ** 1.3, 1 + ticks(1, 4), cell_type="triangle", move=bent)
    bcs = {"left": dd.Pressure(1e6 + 1), "right": dd.Pressure(1e6), "top": dd.Slip()}
    outputs = (
        problem(channel(geometry, bcs=bcs), rate=dd.Flux("right"), leak=dd.Flux("top"))
        .solve({})
        .outputs
    )
    assert 0.1 < outputs["rate"] < 0.5
    assert abs(outputs["leak"]) < 1e-12


@pytest.mark.filterwarnings("error")
def test_fields_that_are_zero_do_not_count_as_inaccurate():
    geometry = box(ticks(2, 10), ticks(1, 4))
    at_rest = channel(
        geometry, lambda x: 1 + NU * x[0], force=(0, -DRIVE), bcs={"top": dd.Traction(0)}, parts=2
    )
    solution = build(problem(at_rest)).solve(QUERY)
    assert solution.errors({"pressure": lambda x: 1.3 * (1 - x[1])})["pressure"] < 1e-5
    assert abs(solution.fields["velocity"]).max() < 1e-7
    couette = channel(
        geometry, NU, drop=0, parts=2, default=dd.Velocity(lambda x: (DRIVE * x[1], 0))
    )
    solution = build(problem(couette)).solve(QUERY)
    assert solution.probe([0.7, 0.5])["velocity"] == approx([0.65, 0], abs=1e-6)


def test_touching_regions_keep_their_own_viscosities():
    geometry = box(ticks(2, 6), ticks(1, 8))
    lower, upper = (geometry.region(lambda x, up=up: (x[1] > 0.5) == up) for up in (False, True))
    ends = {("left", "right"): dd.Pressure(0)}
    layers = [
        dd.Stokes(lower, viscosity=NU, bcs=ends, default=dd.NoSlip()),
        dd.Stokes(upper, viscosity=1, bcs=ends, default=dd.Velocity((1, 0))),
    ]
    solution = build(problem(layers)).solve({"nu": 0.37})
    assert solution.probe([0.9, 0.5])["velocity"][0] == approx(1 / 1.37, rel=1e-5)


@pytest.mark.parametrize("enclosed", [False, True])
def test_hand_cut_subdomains_on_meshes_that_do_not_match(enclosed):
    parabola = dd.Velocity(lambda x: (x[1] * (1 - x[1]), 0))
    first = box(ticks(1.2, 5), ticks(1, 4), cell_type="triangle")
    second = box(0.8 + ticks(1.2, 7), ticks(1, 5))
    flows = [
        channel(first, NU, bcs={"left": parabola}),
        channel(second, NU, bcs={"right": parabola if enclosed else dd.Pressure(0)}),
    ]
    solution = build(problem(flows)).solve({"nu": 0.37})
    line = solution.line([0, 0.5], [2, 0.5], 21)
    assert line["velocity"][:, 0] == approx(0.25, rel=1e-5)
    assert line["pressure"] - line["pressure"][-1] == approx(
        0.74 * (2 - line["distance"]), abs=1e-5
    )


def test_a_thin_baffle_on_interior_faces_blocks_the_flow():
    baffle = {"baffle": lambda x: at(0, 1)(x) & (x[1] < 0.51)}
    geometry = box(ticks(2, 12), ticks(1, 6), boundaries=baffle)
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0), "baffle": dd.NoSlip()}
    solution = problem(channel(geometry, bcs=bcs), rate=dd.Flux("right")).solve({})
    assert solution.probe([1, 0.3])["velocity"] == approx([0, 0], abs=1e-14)
    assert 0.01 < solution.outputs["rate"] < 0.7 / 24
