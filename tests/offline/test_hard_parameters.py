"""Parameters that a sample can miss: narrow features, kinks, zeros, and small units."""

import numpy as np
import pytest
import ufl
from cases import box, build, channel, problem, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import WeightTable, weigh
from dolfinx_ddpgd.physics.splitting import split

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

T, U = dd.Parameter("t", 0, 1), dd.Parameter("u", 0, 1)
K, L = (dd.Parameter(name, 1e-14, 1e-6, scale="log") for name in "kl")
PEAK = ufl.exp(-(((T - 0.55) / 0.004) ** 2))


def duct(**options):
    """With a unit viscosity, its rate is a 24th of the drop."""
    flow = channel(box(ticks(2, 12), ticks(1, 4)), parts=2, **options)
    return problem(flow, rate=dd.Flux("right"))


@pytest.mark.parametrize(
    "peak",
    [
        PEAK,
        ufl.conditional(ufl.And(T > 0.549, T < 0.552), 1, 0),
        ufl.max_value(0, 1 - abs(T - 0.55) / 0.04),
    ],
    ids=["bell", "window", "hat"],
)
def test_a_narrow_feature_of_a_formula_is_found(peak):
    rates = build(duct(drop=1 + 4 * peak)).sweep({"t": [0.3, 0.55]})["rate"]
    assert rates == approx([1 / 24, 5 / 24], rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"viscosity": lambda x: 1 + 4 * x[1] * PEAK},
        {"force": lambda x: (20 * ufl.max_value(0, 1 - (x[0] - 80 * (T - 0.54)) ** 2) ** 4, 0)},
    ],
    ids=["in the operator", "in data that does not separate"],
)
def test_a_narrow_feature_reaches_the_modes(options):
    flow = duct(**options)
    truth = flow.solve({"t": 0.551})
    assert abs(24 * truth.outputs["rate"] - 1) > 0.5
    assert max(build(flow, tol=1e-4).solve({"t": 0.551}).errors(truth).values()) < 1e-4


@pytest.mark.parametrize(
    "drop", [ufl.min_value((1 + T) * (1 + U), 2.5), ufl.conditional(T * T + U * U > 0.5, 2, 1)]
)
def test_a_kink_that_moves_with_another_parameter_is_refused(drop):
    with pytest.raises(dd.InputError, match="formula of 't', 'u' cannot be tabulated"):
        build(duct(drop=drop))


@pytest.mark.parametrize(
    "formula", [ufl.tanh(20 * (T - U)) + 2, ufl.sqrt(K * K + L * L), ufl.sqrt(T * T + U * U)]
)
def test_a_steep_formula_of_two_parameters_is_tabulated(formula):
    weights = list(split(formula)[0])
    table = WeightTable.of(weights)
    points = Box(table.parameters).sample(5000, seed=42)
    assert table(points) == approx(weigh(weights, Box(table.parameters), points), rel=1e-6, abs=0)


def test_a_weak_drive_is_kept_for_when_the_strong_one_is_off():
    flow = duct(drop=dd.Parameter("drop", -1e4, 1e4), force=lambda x: (ufl.sin(3 * x[0]) * x[1], 0))
    model = build(flow, tol=1e-3)
    assert max(model.solve({"drop": 0.0}).errors(flow.solve({"drop": 0.0})).values()) < 1e-3


@pytest.mark.parametrize("power", [1, 3])
def test_a_table_does_not_answer_below_its_rounding_error(power):
    model = build(duct(drop=dd.Parameter("d", 0, 1e3) ** power))
    assert model.info()["condensed"] or power > 1
    small = np.array([0, 1e-12, 1e-6, 1e-2, 7])
    assert model.sweep({"d": small})["rate"] == approx(small**power / 24, rel=1e-5, abs=0)
    for value in small:
        solution = model.solve({"d": value}, estimate=True)
        assert solution.outputs["rate"] == approx(value**power / 24, rel=1e-5, abs=0)
        assert solution.probe([1, 0.5])["pressure"] == approx(value**power / 2, rel=1e-5, abs=0)
        assert max(solution.error_estimate.values()) < 1e-5


@pytest.mark.slow
def test_small_units_do_not_shrink_the_training():
    length, viscosity, speed = 1e-5, 1e-3, 1e-8

    def source(x):
        distance = (x[0] / length - 2 * T) ** 2 + (x[1] / length - 0.3) ** 2
        return 1000 * viscosity * speed / length**2 * ufl.exp(-distance / 0.005), 0

    geometry = box(ticks(2, 32), ticks(1, 12), cell_type="triangle", move=lambda x: length * x)
    flow = problem(channel(geometry, viscosity, 0, force=source, parts=6))
    model = build(flow, tol=1e-2)
    for query in queries(model, 12):
        assert max(model.solve(query).errors(flow.solve(query)).values()) < 1e-2
