"""Periodic faces, against published arrays and closed forms."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, filter_geometry, problem, ticks, turn, worst_error
from cells import all_periodic, cell_around_ball
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")


def array_flow(geometry, drop=1, **options):
    bcs = all_periodic(geometry.dim, drop)
    return dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.NoSlip(), **options)


def plates(geometry, drop=0, **options):
    bcs = {"left": dd.Periodic("right", pressure_drop=drop)}
    return dd.Stokes(geometry, **{"viscosity": 1, "default": dd.NoSlip(), "bcs": bcs} | options)


def test_one_model_gives_the_square_array():
    """Sangani and Acrivos (1982). The cylinder takes all of the pressure drop."""
    radius = dd.Parameter("radius", 0.17, 0.41)
    cell = cell_around_ball(2, 0.3, across=10, rings=6).morph({"ball": lambda x: radius / 0.3 * x})
    outputs = {"rate": dd.Flux("right"), "drag": dd.Force("ball", (1, 0))}
    model = build(problem(array_flow(cell), **outputs), tol=1e-4)
    for fraction, published in ((0.1, 24.83), (0.3, 102.90), (0.5, 532.55)):
        found = model.solve({"radius": np.sqrt(fraction / np.pi)}).outputs
        assert 1 / found["rate"] == approx(published, rel=3e-3)
        assert found["drag"] == approx(1, rel=1e-2)


def test_the_cubic_array():
    """Zick and Homsy (1982), at the solid fraction 0.125."""
    radius = (0.125 * 3 / (4 * np.pi)) ** (1 / 3)
    flow = array_flow(cell_around_ball(3, radius, across=5, rings=4))
    rate = problem(flow, rate=dd.Flux("right")).solve({}).outputs["rate"]
    assert 1 / (6 * np.pi * radius * rate) == approx(4.292, rel=3e-3)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_drop_and_gravity_drive_poiseuille_flow_in_a_tilted_micro_channel(cell_type):
    """The pressure falls by the drop and holds the fluid across the channel, but not along it."""
    unit, axes, gravity = 1e-4, turn(0.4), np.array([0, -9810])
    options = {"cell_type": cell_type, "move": lambda x: unit * x @ axes.T, "seed": 3}
    geometry, drop = box(ticks(2, 4), ticks(1, 3) ** 1.4, **options), dd.Parameter("drop", -1, 3)
    flow = plates(geometry, drop, viscosity=1e-3, force=tuple(gravity), elements=3)
    outputs = {
        "out": dd.Flux("right"),
        "in": -dd.Flux("left"),
        "fall": dd.PressureDrop("left", "right"),
    }
    solution = build(problem(flow, **outputs)).solve({"drop": 1.7})
    along, across = gravity @ axes
    rate = (1.7 / (2 * unit) + along) * unit**3 / 12e-3
    assert solution.outputs == approx({"out": rate, "in": rate, "fall": 1.7}, rel=1e-8)
    x, y = (solution.points("pressure") @ axes / unit).T
    exact = 1.7 * (1 - x) / 2 + across * unit * (y - 0.5)
    assert solution.fields["pressure"].ravel() == approx(exact, abs=1e-8)
    assert (x.min(), x.max()) == approx((0, 2), abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("parts", [3, pytest.param(7, marks=pytest.mark.slow)])
def test_parts_reach_across_the_faces(parts):
    nu = dd.Parameter("nu", 1, 3)

    def made(comm, parts):
        bcs, cell = all_periodic(2, 1), cell_around_ball(2, 0.3)
        options = {"bcs": bcs, "default": dd.NoSlip(), "force": (0, 0.5), "parts": parts}
        flow = dd.Stokes(cell, viscosity=lambda x: 1 + nu * x[1] ** 2, **options)
        return dd.Problem(flow, outputs={"x": dd.Flux("right"), "y": dd.Flux("top")}, comm=comm)

    whole, cut = made(MPI.COMM_SELF, 1).solve({"nu": 1.7}), made(MPI.COMM_WORLD, parts)
    assert max(build(cut).solve({"nu": 1.7}).errors(whole).values()) < 1e-5
    assert cut.solve({"nu": 1.7}, method="dd-fem").outputs == approx(whole.outputs, rel=1e-5)


@pytest.mark.parametrize(("cell_type", "parts"), [("triangle", 3), ("tetrahedron", 1)])
def test_darcy_in_layers_has_the_harmonic_mean_across_them(cell_type, parts):
    """A random numbering gives the facets on the two faces any orientation."""
    dim = 2 + (cell_type == "tetrahedron")
    geometry = box(ticks(1, 6), *[ticks(1, 3)] * (dim - 1), cell_type=cell_type, seed=1)
    bed = dd.Darcy(
        geometry,
        viscosity=2,
        permeability=lambda x: ufl.conditional(x[0] < 0.5, 1, 4),
        bcs=all_periodic(dim, 3),
        force=(0, 1, 0)[:dim],
        parts=parts,
    )
    found = build(problem(bed, x=dd.Flux("right"), y=dd.Flux("top"))).solve({}).outputs
    assert found == approx({"x": 3 / 2 * 1.6, "y": 1 / 2 * 2.5})


def bed_and_channel(drops=(3, 3), **options):
    geometry = filter_geometry()
    bcs = {"left": dd.Periodic("right", drops[1])}
    bed = dd.Darcy(
        geometry.region("bed"),
        viscosity=1,
        permeability=1e-2,
        bcs=bcs,
        default=dd.NoFlow(),
        **options,
    )
    return problem([plates(geometry.region("fluid"), drops[0]), bed], rate=dd.Flux("outlet"))


def test_a_channel_over_a_bed_slips_by_saffmans_law():
    length = np.ptp(filter_geometry().mesh.geometry.x[:, 0])
    rate = 3 / length / 12 * (1 + 3 / (1 + 0.7 * 10))
    assert bed_and_channel(slip=0.7).solve({}).outputs["rate"] == approx(rate)


def test_the_period_and_the_gap_may_both_morph():
    length, gap = dd.Parameter("length", 1, 3), dd.Parameter("gap", 0.5, 1.5)
    geometry = box(ticks(2, 4) ** 1.2 / 2**0.2, ticks(1, 3), cell_type="triangle")
    moves = {"top": lambda x: (x[0] * length / 2, gap)}
    shape = {"length": 2.7, "gap": 0.6}
    with pytest.raises(dd.InputError, match="List that one too"):
        problem(plates(geometry.morph(moves), 5))
    moves["right"] = lambda x: (length, x[1] * gap)
    device = problem(
        plates(geometry.morph(moves), 5),
        rate=dd.Flux("left"),
        drop=dd.PressureDrop("left", "right"),
    )
    exact = {"rate": -5 / 2.7 * 0.6**3 / 12, "drop": 5}
    assert device.solve(shape).outputs == approx(exact)
    model = build(device)
    assert model.solve(shape).outputs == approx(exact, rel=1e-5)
    assert worst_error(model, device) < 1e-5


def test_twin_nodes_slide_together_under_a_bump_on_one_side():
    lift = dd.Parameter("lift", -0.3, 0.3)

    def top(x):
        return x[0], 1 + lift * (0.5 + x[0] ** 2 * (2 - x[0]))

    def rate(geometry, **values):
        return problem(plates(geometry, 1), q=dd.Flux("left")).solve(values).outputs["q"]

    def fresh(x):
        return np.c_[x[:, 0], x[:, 1] * (1 + 0.25 * (0.5 + x[:, 0] ** 2 * (2 - x[:, 0])))]

    grid = ticks(2, 24), ticks(1, 10)
    moved = rate(box(*grid).morph({"top": top}), lift=0.25)
    assert moved == approx(rate(box(*grid, move=fresh)), rel=1e-3)


def test_any_equations_may_repeat_and_their_data_need_not():
    """−u″ + u = x on a circle of length 1 has the mean ½. The ds term is for true walls alone."""
    geometry = box(ticks(1, 8), ticks(1, 3))
    ramp = dolfinx.fem.Function(dolfinx.fem.functionspace(geometry.mesh, ("Lagrange", 1)))
    ramp.interpolate(lambda x: x[0])

    def form(u, v, dx, ds):
        return (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - ramp) * v) * dx + 9 * u * v * ds

    bcs = all_periodic(2)
    physics = dd.Equations(geometry, fields={"u": ("Lagrange", 2)}, form=form, bcs=bcs)
    solution = problem(physics, mean=dd.Functional(lambda u, dx, ds: u * dx)).solve({})
    assert solution.outputs["mean"] == approx(0.5)
    assert solution.probe([[0, 0.3], [1, 0.3]])["u"].ravel() == approx(0.5)


def test_a_tight_membrane_takes_the_whole_drop_on_curved_cells():
    """The pressure is constant on each side, though the level falls evenly along the period."""
    size = dd.Parameter("size", 1e-3, 2e-3)
    cell = cell_around_ball(2, 0.3, boundaries={"gate": at(0, 0)}).morph(lambda x: size * x)
    bcs = {"left": dd.Periodic("right", 1e5), "gate": dd.Membrane(3e-12)}
    device = problem(plates(cell, viscosity=1e-3, bcs=bcs), rate=dd.Flux("right"))
    solution = device.solve({"size": 1.3e-3})
    assert solution.outputs["rate"] == approx(3e-7 * 0.4 * 1.3e-3, rel=1e-2)
    assert abs(solution.fields["velocity"]).max() < 2 * 3e-7


def test_level_layers_of_two_densities_add_no_flow_on_curved_cells():
    def weight(x):
        return 0, ufl.conditional(x[1] > 0, -8e3, -1e4)

    flows = (plates(cell_around_ball(2, 0.3), 1e-3, force=each) for each in (weight, (0, 0)))
    heavy, light = (problem(each).solve({}).fields["velocity"] for each in flows)
    assert heavy == approx(light, abs=1e-6 * abs(light).max())


def test_a_bed_that_repeats_takes_both_pressures_of_a_fluid_that_does_not():
    geometry = filter_geometry()
    bcs = {"left": dd.Periodic("right")}
    options = {"viscosity": 1, "permeability": 1e-8, "bcs": bcs, "default": dd.NoFlow()}
    bed = dd.Darcy(geometry.region("bed"), **options)
    device = problem([channel(geometry.region("fluid")), bed], p=dd.MeanPressure("bottom"))
    assert device.solve({}).outputs["p"] == approx(0.5, rel=1e-4)


def test_the_tip_of_a_rib_on_the_faces_is_known_to_be_singular():
    def ribbed(x):
        return np.c_[x[:, 0], x[:, 1] + (1 - x[:, 1]) * 0.8 * abs(x[:, 0] - 0.5)]

    with pytest.warns(dd.AccuracyWarning, match="re-entrant"):
        problem(plates(square(move=ribbed), 1), most=dd.WallShear("bottom", "max")).solve({})


@pytest.mark.parametrize("thickness", [0, 0.25])
def test_the_force_on_an_obstacle_does_not_depend_on_where_the_period_starts(thickness):
    """The faces touch the tip of a thin plate, or cut a thick one in two."""

    def is_along(x):
        return (x[0] + 1e-9) % 1 < 0.5 + 1e-6

    def force(start):
        names = {"plate": lambda x: is_along(x) & (abs(x[1] - 0.5) < thickness / 2 + 1e-9)}
        geometry = box(ticks(1, 8) + start, ticks(1, 8), boundaries=names)
        fluid = geometry.region(lambda x: ~is_along(x) | (abs(x[1] - 0.5) > thickness / 2))
        bcs = {"left": dd.Periodic("right", 3), "plate": dd.NoSlip()}
        device = problem(plates(fluid, bcs=bcs), force=dd.Force("plate", (1, 0)))
        return device.solve({}).outputs["force"]

    assert force(0.25 if thickness else 0) == approx(force(-0.25), rel=1e-9)


def test_a_pressure_that_is_zero_in_every_shape_is_no_error():
    gap = dd.Parameter("gap", 0.5, 2)
    geometry = square().morph(lambda x: (x[0], x[1] * gap))
    model = build(problem(plates(geometry, dd.Parameter("drop", 1, 5), force=(3, 0))))
    assert model.solve({"gap": 1.3, "drop": 2}, estimate=True).error_estimate["pressure"] < 1e-5


def test_equal_order_takes_curved_cells():
    flow = array_flow(cell_around_ball(2, np.sqrt(0.3 / np.pi), 16, 8), elements=dd.EqualOrder())
    assert 1 / problem(flow, q=dd.Flux("right")).solve({}).outputs["q"] == approx(102.9, rel=5e-2)


def square(**options):
    return box(ticks(1, 4), ticks(1, 4), **options)


def skewed(x):
    return np.c_[x[:, 0], x[:, 1] ** (1 + 0.2 * x[:, 0])]


def sheared_cell():
    tilt = dd.Parameter("tilt", 0, 0.3)
    return square().morph(lambda x: (x[0], x[1] * (1 + tilt * x[0])))


def halves():
    whole = square()
    first, second = (whole.region(lambda x, s=s: s * (x[0] - 0.5) > 0) for s in (-1, 1))
    return [plates(first, bcs={}, name="first"), plates(second, name="second")]


REFUSED = {
    "has the first face": halves,
    "setPeriodic": lambda: plates(square(move=skewed)),
    "do not match": lambda: plates(square(), bcs={"left": dd.Periodic("top")}),
    "two separate parts": lambda: plates(square(), bcs={"left": dd.Periodic("left")}),
    "fewer than three": lambda: plates(box(ticks(1, 2), ticks(1, 4))),
    "also holds": lambda: plates(square(), bcs={"left": dd.Periodic("right"), "right": dd.Slip()}),
    "cannot be a default": lambda: plates(square(), default=dd.Periodic("top")),
    "is one number": lambda: plates(square(), lambda x: x[1]),
    "must move alike": lambda: plates(sheared_cell()),
    "only along x": lambda: array_flow(square(move=lambda x: x + 1).revolved()),
    "differ in pressure_drop": lambda: bed_and_channel((3, 0)),
    "cannot reach into": lambda: bed_and_channel(fluid_layers=1),
    "cannot be Periodic": lambda: dd.Component(plates(square()), faces=["top"]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_repeat_is_refused(message):
    with pytest.raises(dd.InputError, match=message):
        problem(REFUSED[message]())


def test_fluid_that_nothing_holds_is_refused():
    with pytest.raises(dd.Error, match="singular"):
        problem(plates(square(), 1, default=dd.Slip())).solve({})


def test_membranes_that_nothing_feeds_are_warned_of():
    cell, ends = box(ticks(2, 6), ticks(1, 4)), {"left": dd.Periodic("right", pressure_drop=1)}
    with pytest.warns(dd.AccuracyWarning, match="no net flow"):
        idle = problem(plates(cell, default=dd.Membrane(3e-12, -50e5)), lost=dd.Flux("top"))
    assert abs(idle.solve({}).outputs["lost"]) < 1e-12
    bcs = ends | {"bottom": dd.Membrane(3e-12, 50e5), "top": dd.Membrane(3e-12)}
    fed = problem(plates(cell, bcs=bcs), lost=dd.Flux("top"))
    assert fed.solve({}).outputs["lost"] == approx(2 * 3e-12 * 25e5, rel=1e-3)
