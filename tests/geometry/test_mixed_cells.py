"""Meshes that mix shapes of cells are split into simplices that meet face to face."""

import gmsh
import numpy as np
import pytest
from mixed_meshes import MM, assert_duct, cell_sizes, duct, size
from pytest import approx

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.geometry.arrays import Group
from dolfinx_ddpgd.geometry.blocks import Block, join
from dolfinx_ddpgd.geometry.shapes import SHAPES

CUBE = SHAPES["hexahedron"].corners


def joined(points, **cells):
    blocks = [Block(shape, np.array(nodes), []) for shape, nodes in cells.items()]
    return dd.Geometry._from(join(np.array(points, dtype=float), blocks), None, None)


def grid(*counts):
    """The indices of a grid's points, its hexahedra, and prisms in place of one column of them."""
    index = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    corners = np.argwhere(np.ones(counts))[:, None] + CUBE.astype(int)
    column, others = np.split(index[tuple(np.moveaxis(corners, 2, 0))], [counts[2]])
    prisms = column[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6)
    cells = {"hexahedron": others, "prism": prisms}
    return np.argwhere(index >= 0).astype(float), cells


@pytest.mark.parametrize(("order", "incomplete"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize(("dim", "tetrahedra"), [(2, False), (3, False), (3, True)])
def test_sizes_groups_and_origins(model, dim, tetrahedra, order, incomplete):
    duct(dim, order, incomplete, tetrahedra)
    geometry = dd.read_mesh(model, regions={"first": np.array([0])})
    assert_duct(geometry)
    assert ("6 quadrilaterals split" if dim == 2 else "12 hexahedra split") in repr(geometry)
    assert ("pyramids" in repr(geometry)) == tetrahedra

    tags = np.sort(np.concatenate(model.mesh.getElements(dim)[1]))
    sizes = model.mesh.getElementQualities(tags, "volume")
    assert np.bincount(geometry.input_cells, cell_sizes(geometry)) == approx(sizes, rel=1e-9, abs=0)
    assert size(geometry, "first") == approx(sizes[0], rel=1e-9, abs=0)
    for tag, centre in zip(tags[::7], geometry.input_centres()[::7], strict=True):
        kind, nodes, *_ = model.mesh.getElement(tag)
        corners = [
            model.mesh.getNode(n)[0] for n in nodes[: model.mesh.getElementProperties(kind)[5]]
        ]
        assert centre == approx(np.mean(corners, axis=0)[:dim])


@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_boundary_layer(model, dim, incomplete):
    disk = model.occ.addDisk(0, 0, 0, MM, MM)
    if dim == 3:
        model.occ.extrude([(2, disk)], 0, 0, MM, numElements=[2], recombine=True)
    model.occ.synchronize()
    layer = model.mesh.field.add("BoundaryLayer")
    model.mesh.field.setNumbers(layer, "CurvesList", [1])
    for name, value in {"Size": 0.04 * MM, "Ratio": 1.3, "Thickness": 0.2 * MM, "Quads": 1}.items():
        model.mesh.field.setNumber(layer, name, value)
    model.mesh.field.setAsBoundaryLayer(layer)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.25 * MM)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    model.mesh.generate(dim)
    model.mesh.setOrder(2)
    geometry = dd.read_mesh(model)
    assert "split" in repr(geometry)
    assert size(geometry) == approx(np.pi * MM**dim, rel=2e-5, abs=0)


def test_inverted_curved_cells_name_the_cure(model):
    duct(2, order=2)
    node = model.mesh.getElementsByType(model.mesh.getElementType("Triangle", 2))[1][3]
    model.mesh.setNode(node, model.mesh.getNode(node)[0] + [MM, MM, 0], [])
    with pytest.raises(dd.InputError, match=r'inverted.*optimize\("HighOrder"\)'):
        dd.read_mesh(model)


def test_thin_layers_on_a_saddle_in_any_numbering():
    """The faces are warped by hundreds of times the thickness of the layers."""
    points, cells = grid(6, 6, 5)
    x, y, z = (points - [3, 3, 0]).T
    points = np.c_[x, y, 0.3 * x * y + 1e-3 * z] @ np.linalg.qr(np.arange(9).reshape(3, 3) ** 2)[0]
    shuffle = np.random.default_rng(1).permutation(len(points))
    geometry = joined(points[np.argsort(shuffle)], **{k: shuffle[v] for k, v in cells.items()})
    assert size(geometry) == approx(36 * 5e-3)
    assert len(geometry.facets(geometry.region())) == 4 * (36 + 30 + 30)


def test_distorted_hexahedra():
    points, cells = grid(6, 6, 6)
    is_inner = ((points > 0) & (points < 6)).all(axis=1, keepdims=True)
    points += is_inner * np.random.default_rng(0).uniform(-0.4, 0.4, points.shape)
    geometry = joined(points, **cells)
    assert size(geometry) == approx(216)
    assert len(geometry.facets(geometry.region())) == 12 * 36


def test_opposite_faces_are_cut_alike():
    points, cells = grid(2, 3, 3)
    geometry = joined(points * [1, 1, 0.1], **cells)
    topology = geometry.topology
    ends = [topology.facet_vertices[geometry.facets(lambda x, a=a: x[0] == a)] for a in (0, 2)]
    left, right = (topology.vertex_points[each].sum(axis=1)[:, 1:].round(9) for each in ends)
    assert sorted(left.tolist()) == sorted(right.tolist())


def test_a_dart_is_cut_through_its_notch():
    points = [[0, 0], [2, 1], [0, 2], [1, 1], [2, 0]]
    for turn in range(4):
        dart = np.roll([0, 1, 2, 3], turn)
        assert size(joined(points, quadrilateral=[dart], triangle=[[0, 4, 1]])) == approx(2)


def test_what_cannot_be_split_is_refused():
    points = np.vstack([CUBE, [0.5, 0.5, 2]])
    cube = [range(8)]
    for halves in [[4, 5, 6, 8], [4, 6, 7, 8]], [[4, 5, 7, 8], [5, 6, 7, 8]]:
        with pytest.raises(dd.InputError, match=r"Triangles lie on quadrilateral.*pyramids"):
            joined(points, hexahedron=cube, tetrahedron=halves)
    with pytest.raises(dd.InputError, match="hexahedra are too twisted"):
        joined(points, hexahedron=[[0, 1, 3, 2, 4, 5, 6, 7]], pyramid=[[4, 5, 6, 7, 8]])
    tag = Block("triangle", np.array([[0, 1, 2]]), [Group(1, "", np.array([0]))])
    with pytest.raises(dd.InputError, match="tag whole faces"):
        join(points, [Block("hexahedron", np.array(cube), []), tag])

    square = np.vstack([SHAPES["quadrilateral"].nodes, [[2, 0], [1.5, 0], [1.5, 0.5], [1.1, 0.5]]])
    with pytest.raises(dd.InputError, match="order 1 and 2"):
        joined(square, quadrilateral=[range(9)], triangle=[[1, 9, 2]])
    with pytest.raises(dd.InputError, match="different nodes in the middle"):
        joined(square, quadrilateral=[range(9)], triangle=[[1, 9, 2, 10, 11, 12]])


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_poiseuille_flow_in_parts(model, dim):
    duct(dim)
    geometry = dd.read_mesh(model)
    bcs = {"inlet": dd.Pressure(10), "outlet": dd.Pressure(0), "walls": dd.NoSlip()}
    flow = dd.Stokes(geometry, viscosity=1e-3, bcs=bcs, default=dd.Slip(), parts=2)
    rate = dd.Problem(flow, outputs={"rate": dd.Flux("outlet")}).solve({}).outputs["rate"]
    assert rate == approx(10 / (2 * MM) * MM**dim * MM / 12e-3, rel=1e-8, abs=0)
