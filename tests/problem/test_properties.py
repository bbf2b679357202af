"""What must hold for any device. A longer search: DEVICE_SEEDS=0:400 pytest -s -k properties"""

from collections import defaultdict
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from cases import build, queries
from devices import IN_THE_PLANT, SEEDS, WATER, Writing, problem_of, random_device
from pytest import approx

# The properties also hold on a mesh that is too coarse for a gel, and in a cell with no permeate.
pytestmark = pytest.mark.filterwarnings(
    "error::dolfinx_ddpgd.AccuracyWarning", "ignore:.* (has a boundary layer|no net flow)"
)

# The devices of quadrilaterals and triangles, which build sooner than those in 3D.
PLANE = [seed for seed in SEEDS if seed % 4 < 2]
# Rare devices: inlets and walls that meet a bed or a second region; an output of mere rounding.
RIMS, NO_LEAK = (77, 131, 235), 249
# Between them: revolved, shallow, a gel, tubing, and membranes on the boundary and inside.
FITTINGS = (256, 264)
# Periodic, with curved cells: a revolved gel over a bed, and a channel with membranes.
PERIODIC = (308, 333)
WRITINGS = {
    "units": WATER,
    "level": Writing(level=3e9),
    "motion": Writing(motion=2),
    "gravity": Writing(gravity=1e4),
    "keys and order": Writing(split_walls=True, reverse=True),
    "all at once": IN_THE_PLANT,
}


def slow_among(seeds, *slow):
    """The ``seeds`` as test cases, with those in ``slow`` marked so."""
    return [pytest.param(seed, marks=pytest.mark.slow) if seed in slow else seed for seed in seeds]


@cache
def plain(seed, **changes):
    problem = problem_of(replace(random_device(seed), **changes), Writing())
    (query,) = queries(problem, 1, seed)
    return query, problem.solve(query)


def speeds(solution):
    return np.sort(np.linalg.norm(solution.fields["velocity"], axis=1))


def assert_same_flow(solution, truth, writing, tol):
    expected = {name: truth.outputs[name] for name in solution.outputs}
    assert solution.outputs == approx(expected, rel=tol, abs=tol * speeds(truth)[-1] / 10)
    assert speeds(solution) / writing.speed == approx(speeds(truth), abs=tol * speeds(truth)[-1])


@pytest.mark.parametrize("seed", sorted({*SEEDS, *RIMS, *FITTINGS, *PERIODIC}))
def test_the_mass_balances_and_what_is_prescribed_enters(seed):
    device, (query, solution) = random_device(seed), plain(seed)
    flows = defaultdict(float, solution.outputs)
    entering, scale = flows["inflow"] + flows["fed"], speeds(solution)[-1]
    leaving = flows["outflow"] + flows["permeate"] + flows["filtrate"] + flows["leak"]
    # A lid that is given along the smooth wall crosses its facets a little.
    allowed = 1e-3 if device.top == "moving" and device.bend else 1e-9
    assert entering == approx(leaving, abs=allowed * scale)
    assert abs(flows["leak"]) <= allowed * scale
    if device.fluid != "none" and device.inlet == "rate":
        assert flows["inflow"] == approx(query["drive"], rel=1e-9)
    if device.bed != "none" and device.bed_inlet == "rate":
        assert flows["fed"] == approx(query["drive"] / 10, rel=1e-9)
    is_unit = not device.bend and device.space != "revolved"  # the area of the fluid's inlet
    if is_unit and device.fluid != "none" and device.inlet in ("velocity", "normal"):
        assert flows["inflow"] == approx(query["drive"], rel=1e-9)
    if is_unit and device.bed != "none" and device.bed_inlet in ("velocity", "normal"):
        assert flows["fed"] == approx(query["drive"] / 20, rel=1e-9)


@pytest.mark.parametrize("name", WRITINGS)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_flow_does_not_depend_on_how_it_is_written(seed, name):
    (query, truth), writing = plain(seed), WRITINGS[name]
    solution = problem_of(random_device(seed), writing).solve(query)
    # A traction of 50 bar is itself rounded, by a millionth of the flow's stresses.
    assert_same_flow(solution, truth, writing, 1e-5 if writing.level else 1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_at_rest_under_gravity_nothing_moves(seed):
    problem = problem_of(random_device(seed), replace(IN_THE_PLANT, at_rest=True))
    solution = problem.solve(queries(problem, 1)[0])
    assert speeds(solution)[-1] < 1e-6 * IN_THE_PLANT.speed


@pytest.mark.parametrize("seed", slow_among(sorted({*SEEDS, NO_LEAK, PERIODIC[1]}), 5))
def test_the_surrogate_meets_tol_and_knows_its_error(seed):
    check_surrogate(seed)


@pytest.mark.parametrize("seed", slow_among(PLANE[::2], 4))
def test_a_projected_surrogate_meets_tol_and_knows_its_error(seed):
    # With so many parameters the default leaves the slip out, and warns of that.
    bed = random_device(seed).bed.replace("default", "slip")
    model = check_surrogate(seed, fluid="many", bed=bed, tol=1e-3)
    assert "projected" in model.info()["local_models"].values()


@pytest.mark.parametrize("seed", slow_among(SEEDS[::3], 3, 6))
def test_a_surrogate_in_many_parts_meets_tol_and_knows_its_error(seed):
    check_surrogate(seed, parts=7)


def check_surrogate(seed, parts=None, **changes):
    device = replace(random_device(seed), **changes)
    writing = replace(IN_THE_PLANT, parts=parts or 1 + seed % 3, gravity=9810.0 * (seed % 5 == 0))
    problem = problem_of(device, writing)
    model, worst = build(problem, tol=device.tol), 0.0
    query, truth = plain(seed, **changes)
    assert_same_flow(model.solve(query), truth, writing, 10 * device.tol)
    ends = [
        {name: getattr(each, end) for name, each in model.parameters.items()}
        for end in ("low", "high")
    ]
    for query in queries(model, 4, seed + 1) + ends:
        ours, truth = model.solve(query, estimate=True), problem.solve(query)
        errors = ours.errors(truth)
        for name, value in truth.outputs.items():
            if abs(value) > 1e-9 * speeds(truth)[-1] / writing.speed:
                errors[name] = abs(ours.outputs[name] / value - 1)
        worst = max(worst, *errors.values())
        for name, error in errors.items():
            estimate = ours.error_estimate[name]
            assert error <= device.tol, name
            if max(error, estimate) > device.tol / 10:
                assert error / 10 <= estimate <= max(10 * error, device.tol), name
    print(f"\nDevice {seed}: worst error over tol {worst / device.tol:.3f}")
    return model


@pytest.mark.parallel
@pytest.mark.many_messages
@pytest.mark.parametrize("seed", slow_among(PLANE[:: 1 + len(SEEDS) // 20], 4, 5))
def test_the_flow_does_not_depend_on_the_ranks_or_the_cut(seed):
    device, writing, (query, truth) = random_device(seed), Writing(parts=3, level=1e5), plain(seed)
    problem = problem_of(device, writing, MPI.COMM_WORLD)
    assert_same_flow(problem.solve(query), truth, writing, 1e-8)
    assert_same_flow(build(problem, tol=1e-6).solve(query), truth, writing, 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_morph_that_is_a_rigid_motion_changes_nothing(seed):
    # On a mesh that moves, the default is a sharp interface.
    bed = random_device(seed).bed.replace("default", "slip")
    query, truth = plain(seed, bed=bed)
    writing = replace(IN_THE_PLANT, morph=("whole", "walls")[seed // 2 % 2])
    problem = problem_of(replace(random_device(seed), bed=bed), writing)
    assert_same_flow(problem.solve(query | {"slide": 0}), truth, writing, 1e-5)
