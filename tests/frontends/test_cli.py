"""The ``ddpgd`` command, but for its viewer."""

import json
import math
import os
import random
import struct
import subprocess
import sys
import time

import numpy as np
import pytest
from cases import box, build, channel, filter_geometry, filter_problem, problem, ticks

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.frontends.cli.assignments import read_assignments
from dolfinx_ddpgd.frontends.cli.program import main

VALUES = ["k=1e-3", "débit=1.5"]
EXTRAS = "basix dolfinx ffcx matplotlib mpi4py petsc4py pyvista trame ufl vtk vtkmodules"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    k, inflow = dd.Parameter("k", 1e-4, 1e-2, scale="log"), dd.Parameter("débit", 1, 2)
    path = tmp_path_factory.mktemp("cli") / "model.h5"
    build(filter_problem(filter_geometry(), k, inflow), tol=1e-3).save(path)
    return path


@pytest.fixture
def table(tmp_path):
    (path := tmp_path / "rows.csv").write_bytes(
        "run;K;Débit\n=1+1;0,001;1,5\n\x1b[2J;0,01;2\né;0,0001;1\n".encode("utf-8-sig")
    )
    return path


@pytest.fixture
def ddpgd(capsys):
    def run(*words):
        capsys.readouterr()
        return main(list(map(str, words))), *capsys.readouterr()

    return run


def program(*words, blocked=""):
    """The command line of a new process, in which some packages seem not to be installed."""
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked.split()})); "
        "from dolfinx_ddpgd.frontends.cli.program import main; sys.exit(main())"
    )
    return [sys.executable, "-c", code, *map(str, words)]


def finished(command, **options):
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=60, **options)


def test_solve_gives_what_the_library_gives(ddpgd, saved):
    code, out, err = ddpgd(
        "solve", "--json", saved, VALUES[0], "--estimate", VALUES[1], "--gradients"
    )
    truth = dd.load(saved).solve({"k": 1e-3, "débit": 1.5}, gradients=True, estimate=True)
    keys = ("parameters", "outputs", "iterations", "gradients", "error_estimate")
    assert (code, err, json.loads(out)) == (0, "", {key: getattr(truth, key) for key in keys})
    assert tuple(json.loads(ddpgd("solve", saved, *VALUES, "--json")[1])) == keys[:3]
    text = ddpgd("solve", saved, *VALUES, "--gradients", "--estimate", "--solver", "gmres")[1]
    assert all(word in text for word in ["débit", "Gradient", "Estimated", "iterations"])


def test_info(ddpgd, saved):
    assert json.loads(ddpgd("info", saved, "--json")[1]) == dd.load(saved).info()
    assert "0.0001 to 0.01  log" in ddpgd("info", saved)[1]


def test_sweep_prints_what_it_writes(ddpgd, saved, table, tmp_path):
    code, out, err = ddpgd("sweep", saved, table)
    header, *rows = (line.split(",") for line in out.splitlines())
    truth = dd.load(saved).sweep({"k": [1e-3, 1e-2, 1e-4], "débit": [1.5, 2, 1]})
    assert code == 0 and "3/3" in err and header == [*truth, "run"]
    assert np.array([row[:-1] for row in rows], float).T.tolist() == [*map(list, truth.values())]
    assert [row[-1] for row in rows] == ["'=1+1", r"\x1b[2J", "é"]
    assert ddpgd("sweep", "--out", tmp_path / "out.csv", saved, table)[:2] == (0, "")
    assert (tmp_path / "out.csv").read_text("utf-8") == out


def test_a_column_named_as_an_output_is_passed_through_apart(ddpgd, table, tmp_path):
    flow = channel(box(ticks(1, 2), ticks(1, 2)), drop=dd.Parameter("q", 1, 2))
    build(problem(flow, Q=dd.Flux("right"))).save(tmp_path / "model.h5")
    table.write_text("Q,q\n7,1.2\n")
    for headers in ("q,Q,Q (input)", "q,Q,Q (input) (input),Q (input)"):
        table.write_text(ddpgd("sweep", tmp_path / "model.h5", table)[1])
        header, row = table.read_text().splitlines()
        assert header == headers and row.startswith("1.2,") and row.endswith(",7")
        assert float(row.split(",")[1]) == pytest.approx(0.1)


def test_a_bad_row_leaves_no_file(ddpgd, saved, table, tmp_path):
    table.write_text("k,débit\n1e-3,1\n1e-3,7\n", "utf-8")
    code, _, err = ddpgd("sweep", saved, table, "--out", tmp_path / "out.csv")
    assert code == 1 and "row 3" in err and list(tmp_path.iterdir()) == [table]


def test_plot(ddpgd, saved, tmp_path):
    pytest.importorskip("matplotlib")
    picture = tmp_path / "flow.png"
    assert ddpgd("plot", saved, *VALUES, "--out", picture, "--field", "speed") == (0, "", "")
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert ddpgd("plot", saved, *VALUES, "--out", picture, "--log", "--stretch", "3,1")[0] == 0
    width, height = struct.unpack(">II", picture.read_bytes()[16:24])
    assert width > 2 * height


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "give a command"),
        ("slove MODEL", 2, "invalid choice"),
        ("solve", 2, "MODEL"),
        ("solve MODEL --fast", 2, "--fast"),
        ("solve MODEL --solver lu", 2, "gmres"),
        ("plot MODEL", 2, "--out"),
        ("view MODEL --stretch wide", 2, "such as 1,5"),
        ("view MODEL --port 70000", 2, "65535"),
        ("info absent.h5", 1, "does not exist"),
        ("info \x1b]0;x\a\n.h5", 1, r"\x1b]0;x\x07\n.h5"),
        ("info TABLE", 1, "not a model file"),
        ("solve MODEL k=1e-3", 1, "Missing parameter 'débit'"),
        ("solve MODEL k=1 débit=1", 1, "out of range"),
        ("solve MODEL debit=1", 1, "Did you mean 'débit'"),
        ("solve MODEL k 1e-3", 1, "name=value"),
        ("solve MODEL =1", 1, "name=value"),
        ("solve MODEL k=1e-3 k=1e-3", 1, "twice"),
        ("solve MODEL k=0,001", 1, "decimal point"),
        ("solve MODEL k=", 1, "no value"),
        ("solve MODEL k=nan", 1, "not a finite number"),
        ("solve MODEL k=1e999", 1, "not a finite number"),
        ("solve MODEL z*=1", 1, "matches no parameter"),
        ("solve MODEL *=1 k=1e-3 --vtu .", 1, "folder"),
        ("solve MODEL *=1 k=1e-3 --vtu MODEL", 1, "also read"),
        ("sweep MODEL absent.csv", 1, "Cannot read"),
        ("sweep MODEL TABLE --out rows.csv/out.csv", 1, "rows.csv/out.csv"),
    ],
)
def test_a_failure_is_one_line(ddpgd, saved, table, monkeypatch, line, status, cause):
    monkeypatch.chdir(table.parent)
    words = [{"MODEL": saved, "TABLE": table}.get(word, word) for word in line.split(" ") if word]
    code, out, err = ddpgd(*words)
    assert (code, out) == (status, "")
    assert cause in err and err.endswith("\n") and err[:-1].isprintable()


def test_exact_names_win_over_patterns_and_later_patterns_over_earlier():
    names = ["k_1", "k_2", "k_10", "k[1]", "k1"]
    values = read_assignments(["k_2=−2", "*=0", "k_?=1", "k[1]= .5"], names)
    assert values == {"k_1": 1, "k_2": -2, "k_10": 0, "k[1]": 0.5, "k1": 0}


def test_fuzzed_assignments_give_numbers_or_one_line():
    draw, names, accepted = random.Random(1).choices, ["k", "k_1", "é["], 0
    pieces = [*names * 4, *"=*?[]!-^\\.,_e+ \n\0\x1b\udcff٣", "nan", "inf", "9" * 400, *"123" * 6]
    start = time.perf_counter()
    for _ in range(20_000):
        words = ["=".join("".join(draw(pieces, k=k)) for k in draw(range(4), k=2)) for _ in "ab"]
        try:
            values = read_assignments(words[: draw([1, 2])[0]], names)
        except dd.InputError as error:
            assert str(error).isprintable() and len(str(error)) < 1000
        else:
            accepted += 1
            assert set(values) <= set(names) and all(map(math.isfinite, values.values()))
    with pytest.raises(dd.InputError):
        read_assignments(["k=" + "1" * 100_000 + "x"], names)
    assert accepted > 100 and time.perf_counter() - start < 20


def test_help_needs_nothing_heavy():
    for words in (["--help"], ["sweep", "--help"]):
        result = finished(program(*words, blocked=f"numpy scipy h5py {EXTRAS}"))
        assert result.returncode == 0 and "sweep" in result.stdout


def test_the_base_install_answers(saved, table, tmp_path):
    def base(*words):
        ascii_terminal = os.environ | {"PYTHONIOENCODING": "ascii"}
        return finished(program(*words, blocked=EXTRAS), env=ascii_terminal)

    vtu = tmp_path / "flow.vtu"
    assert "débit" in base("info", saved).stdout
    assert (
        "débit" in base("solve", saved, *VALUES, "--gradients", "--estimate", "--vtu", vtu).stdout
    )
    assert b'Name="velocity" NumberOfComponents="3"' in vtu.read_bytes()
    assert len(base("sweep", saved, table).stdout.splitlines()) == 4
    assert "DOLFINx  not installed" in base("--version").stdout
    for words, cure in [
        (["plot", saved, *VALUES, "--out", tmp_path / "flow.png"], "dolfinx_ddpgd[view]"),
        (["view", saved], "dolfinx_ddpgd[view]"),
        (["solve", saved, *VALUES, "--solver", "gmres"], "petsc4py"),
    ]:
        result = base(*words)
        assert result.returncode == 1 and cure in result.stderr and result.stderr.count("\n") == 1


def test_version_reports_the_stack(ddpgd):
    code, out, _ = ddpgd("--version")
    assert code == 0 and dd.__version__ in out and "float64" in out


def test_a_closed_pipe_is_quiet(saved):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(program("info", saved), stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_ctrl_c_is_quiet_and_leaves_no_file(ddpgd, saved, table, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dolfinx_ddpgd.frontends.tables.writer.write_table", interrupted)
    code, _, err = ddpgd("sweep", saved, table, "--out", tmp_path / "out.csv")
    assert code == 130 and "ddpgd" not in err and list(tmp_path.iterdir()) == [table]


@pytest.mark.parallel
def test_all_ranks_end_alike_and_one_speaks(ddpgd, saved, table, shared_tmp):
    from mpi4py.MPI import COMM_WORLD

    saved, table = COMM_WORLD.bcast((saved, table))
    first = COMM_WORLD.rank == 0
    for words in (
        ["--version"],
        ["info", saved],
        ["sweep", saved, table],
        ["solve", saved, *VALUES, "--solver", "gmres", "--vtu", shared_tmp / "flow.vtu"],
    ):
        code, out, err = ddpgd(*words)
        assert code == 0 and (out if first else not out + err)
    for words in (
        ["sweep", saved, saved],
        ["sweep", saved, table, "--out", shared_tmp],
        ["solve", saved, "k=1", "débit=1"],
    ):
        code, _, err = ddpgd(*words)
        assert (code, err.count("\n")) == (1, first)
