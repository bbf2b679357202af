"""Files of each format, as they were released. Every later release must give their answers.

Between them, those of a format hold every kind of record and every optional entry.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.storage.store import FORMAT_VERSION

FILES = sorted(Path(__file__).parents[1].glob("format_*/*.h5"))


def opened(path):
    if path.name != "components.h5":
        return dd.load(path)
    copies = [
        dd.Copy("pipe", (0, 0), parameters={"pump": "first"}),
        dd.Copy("pipe", (2, 1), rotation=np.pi, parameters={"pump": 0.25}),
    ]
    outputs = {"rate": dd.Flux(lambda x: x[0] > 1.999)}
    return dd.Components.load(path).arrange(
        copies, default=dd.Pressure(0), outputs=outputs, tol=0.01
    )


def answers(model, query, point, solver):
    solution = model.solve(query, solver=solver, gradients=True)
    fields = solution.probe(point) if point else solution.fields
    gradients = [value for row in solution.gradients.values() for value in row.values()]
    return np.hstack([*solution.outputs.values(), *gradients, *fields.values()])


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_gives_its_answers(path, solver):
    expected = json.loads(path.with_name("answers.json").read_text())[path.name]
    model = opened(path)
    assert list(model.outputs) == expected["outputs"]
    assert answers(model, expected["query"], expected["point"], solver) == approx(
        expected[solver], rel=1e-8, abs=1e-11
    )
    assert (
        max(model.solve(expected["query"], estimate=True).error_estimate.values())
        <= model.info()["tol"]
    )


def test_the_format_that_is_written_has_its_files():
    assert FILES[-1].parent.name == f"format_{FORMAT_VERSION}"
