"""At full order, a morphed problem is the finite element problem on the moved mesh."""

import numpy as np
import pytest
import ufl
from cases import at, box, channel, filter_geometry, problem, ticks
from pytest import approx
from shapes import channel_of_any_height, cylinder_mesh, cylinder_problem, growing_cylinder

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("parts", "method"), [(1, "monolithic"), (3, "monolithic"), (3, "dd-fem")])
def test_a_flow_rate_through_an_inlet_that_widens_at_50_bar(cell_type, parts, method):
    geometry, rate, nu = channel_of_any_height(cell_type, unit=1e-3), 1e-6, 1e-3
    bcs = {"left": dd.FlowRate(rate), "right": dd.Pressure(5e6)}
    flow = dd.Stokes(geometry, viscosity=nu, bcs=bcs, default=dd.NoSlip(), parts=parts)
    outputs = {"drop": dd.PressureDrop("left", "right"), "push": dd.Force("left", (-1, 0))}
    widening = problem(flow, out=dd.Flux("right"), mean=dd.MeanPressure("right"), **outputs)
    for height in (0.6e-3, 1.7e-3):
        solution = widening.solve({"height": height}, method=method)
        drop = 12 * nu * rate * 3e-3 / height**3
        expected = {"out": rate, "mean": 5e6, "drop": drop, "push": (5e6 + drop) * height}
        assert solution.outputs == approx(expected, rel=1e-7)
        assert solution.probe([1e-3, height / 2])["velocity"][0] == approx(1.5 * rate / height)
        assert solution.points("pressure")[:, 1].max() == approx(height)


def test_slip_on_walls_that_tilt_gives_radial_flow():
    """In a wedge with no shear, u = Q/(αr) along the radius."""
    angle = dd.Parameter("angle", 0.2, 1.1)
    wedge = box(1 + ticks(1, 8), ticks(1, 8)).morph(
        lambda x: x[0] * ufl.as_vector((ufl.cos(angle * x[1]), ufl.sin(angle * x[1])))
    )

    def radial(x):
        return x / (angle * ufl.dot(x, x))

    bcs = {"left": dd.Velocity(radial), "right": dd.Velocity(radial)}
    flow = dd.Stokes(wedge, viscosity=1, bcs=bcs, default=dd.Slip())
    solution = problem(flow, leak=dd.Flux("top"), out=dd.Flux("right")).solve({"angle": 0.9})
    assert solution.outputs == approx({"leak": 0, "out": 1}, rel=1e-5, abs=1e-12)
    exact = {"velocity": lambda x: x / (0.9 * (x**2).sum(axis=0))}
    assert solution.errors(exact)["velocity"] < 1e-4


@pytest.mark.parametrize(("radius", "drag"), [(0.3, 41.843), (0.5, 132.36), (0.7, 604.29)])
def test_a_growing_cylinder_has_the_computed_drags_on_one_mesh(radius, drag):
    """The values come from a method of fundamental solutions."""
    moving = cylinder_problem(growing_cylinder(rings=10, spokes=48), outlet=5e6)
    outputs = moving.solve({"radius": radius}).outputs
    assert outputs == approx({"drag": drag, "lift": 0}, rel=2e-3, abs=1e-3)


def test_a_moving_interface_gives_saffmans_channel():
    """Over a bed, Q = GH³/(12ν) × (1 + 3/(1 + αH/√K)), and the bed itself carries KG/ν."""
    level, k = dd.Parameter("level", -0.2, 0.4), 1e-3
    geometry = filter_geometry().morph({"interface": lambda x: (x[0], level)})
    ends = {"left": dd.Pressure(2), "right": dd.Pressure(0)}
    common = {"viscosity": 1, "bcs": ends}
    fluid = dd.Stokes(geometry.region("fluid"), default=dd.NoSlip(), **common)
    bed = dd.Darcy(geometry.region("bed"), permeability=k, default=dd.NoFlow(), **common)
    moving = problem([fluid, bed], fluid=dd.Flux("outlet"), all=dd.Flux("right"))
    for value in (-0.15, 0.37):
        height = 1 - value
        rate = height**3 / 12 * (1 + 3 / (1 + height / k**0.5))
        expected = {"fluid": rate, "all": rate + k * (0.5 + value)}
        assert moving.solve({"level": value}).outputs == approx(expected, rel=1e-7)


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_a_porous_block_of_any_depth(cell_type):
    depth = dd.Parameter("depth", 0.5, 3)
    block = box(ticks(2, 3), ticks(1, 2), ticks(1, 2), cell_type=cell_type)
    block = block.morph({at(2, 1): lambda x: (x[0], x[1], depth)})
    bcs = {"left": dd.FlowRate(3), "right": dd.Pressure(0)}
    plug = dd.Darcy(block, viscosity=2, permeability=0.5, bcs=bcs, default=dd.NoFlow())
    solution = problem(plug, drop=dd.PressureDrop("left", "right")).solve({"depth": 2.3})
    assert solution.outputs["drop"] == approx(3 / 2.3 * 4 * 2)


def test_data_and_equations_see_the_moved_coordinates():
    """−u″ = 2 between y = 0 and y = h, with u = y on both, is y(h − y) + y."""
    geometry = channel_of_any_height()
    poisson = dd.Equations(
        geometry,
        fields={"u": ("Lagrange", 2)},
        form=lambda u, v, dx, ds: (ufl.dot(ufl.grad(u), ufl.grad(v)) - 2 * v) * dx,
        bcs={("top", "bottom"): dd.Dirichlet(lambda x: x[1])},
        default=dd.Natural(),
    )
    solution = problem(poisson, total=dd.Functional(lambda u, dx, ds: u * dx)).solve(
        {"height": 1.7}
    )
    assert solution.errors({"u": lambda x: x[1] * (2.7 - x[1])})["u"] < 1e-10
    assert solution.outputs["total"] == approx(3 * (1.7**3 / 6 + 1.7**2 / 2))


def test_an_enclosed_fluid_under_gravity_keeps_a_zero_mean_pressure():
    flow = dd.Stokes(channel_of_any_height(), viscosity=1e-3, force=(0, -9810), default=dd.NoSlip())
    solution = problem(flow, floor=dd.MeanPressure("bottom")).solve({"height": 1.9})
    assert solution.outputs["floor"] == approx(9810 * 1.9 / 2)
    assert solution.errors({"pressure": lambda x: 9810 * (0.95 - x[1])})["pressure"] < 1e-10


def test_unlisted_walls_keep_their_planes_and_an_inlet_its_rim():
    lift = dd.Parameter("lift", -0.3, 0.3)
    slot = {"slot": lambda x: at(0, 0)(x) & (abs(x[1] - 0.5) < 0.251)}
    geometry = box(ticks(2, 8), ticks(1, 8), boundaries=slot)
    geometry = geometry.morph({"top": lambda x: (x[0], 1 + lift * (0.5 + x[0] / 2))})
    bcs = {"slot": dd.NormalVelocity(-1), "right": dd.Pressure(0)}
    flow = dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.NoSlip())
    solution = problem(flow, out=dd.Flux("right")).solve({"lift": -0.27})
    assert solution.outputs["out"] == approx(0.5)
    points = solution.points("pressure")
    assert np.sort(points[abs(points[:, 0] - 2) < 1e-12, 1])[[0, -1]] == approx([0, 0.595])
    assert np.count_nonzero(abs(points[:, 1]) < 1e-12) == 9


def test_a_fold_is_refused_with_ranges_that_work():
    with pytest.raises(dd.InputError, match=r"folds the cell at .* radius=1\.1") as caught:
        cylinder_problem(growing_cylinder(high=1.1))
    low, high = map(float, str(caught.value).split("radius from ")[1].split(";")[0].split(" to "))
    assert low < 0.45
    assert 0.8 < high < 1
    cylinder_problem(growing_cylinder(low, high))


def test_poor_cells_are_warned_of():
    with pytest.warns(dd.AccuracyWarning, match=r"squeezes .* height=0\.02.* Keep height from"):
        problem(channel(channel_of_any_height(low=0.02)))


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (lambda h: {"top": lambda x: (x[0], h), "left": lambda x: x}, "'top' and .* 'left' differ"),
        (lambda h: {"top": lambda x: (x[0] + h - 1, x[1])}, "'top' pulls a node off it by 0.5"),
        (lambda h: {"top": lambda x: h}, "shape of the move of 'top' is scalar"),
        (lambda h: {"top": lambda x: (x[0], h + ufl.ln(x[0] - 1))}, "no finite position"),
        (lambda h: {"top": (0, h)}, "takes a function"),
        (lambda h: {"tap": lambda x: x}, "tap"),
        (lambda h: lambda x: (x[0], (h - 1) * x[1]), "folds"),
    ],
)
def test_bad_moves_are_refused(moves, message):
    square, height = box(ticks(1, 4), ticks(1, 4)), dd.Parameter("height", 0.8, 1.5)
    with pytest.raises(dd.InputError, match=message):
        problem(channel(square.morph(moves(height))))


def test_regions_must_share_one_morph():
    still = filter_geometry()
    moving = still.morph(lambda x: dd.Parameter("scale", 1, 2) * x)
    bed = dd.Darcy(still.region("bed"), viscosity=1, permeability=1e-3, default=dd.NoFlow())
    with pytest.raises(dd.InputError, match="one call of morph"):
        problem([channel(moving.region("fluid")), bed])
    with pytest.raises(dd.InputError, match="morphs already"):
        moving.morph(lambda x: x)


def test_a_coefficient_must_stay_positive_where_the_mesh_goes():
    with pytest.raises(dd.InputError, match="as moved for height=2: The viscosity"):
        problem(channel(channel_of_any_height(), viscosity=lambda x: 1.5 - x[1]))


def test_a_morph_with_no_parameter_is_a_fixed_mesh():
    moved = cylinder_problem(cylinder_mesh(0.5).morph({"cylinder": lambda x: 1.2 * x}))
    model = moved.build(progress=False)
    fresh = cylinder_problem(cylinder_mesh(0.6)).solve({})
    assert model.solve({}).outputs["drag"] == approx(fresh.outputs["drag"], rel=5e-3)
    assert model.solve({}).errors(fresh)["velocity"] < 5e-3


def test_the_force_on_a_baffle_does_not_hold_the_cells_around_it():
    shift = dd.Parameter("shift", -0.3, 0.3)
    names = {"baffle": lambda x: at(0, 1)(x) & (x[1] < 0.51)}
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0), "baffle": dd.NoSlip()}
    geometry = box(ticks(2, 16), ticks(1, 8), boundaries=names)
    moved = geometry.morph({"baffle": lambda x: (x[0] + shift, x[1])})
    device = problem(channel(moved, bcs=bcs), push=dd.Force("baffle", (1, 0)))
    there, here = (device.solve({"shift": each}).outputs["push"] for each in (0.2, 0))
    assert there == approx(here, rel=2e-2)
