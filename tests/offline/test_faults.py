"""Kills, full disks, dying ranks and races lose no finished work and give no wrong answer."""

import shutil
import signal

from mpi4py import MPI

import numpy as np
import parallel_cases as cases
import pytest
from faults_launch import launch, output_of

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.storage import store
from dolfinx_ddpgd.offline.solvers.mumps import Factorisation

ALONE = MPI.COMM_SELF


def answer(model):
    return model.solve(cases.query(model)).outputs


def steps(folder):
    """Each step's file, and a mark that changes if it is written again."""
    return {
        each.name: (each.stat().st_ino, each.stat().st_mtime_ns) for each in folder.glob("*.h5")
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The checkpoint folder of a whole build, and its saved model."""
    folder = tmp_path_factory.mktemp("finished")
    model = cases.channel(ALONE).build(checkpoint=folder / "steps", progress=False)
    model.save(folder / "model.h5")
    return folder / "steps", folder / "model.h5"


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "earlier.h5"
    path.write_bytes(b"the earlier file")
    return path


@pytest.mark.parametrize(
    "moment", ["h5py.File.close", "dolfinx_ddpgd.core.storage.store.seal", "os.fsync"]
)
def test_killed_save_leaves_the_earlier_file(moment, finished, earlier):
    assert launch("killed_save", finished[1], earlier, moment).returncode == -signal.SIGKILL
    assert earlier.read_bytes() == b"the earlier file"
    dd.load(finished[1]).save(earlier)
    assert answer(dd.load(earlier)) == answer(dd.load(finished[1]))


def test_full_disk_leaves_the_earlier_file_and_no_litter(finished, earlier):
    endings = output_of("full_disk", finished[1], earlier)
    assert len(endings) > 10
    assert all("File too large. An earlier file of that name is unch" in each for each in endings)
    assert earlier.read_bytes() == b"the earlier file"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_save_keeps_links_and_permissions(finished, earlier):
    earlier.chmod(0o640)
    link = earlier.with_name("link.h5")
    link.symlink_to(earlier)
    dd.load(finished[1]).save(link)
    assert link.is_symlink() and earlier.stat().st_mode & 0o777 == 0o640
    assert dd.load(earlier).outputs == ("flux",)


def test_what_could_not_be_loaded_is_not_saved(finished, earlier):
    with pytest.raises(dd.InputError, match="fields=False"):
        dd.load(finished[1], fields=False).save(earlier)
    with pytest.raises(dd.SolverError, match="not finite"):
        store.write(earlier, "model", [np.array([np.nan])])
    assert earlier.read_bytes() == b"the earlier file"


@pytest.mark.parametrize(("doomed", "ranks"), [(1, 3), (0, 1)])
def test_dying_rank_ends_the_run_and_the_build_resumes(doomed, ranks, finished, tmp_path):
    folder = tmp_path / "steps"
    assert launch("build", folder, doomed, ranks=2).returncode != 0
    before, whole = steps(folder), steps(finished[0])
    assert 2 < len(before) < len(whole)
    output_of("build", folder, -1, ranks=ranks)
    assert before.items() < steps(folder).items()
    assert len(steps(folder)) == len(whole)
    resumed = answer(dd.load(tmp_path / "steps.h5"))
    assert resumed == pytest.approx(answer(dd.load(finished[1])), rel=1e-5)


def test_uncaught_error_on_one_rank_ends_all():
    result = launch("uncaught", ranks=2)
    assert result.returncode != 0
    assert "the user's hook saw a slip" in result.stderr


def test_finished_checkpoint_is_used_whole(finished, tmp_path):
    before = steps(shutil.copytree(finished[0], tmp_path / "steps"))
    model = cases.channel(ALONE).build(checkpoint=tmp_path / "steps", progress=False)
    assert steps(tmp_path / "steps") == before
    assert answer(model) == pytest.approx(answer(dd.load(finished[1])), rel=1e-10)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"viscosity": 1.001}, {}),
        ({"highest": 6.0}, {}),
        ({"height": 1.001}, {}),
        ({"outlet": 0.0}, {}),
        ({}, {"tol": 1e-4}),
        ({}, {"traces": "nodal"}),
    ],
    ids=["viscosity", "range", "mesh", "output", "tol", "traces"],
)
def test_checkpoint_of_another_problem_is_never_read(change, options, finished, tmp_path):
    problem, mixed = (
        cases.channel(ALONE, **change),
        shutil.copytree(finished[0], tmp_path / "mixed"),
    )
    fresh = problem.build(checkpoint=tmp_path / "fresh", progress=False, **options)
    assert not steps(tmp_path / "fresh").keys() & steps(mixed).keys()
    # Not even under the names that this problem looks for.
    for name in steps(tmp_path / "fresh"):
        shutil.copy(next(finished[0].glob(name.partition("-")[0] + "*")), mixed / name)
    assert answer(problem.build(checkpoint=mixed, progress=False, **options)) == answer(fresh)


def test_damaged_steps_are_done_again(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "steps")
    for index, path in enumerate(sorted(folder.iterdir())):
        data = bytearray(path.read_bytes())
        data[-100] ^= 64
        path.write_bytes([data, data[: len(data) // 2], b""][index % 3])
    before = steps(folder)
    model = cases.channel(ALONE).build(checkpoint=folder, progress=False)
    assert answer(model) == answer(dd.load(finished[1]))
    assert not before.items() & steps(folder).items()


def test_unwritable_checkpoint_folder_fails_before_any_solve(earlier, monkeypatch):
    monkeypatch.setattr(Factorisation, "factorise", lambda *_: pytest.fail("The work began."))
    for folder in (earlier, earlier / "steps"):
        with pytest.raises(dd.InputError, match="Cannot write to the checkpoint folder"):
            cases.rod(ALONE).build(checkpoint=folder, progress=False)


@pytest.mark.slow
def test_two_ranks_start_on_ten_empty_form_caches(tmp_path):
    fluxes = np.loadtxt(output_of("empty_caches", tmp_path, ranks=2))
    expected = cases.channel(ALONE, parts=1).solve({"thickening": 1.0}).outputs["flux"]
    assert fluxes == pytest.approx(np.full((10, 2), expected), rel=1e-10)
    assert len({each.parent for each in tmp_path.rglob("*.so")}) == 10


@pytest.mark.slow
def test_killed_compile_and_lost_files_do_not_poison_the_cache(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    assert launch("compile_area", "killed", **cache).returncode == -signal.SIGKILL
    assert list(tmp_path.rglob("*.c")) and not list(tmp_path.rglob("*.cached"))
    for lost in ("*.so", "*.c", "*.cached"):
        assert float(*output_of("compile_area", "spared", **cache)) == pytest.approx(1)
        next(tmp_path.rglob(lost)).unlink()


@pytest.mark.slow
def test_killed_compile_on_a_disk_without_locks_blocks_nothing(tmp_path):
    cache, scratch = tmp_path / "cache", tmp_path / "scratch"
    scratch.mkdir()
    places = {"XDG_CACHE_HOME": str(cache), "TMPDIR": str(scratch)}
    assert launch("compile_area", "killed", "without locks", **places).returncode == -signal.SIGKILL
    left_by_the_kill = set(scratch.glob("ddpgd-*"))
    result = launch("compile_area", "spared", "without locks", **places)
    assert float(result.stdout) == pytest.approx(1)
    assert "has no file locks" in result.stderr
    assert not list(cache.rglob("libffcx_*"))
    assert set(scratch.glob("ddpgd-*")) == left_by_the_kill


def test_unusable_form_cache_is_named(earlier):
    result = launch("compile_area", "spared", XDG_CACHE_HOME=str(earlier))
    assert "InputError: Cannot use the form cache" in result.stderr
