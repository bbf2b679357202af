"""Steady flow with inertia, against published values and closed forms."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, problem, queries, ticks
from flows import (
    OUT,
    cylinder_in_a_channel,
    deflection,
    expansion,
    fluid,
    kovasznay,
    reattachment,
    step,
)
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")


def assert_meets_tol(model, truth, points):
    tol = model.info()["tol"]
    for query in points:
        ours, exact = model.solve(query), truth.solve(query)
        assert max(ours.errors(exact).values()) <= tol
        assert ours.outputs == approx(exact.outputs, rel=tol, abs=0)


def baffled(bcs, density, comm=MPI.COMM_SELF, unit=1.0, rows=6, **options):
    """A channel of 3 × 1 with a baffle across its middle third."""
    baffle = {"baffle": lambda x: at(0, unit)(x) & (abs(x[1] / unit - 0.5) < 0.17)}
    grid = box(unit * ticks(3, 2 * rows), unit * ticks(1, rows), boundaries=baffle)
    flow = fluid(grid, bcs | {"baffle": dd.NoSlip()}, density, **options)
    outputs = {"rate": dd.Flux("right"), "drop": dd.PressureDrop("left", "right")}
    return dd.Problem(flow, outputs=outputs | {"push": dd.Force("baffle", (1, 0))}, comm=comm)


def test_one_model_gives_schaefer_and_tureks_cylinder(tmp_path):
    """Their case 2D-1, as published."""
    cylinder_in_a_channel(tmp_path / "cylinder.msh")
    geometry = dd.read_mesh(tmp_path / "cylinder.msh", comm=MPI.COMM_SELF)

    def cylinder(x):
        return np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.051

    bcs = {at(0, 0): dd.FlowRate(0.41 * dd.Parameter("speed", 0.15, 0.25)), at(0, 2.2): OUT}
    flow = fluid(geometry, bcs, 1, viscosity=1e-3, elements=3)
    forces = {"drag": dd.Force(cylinder, (1, 0)), "lift": dd.Force(cylinder, (0, 1))}
    found = build(problem(flow, **forces), tol=1e-4).solve({"speed": 0.2})
    front, back = found.probe(np.array([[0.15, 0.2], [0.25, 0.2]]))["pressure"].ravel()
    assert 500 * found.outputs["drag"] == approx(5.579535, rel=1e-3)
    assert 500 * found.outputs["lift"] == approx(0.010619, rel=2e-2)
    assert front - back == approx(0.117520, rel=1e-3)


def test_kovasznays_flow_converges_at_the_rates_of_its_elements():
    errors = np.array([kovasznay(cells) for cells in (10, 20)])
    assert np.log2(errors[0] / errors[1]) == approx([3, 2], abs=0.15)
    assert errors[1].max() < 3e-3


def test_bermans_channel_between_membranes_at_50_bar():
    """Half of it, closed at x = 0. At R = 1 the similarity equation gives C = −0.7045687."""
    height, suction, level = 1e-3, 1e-3, 5e6
    grid = box(height * ticks(10, 30), height * ticks(1, 6))
    bcs = {("left", "bottom"): dd.Slip(), "right": dd.Pressure(level)}
    bcs["top"] = dd.Membrane(suction / level)
    found = problem(fluid(grid, bcs, 1000, viscosity=1e-3), out=dd.Flux("top")).solve({})
    assert found.outputs["out"] == approx(10 * height * suction, rel=1e-7)
    near, far = found.probe(height * np.array([[2, 0.5], [4, 0.5]]))["pressure"].ravel()
    assert (near - far) / (1e-3 * suction / height * 6) == approx(-0.7045687, rel=5e-3)


def test_the_flow_over_a_step_reattaches_where_erturk_finds():
    """Published values."""
    flow = step(dd.Parameter("Re", 100, 200), rows=8)
    for reynolds, published in ((100, 2.922), (200, 4.982)):
        assert reattachment(flow.solve({"Re": reynolds}), 12) == approx(published, rel=0.02)


def test_an_eddy_may_reach_through_the_outlet():
    short, long = (step(200, length).solve({}) for length in (3.5, 12))
    assert short.probe(np.array([[3.5, 0.15]]))["velocity"][0, 0] < -0.02
    assert short.outputs["out"] == approx(1)
    points = np.c_[np.ones(9), np.linspace(0.1, 1.9, 9)]
    assert short.probe(points)["velocity"] == approx(long.probe(points)["velocity"], abs=0.02)


def test_suction_into_a_bed_has_its_exact_profile_force_and_shear():
    """Under a lid that blows at 1, u = a + b exp(−ρy), with the slip u = ℓu′ on the bed."""
    density, k, regions = dd.Parameter("density", 1, 4), 0.01, {"bed": lambda x: x[1] < 0}
    names = {"surface": at(1, 0)}
    regions["fluid"] = lambda x: x[1] > 0
    grid = box(ticks(1, 3), np.r_[-0.5, ticks(1, 24) ** 1.5], regions=regions, boundaries=names)
    ends = {"left": dd.Periodic("right")}
    flow = fluid(grid.region("fluid"), ends | {"top": dd.Velocity((1, -1))}, density)
    drained = ends | {"bottom": OUT}
    bed = dd.Darcy(grid.region("bed"), viscosity=1, permeability=k, slip=0.5, bcs=drained)
    outputs = {"along": dd.Force("surface", (1, 0)), "down": dd.Force("surface", (0, -1))}
    model = build(problem([flow, bed], shear=dd.WallShear("surface"), **outputs))
    for rho in (1.3, 3.7):
        found, y = model.solve({"density": rho}), np.linspace(0.01, 1, 9)
        b = 1 / (np.exp(-rho) - 1 - rho * np.sqrt(k) / 0.5)
        a = 1 - b * np.exp(-rho)
        profile = found.probe(np.c_[0.4 + 0 * y, y])["velocity"]
        assert profile == approx(np.c_[a + b * np.exp(-rho * y), -1 + 0 * y], abs=1e-4)
        exact = {"along": rho * a, "down": 0.5 / k + rho, "shear": -rho * b}
        assert found.outputs == approx(exact, rel=2e-4)


def test_zero_density_is_stokes_flow():
    grid, outputs = box(ticks(2, 6), ticks(1, 4)), {"drag": dd.Force("bottom", (1, 0))}
    bcs = {"left": dd.Velocity((1, 0)), "right": OUT}
    stokes = problem(channel(grid, bcs=bcs), **outputs).solve({})
    none, some = (problem(fluid(grid, bcs, d), **outputs) for d in (0, dd.Parameter("d", 0, 10)))
    model = build(some)
    pairs = ((none.solve({}), 1e-12), (some.solve({"d": 0}), 1e-12), (model.solve({"d": 0}), 1e-5))
    for found, tol in pairs:
        assert found.outputs == approx(stokes.outputs, rel=tol)
        assert max(found.errors(stokes).values()) < tol
    assert model.solve({"d": 10}).outputs != approx(stokes.outputs, rel=0.01)


def test_a_baffle_takes_the_whole_drop_between_walls_that_slip():
    """The momentum balances as the mesh resolves the baffle's tips: 1.5 % is missing at 6 rows."""
    bcs = {"left": dd.Periodic("right", pressure_drop=30)}
    found = baffled(bcs, 30, rows=24, default=dd.Slip()).solve({}).outputs
    assert found["push"] == approx(30, rel=2e-3)
    assert found["rate"] < 0.8 * baffled(bcs, 0, default=dd.Slip()).solve({}).outputs["rate"]


def test_the_forces_on_a_porous_plug_and_the_openings_balance():
    """A jet of mean speed 1 loses its parabola's momentum in the plug."""
    regions = {"fluid": lambda x: x[0] < 1, "plug": lambda x: x[0] > 1}
    grid = box(ticks(1.5, 24), ticks(1, 12), regions=regions, boundaries={"face": at(0, 1)})
    jet = dd.Velocity(lambda x: (6 * x[1] * (1 - x[1]), 0))
    flow = fluid(grid.region("fluid"), {"left": jet}, 20, default=dd.Slip())
    options = {"bcs": {"right": OUT}, "default": dd.NoFlow(), "slip": 1}
    plug = dd.Darcy(grid.region("plug"), viscosity=1, permeability=0.01, **options)
    forces = {name: dd.Force(name, (1, 0)) for name in ("left", "face")}
    found = problem([flow, plug], **forces).solve({}).outputs
    assert found["face"] == approx(-found["left"], rel=2e-3)
    assert 0.5 / 0.01 + 20 < found["face"] < 0.5 / 0.01 + 1.2 * 20


def test_a_shear_across_a_stream_in_3d():
    """u = (y + 2z, 1, 1) has the acceleration (3, 0, 0)."""
    cube = box(*[ticks(1, 2)] * 3, cell_type="tetrahedron")
    flow = fluid(cube, {}, 2, default=dd.Velocity(lambda x: (x[1] + 2 * x[2], 1, 1)))
    found = problem(flow, drop=dd.PressureDrop("left", "right")).solve({})
    assert found.outputs["drop"] == approx(6, rel=1e-9)


def ring(cells):
    return box(ticks(1, 2), 1 + ticks(1, cells)).revolved()


def test_a_branch_that_ends_is_followed_to_its_end_and_no_further():
    """Between rings the flow q/y recovers so much pressure that Δp = 1.5 q − 0.375 q² ≤ 1.5."""
    bcs = {"bottom": dd.Pressure(dd.Parameter("p", 0, 3)), "top": OUT}
    source = problem(fluid(ring(12), bcs, 1, default=dd.Slip()), q=dd.Flux("top") / (2 * np.pi))
    for p in (0.1, 1.49):
        assert source.solve({"p": p}).outputs["q"] == approx(2 - np.sqrt(4 - p / 0.375), rel=1e-5)
    with pytest.raises(dd.SolverError, match=r"At p=.*No steady flow.*p from 0 to 1\.[45]"):
        build(source)


def test_a_revolved_source_recovers_bernoullis_pressure():
    bcs = {"bottom": dd.Velocity((0, 1)), "top": dd.Velocity((0, 0.5))}
    flow = fluid(ring(24), bcs, 8, default=dd.Slip())
    found = problem(flow, rise=dd.PressureDrop("top", "bottom")).solve({})
    assert found.outputs["rise"] == approx(8 / 2 * (1 - 0.25), rel=3e-3)


def test_a_shallow_source_recovers_the_pressure_of_its_parabola():
    """Between close plates p = −(12ν/h²) ln r − (27/35) ρ/r², to first order in ρ."""
    source = dd.Velocity(lambda x: x / (x[0] ** 2 + x[1] ** 2))
    flow = fluid(box(1 + ticks(1, 16), ticks(1, 16) - 0.5), {}, 10, default=source, depth=1)
    near, far = problem(flow).solve({}).probe(np.array([[1.25, 0], [1.75, 0]]))["pressure"].ravel()
    inertia = near - far - 12 * np.log(1.75 / 1.25)
    assert inertia == approx(27 / 35 * 10 * (1.75**-2 - 1.25**-2), rel=3e-3)


def test_a_saved_model_of_an_enclosed_shape_has_exact_values_and_gradients(tmp_path):
    """u = (y, v) has the acceleration (v, 0), so the drop is ρ v times the length."""
    length, v = dd.Parameter("length", 0.7, 1.5), dd.Parameter("v", 0.1, 3)
    grid = box(ticks(1, 3), ticks(1, 3)).morph({"right": lambda x: (length, x[1])})
    flow = fluid(grid, {}, 2, default=dd.Velocity(lambda x: (x[1], v)))
    build(problem(flow, drop=dd.PressureDrop("left", "right"))).save(tmp_path / "model.h5")
    model = dd.load(tmp_path / "model.h5")
    assert model.parameters["v"].scale == "linear"
    for query in queries(model, 3):
        found = model.solve(query, gradients=True)
        assert found.outputs["drop"] == approx(2 * query["v"] * query["length"], rel=1e-5)
        exact = {"v": 2 * query["length"], "length": 2 * query["v"]}
        assert found.gradients["drop"] == approx(exact, rel=1e-4)


@pytest.mark.parametrize("low", [0.3, 0, -20])
def test_the_slowest_flows_meet_tol_too(low):
    bcs = {"left": dd.FlowRate(dd.Parameter("q", low, 30)), "right": dd.Pressure(1e3)}
    truth = baffled(bcs, 1)
    model, rates = build(truth), (1e-5, 0.01, 0.31, 0.5, 17.0, -0.003, -11.0)
    assert_meets_tol(model, truth, [{"q": each} for each in rates if each > low])
    if low <= 0:
        assert not model.solve({"q": 0}).fields["velocity"].any()


def test_a_pressure_drives_water_through_tubing_at_50_bar():
    level, drive = dd.Parameter("level", 4e6, 7e6), dd.Parameter("drive", 0, 5)
    bcs = {"left": dd.Pressure(level + drive), "right": dd.Resistance(1e5, level)}
    truth = baffled(bcs, 1000, unit=1e-3, viscosity=1e-3)
    model = build(truth, tol=1e-4)
    assert_meets_tol(model, truth, [{"level": 5e6, "drive": each} for each in (0.01, 3.3, 4.9)])
    found = model.solve({"level": 6e6, "drive": 4.0}).outputs
    assert found["drop"] + 1e5 * found["rate"] == approx(4, rel=1e-2)


def test_a_drive_that_loses_its_digits_near_rest_is_no_jump():
    inlet = dd.Pressure(5e6 * ufl.exp(dd.Parameter("drive", 0, 1) / 5e6))
    truth = baffled({"left": inlet, "right": dd.Pressure(5e6)}, 1000, unit=1e-3, viscosity=1e-3)
    assert_meets_tol(build(truth, tol=1e-4), truth, [{"drive": 0.37}])


@pytest.mark.parallel
def test_parts_and_ranks_change_nothing():
    bcs = {"left": dd.FlowRate(dd.Parameter("q", 5, 20)), "right": OUT}
    whole, cut = baffled(bcs, 1), baffled(bcs, 1, MPI.COMM_WORLD, parts=3)
    assert cut.solve({"q": 13}).outputs == approx(whole.solve({"q": 13}).outputs, rel=1e-9)
    found = build(cut).solve({"q": 13}).outputs
    assert found == approx(whole.solve({"q": 13}).outputs, rel=1e-5)


def test_a_symmetric_jet_stops_where_it_would_bend():
    """The range that the error names does work. Far beyond, two crossings must not cancel."""
    with pytest.raises(dd.SolverError, match=r"At Re=.*branches.*works for Re from 20 to") as error:
        build(expansion(dd.Parameter("Re", 20, 90)))
    last = float(re.search(r"from 20 to ([\d.]*\d)", str(error.value))[1])
    assert 45 < last < 65
    assert abs(deflection(expansion(last).solve({}))) < 1e-9
    for reynolds in (1.1 * last, 250):
        with pytest.raises(dd.SolverError, match="branches"):
            expansion(reynolds).solve({})


def test_a_nearly_symmetric_jet_stays_on_its_side():
    truth = expansion(dd.Parameter("Re", 30, 80), offset=0.02)
    model = build(truth, tol=1e-3)
    points = [{"Re": each} for each in (53.0, 60.0, 79.0)]
    assert_meets_tol(model, truth, points)
    assert max(deflection(model.solve(each)) for each in points) < -0.01


def test_no_model_fits_across_a_jet_that_flips():
    """Each side is steady for a little beyond the tilt 0, and guesses follow it there."""
    with pytest.raises(dd.SolverError, match=r"At tilt=-?0\.00|jumps from one branch"):
        build(expansion(70, tilt=dd.Parameter("tilt", -0.1, 0.3), columns=10), tol=1e-3)


def test_a_jump_is_named():
    speed = ufl.conditional(dd.Parameter("switch", 0, 1) > 0.3, 1.5, 1)
    flow = fluid(box(ticks(1, 3), ticks(1, 3)), {"left": dd.FlowRate(speed), "right": OUT}, 1)
    with pytest.raises(dd.SolverError, match=r"jumps.*by 50.0%, between switch=0\.(2999|3)"):
        build(problem(flow), tol=1e-3)


def test_cells_are_too_coarse_once_the_flow_is_wrong_by_some_per_cent():
    """A layer under suction, u = (1 − exp(−ρy)); and Poiseuille flow in very long cells."""
    y, bcs = ticks(1, 400), {"left": dd.Periodic("right"), "top": dd.Velocity((1, -1))}

    def error(rows):
        flow = fluid(box(ticks(1, 3), ticks(1, rows)), bcs, 30, default=dd.Velocity((0, -1)))
        found = problem(flow).solve({}).probe(np.c_[0.4 + 0 * y, y])["velocity"][:, 0]
        return np.sqrt(np.mean((found - 1 + np.exp(-30 * y)) ** 2))

    with pytest.warns(dd.AccuracyWarning, match="too coarse for its inertia.*times finer"):
        assert 0.02 < error(6) < 0.06
    assert error(12) < 0.01
    long = fluid(box(ticks(300, 3), ticks(1, 3)), {"left": dd.FlowRate(1), "right": OUT}, 1000)
    drop = problem(long, drop=dd.PressureDrop("left", "right")).solve({}).outputs["drop"]
    assert drop == approx(3600)


REFUSED = {
    "Component cannot have NavierStokes": lambda make: dd.Components.build(
        {"cell": dd.Component(make(1, bcs={}), faces=["left", "right"])}, progress=False
    ),
    "'dd-fem' is for linear": lambda make: problem(make(1)).solve({}, method="dd-fem"),
    "EqualOrder's stabilisation": lambda make: make(1, elements=dd.EqualOrder()),
    "density.*reaches -1 at d=-1": lambda make: problem(make(dd.Parameter("d", -1, 1))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    def make(density, bcs=None, **options):
        bcs = {"left": dd.Pressure(1), "right": OUT} if bcs is None else bcs
        return fluid(box(ticks(1, 3), ticks(1, 3)), bcs, density, **options)

    with pytest.raises(dd.InputError, match=message):
        REFUSED[message](make)
