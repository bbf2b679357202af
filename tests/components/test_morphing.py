"""Components that morph, against whole devices on meshes that are made for each shape."""

from mpi4py import MPI

import demo_pillar_radii as array
import numpy as np
import pytest
import ufl
from cases import at, box, problem, queries, ticks, turn
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

DEPTH = dd.Parameter("depth", -0.2, 0.5)
NU = dd.Parameter("nu", 0.1, 10, scale="log")
INFLOW = dd.Velocity(lambda x: (1.5 * (1 - x[1] ** 2), 0))
ENDS = {array.piece(0, 0, 1): INFLOW, at(0, 3): dd.Pressure(0)}
ROWS = {f"row_{j}": dd.Flux(array.piece(3, j, j + 1)) for j in range(2)}


def dent(x):
    """Lopsided, so that a copy that is mirrored or turned has another shape."""
    return 28 * x**3 * (1 - x) ** 2


def dented(x, depth=DEPTH):
    return ufl.as_vector([x[0], x[1] * (1 - depth * dent(x[0])), *(x[k] for k in range(2, len(x)))])


def valve(geometry, faces=("left", "right"), **options):
    flow = dd.Stokes(geometry, viscosity=NU, default=dd.NoSlip(), **options)
    return dd.Component(flow, faces=faces)


def reloaded(components, folder):
    components.save(folder / "components.h5")
    return dd.Components.load(folder / "components.h5")


@pytest.fixture(scope="module")
def pillars(tmp_path_factory):
    built = dd.Components.build(array.make_components(cells=8), tol=1e-4, progress=False)
    return reloaded(built, tmp_path_factory.mktemp("pillars"))


@pytest.fixture(scope="module")
def pillar_array(pillars):
    copies = [
        dd.Copy(
            "pillar",
            (i, j),
            parameters={"radius": f"radius_{i}_{j}"},
            outputs={"drag": "drag"} if (i, j) == (1, 0) else {},
        )
        for i, j in np.ndindex(3, 2)
    ]
    # The mesh is too coarse for this tol in the extreme shapes, though the degree is not.
    with pytest.warns(dd.AccuracyWarning, match="a finer mesh"):
        return pillars.arrange(copies, bcs=ENDS, default=dd.Slip(), outputs=ROWS, tol=2.5e-3)


def whole_array(geometry, radius):
    def pillar(x):
        return np.hypot(x[0] - 1.5, x[1] - 0.5) < radius + 1e-9

    slides = dict.fromkeys([at(1, 0), at(1, 2), array.piece(0, 1, 2)], dd.Slip())
    flow = dd.Stokes(geometry, viscosity=1, bcs=ENDS | slides, default=dd.NoSlip())
    return problem(flow, drag=dd.Force(pillar, (1, 0)), **ROWS).solve({})


def on_the_copies_cells(solution):
    """The full-order solution on the cells of an array's copies, joined into one mesh."""
    mesh = solution._placed[0].mesh
    order = [(0, 0), (2, 0), (0, 2), (2, 2), (1, 0), (0, 1), (2, 1), (1, 2), (1, 1)]
    nodes = mesh.nodes.sample(mesh.points, np.array(order) / 2).reshape(-1, 2)
    _, first, cells = np.unique(nodes.round(9) + 0.0, True, True, axis=0)
    joined = dd.Geometry.from_arrays(nodes[first], cells.reshape(-1, 9), "quadrilateral")
    return whole_array(joined, solution.parameters["radius_1_0"])


def test_pillars_of_their_own_radii_match_a_new_mesh(pillar_array):
    radii = np.array([[0.171, 0.383], [0.322, 0.214], [0.397, 0.156]])
    ours = pillar_array.solve(dict(zip(pillar_array.parameters, radii.ravel(), strict=True)))
    truth = whole_array(array.array_geometry(radii, cells=12), radii[1, 0])
    assert ours.outputs == approx(truth.outputs, rel=3e-3)
    assert ours.outputs["row_0"] + ours.outputs["row_1"] == approx(1, abs=1e-12)
    assert max(ours.errors(truth).values()) < 1e-2
    # As meshed, the first point is in a pillar, and the second in the fluid.
    assert ours.probe([0.5, 0.671])["velocity"] == approx([0, 0], abs=1e-9)
    with pytest.raises(dd.InputError, match="outside the domain"):
        ours.probe([0.5, 1.85])


@pytest.mark.parametrize("corner", [[0, 1, 1, 0, 0, 1], [0] * 6, [1] * 6])
def test_the_claimed_error_holds_at_corners_of_the_ranges(pillar_array, corner):
    radii = np.array([array.SMALLEST, array.LARGEST])[corner]
    ours = pillar_array.solve(dict(zip(pillar_array.parameters, radii, strict=True)), estimate=True)
    truth = on_the_copies_cells(ours)
    errors = {name: abs(ours.outputs[name] / value - 1) for name, value in truth.outputs.items()}
    for name, error in (errors | ours.errors(truth)).items():
        assert error <= pillar_array.info()["validation_error"] < 1e-2
        assert error < ours.error_estimate[name]


def test_gradients_by_the_radii_match_differences(pillar_array):
    (query,) = queries(pillar_array, 1)
    gradients = pillar_array.solve(query, gradients=True).gradients
    name, step = "radius_1_0", 1e-4
    ends = [pillar_array.solve(query | {name: query[name] + each}) for each in (step, -step)]
    for (up, down), tol in ((ends, 1e-5), (map(on_the_copies_cells, ends), 5e-3)):
        slopes = {key: (up.outputs[key] - down.outputs[key]) / (2 * step) for key in up.outputs}
        assert {key: gradients[key][name] for key in slopes} == approx(slopes, rel=tol)


def test_the_nodes_of_the_faces_stay_exactly(pillars):
    (patch,) = pillars._trained["pillar"].patches
    on_faces = (abs(abs(patch.mesh.points - 0.5) - 0.5) < 1e-9).any(axis=1)
    assert on_faces.sum() == 64
    assert patch.displacements[:, ~on_faces].any()
    assert not patch.displacements[:, on_faces].any()


@pytest.mark.parallel
def test_turned_and_mirrored_copies_under_gravity_at_50_bar(shared_tmp):
    """The channel runs along y. Its first copy is turned, and the others are mirrored."""
    square = box(ticks(1, 8), ticks(1, 8)).morph(dented)
    flow = dd.Stokes(square, viscosity=NU, default=dd.NoSlip())
    piece = dd.Component(flow, faces=["left", "right"], outputs={"drag": dd.Force("top", (1, 0))})
    built = dd.Components.build({"valve": piece}, tol=1e-4, progress=False)
    copies = [
        dd.Copy("valve", (1, 0), rotation=turn(np.pi / 2), outputs={"drag": "drag"}),
        dd.Copy(
            "valve", (0, 1), rotation=[[0, 1], [1, 0]], parameters={"depth": 0.41, "nu": "nu_1"}
        ),
        dd.Copy(
            "valve", (1, 3), rotation=[[0, -1], [-1, 0]], parameters={"depth": "last", "nu": "nu_2"}
        ),
    ]
    force, ends = (-9810, 0.02), {at(1, 0): 5e6 + 0.03, at(1, 3): 5e6}
    bcs = {end: dd.Pressure(lambda x, p=p: p - 9810 * x[0]) for end, p in ends.items()}
    outputs = {"rate": dd.Flux(at(1, 3)), "in": dd.Flux(at(1, 0))}
    model = reloaded(built, shared_tmp).arrange(
        copies, bcs=bcs, force=force, outputs=outputs, tol=1e-2
    )
    path = shared_tmp / f"model_{MPI.COMM_WORLD.rank}.h5"
    model.save(path)
    query = dict.fromkeys(model.parameters, 0.37) | {"depth": 0.33, "last": -0.17}
    ours = dd.load(path).solve(query)

    def moved(points):
        x, y = points.T
        left = np.select([y < 1, y > 2], [0.33 * dent(y), -0.17 * dent(3 - y)])
        right = 1 - 0.41 * dent(np.clip(y - 1, 0, 1))
        return np.c_[left + x * (right - left), y]

    wall = {"first": lambda x: at(0, 0)(x) & (x[1] < 1 + 1e-9)}
    mesh = box(ticks(1, 8), ticks(3, 24), move=moved, boundaries=wall)
    flow = dd.Stokes(mesh, viscosity=0.37, force=force, bcs=bcs, default=dd.NoSlip())
    truth = problem(flow, drag=dd.Force("first", (0, 1)), **outputs).solve({})
    assert ours.outputs == approx(truth.outputs, rel=2e-3)
    assert ours.outputs["rate"] == approx(-ours.outputs["in"], rel=1e-12)
    assert ours.errors(truth)["velocity"] < model.info()["validation_error"]
    assert ours.errors(truth)["pressure"] < 1e-9
    exported, nodes = dd.to_function(ours, "pressure").function_space.mesh, truth.points("pressure")
    assert np.unique(exported.geometry.x[:, :2].round(9), axis=0) == approx(
        np.unique(nodes.round(9), axis=0)
    )


def test_a_duct_in_3d_has_the_flow_of_rigid_components_of_its_shapes():
    duct = box(ticks(1, 2), ticks(1, 3), ticks(1, 3), cell_type="hexahedron")
    rigid = box(
        *(ticks(1, cells) for cells in (2, 3, 3)),
        cell_type="hexahedron",
        move=lambda points: points * (1 - 0.37 * np.outer(dent(points[:, 0]), [0, 1, 0])),
    )
    pieces = {"morphing": valve(duct.morph(dented)), "rigid": valve(rigid)}
    built = dd.Components.build(pieces, tol=1e-3, progress=False)
    quarter_turn = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]

    def solved(name, **shape):
        copies = [dd.Copy("rigid", (0, 0, 0)), dd.Copy(name, (1, 1, 0), rotation=quarter_turn)]
        options = {"default": dd.Pressure(0), "outputs": {"rate": dd.Flux(at(0, 2))}, "tol": 1e-6}
        with pytest.warns(dd.AccuracyWarning, match="higher degree"):
            model = built.arrange(copies, bcs={at(0, 0): dd.Pressure(2)}, **options)
        return model.solve({"nu": 2} | shape)

    ours, truth = solved("morphing", depth=0.37), solved("rigid")
    assert ours.outputs == approx(truth.outputs, rel=1e-4)
    assert max(ours.errors(truth).values()) < 1e-3


@pytest.mark.parametrize(
    ("move", "bcs", "message"),
    [
        (lambda x: (x[0] * (1 + DEPTH), x[1]), {}, r"the mesh shifts faces\[1\] .*right.* by 0.5"),
        (lambda x: (x[0], x[1] + DEPTH * x[1] * (1 - x[1])), {}, r"mesh shifts faces\[0\]"),
        ({"top": lambda x: (x[0], 1 + DEPTH * x[0])}, {}, r"'top' shifts faces\[1\]"),
        (dented, {"top": dd.Slip()}, r"slips along a wall that turns .* at \(1, 1\)"),
    ],
)
def test_a_move_that_disturbs_a_face_is_refused(move, bcs, message):
    with pytest.raises(dd.InputError, match=message):
        valve(box(ticks(1, 8), ticks(1, 8)).morph(move), bcs=bcs)


def test_a_morph_with_no_parameter_may_move_the_faces():
    wide = box(ticks(1, 8), ticks(1, 8)).morph(lambda x: 2 * x)
    built = dd.Components.build({"wide": valve(wide)}, progress=False)
    model = built.arrange(
        [dd.Copy("wide", (2 * i, 0)) for i in range(2)],
        bcs={at(0, 0): dd.Pressure(6), at(0, 4): dd.Pressure(0)},
        outputs={"rate": dd.Flux(at(0, 4))},
    )
    assert model.solve({"nu": 1}).probe([3, 1])["velocity"] == approx([0.75, 0], abs=1e-6)
