"""The code in the README and the manual gives right answers, and their links lead somewhere."""

import re
from pathlib import Path

import demo_filter_3d
import numpy as np
import pytest
from cases import queries
from pytest import approx

import dolfinx_ddpgd as dd

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
CODE = {
    name: re.findall(r"```python\n(.*?)```", page.read_text(), re.S) for name, page in PAGES.items()
}


def check_against_full_order(model, problem):
    tol = model.info()["tol"]
    for query in queries(model, 2):
        ours, truth = model.solve(query), problem.solve(query)
        assert ours.outputs == approx(truth.outputs, rel=tol, abs=0)
        assert max(ours.errors(truth).values()) <= tol


def check_problem(page):
    check_against_full_order(page["model"], page["problem"])


def check_filter(page):
    problem = dd.Problem([page["channel"], page["block"]], outputs=page["outputs"])
    check_against_full_order(page["model"], problem)


def check_pipes(page):
    """Pumps in series drive Poiseuille flow by their mean force."""
    model = page["model"]
    for query in queries(model, 2):
        rate = np.mean(list(query.values())) / 12
        assert model.solve(query).outputs["rate"] == approx(rate, rel=model.info()["tol"])


def check_cooled_wall(page):
    """The wall and the film conduct in series."""
    model = page["model"]
    for query in queries(model, 2):
        loss = 1 / (1 + 1 / query["transfer"])
        assert model.solve(query).outputs["loss"] == approx(loss, rel=model.info()["tol"])


# Each takes the variables that a page's code leaves behind. A new page with code needs one.
CHECKS = {
    "README.md": check_problem,
    "components.md": check_pipes,
    "inertia.md": check_problem,
    "other-problems.md": check_cooled_wall,
    "shapes.md": check_problem,
    "transport.md": check_problem,
    "tutorial.md": check_problem,
    "your-mesh.md": check_filter,
}


@pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if CODE[name]])
def test_the_code_runs_and_its_model_is_right(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "your-mesh.md":
        demo_filter_3d.write_mesh(tmp_path / "filter.msh", size=0.5)
    names = {}
    exec(compile("\n".join(CODE[name]), name, "exec"), names)
    CHECKS[name](names)


@pytest.mark.parametrize("name", PAGES)
def test_the_links_exist(name):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", PAGES[name].read_text())
    assert [each for each in targets if not (PAGES[name].parent / each).exists()] == []


def test_the_reference_names_everything_public():
    assert [name for name in dd.__all__ if f"`{name}`" not in PAGES["api.md"].read_text()] == []
