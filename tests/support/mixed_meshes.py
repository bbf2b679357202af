"""gmsh models of ducts that mix shapes of cells, in metres."""

import basix
import gmsh
import numpy as np

from dolfinx_ddpgd.geometry.compat import geometry_dofmap, geometry_element

MM = 1e-3


def size(geometry, selector=None):
    """The area or volume of some cells, by quadrature."""
    return cell_sizes(geometry)[geometry.cells(selector)].sum()


def cell_sizes(geometry):
    mesh, element = geometry.mesh, geometry_element(geometry.mesh).sub_elements[0]
    points, weights = basix.make_quadrature(element.cell_type, 8)
    nodes = mesh.geometry.x[geometry_dofmap(mesh), : geometry.dim]
    jacobians = np.einsum("dqn,cnx->cqxd", element.tabulate(1, points)[1:], nodes, optimize=True)
    return abs(np.linalg.det(jacobians)) @ weights


def flat_area(geometry, selector):
    """The length or area of some straight segments or triangles."""
    topology = geometry.topology
    x = topology.vertex_points[topology.facet_vertices[geometry.facets(selector)]]
    spokes = x[:, 1:] - x[:, :1]
    return np.sqrt(np.linalg.det(spokes @ spokes.transpose(0, 2, 1))).sum() / (geometry.dim - 1)


def duct(dim, order=1, incomplete=False, tetrahedra=True):
    """A duct of 2 × 1 (× 1) mm, with the regions "near" (x < 1 mm) and "far".

    The near half has graded quadrilaterals, or hexahedra. The far half has triangles, or prisms.
    Tetrahedra, with pyramids under them, fill the upper half in z.
    """
    geo, model = gmsh.model.geo, gmsh.model
    p = {(i, j): geo.addPoint(i * MM, j * MM, 0, 0.6 * MM) for i in range(3) for j in range(2)}
    up = [geo.addLine(p[i, 0], p[i, 1]) for i in range(3)]
    along = {(i, j): geo.addLine(p[i, j], p[i + 1, j]) for i in range(2) for j in range(2)}
    for i in range(2):
        geo.addPlaneSurface([geo.addCurveLoop([along[i, 0], up[i + 1], -along[i, 1], -up[i]])])
        geo.mesh.setTransfiniteCurve(up[i], 4, "Progression", 1.5)
        geo.mesh.setTransfiniteCurve(along[0, i], 3)
    geo.mesh.setTransfiniteSurface(1)
    geo.mesh.setRecombine(2, 1)
    if dim == 3:
        height = 0.5 * MM if tetrahedra else MM
        made = geo.extrude([(2, 1), (2, 2)], 0, 0, height, [1, 1], [0.2, 1], recombine=True)
        if tetrahedra:
            geo.extrude([made[0], made[6]], 0, 0, height)
    geo.synchronize()

    def group(name, dim, *boxes):
        bounds = [(np.array(box) + np.repeat([-0.01, 0.01], 3)) * MM for box in boxes]
        tags = [tag for box in bounds for _, tag in model.getEntitiesInBoundingBox(*box, dim)]
        model.addPhysicalGroup(dim, tags, name=name)

    group("near", dim, (0, 0, 0, 1, 1, 1))
    group("far", dim, (1, 0, 0, 2, 1, 1))
    group("inlet", dim - 1, (0, 0, 0, 0, 1, 1))
    group("outlet", dim - 1, (2, 0, 0, 2, 1, 1))
    group("walls", dim - 1, (0, 0, 0, 2, 0, 1), (0, 1, 0, 2, 1, 1))
    if dim == 3:
        group("sides", 2, (0, 0, 0, 2, 1, 0), (0, 0, 1, 2, 1, 1))
    gmsh.option.setNumber("Mesh.ElementOrder", order)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    model.mesh.generate(dim)


def assert_duct(geometry, regions=("near", "far")):
    """Check the sizes of a `duct`'s groups, and that its cells meet face to face."""
    dim = geometry.dim
    areas = {"inlet": 1, "outlet": 1, "walls": 4} | ({"sides": 4} if dim == 3 else {})
    for name, area in areas.items():
        np.testing.assert_allclose(flat_area(geometry, name), area * MM ** (dim - 1), rtol=1e-9)
    assert np.array_equal(geometry.facets(list(areas)), geometry.facets(geometry.region()))
    np.testing.assert_allclose(size(geometry), 2 * MM**dim, rtol=1e-9)
    for name, side in zip(regions, (np.less, np.greater), strict=False):
        assert np.array_equal(geometry.cells(name), geometry.cells(lambda x, s=side: s(x[0], MM)))
