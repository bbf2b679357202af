"""Reading gmsh models, .msh files and XDMF files."""

import fcntl

from mpi4py import MPI

import dolfinx
import gmsh
import h5py
import meshio
import numpy as np
import pytest
from mixed_meshes import size

from dolfinx_ddpgd.core.errors import InputError, MissingDependencyError
from dolfinx_ddpgd.geometry import read_mesh
from dolfinx_ddpgd.geometry.compat import geometry_element

# Two triangles in one entity and two groups, as converters write them; node 50 is unused.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "entrée d'eau"
2 1 "côté"
$EndPhysicalNames
$Nodes
5
10 0 0 0
20 1 0 0
30 1 1 0
40 0 1 0
50 7 7 7
$EndNodes
$Elements
3
1 1 2 1 0 10 40
2 2 2 1 0 10 20 30
3 2 2 2 0 10 40 30
$EndElements
"""


def generate(dim, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(dim)


def channel(model, unit=1.0, glued=True):
    """Squares of area 1 and 2 side by side at z = 3, with awkward groups."""
    model.occ.addRectangle(0, 0, 3, 1, 1)
    model.occ.addRectangle(1, 0, 3, 2, 1)
    if glued:
        model.occ.fragment([(2, 1)], [(2, 2)])
    generate(2, MeshSizeMin=0.25, MeshSizeMax=0.25)

    def curves(x):
        return [tag for _, tag in model.getEntitiesInBoundingBox(x - 0.1, -1, 2, x + 0.1, 2, 4, 1)]

    model.addPhysicalGroup(2, [1], 1, "free flow")
    model.addPhysicalGroup(2, [1, 2], 2, "filtré")
    model.addPhysicalGroup(1, curves(0), 1, "filtré")
    model.addPhysicalGroup(1, curves(1), 7)
    model.addPhysicalGroup(1, curves(0) + curves(3), 9, "ends")
    model.mesh.reverse([(2, 2)])
    model.mesh.affineTransform(unit * np.eye(3, 4).ravel())


def assert_channel(geometry, unit=1.0):
    assert geometry.dim == geometry.mesh.geometry.dim == 2
    assert (geometry.regions, geometry.boundaries) == (
        ("free flow", "filtré"),
        ("filtré", 7, "ends"),
    )
    areas = [size(geometry, each) / unit**2 for each in ("free flow", 1, "filtré", None)]
    assert areas == pytest.approx([1, 1, 3, 3])
    assert [len(geometry.facets(each)) for each in geometry.boundaries] == [4, 4, 8]
    assert (geometry.topology.facet_cells[geometry.facets(7)] >= 0).all()


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_msh_formats(model, tmp_path, capfd, version, binary):
    channel(model, unit=1e-6)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    path = tmp_path / "mon maillage é.msh"
    gmsh.write(str(path))
    session = model.list(), model.getEntities(), model.getBoundingBox(-1, -1)
    geometry = read_mesh(path)
    assert_channel(geometry, unit=1e-6)
    assert geometry.input_centres() == pytest.approx(read_mesh(model).input_centres(), abs=1e-15)
    assert session == (model.list(), model.getEntities(), model.getBoundingBox(-1, -1))
    assert capfd.readouterr() == ("", "")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated"):
        read_mesh(path)


@pytest.mark.parametrize("name", ["parts.msh2", "parts.msh4"])
def test_msh_that_gmsh_has_partitioned(model, tmp_path, name):
    channel(model)
    model.mesh.partition(3)
    gmsh.write(str(tmp_path / name))
    assert_channel(read_mesh(tmp_path / name))


@pytest.mark.parallel
def test_live_model(model):
    if MPI.COMM_WORLD.rank == 0:
        channel(model)
    assert_channel(read_mesh(model))


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("boxes", [0, 1])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_without_groups(model, dim, boxes, order):
    disk = model.occ.addDisk(0, 0, 0, 1, 1)
    if dim == 3:
        model.occ.extrude([(2, disk)], 0, 0, 1, numElements=[2], recombine=bool(boxes))
    generate(dim, MeshSizeMax=0.4, RecombineAll=boxes, ElementOrder=order)
    geometry = read_mesh(model, boundaries={"rim": lambda x: np.isclose(np.hypot(x[0], x[1]), 1)})
    assert (geometry.dim, geometry.regions) == (dim, ())
    assert geometry_element(geometry.mesh).degree == order
    assert size(geometry) == pytest.approx(np.pi, rel=1e-4)


def test_partly_tagged(model, tmp_path):
    channel(model)
    model.removePhysicalGroups([(2, 2)])
    assert size(read_mesh(model)) == pytest.approx(3)
    gmsh.write(str(tmp_path / "part.msh"))
    saved = read_mesh(tmp_path / "part.msh")
    assert (size(saved), len(saved.facets("ends"))) == (pytest.approx(1), 4)
    model.removePhysicalGroups([(2, 1)])
    gmsh.write(str(tmp_path / "walls.msh"))
    with pytest.raises(InputError, match=r"no 2D or 3D cells.*physical group"):
        read_mesh(tmp_path / "walls.msh")


def test_unusable_models(model):
    with pytest.raises(InputError, match="generate the mesh"):
        read_mesh(model)
    channel(model, glued=False)
    with pytest.raises(InputError, match=r"'free flow'.*without sharing nodes.*fragment"):
        read_mesh(model)
    model.mesh.clear()
    model.mesh.setRecombine(2, 1)
    generate(2, ElementOrder=3)
    with pytest.raises(InputError, match=r"quadrilaterals of 16.*triangles of 10.*order 1 or 2"):
        read_mesh(model)
    for order in 3, 4:  # 16 nodes on the edges look like a complete cell of order 3
        model.mesh.clear()
        generate(2, RecombineAll=1, ElementOrder=order, SecondOrderIncomplete=1)
        with pytest.raises(InputError, match="SecondOrderIncomplete"):
            read_mesh(model)


@pytest.mark.parametrize("nodes", [8, 11, 16, 40])
def test_plug_meshed_apart_from_its_hole(model, nodes):
    model.occ.cut([(2, model.occ.addDisk(0, 0, 0, 2, 2))], [(2, model.occ.addDisk(0, 0, 0, 1, 1))])
    plug = model.occ.addDisk(0, 0, 0, 1, 1)
    model.occ.synchronize()
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, 17)
    model.mesh.setTransfiniteCurve(model.getBoundary([(2, plug)])[0][1], nodes + 1)
    generate(2)
    with pytest.raises(InputError, match="without sharing nodes"):
        read_mesh(model)


@pytest.mark.parallel
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_msh_as_windows_saves_it(shared_tmp, encoding):
    path = shared_tmp / "SQUARE.MSH"
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(SQUARE, encoding=encoding, newline="\r\n")
        (shared_tmp / "SQUARE.MSH.opt").write_text("Delete Physicals; not a script")
    geometry = read_mesh(str(path), regions={"upper": 2})
    assert (geometry.regions, geometry.boundaries) == (("côté", "upper"), ("entrée d'eau",))
    assert [size(geometry, name) for name in geometry.regions] == pytest.approx([0.5, 0.5])
    assert len(geometry.mesh.geometry.x) == 4


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no file"),
        ("\n", "empty"),
        ("Point(1) = {0, 0, 0};", "not a gmsh mesh"),
        (SQUARE.replace("2.2 0", "9.9 0"), "header"),
        (SQUARE[:150], "truncated"),
        (SQUARE.replace("10 20 30", "10 20 31"), "damaged"),
        ("<Xdmf><Domain>", "truncated"),
    ],
    ids=lambda value: value if value and value.islower() else "",
)
def test_bad_files(shared_tmp, content, message):
    if MPI.COMM_WORLD.rank == 0 and content is not None:
        (shared_tmp / "bad.msh").write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=rf"bad\.msh'\. .*{message}") as error:
        read_mesh(shared_tmp / "bad.msh")
    assert "\n" not in str(error.value)


def test_without_gmsh(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1 is missing')")
    (tmp_path / "square.msh").write_text(SQUARE, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingDependencyError, match=r"libGLU.*pip install gmsh"):
        read_mesh(tmp_path / "square.msh")


@pytest.mark.parametrize("boxes", [0, 1])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_xdmf_from_dolfinx(model, tmp_path, dim, boxes, order):
    disk = model.occ.addDisk(0, 0, 0, 1, 1)
    model.occ.extrude([(2, disk)], 0, 0, 1, numElements=[1], recombine=bool(boxes))
    model.occ.remove([(3, 1), *((2, tag) for tag in (2, 3))] if dim == 2 else [], recursive=False)
    generate(dim, MeshSizeMax=0.6, RecombineAll=boxes, ElementOrder=order)
    first = read_mesh(model)
    mesh, cells, facets = first.mesh, first.cells(lambda x: x[0] > 0), first.facets(first.region())
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for entity_dim, entities in (dim, cells), (dim - 1, facets):
            tags = dolfinx.mesh.meshtags(mesh, entity_dim, entities.copy(), 4)
            tags.name = f"tags{entity_dim}"
            file.write_meshtags(tags, mesh.geometry)
    second = read_mesh(tmp_path / "mesh.xdmf")
    assert [size(second), size(second, 4)] == pytest.approx([size(first), size(first, cells)])
    assert np.array_equal(second.facets(4), second.facets(second.region()))


def test_xdmf_from_meshio(tmp_path):
    points = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 3, 0.0]])
    lines, triangles = ("line", [[0, 3]]), ("triangle", [[0, 1, 2], [0, 2, 3]])

    def write(name, blocks, tags, **options):
        meshio.Mesh(points, blocks, cell_data=tags).write(tmp_path / name, **options)
        return tmp_path / name

    converted = {"gmsh:physical": [[0], [5], [1, 2]], "gmsh:geometrical": [[1], [1], [1, 1]]}
    mixed = write("all.xdmf", [("vertex", [[0]]), lines, triangles], converted, data_format="XML")
    cells = write("cells.xdmf", [triangles], {"name_to_read": [[1, 2]]})
    facets = write("facets.xdmf", [lines], {"name_to_read": [[5]]})
    for geometry in read_mesh(mixed), read_mesh([cells, facets]):
        assert [size(geometry, each) for each in geometry.regions] == pytest.approx([1, 3])
        assert np.array_equal(geometry.facets(5), geometry.facets(lambda x: x[0] == 0))
    twice = write("two.xdmf", [triangles], {"a": [[1, 2]], "b": [[1, 1]], "p": [[0.5, 0.1]]})
    assert sorted(read_mesh(twice).regions) == ["a:1", "a:2", "b:1"]
    (tmp_path / "cells.h5").unlink()
    with pytest.raises(InputError, match=r"'cells\.h5' is missing"):
        read_mesh(cells)


@pytest.fixture
def square_xdmf(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "square.xdmf", "w") as file:
        file.write_mesh(mesh)
    return tmp_path / "square.xdmf"


def test_xdmf_that_another_program_has_locked(square_xdmf):
    with square_xdmf.with_suffix(".h5").open("r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # as HDF5 does for a writer
        with pytest.raises(InputError, match=r"'square\.h5' is locked.*Close it"):
            read_mesh(square_xdmf)
        fcntl.flock(held, fcntl.LOCK_SH)  # and for a reader
        assert size(read_mesh(square_xdmf)) == pytest.approx(1)


def test_xdmf_on_a_disk_without_locks(square_xdmf, monkeypatch):
    def refusing(path, mode, locking=None, original=h5py.File):
        if locking is not False:
            raise OSError(37, "Unable to open file (unable to lock file, errno = 37)")
        return original(path, mode, locking=False)

    monkeypatch.setattr(h5py, "File", refusing)
    assert size(read_mesh(square_xdmf)) == pytest.approx(1)
