"""Solutions as VTK grids and DOLFINx functions."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from cases import SPLITS, box, channel, filter_geometry, filter_problem, problem, ticks

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.mesh.cells import CELLS
from dolfinx_ddpgd.frontends.export.lattices import subdivision, vtk_nodes

pyvista = pytest.importorskip("pyvista")
vtk = pytest.importorskip("vtk")

HEAT = 'heat <&">'


def curved(cell_type):
    """A bent box of quadratic cells."""
    dim = CELLS[cell_type].dim
    mesh = box(*[ticks(1, 2)] * dim, cell_type=cell_type).mesh
    element = basix.ufl.element("Lagrange", cell_type, 2, shape=(dim,))
    space = dolfinx.fem.functionspace(mesh, element)
    points = space.tabulate_dof_coordinates()[:, :dim]
    points = points + 0.1 * np.roll(points, 1, axis=1) ** 2
    return dd.Geometry.from_arrays(points, space.dofmap.list, cell_type)


@pytest.fixture(scope="module", params=SPLITS)
def bent(request):
    geometry = curved(request.param)
    x = ufl.SpatialCoordinate(geometry.mesh)
    equations = dd.Equations(
        geometry.region(),
        fields={HEAT: ("Lagrange", 3)},
        form=lambda u, v, dx, ds: (u - ufl.sin(3 * x[0] + 5 * x[1] + x[len(x) - 1])) * v * dx,
        default=dd.Natural(),
    )
    return problem(equations).solve({})


@pytest.fixture(scope="module")
def filtered():
    return filter_problem(filter_geometry(), 1e-3).solve({})


def vtk_values(grid, field):
    """Where VTK puts one point of each cell, and its value of a field there."""
    points, values = np.empty((grid.n_cells, 3)), []
    for index, point in enumerate(points):
        cell = grid.GetCell(index)
        weights = np.empty(cell.GetNumberOfPoints())
        cell.EvaluateLocation(vtk.reference(0), (0.13, 0.29, 0.41), point, weights)
        values.append(weights @ grid[field][[cell.GetPointId(i) for i in range(len(weights))]])
    return points, np.array(values)


@pytest.mark.parametrize("degree", range(1, 8))
@pytest.mark.parametrize("name", CELLS)
def test_nodes_are_in_the_order_of_vtk(name, degree):
    ours = vtk_nodes(CELLS[name], degree)
    cell = getattr(vtk, f"vtkLagrange{name.capitalize().replace('Tetrahedron', 'Tetra')}")()
    cell.GetPointIds().SetNumberOfIds(len(ours))
    cell.GetPoints().SetNumberOfPoints(len(ours))
    if not CELLS[name].simplex:
        cell.SetUniformOrderFromNumPoints(len(ours))
    cell.Initialize()
    theirs = np.reshape(cell.GetParametricCoords(), (-1, 3))
    np.testing.assert_allclose(ours, theirs[:, : ours.shape[1]], atol=1e-6)


@pytest.mark.parametrize("cell", CELLS.values())
def test_subdivision_fills_the_cell(cell):
    points, simplices = subdivision(cell.dim, cell.simplex, 3)
    volumes = abs(np.linalg.det(np.diff(points[simplices], axis=1)))
    assert volumes.sum() == pytest.approx(1 if cell.simplex else (2, 6)[cell.dim - 2])
    assert cell.excess(points).max() < 1e-12


def test_vtk_reproduces_a_cubic_field_on_curved_cells(bent, tmp_path):
    dd.write_vtu(bent, tmp_path / "bent.vtu")
    for grid in (dd.to_pyvista(bent), pyvista.read(tmp_path / "bent.vtu")):
        points, values = vtk_values(grid, HEAT)
        np.testing.assert_allclose(values, bent.probe(points)[HEAT], atol=1e-10)
        assert grid.n_points == len(bent.fields[HEAT])
        assert (grid.compute_cell_sizes()["Volume"] >= 0).all()


def test_two_physics_make_one_grid(filtered, tmp_path):
    dd.write_vtu(filtered, tmp_path / "new" / "filter.vtu")
    grid = pyvista.read(tmp_path / "new" / "filter.vtu")
    assert grid["velocity"].shape == (grid.n_points, 3) and grid["pressure"].ndim == 1
    assert set(grid.cell_data["subdomain"]) == {0, 1}
    assert grid.area == pytest.approx(3)
    points, pressure = vtk_values(grid, "pressure")
    truth = filtered.probe(points)
    np.testing.assert_allclose(pressure, truth["pressure"], atol=1e-10)
    np.testing.assert_allclose(
        vtk_values(grid, "velocity")[1][:, :2], truth["velocity"], atol=1e-10
    )


def test_a_failed_write_keeps_the_earlier_file(filtered, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "flow.vtu").write_text("earlier")
    monkeypatch.setattr("dolfinx_ddpgd.frontends.export.vtu.b64encode", full)
    with pytest.raises(OSError, match=r"No space.*flow\.vtu"):
        dd.write_vtu(filtered, path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def assert_exact(solution, field):
    function = dd.to_function(solution, field)
    mesh = function.function_space.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    points = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim, cells)
    truth = solution.probe(points)[field].reshape(len(cells), -1)
    np.testing.assert_allclose(function.eval(points, cells), truth, atol=1e-6)
    return function


def test_a_function_is_exact_and_continuous(bent):
    assert assert_exact(bent, HEAT).x.array.size == len(bent.fields[HEAT])


@pytest.mark.parametrize("field", ["velocity", "pressure"])
def test_a_function_spans_both_physics(filtered, field):
    assert assert_exact(filtered, field).name == field


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [1, 5])
def test_a_function_in_the_users_space(filtered, cells):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    values = dd.to_function(filtered, "velocity", space).x.array.reshape(-1, 2)
    truth = filtered.probe(space.tabulate_dof_coordinates())["velocity"]
    np.testing.assert_allclose(values, truth, atol=1e-10)
    with pytest.raises(dd.InputError, match="1 components, but the space has 2"):
        dd.to_function(filtered, "pressure", space)
    mesh.geometry.x[:, 1] *= 1.01
    with pytest.raises(dd.InputError, match="outside the domain"):
        dd.to_function(filtered, "velocity", space)


def test_any_field_on_any_cell_is_plotted(bent, tmp_path):
    dd.plot(bent, tmp_path / "bent.png", field=HEAT)
    with pytest.raises(dd.InputError, match=r"Unknown field 'velocity'.*heat"):
        dd.plot(bent, tmp_path / "bent.png")


def test_plain_matrices_have_no_mesh(tmp_path):
    matrices = dd.Matrices("u", operator=np.eye(2), load=np.ones(2))
    solution = dd.MatrixProblem([matrices], comm=MPI.COMM_SELF).solve({})
    calls = {dd.to_pyvista: [], dd.to_function: ["u"]}
    calls |= {dd.plot: [tmp_path / "u.png"], dd.write_vtu: [tmp_path / "u.vtu"]}
    for call, arguments in calls.items():
        with pytest.raises(dd.InputError, match="no mesh"):
            call(solution, *arguments)


@pytest.mark.parametrize("cells", [2, 6], ids=["the same mesh", "a finer mesh"])
def test_a_discontinuous_space_gets_each_side_of_a_baffle(cells):
    dam = {"dam": lambda x: abs(x[0] - 1) < 1e-9}
    geometry = box(ticks(2, 4), ticks(1, 2), cell_type="triangle", boundaries=dam)
    bcs = {"left": dd.Pressure(7), "right": dd.Pressure(3), "dam": dd.NoSlip()}
    solution = problem(channel(geometry, bcs=bcs, force=(1, 0))).solve({})
    mesh = box(ticks(2, 2 * cells), ticks(1, cells), cell_type="triangle").mesh
    space = dolfinx.fem.functionspace(mesh, ("DG", 2))
    x = space.tabulate_dof_coordinates()[space.dofmap.list, 0]
    exact = x + np.where(x.mean(axis=1, keepdims=True) < 1, 7, 1)
    values = dd.to_function(solution, "pressure", space).x.array[space.dofmap.list]
    assert values == pytest.approx(exact, abs=1e-11)


def test_a_discontinuous_space_gets_each_side_of_a_porous_surface():
    geometry = box(ticks(1, 2), ticks(2, 4) - 1)
    ends = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
    below = geometry.region(lambda x: x[1] < 0)
    bed = dd.Darcy(below, viscosity=1, permeability=0.01, bcs=ends, default=dd.NoFlow(), slip=1)
    solution = problem([channel(geometry.region(lambda x: x[1] > 0)), bed]).solve({})
    space = dolfinx.fem.functionspace(geometry.mesh, ("DG", 2, (2,)))
    y = space.tabulate_dof_coordinates()[space.dofmap.list, 1]
    exact = np.where(y.mean(axis=1, keepdims=True) < 0, 0.01, (1 - y) * (y + 1 / 11) / 2)
    values = dd.to_function(solution, "velocity", space).x.array[::2][space.dofmap.list]
    assert values == pytest.approx(exact, abs=1e-11)
