"""Darcy flow, alone and coupled, against exact solutions and physical laws."""

import demo_filter_3d
import numpy as np
import pytest
import ufl
from cases import (
    at,
    box,
    build,
    filter_geometry,
    filter_problem,
    problem,
    queries,
    ticks,
    turn,
    worst_error,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import dolfinx_ddpgd as dd

K = dd.Parameter("k", 1e-5, 1e-1, scale="log")
ANGLE = dd.Parameter("angle", 0, 1.5)
ENDS = {"left": dd.Pressure(1), "right": dd.Pressure(0)}


@pytest.mark.parametrize("elements", [1, 2, dd.EqualOrder()])
def test_a_tensor_permeability_that_turns_with_a_parameter(elements):
    c, s = ufl.cos(ANGLE), ufl.sin(ANGLE)
    rotation = ufl.as_matrix([[c, -s], [s, c]])
    darcy = dd.Darcy(
        box(ticks(1, 6), ticks(1, 6), cell_type="triangle"),
        viscosity=2,
        permeability=rotation * ufl.as_matrix([[3, 0], [0, 1]]) * rotation.T,
        force=(0, 1),
        default=dd.Pressure(lambda x: x[1] - x[0]),
        elements=elements,
        parts=2,
    )
    outputs = (
        build(problem(darcy, along=dd.Flux("right"), across=dd.Flux("top")))
        .solve({"angle": 0.7})
        .outputs
    )
    expected = (turn(0.7) @ np.diag([3, 1]) @ turn(0.7).T)[:, 0] / 2
    assert list(outputs.values()) == approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_permeability_that_does_not_separate():
    darcy = dd.Darcy(
        box(ticks(1, 12), ticks(1, 2)),
        viscosity=1,
        permeability=lambda x: K * ufl.exp(3 * ANGLE * x[0]),
        bcs=ENDS,
        default=dd.NoFlow(),
        parts=2,
    )
    model = build(problem(darcy, rate=dd.Flux("right")))
    for query in queries(model, 10):
        rate = 3 * query["angle"]
        assert model.solve(query).outputs["rate"] == approx(
            query["k"] * rate / -np.expm1(-rate), rel=1e-5
        )


def test_layers_in_series():
    geometry = box(ticks(2, 8), ticks(1, 2))
    first, second = (geometry.region(lambda x, far=far: (x[0] > 1) == far) for far in (False, True))
    layers = [
        dd.Darcy(
            first, viscosity=1, permeability=K, bcs={"left": dd.Pressure(1)}, default=dd.NoFlow()
        ),
        dd.Darcy(
            second,
            viscosity=1,
            permeability=1e-3,
            bcs={"right": dd.Pressure(0)},
            default=dd.NoFlow(),
        ),
    ]
    model = build(problem(layers, rate=dd.Flux("right")))
    for query in queries(model, 10):
        assert model.solve(query).outputs["rate"] == approx(1 / (1 / query["k"] + 1e3), rel=1e-5)


@pytest.mark.parametrize("elements", [2, dd.EqualOrder()])
def test_a_normal_flux_on_a_curved_wall(elements):
    def bent(points):
        return points[:, 1:] * np.c_[np.cos(points[:, 0]), np.sin(points[:, 0])]

    geometry = box(ticks(1, 16), 1 + ticks(1, 16), cell_type="triangle", move=bent)
    bcs = {"bottom": dd.NormalVelocity(-ANGLE), "top": dd.Pressure(0)}
    darcy = dd.Darcy(
        geometry, viscosity=1, permeability=0.5, bcs=bcs, default=dd.NoFlow(), elements=elements
    )
    outputs = (
        problem(darcy, drop=dd.MeanPressure("bottom"), rate=dd.Flux("top"))
        .solve({"angle": 0.7})
        .outputs
    )
    assert outputs == approx({"drop": 1.4 * np.log(2), "rate": 0.7}, rel=5e-3)


def test_a_sealed_porous_body_gets_a_pressure_of_zero_mean():
    bcs = {"left": dd.FlowRate(2), "right": dd.FlowRate(-2)}
    darcy = dd.Darcy(
        box(ticks(2, 8), ticks(1, 2)),
        viscosity=1,
        permeability=K,
        bcs=bcs,
        default=dd.NoFlow(),
        parts=2,
    )
    solution = build(problem(darcy)).solve({"k": 0.013})
    assert solution.errors({"pressure": lambda x: 2 * (1 - x[0]) / 0.013})["pressure"] < 1e-5


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_the_overlap_acts_as_the_slip_length_of_beavers_joseph_and_saffman(cell_type):
    geometry, slip = filter_geometry(cell_type), 0.01
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=1, bcs=ENDS, default=dd.NoSlip())
    bed = dd.Darcy(
        geometry.region("bed"), viscosity=1, permeability=slip**2, bcs=ENDS, default=dd.NoFlow()
    )
    rate = build(problem([fluid, bed], rate=dd.Flux("outlet"))).solve({}).outputs["rate"]
    assert rate == approx((1 + 3 * slip / (1 + slip)) / 24, rel=5e-3)


@pytest.mark.parametrize(("cell_type", "parts"), [("triangle", 1), ("quadrilateral", 3)])
def test_a_filter_conserves_mass(cell_type, parts):
    flow = filter_problem(filter_geometry(cell_type), K, parts=parts)
    model = build(flow)
    assert worst_error(model, flow) <= 1e-5
    for query in queries(model, 5):
        outputs = model.solve(query).outputs
        assert outputs["outlet"] + outputs["permeate"] == approx(1, rel=1e-5)
        assert outputs["crossing"] == approx(outputs["permeate"], rel=1e-5)


@pytest.mark.parametrize("parts", [1, 2])
def test_a_dead_end_filter_passes_all_that_enters(parts):
    flow = filter_problem(filter_geometry(), K, parts=parts, outlet=dd.NoSlip())
    model = build(flow)
    assert worst_error(model, flow) <= 1e-5
    outputs = model.solve({"k": 1.1e-5}).outputs
    assert outputs["permeate"] == approx(1, rel=1e-5)
    assert outputs["inlet_pressure"] == approx(0.5 / 2 / 1.1e-5, rel=1e-3)


def test_a_porous_plug_between_two_separate_fluids():
    regions = {"plug": lambda x: abs(x[0] - 1.5) < 0.5, "fluid": lambda x: abs(x[0] - 1.5) > 0.5}
    geometry = box(
        np.r_[ticks(1, 3), 1.01, 1.3, 1.7, 1.99, 2 + ticks(1, 3)], ticks(1, 3), regions=regions
    )
    bcs = {"left": dd.Velocity((1, 0)), "right": dd.Pressure(0)}
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=1, bcs=bcs, default=dd.Slip())
    plug = dd.Darcy(geometry.region("plug"), viscosity=1, permeability=K, default=dd.NoFlow())
    model = build(problem([fluid, plug], drop=dd.PressureDrop("left", "right")))
    assert model.solve({"k": 3e-4}).outputs["drop"] == approx(1 / 3e-4, rel=1e-5)


def test_separate_porous_bodies_in_an_enclosed_flow():
    def block(centre):
        return lambda x: (abs(x[0] - centre) < 0.25) & (abs(x[1] - 0.5) < 0.25)

    regions = {"a": block(0.5), "b": block(1.5), "fluid": lambda x: ~block(0.5)(x) & ~block(1.5)(x)}
    geometry = box(ticks(2, 24), ticks(1, 12), cell_type="triangle", regions=regions)
    other = dd.Parameter("other", 1e-3, 1e-2)
    physics = [
        dd.Darcy(geometry.region("a"), viscosity=1, permeability=K, fluid_layers=1),
        dd.Darcy(geometry.region("b"), viscosity=1, permeability=other),
        dd.Stokes(
            geometry.region("fluid"),
            viscosity=1,
            bcs={"top": dd.Velocity((1, 0))},
            default=dd.NoSlip(),
            parts=2,
        ),
    ]
    with pytest.warns(dd.AccuracyWarning, match="slip length"):
        flow = problem(
            physics, net=dd.Flux(geometry.region("a")), push=dd.Force(geometry.region("a"), (1, 0))
        )
    model = build(flow)
    assert worst_error(model, flow) <= 1e-5
    outputs = model.solve({"k": 1e-3, "other": 2e-3}).outputs
    assert abs(outputs["net"]) < 1e-8 and abs(outputs["push"]) > 0.1


def test_meshes_that_do_not_match():
    upper = box(ticks(2, 9), np.r_[-0.07, ticks(1, 6)], cell_type="triangle")
    lower = box(ticks(2, 14), [-0.5, -0.3, -0.1, 0.04])

    def velocity(x):
        return x[0] + x[1], -1 - x[1]

    def pressure(x):
        return 1 + x[0] - 2 * x[1]

    given = dd.Velocity(velocity)
    fluid = dd.Stokes(upper, viscosity=1, force=(1, -2), default=given)
    bed = dd.Darcy(
        lower,
        viscosity=1,
        permeability=K,
        force=lambda x: ufl.as_vector(velocity(x)) / K + ufl.as_vector((1, -2)),
        bcs={"bottom": dd.Pressure(pressure)},
        default=given,
    )
    solution = build(problem([fluid, bed])).solve({"k": 2e-2})
    assert max(solution.errors({"velocity": velocity, "pressure": pressure}).values()) < 1e-5


@pytest.fixture(scope="module")
def plain_outputs():
    return filter_problem(filter_geometry("triangle"), K).solve({"k": 1.7e-3}).outputs


@settings(max_examples=6)
@given(
    st.floats(0, 6.3), st.floats(-100, 100), st.sampled_from([1e-6, 1e-3, 50]), st.integers(0, 99)
)
def test_outputs_do_not_depend_on_place_units_or_numbering(
    plain_outputs, angle, shift, length, seed
):
    geometry = filter_geometry(
        "triangle", move=lambda p: length * (p @ turn(angle).T + shift), seed=seed
    )
    viscosity, inflow = dd.Parameter("viscosity", 1e-4, 1e-2), dd.Parameter("inflow", 0, length)
    permeability = dd.Parameter("k", 1e-5 * length**2, 0.1 * length**2, scale="log")
    model = build(filter_problem(geometry, permeability, inflow, viscosity))
    outputs = model.solve(
        {"k": 1.7e-3 * length**2, "viscosity": 1e-3, "inflow": 0.02 * length}
    ).outputs
    units = [0.02 * length] * 3 + [1e-3 * 0.02 / length]
    assert np.divide(list(outputs.values()), units) == approx(
        list(plain_outputs.values()), rel=1e-5
    )


def test_a_3d_filter_from_a_gmsh_file(tmp_path):
    demo_filter_3d.write_mesh(tmp_path / "filter.msh", size=0.5)
    flow = demo_filter_3d.make_problem(tmp_path / "filter.msh")
    model = build(flow)
    assert len(model.parameters) == 3
    assert worst_error(model, flow, 2) <= 1e-5
    for query in queries(model, 5):
        inflow, outlet, permeate = model.solve(query).outputs.values()
        assert inflow == approx(query["flow_rate"], rel=1e-6, abs=0)
        assert outlet + permeate == approx(inflow, rel=1e-5, abs=0)


def test_a_sharp_interface_has_no_slip_and_conserves_mass():
    geometry = box(ticks(2, 8), np.r_[-0.5, ticks(1, 4)], regions={"bed": lambda x: x[1] < 0})
    fluid = dd.Stokes(
        geometry.region(lambda x: x[1] > 0), viscosity=1, bcs=ENDS, default=dd.NoSlip()
    )
    bed = dd.Darcy(
        geometry.region("bed"),
        viscosity=1,
        permeability=K,
        bcs=ENDS,
        default=dd.NoFlow(),
        fluid_layers="sharp",
    )
    model = build(problem([fluid, bed], inflow=-dd.Flux("left"), outflow=dd.Flux("right")))
    for query in queries(model, 5):
        # Poiseuille flow over a wall that moves at Darcy's speed, and Darcy's own flux.
        exact = 1 / 24 + query["k"] / 4 + query["k"] / 4
        assert list(model.solve(query).outputs.values()) == approx([exact, exact], rel=1e-2)
    assert model.solve({"k": 1e-5}).outputs["outflow"] == approx(1 / 24 + 5e-6, rel=1e-5)


def test_the_pressure_on_a_sharp_interface_is_the_fluids():
    # Nearly all of the 1e8 falls across the plug; the fluid behind it is in Poiseuille flow.
    geometry = box(ticks(4, 24), ticks(1, 6), cell_type="triangle", boundaries={"back": at(0, 1)})
    fluid = dd.Stokes(
        geometry.region(lambda x: x[0] > 1),
        viscosity=1,
        bcs={"right": dd.Pressure(0)},
        default=dd.NoSlip(),
    )
    plug = dd.Darcy(
        geometry.region(lambda x: x[0] < 1),
        viscosity=1,
        permeability=lambda x: 1e-8 * (1 + x[0]),
        bcs={"left": dd.Pressure(1e8)},
        default=dd.NoFlow(),
        fluid_layers="sharp",
    )
    outputs = {"back": dd.MeanPressure("back"), "rate": dd.Flux("right")}
    solution = problem([fluid, plug], **outputs).solve({})
    beside = np.c_[np.full(600, 1 + 1e-5), (np.arange(600) + 0.5) / 600]
    assert solution.outputs["rate"] == approx(1 / np.log(2), rel=1e-4)
    assert solution.outputs["back"] == approx(solution.probe(beside)["pressure"].mean(), rel=1e-4)
    assert solution.outputs["back"] > 36 / np.log(2)  # the entrance adds to Poiseuille's loss
