"""What plots and the viewer draw: outlines, streamlines, stretches, rulers and colours."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, filter_geometry, filter_problem, problem, ticks
from faults_forgery import Forgery

import dolfinx_ddpgd as dd

imread = pytest.importorskip("matplotlib.image").imread

from dolfinx_ddpgd.frontends.pictures.colour_scale import ColourScale  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.colouring import colour  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.outline import Outline  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.raster import Raster  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.rulers import lay_rulers  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.section import Section, best_slice  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.streamlines import trace  # noqa: E402
from dolfinx_ddpgd.frontends.pictures.stretch import stretch_factors  # noqa: E402

FORMAT_1 = Path(__file__).parents[1] / "format_1"
CELL_TYPES = {2: "triangle", 3: "hexahedron"}


@pytest.fixture(scope="module")
def filtered():
    return filter_problem(filter_geometry(), 1e-3).solve({})


def section_of(solution):
    return Section(Outline(solution), 2, 0.5)


def length(segments):
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()


def coloured_box(path):
    """The width and height in pixels of the first coloured block of rows in a picture."""
    coloured = np.ptp(imread(path)[..., :3], axis=2) > 0.15
    rows = np.flatnonzero(coloured.mean(axis=1) > 0.2)
    rows = np.split(rows, np.flatnonzero(np.diff(rows) > 10) + 1)[0]
    return np.ptp(np.flatnonzero(coloured[rows].mean(axis=0) > 0.5)), np.ptp(rows)


@pytest.mark.parametrize("stretch", [(1, 1), (1, 3)])
def test_streamlines_follow_the_flow_into_the_bed(filtered, stretch):
    lines = trace(Raster(section_of(filtered), np.array(stretch)), filtered)
    assert sum(line[0, 1] > 0 and line[-1, 1] < -0.45 for line in lines) >= 5
    steps = np.concatenate([np.diff(line, axis=0)[2:-2] for line in lines])
    flow = filtered.probe(np.concatenate([line[2:-3] for line in lines]))["velocity"]
    angles = np.angle((steps @ (1, 1j)) / (flow @ (1, 1j)))
    assert np.quantile(abs(angles), 0.95) < 0.1


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_a_slice_along_cell_faces_is_covered_once(cell_type):
    geometry = box(ticks(2, 2), ticks(1, 2), ticks(0.5, 2), cell_type=cell_type)
    equations = dd.Equations(
        geometry.region(),
        fields={"u": ("Lagrange", 1)},
        form=lambda u, v, dx, ds: (u - ufl.SpatialCoordinate(geometry.mesh)[0]) * v * dx,
        default=dd.Natural(),
    )
    solution = problem(equations).solve({})
    outline = Outline(solution)
    assert best_slice(solution, outline) == (2, 0.5)
    assert np.linalg.norm(np.diff(outline.creases(), axis=1), axis=2).sum() == pytest.approx(14)
    for position in (0, 0.5, 0.6, 1):
        section = Section(outline, 2, position)
        areas = np.linalg.det(np.diff(section.points[section.triangles, :2], axis=1))
        assert abs(areas).sum() / 2 == pytest.approx(2)
        np.testing.assert_allclose(section.samples.of(solution, "u"), section.points[:, 0], 0, 1e-9)
        raster = Raster(section, np.ones(3))
        grid = raster.points(np.argwhere(np.ones(raster.patches.shape)))
        np.testing.assert_allclose(raster.interpolation @ section.points, grid, atol=1e-8)


@pytest.mark.parametrize("field", ["velocity", "pressure", "subdomains"])
def test_a_plot_is_colourful_and_silent(filtered, field, tmp_path, capfd):
    dd.plot(filtered, tmp_path / "flow.png", field=field, title=r"$\no{such} 流$")
    assert (np.ptp(imread(tmp_path / "flow.png")[..., :3], axis=2) > 0.15).mean() > 0.4
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("drop", [0.0, 1.0])
def test_a_picture_has_the_shape_of_a_long_channel(drop, tmp_path):
    solution = problem(channel(box(ticks(40, 10), ticks(4, 3)), drop=drop)).solve({})
    dd.plot(solution, tmp_path / "long.png")
    height, width, _ = imread(tmp_path / "long.png").shape
    assert width > 3.5 * height
    with pytest.raises(dd.InputError, match="PNG"):
        dd.plot(solution, tmp_path / "long.jpg")


@pytest.mark.parametrize(
    ("size", "stretch", "factors"),
    [
        ((10, 1), "auto", (1, 1)),
        ((20e-3, 1e-3), "auto", (1, 5)),
        ((3e-4, 0.2), "auto", (100, 1)),
        ((20, 15, 1), "auto", (1, 1, 5)),
        ((100, 1, 1.2), "auto", (1, 20, 20)),
        ((100, 1, 8), "auto", (1, 20, 3)),
        ((20, 1), 1, (1, 1)),
        ((1, 1), 2.5, (1, 2.5)),
        ((20, 1, 1), (1, 2, 3), (1, 2, 3)),
    ],
)
def test_only_slender_domains_are_stretched_unasked(size, stretch, factors):
    assert tuple(stretch_factors(np.array(size), stretch)) == factors


@pytest.mark.parametrize("stretch", [0, 0.5, np.nan, 1e9, "5", True, None, (1, 2, 3), [1, [2]]])
def test_a_bad_stretch_is_refused(stretch):
    with pytest.raises(dd.InputError, match="Give 'auto', one factor"):
        stretch_factors(np.array([20, 1]), stretch)


def test_a_slender_channel_is_drawn_with_its_stretch(tmp_path):
    solution = problem(channel(box(ticks(20e-3, 10), ticks(1e-3, 3)))).solve({})
    for stretch, ratio in (("auto", 4), (1, 20)):
        dd.plot(solution, tmp_path / "flow.png", stretch=stretch, streamlines=False)
        assert np.divide(*coloured_box(tmp_path / "flow.png")) == pytest.approx(ratio, rel=0.05)


def test_rulers_give_true_coordinates_and_state_the_stretch():
    low, high, stretch = np.array([0, -5e-4]), np.array([0.02, 5e-4]), np.array([1, 5])
    rulers = lay_rulers(low, high, stretch, lambda x: 500 * stretch * x, 0.125)
    places = {each.text: each.centre for each in rulers.inscriptions}
    assert {"x / 10⁻³", "y / 10⁻³, stretched 5×"} < set(places)
    assert places["12"][0] == pytest.approx(6) and places["12"][1] < -1.25
    assert places["−0.4"][1] == pytest.approx(-1) and places["−0.4"][0] < 0


def test_a_log_scale_lifts_a_membrane_out_of_the_dark():
    solution = filter_problem(filter_geometry(), 1e-9).solve({})
    section = section_of(solution)
    in_bed = (section.points[:, 1] < -0.1) & (section.points[:, 0] < 1.5)
    linear, log = (colour(section, solution, "velocity", log=each) for each in (False, True))
    assert linear.places(section.triangles)[in_bed].max() < 1e-3
    assert 0.1 < log.places(section.triangles)[in_bed].min() < 0.3
    assert ColourScale(1e-6, 1e-4, 1e-6).ticks() == [(0, "10⁻⁶"), (0.5, "10⁻⁵"), (1, "10⁻⁴")]


@pytest.mark.parametrize(
    "values",
    [(0, 0), (-3, -3), (0, 1e-9), (-5e4, 0), (-2, 700), (3, 40), (1e5, 1e5 + 1), (-1e-30, 1), ()],
)
def test_every_range_has_a_rising_scale_with_distinct_marks(values):
    values = np.linspace(*values, 50) if values else np.empty(0)
    linear = ColourScale.of_scalar(values)
    log = linear.logarithmic(values, np.zeros(len(values), dtype=int))
    for scale in (linear, log, linear.rounded(), log.rounded()):
        places = scale.places(values)
        assert (np.diff(places) >= 0).all() and (abs(places - 0.5) < 0.5 + 1e-9).all()
        marks = np.array([place for place, _ in scale.ticks()])
        assert 2 <= len(marks) <= 9 and np.diff(marks).min() > 0.05
        assert (abs(marks - 0.5) < 0.5 + 1e-5).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_baffle_is_drawn_and_not_crossed(dim):
    plate = {"plate": lambda x: at(0, 1)(x) & (x[1] < 0.51)}
    sizes = [ticks(2, 6), ticks(1, 4), ticks(1, 2)][:dim]
    geometry = box(*sizes, cell_type=CELL_TYPES[dim], boundaries=plate)
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0), "plate": dd.NoSlip()}
    solution = problem(channel(geometry, bcs=bcs)).solve({})
    section = section_of(solution)
    baffle = section.rim[section.on_baffle]
    assert length(baffle) == pytest.approx(0.5) and baffle[..., 0] == pytest.approx(1)
    assert length(section.rim) == pytest.approx(6.5)
    lines = trace(Raster(section, np.ones(dim)), solution)
    heights = np.concatenate([line[1:, 1][np.diff(line[:, 0] > 1)] for line in lines])
    assert len(heights) > 3 and heights.min() > 0.49
    if dim == 3:
        creases = section.outline.creases()
        assert length(creases[(abs(creases[..., 1] - 0.5) < 1e-9).all(axis=1)]) == pytest.approx(1)


def heights_of_level_lines(section):
    """The length of the horizontal parts of a section's rim, at each height."""
    heights = section.rim[..., 1].round(9)
    level = heights[:, 0] == heights[:, 1]
    return {y: length(section.rim[level & (heights[:, 0] == y)]) for y in set(heights[level, 0])}


def channel_on_bed(above, below, **options):
    bcs = {"bottom": dd.Pressure(0)}
    bed = dd.Darcy(below, viscosity=1, permeability=0.2, bcs=bcs, default=dd.NoFlow(), **options)
    return problem([channel(above), bed])


@pytest.mark.parametrize(("dim", "layers"), [(2, 2), (3, 1)])
def test_the_interface_is_drawn_where_the_user_put_it(dim, layers):
    geometry = box(*[ticks(2, 3), ticks(2, 8) - 1, ticks(1, 2)][:dim], cell_type=CELL_TYPES[dim])
    above, below = geometry.region(lambda x: x[1] > 0), geometry.region(lambda x: x[1] < 0)
    solution = channel_on_bed(above, below, fluid_layers=layers).solve({})
    assert heights_of_level_lines(section_of(solution)) == pytest.approx({-1: 2, 0: 2, 1: 2})


def test_a_file_keeps_the_interface_and_may_lack_it(tmp_path):
    k = dd.Parameter("k", 1e-4, 1e-3)
    build(filter_problem(filter_geometry(), k), tol=1e-2).save(path := tmp_path / "filter.h5")
    forgery = Forgery(path)
    assert 0 in heights_of_level_lines(section_of(dd.load(path).solve({"k": 1e-3})))
    forgery.arrays[forgery.name(".layer")][0] = 10**6
    with pytest.raises(dd.ModelFileError, match="indices"):
        dd.load(forgery.write(path))
    for patch in forgery.header["patches"]:
        forgery.arrays.pop(patch.pop("layer"), None)
    solution = dd.load(forgery.write(path)).solve({"k": 1e-3})
    assert set(heights_of_level_lines(section_of(solution))) == {-0.5, -0.01, 1}


@pytest.mark.filterwarnings("ignore::dolfinx_ddpgd.AccuracyWarning")
def test_the_interface_of_regions_that_overlap_on_two_meshes():
    above = box(ticks(2, 3), ticks(1.25, 5) - 0.25)
    below = box(ticks(2, 5), ticks(1, 7) - 1)
    solution = channel_on_bed(above, below).solve({})
    assert heights_of_level_lines(section_of(solution)) == pytest.approx({-1: 2, 0: 2, 1: 2})


@pytest.mark.parametrize("name", ["stokes_darcy", "duct_3d", "layout"])
def test_files_of_format_1_are_drawn(name, tmp_path):
    model = dd.load(FORMAT_1 / f"{name}.h5")
    solution = model.solve({name: each.from_unit(0.4) for name, each in model.parameters.items()})
    assert not Outline(solution).on_baffle.any()
    dd.plot(solution, tmp_path / "old.png", log=True, streamlines=name == "layout")
    assert (np.ptp(imread(tmp_path / "old.png")[..., :3], axis=2) > 0.15).mean() > 0.1
