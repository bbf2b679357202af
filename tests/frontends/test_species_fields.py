"""Fields that exist on only some patches: a species overlaps the flow, or reaches beyond it."""

from dataclasses import astuple

import dolfinx
import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, problem, ticks

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.frontends.cli.program import main

pyvista = pytest.importorskip("pyvista")
imread = pytest.importorskip("matplotlib.image").imread

from matplotlib.colors import to_rgb  # noqa: E402

from dolfinx_ddpgd.frontends.pictures.colouring import (  # noqa: E402
    BLANK,
    choices,
    colour,
    colour_values,
)
from dolfinx_ddpgd.frontends.pictures.outline import Outline  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.section import Section, best_slice  # noqa: E402
from dolfinx_ddpgd.frontends.viewer.frames import Framer, Look  # noqa: E402


def layers(rows=2):
    """A channel, 0 < y < 1, over a solid; and the half of the channel that is upstream."""
    regions = {"fluid": lambda x: x[1] > 0, "upstream": lambda x: (x[1] > 0) & (x[0] < 1)}
    ends = {"inlet": lambda x: at(0, 0)(x) & (x[1] >= 0), "middle": at(0, 1)}
    ends["outlet"] = lambda x: at(0, 2)(x) & (x[1] >= 0)
    return box(ticks(2, 4), np.r_[-0.5, ticks(1, rows)], regions=regions, boundaries=ends)


def two_species(geometry):
    """Poiseuille flow; salt = 750 + 100 y in all cells, and dye = y in the upstream ones only."""
    bcs = {"inlet": dd.Pressure(4), "outlet": dd.Pressure(0)}
    flow = dd.Stokes(geometry.region("fluid"), viscosity=1, bcs=bcs, default=dd.NoSlip())
    given = dd.Concentration(lambda x: 750 + 100 * x[1]), dd.Concentration(lambda x: x[1])
    salt = dd.Transport(geometry, diffusivity=1, default=given[0], name="salt")
    dye = dd.Transport(geometry.region("upstream"), diffusivity=1, default=given[1], name="dye")
    return problem([flow, salt, dye], shear=dd.WallShear("top"))


EXACT = {
    "velocity": lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]),
    "pressure": lambda x: 4 - 2 * x[0],
    "salt": lambda x: 750 + 100 * x[1],
    "dye": lambda x: x[1],
}


@pytest.fixture(scope="module")
def solution():
    return two_species(layers()).solve({})


def test_a_probe_gives_nan_where_only_other_fields_exist(solution):
    found = solution.probe([[0.3, 0.4], [1.7, 0.4], [0.3, -0.2]])
    assert list(found) == list(EXACT)
    np.testing.assert_allclose(found["salt"], [790, 790, 730])
    np.testing.assert_allclose(found["dye"], [0.4, np.nan, np.nan])
    np.testing.assert_allclose(found["velocity"][:, 0], [0.24, 0.24, np.nan])
    line = solution.line([0.3, -0.5], [0.3, 1], 4)
    np.testing.assert_allclose(line["pressure"], [np.nan, 3.4, 3.4, 3.4])
    with pytest.raises(dd.InputError, match="1 of 2 points are outside"):
        solution.probe([[0.3, -0.2], [0.3, -0.6]])


def test_points_and_errors_cover_each_field_on_its_own_cells(solution):
    for name, exact in EXACT.items():
        assert solution.fields[name] == pytest.approx(exact(solution.points(name).T).T)
    for reference in (EXACT, solution, two_species(layers(3)).solve({})):
        assert solution.errors(reference) == pytest.approx(dict.fromkeys(EXACT, 0), abs=1e-9)
    # ∫ 1 over ∫ (y + 1)², on the dye's unit square alone.
    assert solution.errors({"dye": lambda x: x[1] + 1}) == pytest.approx({"dye": (3 / 7) ** 0.5})
    with pytest.raises(dd.InputError, match="concentration"):
        solution.points("concentration")


def expected(name, points, centres):
    """A field of `two_species` at rows of points; NaN in the cells, by centre, that lack it."""
    values = EXACT[name](points.T).T
    values = np.linalg.norm(values, axis=1) if values.ndim > 1 else values
    lacks = (centres[:, 1] < 0) & (name != "salt") | (centres[:, 0] > 1) & (name == "dye")
    return np.where(lacks, np.nan, values)


def check_grid(grid, area):
    """Every cell is there once, and has each field of `two_species` at all its points or none."""
    assert grid.area == pytest.approx(area)
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
    points = np.array(grid.points)[cells.ravel()]
    centres = grid.points[cells].mean(axis=1).repeat(cells.shape[1], axis=0)
    for name in EXACT:
        values = grid[name][:, 0] if name == "velocity" else grid[name]
        truth = expected(name, points, centres)
        np.testing.assert_allclose(values[cells.ravel()], truth, atol=1e-8)


def test_a_grid_has_each_cell_once_with_all_its_fields(solution, tmp_path):
    dd.write_vtu(solution, tmp_path / "all.vtu")
    grid = pyvista.read(tmp_path / "all.vtu")
    check_grid(grid, area=3)
    assert grid["wall_shear"] == pytest.approx(np.outer(grid.points[:, 1] > 0.999, [1, 0, 0]))


@pytest.mark.parametrize(("name", "cells"), [("pressure", 8), ("salt", 12), ("dye", 4)])
def test_a_function_is_continuous_on_the_cells_of_its_field(solution, name, cells):
    function = dd.to_function(solution, name)
    space = function.function_space
    assert len(space.dofmap.list) == cells and not space.ufl_element().discontinuous
    assert function.x.array == pytest.approx(EXACT[name](space.tabulate_dof_coordinates().T))


def test_a_space_must_lie_where_the_field_exists(solution):
    space = dolfinx.fem.functionspace(layers(3).mesh, ("DG", 1))
    salt = dd.to_function(solution, "salt", space).x.array
    assert salt == pytest.approx(EXACT["salt"](space.tabulate_dof_coordinates().T))
    with pytest.raises(dd.InputError, match="outside the domain"):
        dd.to_function(solution, "dye", space)


def look(field):
    return Look(field, False, False, True, 2, 0.5, np.ones(2))


def test_the_viewer_offers_each_species_and_shows_it_on_its_own_cells(solution):
    assert list(choices(solution)) == [*EXACT, "wall_shear", "subdomains"]
    framer = Framer(Section(Outline(solution), 2, 0.5))
    for name in EXACT:
        frame = framer.of(solution, look(name))
        corners = frame.section.points[frame.section.triangles]
        truth = expected(name, corners.reshape(-1, 2), corners.mean(axis=1).repeat(3, axis=0))
        shown = frame.colouring.values[frame.section.triangles].ravel()
        np.testing.assert_allclose(shown, truth, atol=1e-8)
        assert np.vstack(frame.streamlines)[:, 1].min() > 0
    assert abs(np.linalg.det(np.diff(corners, axis=1))).sum() / 2 == pytest.approx(3)


def test_a_picture_is_grey_where_the_species_is_not(solution, tmp_path):
    dd.plot(solution, tmp_path / "dye.png", field="dye", streamlines=False)
    pixels = imread(tmp_path / "dye.png")[..., :3]
    is_grey = abs(pixels - to_rgb(BLANK)).max(axis=2) < 0.01
    # The grey spans the domain, 2 by 1.5, of which the dye has the upper left unit square.
    rows, columns = (np.flatnonzero(is_grey.sum(axis=axis) > 100) for axis in (1, 0))
    domain = np.s_[rows[0] : rows[-1], columns[0] : columns[-1]]
    assert is_grey[domain].mean() == pytest.approx(2 / 3, abs=0.01)
    colours = colour(Section(Outline(solution), 2, 0.5), solution, "dye").colours
    for y in (0.2, 0.5, 0.9):
        found = pixels[domain][round((1 - y) / 1.5 * len(pixels[domain])), 100]
        assert found == pytest.approx(colours(y)[:3], abs=0.02)
    with pytest.raises(dd.InputError, match="'salt', 'dye'"):
        dd.plot(solution, tmp_path / "dye.png", field="concentration")


def test_ripples_about_zero_take_none_of_the_colours():
    ripples = np.geomspace(1e-11, 4e-3, 300) * (-1) ** np.arange(300)
    values = np.r_[ripples, np.linspace(0, 1.004, 300)]

    def scale(values, log):
        return colour_values("c", values, np.zeros(600), log=log, is_species=True).scale

    assert astuple(scale(values, log=False)) == pytest.approx((0, 1, 0))
    assert scale(values, log=True).places(np.array([1e-6, 1e-3, 1])) == pytest.approx([0, 0.5, 1])
    assert scale(values - 0.5, log=True).low == pytest.approx(-0.5)


def test_a_saved_model_shows_one_species_in_fluid_and_bed_in_its_own_shape(tmp_path):
    """The flow runs along the bed, so that the concentration is y in every shape."""
    height = dd.Parameter("height", 0.5, 2)
    regions = {"fluid": lambda x: x[1] > 0, "bed": lambda x: x[1] < 0}
    geometry = box(ticks(2, 2), [-0.5, -0.1, 0, 0.5, 1], regions=regions, seed=1)
    geometry = geometry.morph(lambda x: ufl.as_vector((x[0], height * x[1])))
    ends = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
    physics = [
        dd.Transport(geometry, diffusivity=1, default=dd.Concentration(lambda x: x[1])),
        channel(geometry.region("fluid")),
        dd.Darcy(
            geometry.region("bed"), viscosity=1, permeability=1e-2, bcs=ends, default=dd.NoFlow()
        ),
    ]
    path, vtu, png = (str(tmp_path / name) for name in ("bed.h5", "bed.vtu", "bed.png"))
    build(problem(physics, rate=dd.Flux("right")), tol=1e-3).save(path)
    assert main(["solve", path, "height=1.7", "--vtu", vtu]) == 0
    grid = pyvista.read(vtu)
    assert grid.bounds[2:4] == pytest.approx((-0.85, 1.7))
    assert grid["concentration"] == pytest.approx(grid.points[:, 1], abs=1e-3)
    assert main(["plot", path, "height=1.7", "--field", "concentration", "--out", png]) == 0

    model = dd.load(path)
    framer = Framer(Section(Outline(model.solve({"height": 1})), 2, 0.5))
    frame = framer.of(model.solve({"height": 0.6}), look("concentration"))
    assert frame.section.rim[..., 1].max() == pytest.approx(0.6)
    assert frame.colouring.values == pytest.approx(frame.section.points[:, 1], abs=1e-3)


def test_a_slice_passes_through_a_species_that_is_off_the_centre():
    regions = {"corner": lambda x: (x[1] > 0.75) & (x[2] > 0.75)}
    geometry = box([0, 1], [0, 0.75, 1], [0, 0.75, 1], cell_type="tetrahedron", regions=regions)
    given = dd.Concentration(lambda x: x[1] + 2 * x[2])
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
    flow = dd.Darcy(geometry, viscosity=1, permeability=1, bcs=bcs, default=dd.NoFlow())
    dye = dd.Transport(geometry.region("corner"), diffusivity=1, default=given)
    solution = problem([flow, dye]).solve({})
    outline = Outline(solution)
    section = Section(outline, *best_slice(solution, outline, "concentration"))
    assert section.axis > 0 and section.level == pytest.approx(0.875, abs=1e-5)
    _, y, z = section.points[section.triangles].T
    truth = np.where(np.minimum(y, z).mean(axis=0) > 0.75, y + 2 * z, np.nan)
    shown = colour(section, solution, "concentration").values[section.triangles].T
    np.testing.assert_allclose(shown, truth)
