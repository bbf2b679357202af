"""Fields that exist on only some patches: a species overlaps the flow, or reaches beyond it."""

import numpy as np
import pytest
from cases import at, box, problem, ticks

import dolfinx_ddpgd as dd


def layers(rows=2):
    """A channel, 0 < y < 1, over a solid; and the half of the channel that is upstream."""
    regions = {"fluid": lambda x: x[1] > 0, "upstream": lambda x: (x[1] > 0) & (x[0] < 1)}
    ends = {"inlet": lambda x: at(0, 0)(x) & (x[1] >= 0), "middle": at(0, 1)}
    ends["outlet"] = lambda x: at(0, 2)(x) & (x[1] >= 0)
    return box(ticks(2, 4), np.r_[-0.5, ticks(1, rows)], regions=regions, boundaries=ends)


def two_species(geometry):
    """Poiseuille flow; salt = 750 + 100 y in all cells, and dye = y in the upstream ones only."""
    bcs = {"inlet": dd.Pressure(4), "outlet": dd.Pressure(0)}
    flow = dd.Stokes(geometry.region("fluid"), viscosity=1, bcs=bcs, default=dd.NoSlip())
    given = dd.Concentration(lambda x: 750 + 100 * x[1]), dd.Concentration(lambda x: x[1])
    salt = dd.Transport(geometry, diffusivity=1, default=given[0], name="salt")
    dye = dd.Transport(geometry.region("upstream"), diffusivity=1, default=given[1], name="dye")
    return problem([flow, salt, dye], shear=dd.WallShear("top"))


EXACT = {
    "velocity": lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]),
    "pressure": lambda x: 4 - 2 * x[0],
    "salt": lambda x: 750 + 100 * x[1],
    "dye": lambda x: x[1],
}


@pytest.fixture(scope="module")
def solution():
    return two_species(layers()).solve({})


def test_a_probe_gives_nan_where_only_other_fields_exist(solution):
    found = solution.probe([[0.3, 0.4], [1.7, 0.4], [0.3, -0.2]])
    assert list(found) == list(EXACT)
    np.testing.assert_allclose(found["salt"], [790, 790, 730])
    np.testing.assert_allclose(found["dye"], [0.4, np.nan, np.nan])
    np.testing.assert_allclose(found["velocity"][:, 0], [0.24, 0.24, np.nan])
    line = solution.line([0.3, -0.5], [0.3, 1], 4)
    np.testing.assert_allclose(line["pressure"], [np.nan, 3.4, 3.4, 3.4])
    with pytest.raises(dd.InputError, match="1 of 2 points are outside"):
        solution.probe([[0.3, -0.2], [0.3, -0.6]])


def test_points_and_errors_cover_each_field_on_its_own_cells(solution):
    for name, exact in EXACT.items():
        assert solution.fields[name] == pytest.approx(exact(solution.points(name).T).T)
    for reference in (EXACT, solution, two_species(layers(3)).solve({})):
        assert solution.errors(reference) == pytest.approx(dict.fromkeys(EXACT, 0), abs=1e-9)
    # ∫ 1 over ∫ (y + 1)², on the dye's unit square alone.
    assert solution.errors({"dye": lambda x: x[1] + 1}) == pytest.approx({"dye": (3 / 7) ** 0.5})
    with pytest.raises(dd.InputError, match="concentration"):
        solution.points("concentration")
