"""`WallShear` against closed forms, and its surrogates against full order."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, filter_geometry, problem, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")


def both(boundary):
    return {"mean": dd.WallShear(boundary), "max": dd.WallShear(boundary, "max")}


def annulus(inner, outer, rings, spokes):
    """Curved quadrilaterals between two circles about the origin."""
    radii, angles = np.linspace(inner, outer, 2 * rings + 1), np.pi / spokes * np.arange(2 * spokes)
    points = (radii[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]).reshape(-1, 2)
    order = [(0, 0), (2, 0), (0, 2), (2, 2), (1, 0), (0, 1), (2, 1), (1, 2), (1, 1)]
    cells = [
        [(2 * ring + i) * len(angles) + (2 * spoke + j) % len(angles) for i, j in order]
        for ring, spoke in product(range(rings), range(spokes))
    ]
    names = {
        name: lambda x, r=radius: abs(np.hypot(x[0], x[1]) - r) < 1e-9
        for name, radius in (("inner", inner), ("outer", outer))
    }
    return dd.Geometry.from_arrays(points, np.array(cells), "quadrilateral", boundaries=names)


def bumpy(unit=1.0):
    """A channel whose floor has a smooth bump, so that the shear varies along it."""

    def move(points):
        x, y = points.T
        return unit * np.c_[x, y + 0.3 * (1 - y) * np.sin(np.pi * x / 2) ** 2]

    return box(ticks(2, 12), ticks(1, 4), move=move, seed=0)


def check(model, truth, count=2):
    """Outputs, estimates, gradients and sweeps at values that the model was not trained on."""
    tol, points = model.info()["tol"], queries(model, count)
    table = model.sweep({name: [each[name] for each in points] for name in model.parameters})
    for row, query in enumerate(points):
        ours, theirs = model.solve(query, gradients=True, estimate=True), truth.solve(query)
        assert list(ours.outputs) == list(theirs.outputs) == list(model.outputs)
        assert set(ours.error_estimate) == {*model.outputs, *model.info()["fields"]}
        assert model.solve(query, solver="direct").outputs == approx(ours.outputs, rel=1e-7, abs=0)
        for name, value in ours.outputs.items():
            error = abs(value / theirs.outputs[name] - 1)
            assert error <= tol and error <= 5 * ours.error_estimate[name] + 1e-12
            assert ours.error_estimate[name] <= tol
            assert table[name][row] == approx(value, rel=1e-10, abs=0)
        for name, value in query.items():
            steps = (model.solve(query | {name: value * (1 + h)}).outputs for h in (1e-6, -1e-6))
            above, below = steps
            for output, slopes in ours.gradients.items():
                change = (above[output] - below[output]) / 2e-6
                assert slopes[name] * value == approx(change, abs=1e-6 * abs(above[output]))


def test_a_channel_at_50_bar_in_si_units_and_its_file(tmp_path):
    nu, rate = dd.Parameter("nu", 1e-3, 1e-1, scale="log"), dd.Parameter("rate", -1e-5, 1e-4)
    bcs = {"left": dd.FlowRate(rate), "right": dd.Pressure(50e5)}
    flow = channel(box(ticks(4e-3, 8), ticks(1e-3, 3)), nu, bcs=bcs, parts=2)
    outputs = {"mean": dd.WallShear("top"), "out": dd.Flux("right")}
    outputs["rate of shear"] = -2 * dd.WallShear("bottom", "max") / nu
    full = problem(flow, **outputs)
    build(full).save(tmp_path / "model.h5")
    model = dd.load(tmp_path / "model.h5", fields=False)
    for query in ({"nu": 3e-3, "rate": 2e-5}, {"nu": 0.07, "rate": -3e-6}):
        shear = 6 * query["rate"] / 1e-6
        exact = [query["nu"] * abs(shear), query["rate"], -2 * abs(shear)]
        for solution in (model.solve(query), full.solve(query), full.solve(query, method="dd-fem")):
            assert list(solution.outputs) == list(outputs)
            assert list(solution.outputs.values()) == approx(exact, rel=1e-5)
            on_wall = solution.wall_shear("mean")
            assert on_wall["points"][:, 1] == approx(1e-3)
            assert on_wall["stress"] / (query["nu"] * shear) - [1, 0] == approx(0, abs=1e-4)
    at_rest = model.solve({"nu": 0.01, "rate": 0}, gradients=True)
    assert at_rest.outputs["mean"] < 1e-12 and np.isfinite(at_rest.gradients["mean"]["rate"])


def test_a_cylinder_that_spins_and_moves_in_another():
    """Couette's shear is uniform, and that of the translation varies as sin θ."""
    spin, speed = 0.5, 1.0
    bcs = {"inner": dd.Velocity(lambda x: (speed - spin * x[1], spin * x[0]))}
    flow = dd.Stokes(annulus(1, 2, 12, 32), viscosity=3, bcs=bcs, default=dd.NoSlip())
    found = problem(flow, **both("inner")).solve({}).outputs
    # The stream function of the translation is (a r³ + b r log r + c r + d/r) sin θ.
    values = [[r**3, r * np.log(r), r, 1 / r] for r in (1, 2)]
    slopes = [[3 * r**2, np.log(r) + 1, 1, -1 / r**2] for r in (1, 2)]
    a, _, _, d = np.linalg.solve([*values, *slopes], speed * np.array([1, 0, 1, 0]))
    shear = 3 * abs(8 / 3 * spin + 4 * (a + d) * np.sin(np.linspace(0, 2 * np.pi, 4001)))
    assert found == approx({"mean": shear.mean(), "max": shear.max()}, rel=0.01)


def test_a_pipe_has_poiseuilles_shear(tmp_path):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addCylinder(0, 0, 0, 1, 0, 0, 1)
        gmsh.model.occ.synchronize()
        for dim, tag, name in ((2, 1, "wall"), (2, 2, "right"), (2, 3, "left"), (3, 1, "fluid")):
            gmsh.model.addPhysicalGroup(dim, [tag], name=name)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "pipe.msh"))
    finally:
        gmsh.finalize()
    pipe = dd.read_mesh(tmp_path / "pipe.msh")
    full = problem(channel(pipe, drop=dd.Parameter("drop", 1, 5)), mean=dd.WallShear("wall"))
    solution = build(full).solve({"drop": 4})
    assert solution.outputs["mean"] == approx(4 / 2, rel=0.02)
    pytest.importorskip("pyvista")
    grid = dd.to_pyvista(solution)
    on_wall = np.hypot(*grid.points[:, 1:].T) > 0.98
    assert grid["wall_shear"] == approx(np.outer(on_wall, [2, 0, 0]), abs=0.5)
    dd.plot(solution, tmp_path / "pipe.png", field="wall_shear")


@pytest.mark.parametrize("kind", ["tabulated", "not separable", "projected"])
def test_a_viscosity_that_varies_in_space(kind):
    a, b, c, d = (dd.Parameter(name, 0.5, 2) for name in "abcd")
    viscosity = {
        "tabulated": lambda x: 1 + a * x[0],
        "not separable": lambda x: 2 + ufl.sin(a * x[0]),
        "projected": lambda x: a + b * x[0] + c * x[1] + d * x[0] * x[1],
    }[kind]
    flow = channel(bumpy(), viscosity, drop=b, parts=2 if kind == "tabulated" else 1)
    full = problem(flow, rate=dd.Flux("right"), **both("bottom"))
    model = build(full, tol=1e-4, condense=kind == "tabulated")
    assert ("projected" in model.info()["local_models"].values()) == (kind == "projected")
    check(model, full)


def test_the_viscosity_is_that_on_the_fluids_side():
    """In Couette flow through layers the stress is uniform, though ν jumps on the wall itself."""

    def viscosity(x):
        return ufl.conditional(x[1] > 0, ufl.conditional(x[1] > 0.5, 3, 1), 100)

    bcs = {"top": dd.Velocity((1, 0)), "bottom": dd.NoSlip()}
    geometry = box(ticks(1, 2), ticks(1, 4))
    flow = dd.Stokes(geometry, viscosity=viscosity, bcs=bcs, default=dd.Pressure(0))
    found = problem(flow, top=dd.WallShear("top"), bottom=dd.WallShear("bottom", "max")).solve({})
    assert list(found.outputs.values()) == approx([1.5, 1.5])


@pytest.mark.parametrize("slip", [None, 1.0])
def test_on_a_porous_bed(slip):
    geometry, k = filter_geometry(), dd.Parameter("k", 1e-4, 1e-3, scale="log")
    bcs = {"inlet": dd.Pressure(1), "outlet": dd.Pressure(0)}
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=1, bcs=bcs, default=dd.NoSlip())
    options = {"bcs": {"bottom": dd.Pressure(0.5)}, "default": dd.NoFlow(), "slip": slip}
    bed = dd.Darcy(geometry.region("bed"), viscosity=1, permeability=k, **options)
    full = problem([fluid, bed], force=dd.Force("interface", (1, 0)), **both("interface"))
    check(build(full, tol=1e-4), full, count=1)
    found = full.solve({"k": 3e-4}).outputs
    assert found["mean"] == approx(found["force"] / 2, rel=1e-6)
    assert found["mean"] == approx(0.25, rel=0.05)
    with pytest.raises(dd.InputError, match="no viscous flow touches"):
        problem([fluid, bed], shear=dd.WallShear("bottom"))


def test_a_shape_equals_the_mesh_that_was_made_for_it(tmp_path):
    """The floor's areas and normals change, and so does the viscosity that its points meet."""
    height, nu = dd.Parameter("height", 0.1, 0.5), dd.Parameter("nu", 1, 10)

    def shear_problem(geometry):
        flow = channel(geometry, lambda x: nu * (1 + x[1]), bcs=bcs)
        return problem(flow, **both("bottom"))

    def raised(x, y, by, sin):
        return x, y + by * (1 - y) * sin(np.pi * x / 2) ** 2

    bcs, grid = {"left": dd.FlowRate(1), "right": dd.Pressure(50e5)}, (ticks(2, 16), ticks(1, 3))
    full = shear_problem(box(*grid).morph(lambda x: ufl.as_vector(raised(*x, height, ufl.sin))))
    build(full, tol=1e-4).save(tmp_path / "model.h5")
    model, query = dd.load(tmp_path / "model.h5"), {"height": 0.45, "nu": 7}
    check(model, full)
    meshed = box(
        *grid, move=lambda points: np.column_stack(raised(*points.T, 0.45, np.sin)), seed=0
    )
    ours, truth = model.solve(query), shear_problem(meshed).solve({"nu": 7})
    assert ours.outputs == approx(truth.outputs, rel=1e-4)
    sizes = (np.sort(np.linalg.norm(e.wall_shear("mean")["stress"], axis=1)) for e in (ours, truth))
    assert next(sizes) == approx(next(sizes), abs=1e-3 * truth.outputs["max"])


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(2))
def test_units_a_pressure_level_parts_and_ranks_change_nothing(seed, shared_tmp):
    random = np.random.default_rng(seed)
    length, nu, pressure = 10 ** random.uniform([-5, -4, -2], [1, 3, 4])
    level, a = pressure * 10 ** random.uniform(2, 6), dd.Parameter("a", 0.5, 2)
    bcs = {"left": dd.Pressure(level + pressure), "right": dd.Pressure(level)}
    parts = int(random.integers(2, 5))
    flow = channel(bumpy(length), lambda x: nu * (1 + a * x[0] / length), bcs=bcs, parts=parts)
    full = dd.Problem(flow, outputs=both("bottom"), comm=MPI.COMM_WORLD)
    build(full, tol=1e-4).save(shared_tmp / "model.h5")
    plain = problem(channel(bumpy(), lambda x: 1 + a * x[0]), **both("bottom"))
    query = {"a": random.uniform(0.5, 2)}
    truth = {name: pressure * value for name, value in plain.solve(query).outputs.items()}
    assert full.solve(query).outputs == approx(truth, rel=1e-8)
    assert dd.load(shared_tmp / "model.h5").solve(query).outputs == approx(truth, rel=1e-4)


def test_a_revolved_mean_is_over_the_area_and_leaves_out_the_axis():
    """In a sleeve that slides along a rod, the two walls bear the same force."""
    grid = box(ticks(1, 1), np.geomspace(1, 3, 17)).revolved()
    bcs = {"top": dd.Velocity((1, 0)), "bottom": dd.NoSlip()}
    flow = dd.Stokes(grid, viscosity=1, bcs=bcs, default=dd.Pressure(0))
    found = problem(flow, **both(["bottom", "top"])).solve({}).outputs
    assert found == approx({"mean": 2 / (1 + 3) / np.log(3), "max": 1 / np.log(3)}, rel=2e-3)
    pipe = channel(box(ticks(1, 2), ticks(1, 2)).revolved(), drop=4)
    assert problem(pipe, mean=dd.WallShear(["bottom", "top"])).solve({}).outputs["mean"] == approx(
        2
    )


def test_a_gel_has_its_boundary_layers_shear():
    bcs, rows = {"left": dd.Pressure(1), "right": dd.Pressure(0)}, np.cos(ticks(np.pi, 24))[::-1]
    options = {"viscosity": 2, "permeability": 0.01, "bcs": bcs, "default": dd.NoSlip()}
    gel = dd.Brinkman(box(ticks(1, 1), rows), **options)
    assert problem(gel, top=dd.WallShear("top")).solve({}).outputs["top"] == approx(0.1, rel=1e-3)


def test_singular_places_are_named():
    names = {"plate": lambda x: at(0, 1)(x) & (x[1] < 0.51)}
    grid = box(ticks(2, 4), ticks(1, 4), boundaries=names)
    step = grid.region(lambda x: (x[0] > 1) | (x[1] > 0.5))
    cavity = dd.Stokes(grid, viscosity=1, bcs={"top": dd.Velocity((1, 0))}, default=dd.NoSlip())
    ends = {"left": dd.FlowRate(1), "right": dd.Pressure(0)}
    for flow, wall, statistic, cause in (
        (channel(step), "plate", "max", r"re-entrant corner, near \(1, 0.5\)"),
        (channel(grid, bcs=ends | {"plate": dd.NoSlip()}), "plate", "max", r"\(1, 0.5\)"),
        (channel(grid, bcs=ends | {"right": dd.Traction(0)}), "top", "max", "end of a wall"),
        (cavity, "left", "mean", r"jump of the given velocity, near \(0, 1\)"),
    ):
        with pytest.warns(dd.AccuracyWarning, match=cause):
            problem(flow, shear=dd.WallShear(wall, statistic))
        problem(flow, elsewhere=dd.WallShear("bottom", "mean" if wall == "top" else "max"))


def test_the_rim_of_a_dead_end_filter_is_singular():
    """On its side wall, the maximum doubles with each halving of the cells."""
    regions = {"feed": lambda x: x[0] < 1, "plug": lambda x: x[0] > 1}
    grid = box(ticks(2, 12), ticks(1, 4), regions=regions)
    wall, upstream = (lambda x, end=end: at(1, 1)(x) & (x[0] < end) for end in (1.01, 0.7))
    inlet, membrane = {"left": dd.FlowRate(1)}, dd.Membrane(1e-6)
    drain = {"bcs": {"right": dd.Pressure(0)}, "default": dd.NoFlow()}
    feed = channel(grid.region("feed"), bcs=inlet)
    flows = [(channel(grid, bcs=inlet | {"right": membrane}), "top")]
    for k, surface in ((1e-8, "sharp"), (0.03, 1)):
        plug = dd.Darcy(
            grid.region("plug"), viscosity=1, permeability=k, fluid_layers=surface, **drain
        )
        flows.append(([feed, plug], wall))
    for flow, side in flows:
        with pytest.warns(dd.AccuracyWarning, match="rim of a filter"):
            problem(flow, shear=dd.WallShear(side))
        problem(flow, shear=dd.WallShear(upstream, "max"))
    cross_flow = inlet | {"bottom": dd.Pressure(0), "right": membrane}
    problem(channel(grid, bcs=cross_flow), shear=dd.WallShear("top"))


def test_what_is_refused():
    grid = box(ticks(1, 8), ticks(1, 8))
    shear, flow = dd.WallShear("top"), channel(grid)
    for attempt, cause in (
        (lambda: dd.WallShear("top", "maximum"), "Did you mean 'max'"),
        (lambda: problem(flow, sum=shear + dd.Flux("left")), "not linear"),
        (lambda: problem(flow, pressure=shear), "name of a parameter or a field"),
        (lambda: problem(flow, inside=dd.WallShear(at(1, 0.5))), "faces inside"),
        (lambda: problem(channel(grid, depth=0.1), shear=shear), "depth="),
        (
            lambda: dd.Component(channel(grid, bcs={}), faces=["left"], outputs={"s": shear}),
            "layout",
        ),
    ):
        with pytest.raises(dd.InputError, match=cause):
            attempt()
