"""Brinkman flow and shallow chips, against closed forms."""

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, filter_geometry, problem, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

NU, LEVEL, MM = 1e-3, 50e5, 1e-3
ENDS = {"drop": dd.PressureDrop("left", "right"), "rate": dd.Flux("right")}


def graded(cells, first):
    """Ticks on [0, 1] that grow geometrically from both ends."""
    half = np.append(0, np.geomspace(first, 0.5, cells // 2))
    return np.r_[half, 1 - half[-2::-1]]


def duct_rate(width, depth):
    """The rate through a rectangular duct for a unit gradient and viscosity, by its series."""
    odd = np.arange(1, 200, 2)
    series = (np.tanh(odd * np.pi * width / (2 * depth)) / odd**5).sum()
    return width * depth**3 / 12 * (1 - 192 * depth / (np.pi**5 * width) * series)


@pytest.mark.parametrize("inlet", ["pressure", "rate"])
def test_brinkman_has_the_closed_form_over_six_decades(inlet):
    geometry = box(MM * ticks(2, 4), MM * graded(40, 3e-4))
    k = dd.Parameter("k", 1e-6 * MM**2, MM**2, scale="log")
    given = dd.Pressure(LEVEL + 1) if inlet == "pressure" else dd.FlowRate(1e-9)
    bcs = {"left": given, "right": dd.Pressure(LEVEL)}
    gel = dd.Brinkman(geometry, viscosity=NU, permeability=k, bcs=bcs, default=dd.NoSlip())
    model = build(problem(gel, **ENDS), tol=1e-5)
    for each in np.geomspace(1.1e-6, 0.9, 7):
        root, found = np.sqrt(each), model.solve({"k": each * MM**2}).outputs
        conductance = each * MM**2 / (2 * NU) * (1 - 2 * root * np.tanh(0.5 / root))
        assert found["rate"] / found["drop"] == approx(conductance, rel=1e-4)


def test_a_flow_rate_is_developed_across_a_fluid_and_an_anisotropic_gel():
    regions = {"gel": lambda x: x[1] < 0.5, "fluid": lambda x: x[1] > 0.5}
    geometry = box(ticks(2, 4), ticks(1, 8), regions=regions, boundaries={"surface": at(1, 0.5)})
    k = dd.Parameter("k", 1e-3, 1e-1, scale="log")
    bcs = {"left": dd.FlowRate(1), "right": dd.Pressure(0), "top": dd.Slip(), "bottom": dd.Slip()}
    own = {name: each for name, each in bcs.items() if name != "top"}
    gel = dd.Brinkman(geometry.region("gel"), viscosity=2, permeability=((k, 0), (0, 1)), bcs=own)
    bcs.pop("bottom")
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=2, bcs=bcs, parts=2)
    flow = problem([fluid, gel], **ENDS, pull=dd.Force("surface", (1, 0)))
    solution = flow.solve({"k": 0.02}, method="dd-fem")
    assert solution.outputs["rate"] == approx(1)
    assert abs(solution.fields["velocity"][:, 1]).max() < 1e-7
    assert solution.outputs["pull"] == approx(solution.outputs["drop"] / 2, rel=1e-6)


def test_the_force_on_a_baffle_in_a_gel_balances_the_momentum():
    plate = {"plate": lambda x: at(0, 1)(x) & (abs(x[1] - 0.5) < 0.2)}
    geometry = box(ticks(2, 8), ticks(1, 6), boundaries=plate)
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0), "plate": dd.NoSlip()}
    gel = dd.Brinkman(geometry, viscosity=1, permeability=0.05, bcs=bcs, default=dd.Slip())
    drag = dd.Functional(lambda fields, dx, ds: fields[0][0] / 0.05 * dx)
    found = problem(gel, force=dd.Force("plate", (1, 0)), drag=drag).solve({}).outputs
    assert found["force"] + found["drag"] == approx(1, rel=1e-9)


def test_a_shallow_duct_has_its_3d_rate():
    depth, rate = dd.Parameter("depth", 0.02 * MM, MM, scale="log"), 1e-10
    bcs = {"left": dd.FlowRate(rate), "right": dd.Pressure(LEVEL)}
    chip = channel(box(MM * ticks(2, 6), MM * graded(24, 3e-3)), NU, bcs=bcs, depth=depth, parts=2)
    floor = dd.Functional(lambda f, dx, ds: 6 * NU * f[0][0] / (depth**2 * 2 * MM**2) * dx)
    model = build(problem(chip, **ENDS, side=dd.Force("top", (1, 0)), floor=floor), tol=1e-5)
    for each, allowed in ((0.023, 1e-4), (0.11, 3e-4), (0.31, 1e-3), (0.97, 7e-3)):
        found = model.solve({"depth": each * MM}).outputs
        assert found["rate"] == approx(rate, rel=1e-5)
        assert found["floor"] == approx(6 * NU * rate / (MM * (each * MM) ** 2), rel=1e-4)
        drop = rate * NU * 2 * MM / duct_rate(MM, each * MM)
        assert found["drop"] == approx(drop, rel=allowed)
    # A side wall of a wide duct bears 8 ζ(3) (7/8) / π³ = 0.2714 of drop × depth².
    found = model.solve({"depth": 0.11 * MM}).outputs
    assert found["side"] == approx(0.2714 * found["drop"] * (0.11 * MM) ** 2, rel=0.04)


@pytest.mark.parametrize("k", [1e-4, 0.02, 1e9])
def test_a_gel_between_plates_has_the_closed_form(k):
    bcs = {"left": dd.Pressure(2), "right": dd.Pressure(0)}
    options = {"viscosity": 1, "bcs": bcs, "default": dd.Slip(), "depth": 0.3}
    gel = dd.Brinkman(box(ticks(2, 3), ticks(1, 3)), permeability=k, **options)
    rate = k * (0.3 - 2 * np.sqrt(k) * np.tanh(0.15 / np.sqrt(k))) if k < 1 else 0.3**3 / 12
    assert problem(gel, **ENDS).solve({}).outputs["rate"] == approx(rate, rel=1e-8)


def test_a_porous_neighbour_fills_the_depth():
    geometry, depth = filter_geometry(), dd.Parameter("depth", 0.1, 0.5)
    bcs = {"inlet": dd.FlowRate(2), "outlet": dd.Pressure(0)}
    fluid = channel(geometry.region("fluid"), bcs=bcs, depth=depth)
    options = {"bcs": {"bottom": dd.FlowRate(1)}, "default": dd.NoFlow()}
    bed = dd.Darcy(geometry.region("bed"), viscosity=1, permeability=1e-8, **options)
    outputs = {"out": dd.Flux("outlet"), "crossing": dd.Flux("interface")}
    flow = problem([fluid, bed], **outputs, drop=dd.PressureDrop("bottom", "interface"))
    (query,) = queries(flow, 1)
    drop = 0.5 / (2 * query["depth"]) / 1e-8
    assert flow.solve(query).outputs == approx({"out": 3, "crossing": -1, "drop": drop})


def test_what_a_depth_cannot_do_is_refused():
    square = box(ticks(2, 8), ticks(1, 8))
    lower, upper = square.region(lambda x: x[1] < 0.5), square.region(lambda x: x[1] > 0.5)
    cases = {
        "for 2D meshes": lambda: channel(box(*[ticks(1, 2)] * 3, cell_type="hexahedron"), depth=1),
        "but not x": lambda: channel(square, depth=lambda x: 1 + x[0]),
        "depth .* not positive": lambda: channel(square, depth=dd.Parameter("h", -1, 1)),
        "differ in depth": lambda: [channel(lower, depth=1), channel(upper)],
        "several depths": lambda: [channel(lower, depth=1), channel(upper, depth=2)],
        "Taylor–Hood": lambda: channel(square, depth=1, elements=dd.EqualOrder()),
        "scalar permeability": lambda: dd.Brinkman(
            square, viscosity=1, permeability=ufl.Identity(2), depth=1, default=dd.NoSlip()
        ),
    }
    for message, physics in cases.items():
        with pytest.raises(dd.InputError, match=message):
            problem(physics())
    fluid = dd.Stokes(square, viscosity=1, depth=1, default=dd.NoSlip())
    with pytest.raises(dd.InputError, match="component cannot have depth"):
        dd.Component(fluid, faces=["left", "right"])


def test_a_layer_that_the_cells_miss_is_warned_of():
    """On these cells the shear is 5 % too low at √K = 1/8, and the rate 3 % as K tends to zero."""
    square, along = box(ticks(2, 3), ticks(1, 8)), dd.Force("top", (1, 0))
    bcs = {"left": dd.Pressure(2), "right": dd.Pressure(0)}

    def gel(k, wall=None, **outputs):
        wall = wall or dd.NoSlip()
        flow = dd.Brinkman(square, viscosity=1, permeability=k, bcs=bcs, default=wall)
        return problem(flow, **outputs)

    found = gel(0.13**2, shear=dd.WallShear("top")).solve({}).outputs
    assert found["shear"] == approx(0.13 * np.tanh(0.5 / 0.13), rel=0.06)
    gel(1e-4, **ENDS, across=dd.Force("top", (0, 1)))
    gel(1e-10, dd.Slip(), **ENDS)
    gel(((0.02, 0), (0, 1e-10)), shear=dd.WallShear("top"))
    with pytest.warns(dd.AccuracyWarning, match=r"0.01 thick \(for k=0.0001\).* 'shear'"):
        gel(dd.Parameter("k", 1e-4, 1), shear=dd.WallShear("top"))
    with pytest.warns(dd.AccuracyWarning, match="'along' is inaccurate"):
        gel(1e-4, dd.Velocity((0, 0)), along=along)
    gel(np.where(abs(square.input_centres()[:, 1] - 0.5) < 0.25, 1e-10, 1), along=along)
    with pytest.warns(dd.AccuracyWarning, match="'plate' is inaccurate"):
        split = square.tag(boundaries={"plate": at(1, 0.5)})
        walls = {"bcs": bcs | {"plate": dd.NoSlip()}, "default": dd.Slip()}
        flow = dd.Brinkman(split, viscosity=1, permeability=1e-4, **walls)
        problem(flow, plate=dd.Force("plate", (1, 0)))
    with pytest.warns(dd.AccuracyWarning, match="about 3% too low.*use Darcy"):
        tight = gel(1e-10, **ENDS)
    assert tight.solve({}).outputs["rate"] == approx(0.97e-10, rel=2e-3)
    with pytest.warns(dd.AccuracyWarning, match="about 3% too low"):
        problem(channel(square, depth=1e-3))


def test_a_depth_far_beyond_the_gaps_is_warned_of():
    square = box(ticks(2, 3), ticks(1, 8))
    rate = problem(channel(square, drop=2, depth=1.9), **ENDS).solve({}).outputs["rate"]
    assert rate == approx(duct_rate(1.9, 1), rel=0.03)
    with pytest.warns(dd.AccuracyWarning, match="far deeper .* the mesh's units"):
        problem(channel(square, depth=100))
