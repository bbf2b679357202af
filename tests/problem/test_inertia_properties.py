"""What must hold for any device with inertia. DEVICE_SEEDS=0:400 runs a longer search."""

import os
from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
from cases import build, queries
from devices import IN_THE_PLANT, SEEDS, WATER, Writing, problem_of, random_device
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = [
    pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:.*too coarse for its inertia"),
    pytest.mark.filterwarnings("ignore:.* (has a boundary layer|no net flow)"),
]

REYNOLDS = 3
# Each kind of cell compiles forms of its own, so the usual run keeps to a few devices in 2D.
CHOSEN = SEEDS if "DEVICE_SEEDS" in os.environ else (8, 1)
WRITINGS = {"units": WATER, "level": Writing(level=3e9), "all at once": IN_THE_PLANT}


def with_inertia(seed, writing, comm=MPI.COMM_SELF):
    device = replace(random_device(seed), gel=False)
    if device.fluid == "none":
        pytest.skip("This device is all porous.")
    density = REYNOLDS * writing.viscosity / (writing.speed * writing.length)
    with patch.object(dd, "Stokes", partial(dd.NavierStokes, density=density)):
        return problem_of(device, writing, comm)


@cache
def plain(seed):
    problem = with_inertia(seed, Writing())
    (query,) = queries(problem, 1, seed)
    return query, problem.solve(query)


def assert_same_flow(solution, truth, writing, tol):
    ours, theirs = (
        np.sort(np.linalg.norm(each.fields["velocity"], axis=1)) for each in (solution, truth)
    )
    expected = {name: truth.outputs[name] for name in solution.outputs}
    assert solution.outputs == approx(expected, rel=tol, abs=tol * theirs[-1] / 10)
    assert ours / writing.speed == approx(theirs, abs=tol * theirs[-1])


@pytest.mark.parametrize("name", WRITINGS)
@pytest.mark.parametrize("seed", CHOSEN)
def test_the_flow_does_not_depend_on_how_it_is_written(seed, name):
    (query, truth), writing = plain(seed), WRITINGS[name]
    solution = with_inertia(seed, writing).solve(query)
    assert_same_flow(solution, truth, writing, 1e-5 if writing.level else 1e-8)


@pytest.mark.parametrize("seed", CHOSEN)
def test_at_rest_under_gravity_nothing_moves(seed):
    problem = with_inertia(seed, replace(IN_THE_PLANT, at_rest=True))
    velocity = problem.solve(queries(problem, 1)[0]).fields["velocity"]
    assert abs(velocity).max() < 1e-6 * IN_THE_PLANT.speed


@pytest.mark.parallel
@pytest.mark.parametrize("seed", CHOSEN[:: 2 + len(CHOSEN) // 20])
def test_a_model_in_parts_and_on_ranks_is_that_of_the_whole(seed):
    (query, truth), writing = plain(seed), replace(IN_THE_PLANT, parts=3)
    problem = with_inertia(seed, writing, MPI.COMM_WORLD)
    assert_same_flow(problem.solve(query), truth, writing, 1e-5)
    assert_same_flow(build(problem, tol=1e-3).solve(query), truth, writing, 3e-3)
