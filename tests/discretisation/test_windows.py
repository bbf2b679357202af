"""A rank that has dofs only around its own parts assembles what one rank with all dofs does."""

import warnings
from contextlib import nullcontext
from dataclasses import fields, is_dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from cases import at, box
from devices import IN_THE_PLANT, SEEDS, problem_of, random_device
from scipy import sparse

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.discretise import Discrete
from dolfinx_ddpgd.offline.parallel.resources import Plan

pytestmark = pytest.mark.parallel

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
several = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")


def differences(ours, theirs, box, where=""):
    """The paths to the entries in which two nested records differ, even by a bit."""
    if isinstance(ours, Affine):
        point = box.from_unit(np.full(len(box.names), 0.37))
        ours, theirs = ours.parts(box, point), theirs.parts(box, point)
    if sparse.issparse(ours):
        return [where] * bool(ours.shape != theirs.shape or (ours != theirs).nnz)
    if isinstance(ours, np.ndarray):
        return [where] * (not np.array_equal(ours, theirs))
    if is_dataclass(ours):
        ours, theirs = ({f.name: getattr(x, f.name) for f in fields(x)} for x in (ours, theirs))
    if isinstance(ours, list | tuple):
        ours, theirs = dict(enumerate(ours)), dict(enumerate(theirs))
    if not isinstance(ours, dict):
        return [where] * (ours != theirs)
    if list(ours) != list(theirs):
        return [where]
    return [path for k in ours for path in differences(ours[k], theirs[k], box, f"{where}/{k}")]


@several
@pytest.mark.parametrize("seed", SEEDS)
def test_each_rank_assembles_the_matrices_of_one_rank(seed):
    device = replace(random_device(seed), stretch=6)
    with warnings.catch_warnings(action="ignore", category=dd.AccuracyWarning):
        ours, theirs = (
            problem_of(device, replace(IN_THE_PLANT, parts=6), comm)._system
            for comm in (WORLD, ALONE)
        )
    plan = Plan.for_sizes([each.expected for each in ours.recipes], ours.dim, WORLD.size)
    found = differences(ours.patches, theirs.patches, ours.box, "patches")
    for label in plan.subdomains_of(WORLD.rank):
        pair = [system.recipes[label].assemble() for system in (ours, theirs)]
        found += differences(*pair, ours.box, f"subdomain {label}")
        for port in {each.port for each in (*pair[0].takes, *pair[0].offers)}:
            found += differences(ours.ports[port], theirs.ports[port], ours.box, f"port {port}")
    assert WORLD.allreduce(found) == []
    assert (ours.dofs, ours.box.ranges) == (theirs.dofs, theirs.box.ranges)


def long_channel(mesh=None, viscosity=1, inflow=None):
    """Poiseuille flow in [0, 12] × [0, 1]. Its rate is 1/ν, unless the inflow is given."""
    ends = {"inlet": at(0, 0), "outlet": at(0, 12)}
    if mesh is None:
        geometry = box(np.linspace(0, 12, 97), np.linspace(0, 1, 5), boundaries=ends)
    else:
        geometry = dd.Geometry(mesh, boundaries=ends)
    bcs = {"inlet": inflow or dd.Pressure(144), "outlet": dd.Pressure(0)}
    return dd.Stokes(geometry, viscosity=viscosity, bcs=bcs, default=dd.NoSlip(), parts=6)


def rectangle(comm):
    return dolfinx.mesh.create_rectangle(comm, [[0, 0], [12, 1]], [96, 4])


@several
def test_a_rank_has_dofs_only_near_its_parts():
    physics = long_channel(inflow=dd.FlowRate(1))
    discrete = Discrete([physics], {}, Ranks(WORLD))
    space = discrete._cut[0].coupled.space
    assert space.size < (0.25 + 1 / WORLD.size) * discrete.system.dofs
    assert space.window.mesh.topology.index_map(2).size_local == len(space.cells)


def test_the_whole_mesh_is_numbered_alike_on_every_rank_that_asks_for_it():
    geometry = dd.Geometry(rectangle(WORLD), boundaries={"inlet": at(0, 0)})
    facets = dolfinx.mesh.locate_entities_boundary(geometry.mesh, 1, at(0, 0))
    assert np.array_equal(facets, geometry.facets("inlet"))
    vertices = geometry.mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
    assert np.array_equal(np.sort(vertices), np.sort(geometry.topology.facet_vertices))
    topology = geometry.mesh.topology
    assert np.array_equal(
        topology.connectivity(2, 0).array, geometry.topology.cell_vertices.ravel()
    )
    origins = WORLD.allgather(list(topology.original_cell_index))
    assert origins[0] == origins[-1]


@pytest.mark.parametrize("method", ["monolithic", "dd-fem"])
def test_what_the_user_changes_after_creating_a_problem_does_not_reach_it(method):
    mesh = rectangle(WORLD)
    constant, factor = dolfinx.fem.Constant(mesh, 2.0), [1.0]
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.x.array[:] = 2

    def profile(x):
        return ufl.as_vector((factor[0] * constant * 6 * x[1] * (1 - x[1]), 0))

    physics = long_channel(mesh, lambda x: function * constant, dd.Velocity(profile))
    outputs = {"rate": dd.Flux("outlet"), "drop": dd.PressureDrop("inlet", "outlet")}
    problem = dd.Problem(physics, outputs=outputs)
    constant.value, function.x.array[:], factor[0] = 7, 7, 7
    mesh.geometry.x[:] *= 2
    found = problem.solve({}, method=method).outputs
    assert found == pytest.approx({"rate": 2, "drop": 12 * 4 * 2 * 12}, rel=1e-7)


def strip():
    return box(np.linspace(0, 8, 33), np.linspace(0, 1, 5), cell_type="triangle")


SEAM_UNDER_A_THIRD = [lambda x: x[0] < 4, lambda x: x[0] > 4, lambda x: abs(x[0] - 4) < 1]


@pytest.mark.parametrize("parts", [4, SEAM_UNDER_A_THIRD])
def test_an_output_over_interior_facets_counts_those_between_parts_once(parts):
    ones = dd.Equations(
        strip(),
        fields={"u": ("Lagrange", 1)},
        form=lambda u, v, dx, ds: (u - 1) * v * dx,
        default=dd.Natural(),
        parts=parts,
    )
    length = dd.Functional(lambda u, dx, ds: ufl.avg(u) * ufl.dS)
    found = dd.Problem(ones, outputs={"length": length}).solve({}, method="dd-fem").outputs
    assert found["length"] == pytest.approx(31 + 3 * 8 + 32 * np.sqrt(2), rel=1e-8)


def penalised(family, **options):
    """A projection with a penalty on what may jump in a continuous element."""
    geometry = strip()
    x = ufl.SpatialCoordinate(geometry.mesh)
    wave = ufl.sin(3 * x[0])
    given, jumping = (wave * x, ufl.as_ufl) if family == "RT" else (wave, ufl.grad)

    def form(u, v, dx, ds):
        jumps = (ufl.jump(jumping(each)) for each in (u, v))
        return ufl.inner(u - given, v) * dx + 0.1 * ufl.inner(*jumps) * ufl.dS

    fields = {"u": (family, 1)}
    return dd.Problem(
        dd.Equations(geometry, fields=fields, form=form, default=dd.Natural(), **options)
    )


@pytest.mark.parametrize("family", ["Lagrange", "RT"])
def test_parts_keep_the_facet_terms_of_a_continuous_field(family):
    cut = penalised(family, parts=4).solve({}, method="dd-fem")
    assert cut.errors(penalised(family).solve({}))["u"] < 1e-7


def test_facet_terms_that_reach_across_the_overlap_are_refused():
    with pytest.raises(dd.InputError, match="overlap of at least 2"):
        penalised("Lagrange", parts=4, overlap=1)


@pytest.mark.parametrize("parts", [SEAM_UNDER_A_THIRD, [lambda x: x[0] < 8, lambda x: x[0] < 2]])
def test_a_last_part_whose_cells_all_belong_to_others(parts):
    bcs = {"left": dd.Pressure(96), "right": dd.Pressure(0)}
    nu = dd.Parameter("nu", 1, 2)
    flow = dd.Stokes(strip(), viscosity=nu, bcs=bcs, default=dd.NoSlip(), parts=parts)
    problem = dd.Problem(flow, outputs={"rate": dd.Flux("right")})
    for each in (problem, problem.build(progress=False)):
        assert each.solve({"nu": 1.25}).outputs["rate"] == pytest.approx(0.8, rel=1e-5)


@several
@pytest.mark.parametrize("what", ["points", "region", "baffle", "function", "rounding"])
def test_ranks_that_were_given_different_problems_are_refused(what):
    def change(name):
        return int(what == name and WORLD.rank == WORLD.size - 1)

    height = 1 + 0.1 * change("points") + 1e-14 * change("rounding")
    dam = {"dam": at(0, 3 + change("baffle"))}
    geometry = box(np.linspace(0, 8, 17), np.linspace(0, height, 4), boundaries=dam)
    nu = dolfinx.fem.Function(dolfinx.fem.functionspace(geometry.mesh, ("DG", 0)))
    nu.x.array[:] = 1 + 1e-14 * change("rounding")
    nu.x.array[5] += change("function")
    region = geometry.region(lambda x: abs(x[0] - 3.5 - change("region")) < 3.5)
    bcs = {"dam": dd.NoSlip()}
    flow = dd.Stokes(region, viscosity=nu, bcs=bcs, default=dd.NoSlip(), parts=2)
    with nullcontext() if what == "rounding" else pytest.raises(dd.InputError, match="different"):
        dd.Problem(flow)
