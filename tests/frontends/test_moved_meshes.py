"""Exports and pictures of solutions whose mesh moves with the parameters."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from cases import box, channel, problem, ticks
from shapes import channel_of_any_height

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.parametric.ranges import Box

pyvista = pytest.importorskip("pyvista")
pytest.importorskip("matplotlib")

from dolfinx_ddpgd.frontends.pictures.outline import Outline  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.section import Section  # noqa: E402
from dolfinx_ddpgd.frontends.viewer.extent import extent  # noqa: E402
from dolfinx_ddpgd.frontends.viewer.frames import Framer, Look  # noqa: E402


@pytest.fixture(scope="module")
def geometry():
    return channel_of_any_height()


@pytest.fixture(scope="module")
def solutions(geometry):
    """Poiseuille flow u = y (height − y) / 6, by the height. The mesh was read at 1."""
    flow = problem(channel(geometry))
    return {height: flow.solve({"height": height}) for height in (0.6, 1.0, 1.8)}


def poiseuille(points, height):
    return points[:, 1] * (height - points[:, 1]) / 6


@pytest.mark.parametrize("height", [0.6, 1.8])
def test_a_grid_and_a_function_are_on_the_moved_mesh(solutions, height, tmp_path):
    dd.write_vtu(solutions[height], tmp_path / "flow.vtu")
    grid = pyvista.read(tmp_path / "flow.vtu")
    assert grid.area == pytest.approx(3 * height)
    assert grid["velocity"][:, 0] == pytest.approx(poiseuille(grid.points, height), abs=1e-10)
    exact = dd.to_function(solutions[height], "velocity")
    own = dolfinx.fem.functionspace(exact.function_space.mesh, ("DG", 2, (2,)))
    for function in (exact, dd.to_function(solutions[height], "velocity", own)):
        points = function.function_space.tabulate_dof_coordinates()
        assert points[:, 1].max() == pytest.approx(height)
        assert function.x.array[::2] == pytest.approx(poiseuille(points, height), abs=1e-10)


def test_the_wall_shear_is_on_the_moved_wall(geometry, solutions, tmp_path):
    solution = problem(channel(geometry), shear=dd.WallShear("top")).solve({"height": 1.8})
    dd.write_vtu(solution, tmp_path / "flow.vtu")
    grid = pyvista.read(tmp_path / "flow.vtu")
    expected = np.outer(grid.points[:, 1] > 1.799, [1.8 / 6, 0, 0])
    assert grid["wall_shear"] == pytest.approx(expected, abs=1e-9)
    look = Look("wall_shear", False, False, False, 2, 0.5, np.ones(2))
    colouring = Framer(Section(Outline(solution), 2, 0.5)).of(solution, look).colouring
    assert colouring.values == pytest.approx(1.8 / 6)
    assert colouring.walls.points[:, 1] == pytest.approx(1.8)
    dd.plot(solution, tmp_path / "shear.png", field="wall_shear")
    with pytest.raises(dd.InputError, match="WallShear output"):
        dd.plot(solutions[1.8], tmp_path / "shear.png", field="wall_shear")


def test_a_space_on_the_mesh_as_read_is_refused_once_that_has_moved(geometry, solutions):
    space = dolfinx.fem.functionspace(geometry.mesh, ("Lagrange", 1))
    for height in (0.6, 1.8):
        with pytest.raises(dd.InputError, match=r"as it was read.*Leave out the space"):
            dd.to_function(solutions[height], "pressure", space)
    pressure = dd.to_function(solutions[1.0], "pressure", space).x.array
    assert pressure == pytest.approx(1 - space.tabulate_dof_coordinates()[:, 0] / 3)


@pytest.mark.parallel
def test_any_other_space_gets_the_values_at_its_own_points(solutions):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 1.5]], [1, 1])
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    values = dd.to_function(solutions[1.8], "velocity", space).x.array[::2]
    assert values == pytest.approx(poiseuille(space.tabulate_dof_coordinates(), 1.8), abs=1e-10)
    with pytest.raises(dd.InputError, match="outside the domain"):
        dd.to_function(solutions[0.6], "velocity", space)


def test_frames_follow_the_shape(solutions):
    framer = Framer(Section(Outline(solutions[1.0]), 2, 0.5))
    look = Look("velocity", False, False, True, 2, 0.5, np.ones(2))
    for height in (1.8, 0.6):
        frame = framer.of(solutions[height], look)
        section, lines = frame.section, np.vstack(frame.streamlines)
        assert section.rim[..., 1].max() == pytest.approx(height)
        assert frame.colouring.values == pytest.approx(poiseuille(section.points, height), abs=1e-9)
        assert 0.85 * height < lines[:, 1].max() < height
    assert framer.of(solutions[0.6], look).section is section


def test_a_slice_follows_the_shape_within_the_extent_of_all():
    shifts = [dd.Parameter(f"shift_{i}", -0.1, 0.2) for i in range(6)]
    depth = 1 + sum((-1) ** i * each for i, each in enumerate(shifts))
    cube = box(*[ticks(1, 2)] * 3, cell_type="hexahedron")
    geometry = cube.morph(lambda x: ufl.as_vector((x[0], x[1], depth * x[2])))
    z = ufl.SpatialCoordinate(geometry.mesh)[2]
    heights = problem(
        dd.Equations(
            geometry.region(),
            fields={"z": ("Lagrange", 1)},
            form=lambda u, v, dx, ds: (u - z) * v * dx,
            default=dd.Natural(),
        )
    )
    values = dict.fromkeys(heights.parameters, 0.0)
    first, second = heights.solve(values), heights.solve(values | {"shift_0": 0.2})
    framer = Framer(Section(Outline(first), 2, 0.25))
    frame = framer.of(second, Look("z", False, False, False, 2, 0.25, np.ones(3)))
    assert frame.colouring.values == pytest.approx(0.3, rel=1e-4)
    assert frame.section.outline.creases().max() == pytest.approx(1.2)
    corners = extent(first._unmoved, Box(heights.parameters.values()))
    assert corners == pytest.approx(np.array([[0, 0, 0], [1, 1, 1.9]]))
