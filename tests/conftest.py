"""What every test shares: MPI, one BLAS thread, repeatable examples and a common folder."""

import os
import sys
import time
from pathlib import Path

# BLAS reads these as it loads, so they come before any import that brings it.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

try:
    from mpi4py.MPI import COMM_WORLD
except ImportError:
    COMM_WORLD = None

import pytest
from hypothesis import HealthCheck, settings

PARALLEL = COMM_WORLD is not None and COMM_WORLD.size > 1

# Derandomised, each test is seeded from its own source, so all ranks and runs draw alike.
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=50,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def shared_tmp(tmp_path: Path) -> Path:
    """One temporary directory, the same on all ranks."""
    return COMM_WORLD.bcast(tmp_path) if PARALLEL else tmp_path


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report: pytest.TestReport | pytest.CollectReport) -> None:
    """End all ranks at a failure: the others may be waiting for this one."""
    if PARALLEL and report.failed:
        heading = f"FAILED on rank {COMM_WORLD.rank}: {report.nodeid}"
        print(f"\n{heading}\n{report.longreprtext}", file=sys.stderr, flush=True)
        time.sleep(0.5)  # mpiexec drops output that it has not forwarded before the abort
        COMM_WORLD.Abort(1)


pytest_collectreport = pytest_runtest_logreport
