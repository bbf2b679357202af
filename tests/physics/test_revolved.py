"""Bodies of revolution, against closed forms and a computed drag."""

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, problem, queries, ticks
from pytest import approx
from scipy.special import i0, i1
from shapes import cylinder_mesh

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.geometry.compat import geometry_dofmap

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

NU, LEVEL, MM = 1e-3, 50e5, 1e-3
ALONG = (1, 0)


def sphere_mesh(radius):
    """The upper half of the mesh around a cylinder: a sphere in a tube of radius 1."""
    whole = cylinder_mesh(radius, rings=12, length=5)
    nodes = geometry_dofmap(whole.mesh)[whole.cells(lambda x: x[1] > 0)]
    names = {"left": at(0, -5), "right": at(0, 5)}
    names["sphere"] = lambda x: np.hypot(x[0], x[1]) < radius + 1e-9
    points = whole.mesh.geometry.x[:, :2]
    return dd.Geometry.from_arrays(points, nodes, "quadrilateral", boundaries=names)


def test_a_sphere_in_a_tube_has_its_drag_and_its_buoyancy():
    radius, weight = dd.Parameter("radius", 0.25, 0.45), dd.Parameter("weight", 0, 1e4)
    geometry = sphere_mesh(0.35).morph({"sphere": lambda x: radius / 0.35 * x}).revolved()
    bcs = {"left": dd.FlowRate(np.pi / 2), "right": dd.Pressure(LEVEL)}
    fluid = channel(geometry, bcs=bcs, force=(-weight, 0))
    model = build(problem(fluid, force=dd.Force("sphere", ALONG)), tol=1e-4)
    drag, lifted = (model.solve({"radius": 0.3, "weight": w}).outputs["force"] for w in (0, 9810))
    # Computed by the method of fundamental solutions, for the speed 1 on the axis.
    assert drag / (6 * np.pi * 0.3) == approx(2.22898, rel=2e-3)
    assert lifted - drag == approx(9810 * 4 / 3 * np.pi * 0.3**3, rel=1e-4)


def test_a_bubble_in_a_wide_stream_has_hadamards_drag():
    def flow(x):
        r = ufl.sqrt(ufl.dot(x, x))
        return ufl.as_vector(ALONG) * (1 - 0.15 / r) - 0.15 * x[0] * x / r**3

    geometry = sphere_mesh(0.3).revolved()
    bcs = {"sphere": dd.Slip()}
    fluid = channel(geometry, bcs=bcs, default=dd.Velocity(flow))
    found = problem(fluid, drag=dd.Force("sphere", ALONG), leak=dd.Flux("sphere")).solve({}).outputs
    assert found == approx({"drag": 4 * np.pi * 0.3, "leak": 0}, rel=5e-3, abs=1e-12)


@pytest.mark.parametrize("method", ["monolithic", "dd-fem"])
def test_a_pipe_of_any_radius_is_exact(method):
    radius = dd.Parameter("radius", 0.5 * MM, 2 * MM)
    mesh = box(MM * ticks(4, 8), MM * ticks(1, 4) ** 1.4).revolved()
    pipe = mesh.morph(lambda x: (x[0], radius / MM * x[1]))
    bcs = {"left": dd.FlowRate(1e-9), "right": dd.Pressure(LEVEL), "bottom": dd.Slip()}
    outputs = {
        "rate": dd.Flux("right"),
        "drop": dd.PressureDrop("left", "right"),
        "pull": dd.Force("top", ALONG),
        "momentum": dd.Functional(lambda fields, dx, ds: fields[0][0] * dx),
        "bare": dd.Functional(lambda fields, dx, ds: fields[0][0] * ufl.dx),
    }
    flow = problem(channel(pipe, NU, bcs=bcs, parts=2), **outputs)
    solution, area = flow.solve({"radius": 0.7 * MM}, method=method), np.pi * (0.7 * MM) ** 2
    drop = 8 * np.pi * NU * 4 * MM * 1e-9 / area**2
    truth = {"rate": 1e-9, "drop": drop, "pull": drop * area, "momentum": 4e-12, "bare": 4e-12}
    assert solution.outputs == approx(truth, rel=1e-7, abs=0)
    assert solution.probe([[0, 0]])["velocity"][0, 0] == approx(2e-9 / area)


def test_a_hollow_fibre_leaks_as_lubrication_theory_says():
    regions = {"lumen": lambda x: x[1] < 1, "wall": lambda x: x[1] > 1}
    ends = {"inlet": lambda x: at(0, 0)(x) & (x[1] <= 1)}
    along = 200 - 200 * np.cos(ticks(np.pi, 36))
    mesh = box(along, np.r_[ticks(1, 4), 1.2, 1.5, 2], regions=regions, boundaries=ends)
    fibre, k = mesh.revolved(), dd.Parameter("k", 1e-8, 2e-6, scale="log")
    lumen = channel(fibre.region("lumen"), bcs={"inlet": dd.FlowRate(1)}, parts=2)
    options = {"bcs": {"top": dd.Pressure(0)}, "default": dd.NoFlow(), "fluid_layers": "sharp"}
    wall = dd.Darcy(fibre.region("wall"), viscosity=1, permeability=k, **options)
    model = build(problem([lumen, wall], feed=dd.MeanPressure("inlet"), out=dd.Flux("top")))
    for query in queries(model, 3):
        decay = np.sqrt(16 * query["k"] / np.log(2))
        feed = 8 / np.pi / decay / np.tanh(400 * decay)
        assert model.solve(query).outputs == approx({"feed": feed, "out": 1}, rel=3e-4)


def test_a_porous_rod_and_a_gel_carry_their_closed_forms():
    rod, ends = box(ticks(2, 3), ticks(1, 12)).revolved(), {"right": dd.Pressure(0)}
    options = {"viscosity": 1, "permeability": 0.1, "bcs": ends | {"left": dd.FlowRate(1)}}
    plug, root = 2 / (0.1 * np.pi), np.sqrt(0.1)
    held_back = 1 - 2 * root * i1(1 / root) / i0(1 / root)
    cases = [
        (dd.Darcy(rod, default=dd.NoFlow(), **options), plug, 1e-10),
        (dd.Brinkman(rod, default=dd.NoSlip(), **options), plug / held_back, 2e-5),
    ]
    for physics, drop, allowed in cases:
        found = problem(physics, drop=dd.PressureDrop("left", "right")).solve({}).outputs
        assert found["drop"] == approx(drop, rel=allowed)


def test_an_enclosed_flow_is_hills_vortex_with_a_zero_mean_pressure():
    def vortex(x):
        return ufl.as_vector((1 - x[0] ** 2 - 2 * x[1] ** 2, x[0] * x[1]))

    def sheared(points):
        return np.c_[points[:, 0] + 0.5 * points[:, 1], points[:, 1]]

    cone = box(ticks(1, 4), ticks(1, 4), cell_type="triangle", move=sheared).revolved()
    fluid = dd.Stokes(cone, viscosity=1, default=dd.Velocity(vortex), force=(3, 0))
    solution = problem(fluid).solve({})
    x, y = solution.points("velocity").T
    assert solution.fields["velocity"] == approx(np.c_[1 - x**2 - 2 * y**2, x * y], abs=2e-4)
    centroid = 0.5 + 0.5 * 2 / 3
    truth = (3 - 10) * (solution.points("pressure")[:, 0] - centroid)
    assert solution.fields["pressure"].ravel() == approx(truth, abs=1e-2)


def test_other_equations_get_the_weight_and_no_default_on_the_axis():
    rod = box(ticks(1, 2), ticks(1, 3)).revolved()
    heat = dd.Equations(
        rod,
        fields={"u": ("Lagrange", 2)},
        form=lambda u, v, dx, ds: (ufl.dot(ufl.grad(u), ufl.grad(v)) - 4 * v) * dx,
        bcs={("left", "right"): dd.Natural()},
        default=dd.Dirichlet(0),
    )
    total = dd.Functional(lambda u, dx, ds: u * dx)
    assert problem(heat, total=total).solve({}).outputs["total"] == approx(np.pi / 2)


def test_what_cannot_be_revolved_is_refused():
    plane = box(ticks(2, 8), ticks(1, 8))
    pipe, lift = plane.revolved(), dd.Parameter("lift", 0, 1)
    inner, outer = pipe.region(lambda x: x[1] < 0.5), plane.region(lambda x: x[1] > 0.5)
    cases = {
        "this one is 3D": lambda: box(*[ticks(1, 1)] * 3, cell_type="hexahedron").revolved(),
        "only the half": lambda: box(ticks(1, 2), ticks(1, 2) - 0.5).revolved(),
        "is not revolved": lambda: problem([channel(inner), channel(outer)]),
        "has no depth": lambda: problem(channel(pipe, depth=1)),
        "only in the plane": lambda: problem(channel(pipe, elements=dd.EqualOrder())),
        "must act along x": lambda: problem(channel(pipe, force=(0, -lift))),
        "along its axis": lambda: problem(channel(pipe), lift=dd.Force("top", (0, 1))),
        "mean over the axis": lambda: problem(channel(pipe), p=dd.MeanPressure("bottom")),
        "lies on the axis": lambda: problem(channel(pipe, bcs={"bottom": dd.Pressure(0)})),
        "must stay at y = 0": lambda: problem(channel(pipe.morph(lambda x: (x[0], x[1] + lift)))),
        "component cannot be revolved": lambda: dd.Component(
            channel(pipe, bcs={}), faces=["left", "right"]
        ),
    }
    for message, make in cases.items():
        with pytest.raises(dd.InputError, match=message):
            make()


def test_a_wall_that_just_misses_the_axis_is_warned_of():
    """As a wire, it would take a fifth of the flow away."""
    with pytest.warns(dd.AccuracyWarning, match="just off the axis"):
        problem(channel(box(ticks(2, 3), 1e-6 + ticks(1, 4)).revolved()))
    problem(channel(box(ticks(2, 3), 0.1 + ticks(1, 4)).revolved()))
