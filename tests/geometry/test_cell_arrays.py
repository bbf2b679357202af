"""Arrays with a value for each cell, as coefficients."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mixed_meshes import MM, duct
from pytest import approx

import dolfinx_ddpgd as dd

K = dd.Parameter("k", 0.5, 4)
ENDS = {"inlet": lambda x: x[0] < 1e-9, "outlet": lambda x: x[0] > 1.999 * MM}


def plug(geometry, permeability, **options):
    bcs = {"inlet": dd.Pressure(1e5), "outlet": dd.Pressure(0)}
    options = {"viscosity": 1e-3, "default": dd.NoFlow()} | options
    flow = dd.Darcy(geometry, permeability=permeability, bcs=bcs, **options)
    return dd.Problem(flow, outputs={"rate": dd.Flux("outlet")})


def in_series(near, far):
    """The rate through two squares of these permeabilities."""
    return approx(1e5 / 1e-3 / (1 / near + 1 / far), rel=1e-5, abs=0)


@pytest.fixture
def layers(model):
    """A mesh with split cells, and which cells of the input are in its first half."""
    duct(2)
    near = model.mesh.getElements(2, 1)[1][0]
    return dd.read_mesh(model), np.isin(np.sort(np.concatenate(model.mesh.getElements(2)[1])), near)


@pytest.mark.parallel
def test_a_model_of_layers_in_parts(layers):
    geometry, is_near = layers
    model = plug(geometry, K * np.where(is_near, 1e-12, 3e-14), parts=2).build(tol=1e-6)
    assert model.solve({"k": 1.7}).outputs["rate"] == in_series(1.7e-12, 1.7 * 3e-14)
    assert "The mesh's 6 quadrilaterals are split into triangles." in model.info()["notes"]


def test_ways_to_write_it(layers):
    geometry, is_near = layers
    values = np.where(is_near, 1e-12, 3e-14)
    tensors = values[:, None, None] * np.diag([1, 7])
    for given, near, far in [
        (values.tolist(), 1e-12, 3e-14),
        (tensors, 1e-12, 3e-14),
        (values * K, 2e-12, 6e-14),
        (K * geometry.cell_values(values), 2e-12, 6e-14),
        (values * is_near / K + values * ~is_near, 0.5e-12, 3e-14),
    ]:
        problem = plug(geometry, given)
        query = {} if near == 1e-12 else {"k": 2}
        assert problem.solve(query).outputs["rate"] == in_series(near, far)


@pytest.mark.parallel
def test_on_a_distributed_mesh():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2 * MM, MM]], [4, 3])
    geometry = dd.Geometry(mesh, boundaries=ENDS)
    values = np.where(geometry.input_centres()[:, 0] < MM, 1e-12, 3e-14)
    assert plug(geometry, values).solve({}).outputs["rate"] == in_series(1e-12, 3e-14)


def test_bad_arrays(layers):
    geometry, is_near = layers
    ones = np.ones(len(is_near))
    for given, message in [
        (np.ones(len(geometry.cells())), r"25 rows.*19 cells before 6 quadrilaterals were split"),
        (np.ones((len(ones), 2)), r"shape of the permeability.* is \(2,\)"),
        (np.where(is_near, np.nan, 1), "NaN or infinite in 6 rows"),
        (np.ma.masked_array(ones, is_near), "masked"),
        (1j * ones, "real numbers"),
        (1.0 * is_near, "positive"),
    ]:
        with pytest.raises(dd.InputError, match=message):
            plug(geometry, given).solve({})


def test_two_values_on_two_cells_may_be_a_vector():
    points = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]) * MM
    cells = [[1, 2, 4, 5], [0, 1, 3, 4]]
    geometry = dd.Geometry.from_arrays(points, cells, "quadrilateral", boundaries=ENDS)
    assert geometry.input_centres() == approx(np.array([[1.5, 0.5], [0.5, 0.5]]) * MM)
    with pytest.raises(dd.InputError, match=r"ambiguous.*geometry\.cell_values"):
        plug(geometry, np.array([1.0, 2.0])).solve({})
