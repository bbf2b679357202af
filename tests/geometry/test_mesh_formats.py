"""Reading MED, Abaqus, SU2 and VTU files."""

import re
import sys

from mpi4py import MPI

import gmsh
import h5py
import meshio
import numpy as np
import pytest
import pyvista
from mixed_meshes import MM, assert_duct, duct, flat_area, size
from pytest import approx

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.geometry.shapes import SHAPES

# As Abaqus/CAE writes it: a unit cube, and a prism on its face x = 1 with its tip at x = 2.
DECK = """*Heading
** Job name: Job-1
*Part, name=Unused
*Node
1, 9., 9., 9.
*End Part
*Part, name=Duct
*Node
 11, 0., 0., 0.
 12, 1.D0, 0., 0.
** a comment in a table
 13, 1., 1., 0.
 14, 0., 1.
*Node, nset=Lid
 15, 0., 0., 1.
 16, 1., 0., 1.
 17, 1., 1., 1.
 18, 0., 1., 1.
 20, 2., 0., 1.
*Node
 19, 2., 0., 0.
*Element, type=c3d6
 9, 12, 19, 13, 16, 20, 17
*Element,
 type=C3D8RP, elset=Set-1
 5, 11, 12, 13, 14,
    15, 16, 17, 18
*Elset, elset="All, cells"
 set-1,
*Elset, elset="ALL, cells", generate
 7, 9
*End Part
*Assembly, name=Assembly
*Instance, name=Duct-1, part=Duct
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
 11, 5., 5., 5.
*Nset, nset=RP
 11,
*Elset, elset=Set-1, instance=Duct-1
 9,
*Elset, elset=_Entrée_S6, internal, instance=Duct-1
 5,
*Surface, type=ELEMENT, name=Entrée
_Entrée_S6, S6
*Surface, name=Slope
Duct-1.9, S4
*Surface, name=Floor
Duct-1.Set-1, S1
Set-1, S1
*Surface, name=Skin
Set-1,
*End Assembly
*Step
*Node Output
U,
*End Step
"""


def written(path):
    if MPI.COMM_WORLD.rank == 0:
        gmsh.write(str(path))
    return path


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", ["med", "inp", "su2"])
@pytest.mark.parametrize("dim", [2, 3])
def test_mixed_cells_with_their_groups(model, shared_tmp, capfd, dim, suffix):
    duct(dim)
    geometry = dd.read_mesh(written(shared_tmp / f"mon conduit é.{suffix}"))
    assert_duct(geometry, regions=() if suffix == "su2" else ("near", "far"))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("suffix", "dim", "tetrahedra", "incomplete"),
    [(suffix, 3, True, True) for suffix in ("med", "inp")]
    + [("med", 3, False, False), ("inp", 2, False, False)],
)
def test_second_order(model, tmp_path, suffix, dim, tetrahedra, incomplete):
    duct(dim, 2, incomplete, tetrahedra)
    assert_duct(dd.read_mesh(written(tmp_path / f"duct.{suffix}")))


@pytest.mark.parametrize("suffix", ["med", "inp"])
@pytest.mark.parametrize("incomplete", [0, 1])
def test_curved_hexahedra_stay(model, tmp_path, suffix, incomplete):
    model.occ.extrude([(2, model.occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 1, [2], recombine=True)
    model.occ.synchronize()
    options = {"MeshSizeMax": 0.5, "RecombineAll": 1, "SecondOrderIncomplete": incomplete}
    for name, value in (options | {"ElementOrder": 2}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model.mesh.generate(3)
    geometry = dd.read_mesh(written(tmp_path / f"rod.{suffix}"))
    assert "hexahedron cells;" in repr(geometry)
    assert size(geometry) == approx(np.pi, rel=2e-4)


def test_what_gmsh_writes_wrongly(model, tmp_path):
    duct(3, order=2)
    with pytest.raises(dd.InputError, match=r"holes where pyramids.*SecondOrderIncomplete"):
        dd.read_mesh(written(tmp_path / "duct.med"))
    with pytest.raises(dd.InputError, match="not linear"):
        dd.read_mesh(written(tmp_path / "duct.su2"))


def test_med_as_salome_writes_it(model, tmp_path):
    """It has a newer version, accents, and families that are in no group."""
    duct(2)
    with h5py.File(written(tmp_path / "duct.med"), "r+") as file:
        file["INFOS_GENERALES"].attrs.modify("MIN", 2)
        for family in next(iter(file["FAS"].values()))["ELEME"].values():
            name = family["GRO/NOM"][()].tobytes().strip(b" \0")
            if name == b"near":
                del family["GRO"]
            elif name == b"far":
                del family["GRO/NOM"]
                names = "côté loin".encode().ljust(80, b"\0") + b"far".ljust(80)
                family["GRO/NOM"] = np.frombuffer(names, dtype=np.int8).reshape(2, 80)
    geometry = dd.read_mesh(tmp_path / "duct.med")
    assert geometry.regions == ("côté loin", "far")
    assert size(geometry, "côté loin") == approx(MM**2, rel=1e-9, abs=0)
    # MED puts triangles before quadrilaterals.
    assert (geometry.input_centres()[:, 0] < MM).tolist() == [False] * 13 + [True] * 6
    with h5py.File(tmp_path / "duct.med", "r+") as file:
        file.create_group("ENS_MAA/other")
    with pytest.raises(dd.InputError, match=r"2 meshes.*'other'"):
        dd.read_mesh(tmp_path / "duct.med")


@pytest.mark.parametrize("suffix", ["med", "xdmf"])
def test_mixed_cells_from_meshio(tmp_path, suffix):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.0]])
    cells = [("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]])]
    tags = {"cell_tags": [[4], [7]]}
    meshio.write_points_cells(tmp_path / f"a.{suffix}", points, cells, cell_data=tags)
    geometry = dd.read_mesh(tmp_path / f"a.{suffix}")
    assert [size(geometry, 4), size(geometry, 7)] == approx([0.5, 1])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_inp_as_abaqus_writes_it(tmp_path, encoding):
    head, nodes, tail = re.split(r"(?s)( 11, 0.*?)(?=\*Node, nset)", DECK)
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/nodes.inc").write_text(nodes)
    text = f"{head}*Include, input=mesh\\nodes.inc\n{tail}"
    (tmp_path / "job.inp").write_text(text, encoding=encoding, newline="\r\n")
    geometry = dd.read_mesh(tmp_path / "job.inp")
    volumes = {name: size(geometry, name) for name in geometry.regions}
    assert volumes == approx({"Duct-1.Set-1": 1, "Set-1": 0.5, "All, cells": 1.5})
    areas = {name: flat_area(geometry, name) for name in geometry.boundaries}
    assert areas == approx(
        {"Entrée": 1, "Slope": 2**0.5, "Floor": 1.5, "Lid": 1.5, "Skin": 2 + 2**0.5}
    )
    assert geometry.input_centres() == approx(np.array([[29 / 3, 4 / 3, 0.5], [9.5, 0.5, 0.5]]))
    assert np.array_equal(geometry.facets("Entrée"), geometry.facets(lambda x: x[1] < 1e-9))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*End Assembly", "*Instance, name=B, part=Duct\n*End Instance", "several parts"),
        ("*Node, nset=Lid", "*Ngen", r"computes part of its mesh, in \*NGEN"),
        ("*Node, nset=Lid", "*Node, system=C", "computes part"),
        ("*Node, nset=Lid", "*System\n1, 1, 1\n*Node", "computes part"),
        ("*Step", "*Include, input=../other.inp", "outside its folder"),
        ("*Step", "*Include, input=job.inp", "in a circle"),
        ("*Step", "*Include, input=lost.inp", "missing"),
        ("type=c3d6", "type=U1", "unknown type U1"),
        ("type=c3d6", "type=C3D4", "more than 4 nodes"),
        ("20, 17", "20, 99", "99 is missing"),
        ("20, 17", "20", "damaged"),
        (" 9, 12", " 5, 12, 19, 13, 16, 20, 17\n 9, 12", "same label"),
        (" 19, 2.", " 18, 2.", "same label"),
        (" 13, 1., 1.", " 13, 1,0, 1,0", "5 coordinates"),
        (" 13, 1., 1.", " 13, <width>, 1.", "damaged"),
        ("Duct-1.9", "Duct-1.8", "lists elements that it does not have"),
        ("Duct-1.9", "Typo", "'TYPO', but does not define"),
        ("9, S4", "9, S6", "face S6 of a prism"),
        (DECK[DECK.index("*End Assembly") :], "", "ASSEMBLY has no end"),
        (DECK[DECK.index("7\n*Element,\n") :], "", "may be truncated"),
        ("*Surface, name=Skin", "\0" * 19, "zeros"),
    ],
    ids=lambda value: value[:20],
)
def test_inp_that_would_be_misread(tmp_path, old, new, message):
    (tmp_path / "job.inp").write_text(DECK.replace(old, new), encoding="utf-8")
    with pytest.raises(dd.InputError, match=message):
        dd.read_mesh(tmp_path / "job.inp")


def test_inp_that_stops_between_elements(tmp_path):
    text = "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n*ELEMENT,TYPE=CPE3\n1,1,2,3\n"
    (tmp_path / "a.inp").write_text(text)
    with pytest.raises(dd.InputError, match=r"may be truncated.*\*END"):
        dd.read_mesh(tmp_path / "a.inp")
    for rest, area in ("*END", 0.5), ("2,2,4,3\n", 1):
        (tmp_path / "a.inp").write_text(text + rest)
        assert size(dd.read_mesh(tmp_path / "a.inp")) == approx(area)


SU2 = """% a square and two triangles
NDIME= 2
NELEM= 3
5 1 4 5
9 0 1 2 3
5 1 5 2
NPOIN= 6 6
0 0
1 0
1 1
0 1
2 0
2 1
NMARK= 3
MARKER_TAG= 2
MARKER_ELEMS= 1
3 4 5
MARKER_TAG= empty
MARKER_ELEMS= 0
MARKER_TAG= lower wall
MARKER_ELEMS= 2
3 0 1
3 1 4
"""


def test_su2_keeps_its_order_and_names(tmp_path):
    (tmp_path / "a.su2").write_text(SU2)
    geometry = dd.read_mesh(tmp_path / "a.su2")
    assert geometry.input_centres()[:, 0] == approx([5 / 3, 0.5, 4 / 3])
    assert {name: flat_area(geometry, name) for name in geometry.boundaries} == {
        "lower wall": 2,
        2: 1,
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 1 5 2\n", "", "2 lines follow NELEM= 3"),
        ("5 1 5 2\n", "5 1 5\n", "too few or too many"),
        ("5 1 5 2\n", "5 1 5 6\n", "points 0 to 6"),
        ("2 1\n", "2,0 1,0\n", "damaged"),
        ("3 1 4\n", "3 1 3\n", "'lower wall' lies on no cell"),
        ("NMARK= 3", "NMARK= 4", "3 markers"),
        ("NDIME= 2", SU2 + "NDIME= 2", "several zones"),
    ],
    ids=lambda value: value[:20],
)
def test_su2_that_would_be_misread(tmp_path, old, new, message):
    (tmp_path / "a.su2").write_text(SU2.replace(old, new))
    with pytest.raises(dd.InputError, match=message):
        dd.read_mesh(tmp_path / "a.su2")


def test_vtu_with_numbers_and_names(model, tmp_path):
    duct(3, order=2, tetrahedra=False)
    grid = pyvista.read(written(tmp_path / "duct.vtk"))
    grid = grid.extract_cells(np.random.default_rng(0).permutation(grid.n_cells))
    numbers = grid["CellEntityIds"]
    grid["names"] = np.array(["", "near", "far", "inlet", "outlet", "walls", ""])[numbers]
    grid["pressure"] = np.zeros(grid.n_cells)
    grid.field_data["sides"] = [6, 2]
    grid.save(tmp_path / "duct.vtu")
    geometry = dd.read_mesh(tmp_path / "duct.vtu")
    assert_duct(geometry)
    assert np.array_equal(geometry.cells(2), geometry.cells("far"))
    assert np.array_equal(geometry.input_centres()[:, 0] < MM, numbers[numbers <= 2] == 1)

    content = (tmp_path / "duct.vtu").read_bytes()
    (tmp_path / "duct.vtu").write_bytes(content[:-2000] + content[-1500:])
    with pytest.raises(dd.InputError, match="damaged"):
        dd.read_mesh(tmp_path / "duct.vtu")


def test_vtu_of_voxels(tmp_path):
    pyvista.ImageData(dimensions=(3, 3, 4)).cast_to_unstructured_grid().save(tmp_path / "a.vtu")
    assert size(dd.read_mesh(tmp_path / "a.vtu")) == approx(12)


@pytest.mark.parametrize("suffix", ["med", "inp", "su2", "vtu"])
def test_truncated_files(model, tmp_path, suffix):
    duct(2)
    path = tmp_path / f"duct.{suffix}"
    if suffix == "vtu":
        meshio.write_points_cells(path, SHAPES["tetrahedron"].corners, [("tetra", [range(4)])])
    content = (path if suffix == "vtu" else written(path)).read_bytes()
    for share in 0.3, 0.6, 0.9:
        path.write_bytes(content[: int(share * len(content))].rstrip())
        with pytest.raises(dd.InputError, match="truncated") as error:
            dd.read_mesh(path)
        assert "\n" not in str(error.value)


@pytest.mark.parametrize("start", ["", "*Heading\n", "NDIME= 2;\n", "\x89HDF\n", "(2 3)\n"])
def test_no_file_is_run(tmp_path, start):
    script = f'{start}Printf("ran") > "{tmp_path / "ran"}";\n'
    for suffix in "msh", "geo", "med", "inp", "su2", "vtu":
        (tmp_path / f"a.{suffix}").write_bytes(script.encode("latin-1"))
        with pytest.raises(dd.InputError):
            dd.read_mesh(tmp_path / f"a.{suffix}")
    assert not (tmp_path / "ran").exists()


def test_without_meshio(tmp_path, monkeypatch):
    (tmp_path / "a.su2").write_text(SU2)
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(dd.MissingDependencyError, match=r"meshio.*\[build\]"):
        dd.read_mesh(tmp_path / "a.su2")
