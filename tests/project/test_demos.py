"""The demos that other tests do not already run piece by piece, run as a user would."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_ddpgd as dd

DEMOS = Path(__file__).parents[2] / "demos"


def run(name, out, *options, warns=None, times=1):
    command = [sys.executable, DEMOS / f"demo_{name}.py", "--out", out, *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    found = [line for line in done.stderr.splitlines() if "Warning" in line]
    assert len(found) == (times if warns else 0)
    assert all(warns in line for line in found)
    assert (out / "flow.png").stat().st_size > 10_000
    return done.stdout


@pytest.mark.slow
def test_stokes_stokes(tmp_path):
    assert "Paper's settings: 80 + 80 interface unknowns and 28" in run("stokes_stokes", tmp_path)
    for name in ("model.h5", "paper.h5"):
        outputs = dd.load(tmp_path / name).solve({"mu": 2.2}).outputs
        assert outputs == pytest.approx({"bottom_pressure": 0.55, "bottom_flux": -0.005}, rel=5e-3)


@pytest.mark.slow
def test_pillar_array_of_another_size(tmp_path):
    assert "pressure_drop" in run("pillar_array", tmp_path, "--size", "2")
    assert len(dd.load(tmp_path / "model.h5").parameters) == 4


@pytest.mark.slow
def test_design_evens_the_outflow_at_full_order_too(tmp_path):
    rows = {line[:24].strip(): line[24:].split() for line in run("design", tmp_path).splitlines()}
    assert float(rows["at the start"][0]) > 0.53
    assert list(map(float, rows["the same, at full order"])) == pytest.approx([0.5] * 4, abs=2e-4)
    assert (tmp_path / "histogram.png").exists()


def compared(printed):
    """For each line that gives the model's value and another, the two by the line's label."""
    found = re.findall(r"^(.+): (\S+) .*by the model, (\S+)", printed, flags=re.MULTILINE)
    return {label: (float(ours), float(theirs)) for label, ours, theirs in found}


def test_a_cell_has_the_published_permeability_and_hands_it_to_the_chamber(tmp_path):
    rows = compared(run("permeability", tmp_path, "--size", "0.06"))
    ours, theirs = rows.pop("Drop over the chamber")
    assert ours == pytest.approx(theirs, rel=2e-4)
    assert [ours / theirs for ours, theirs in rows.values()] == pytest.approx([1] * 3, rel=3e-3)
    assert (tmp_path / "permeability.png").exists()


@pytest.mark.slow
def test_the_optimal_shape_has_the_given_drags_on_a_fresh_mesh_too(tmp_path):
    rows = compared(run("shape", tmp_path, "--size", "0.1", "--tol", "0.03", "--frames", "1"))
    assert [rows[name][0] for name in ("drag_1", "drag_2")] == pytest.approx([3e-5] * 2, rel=1e-4)
    assert [ours / theirs for ours, theirs in rows.values()] == pytest.approx([1] * 3, rel=0.03)
    assert (tmp_path / "shapes.webp").exists()


@pytest.mark.slow
def test_pillar_radii_even_the_outflow_on_a_new_mesh_too(tmp_path):
    printed = run("pillar_radii", tmp_path, "--size", "4", "--cells", "4", warns="a finer mesh")
    rows = {line[:24].strip(): line[24:].split() for line in printed.splitlines()}
    assert float(rows["at the start"][0]) > 1.5
    assert list(map(float, rows["the same, on a new mesh"])) == pytest.approx([1] * 4, abs=5e-3)


@pytest.mark.slow
def test_the_spacer_has_its_full_order_outputs(tmp_path):
    options = ("--size", "0.14", "--tol", "0.03")
    rows = compared(run("spacer", tmp_path, *options, warns="too coarse", times=2))
    assert [ours / theirs for ours, theirs in rows.values()] == pytest.approx([1] * 3, rel=0.03)


def test_the_mixers_outlet_carries_the_split(tmp_path):
    run("mixer", tmp_path, "--size", "0.2", "--tol", "0.1", warns="cannot resolve")
    found = dd.load(tmp_path / "model.h5").solve({"split": 0.35, "peclet": 40, "radius": 2e-5})
    assert found.outputs["mean"] == pytest.approx(0.35, rel=0.02)


@pytest.mark.slow
def test_salt_holds_back_the_permeate_of_reverse_osmosis(tmp_path):
    """With the feed's own 29.4 bar on the membrane, the permeate would be greatest."""
    run("reverse_osmosis", tmp_path, "--size", "0.25", "--tol", "0.2", warns="too coarse")
    found = dd.load(tmp_path / "model.h5").solve({"radius": 2e-4, "rate": 5e-5, "pressure": 6e6})
    assert 0.6 < found.outputs["permeate"] / (3e-12 * 8e-3 * (6e6 - 4.9e3 * 600 * 0.995)) < 0.9
