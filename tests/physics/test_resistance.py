"""Outlets into tubing, against circuits of resistors."""

import numpy as np
import pytest
from cases import at, box, build, channel, problem, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

NU, LEVEL, MM = 1e-3, 50e5, 1e-3
LANE = 12 * NU * 4 * MM / MM**3  # the resistance of each of the two lanes, per unit depth


def lanes():
    """Two channels of 4 mm × 1 mm, side by side, each with an outlet of its own."""
    names = {
        "wall": at(1, MM),
        "lower": lambda x: at(0, 4 * MM)(x) & (x[1] <= MM),
        "upper": lambda x: at(0, 4 * MM)(x) & (x[1] >= MM),
    }
    return box(MM * ticks(4, 8), MM * ticks(2, 6), boundaries=names)


def outputs():
    return {name: dd.Flux(name) for name in ("lower", "upper")} | {"p": dd.MeanPressure("left")}


def test_two_outlets_share_a_flow_as_resistors_do():
    a, b = (dd.Parameter(name, 1e-2, 1e6, scale="log") for name in "ab")
    bcs = {"lower": dd.Resistance(a * LANE, LEVEL), "upper": dd.Resistance(b * LANE, LEVEL)}
    bcs |= {"left": dd.Pressure(LEVEL + 10), "wall": dd.NoSlip()}
    flow = problem(channel(lanes(), NU, bcs=bcs, parts=3), **outputs())
    model = build(flow, tol=1e-5)
    for query in queries(model, 4):
        rates = {"lower": 10 / LANE / (1 + query["a"]), "upper": 10 / LANE / (1 + query["b"])}
        truth = rates | {"p": LEVEL + 10}
        assert model.solve(query).outputs == approx(truth, rel=1e-5, abs=0)
    assert flow.solve(query).outputs == approx(truth, rel=1e-7, abs=0)
    truth = {"lower": 10 / LANE / 4, "upper": 10 / LANE / 51, "p": LEVEL + 10}
    assert flow.solve({"a": 3, "b": 50}, method="dd-fem").outputs == approx(truth, rel=1e-6, abs=0)


def test_a_pump_is_split_by_the_tubing_and_the_drop_keeps_its_digits():
    # The feed is symmetric, so it has half of the channel's resistance on either side.
    geometry, rate = box(MM * ticks(4, 8), MM * ticks(1, 3)), 1e-6
    feed = {"top": dd.FlowRate(rate)}
    ends = {name: dd.Flux(name) for name in ("left", "right")}
    a, b = (dd.Parameter(name, 1e-1, 1e8, scale="log") for name in "ab")
    bcs = feed | {"left": dd.Resistance(a * LANE), "right": dd.Resistance(b * LANE)}
    model = build(problem(channel(geometry, NU, bcs=bcs, parts=2), **ends), tol=1e-5)
    for query in queries(model, 4):
        left = rate * (query["b"] + 0.5) / (query["a"] + query["b"] + 1)
        truth = {"left": left, "right": rate - left}
        assert model.solve(query).outputs == approx(truth, rel=1e-5, abs=0)

    bcs = {"left": dd.FlowRate(rate), "right": dd.Resistance(a * LANE, LEVEL)}
    drop = dd.PressureDrop("left", "right")
    model = build(problem(channel(geometry, NU, bcs=bcs), drop=drop, p=dd.MeanPressure("right")))
    truth = {"drop": rate * LANE, "p": LEVEL + 7e7 * LANE * rate}
    assert model.solve({"a": 7e7}).outputs == approx(truth, rel=1e-7)


def test_one_resistor_may_span_separate_pieces_and_regions():
    geometry, tubing = lanes(), dd.Resistance(3 * LANE)
    halves = [geometry.region(lambda x, s=s: s * (x[1] - MM) > 0) for s in (-1, 1)]
    bcs = {"left": dd.Pressure(1), "right": tubing, "wall": dd.NoSlip()}
    fluids = [channel(half, nu, bcs=bcs) for half, nu in zip(halves, (NU, 2 * NU), strict=True)]
    total = 1 / LANE / (3 + 2 / 3)
    truth = {"lower": total * 2 / 3, "upper": total / 3, "p": 1}
    assert problem(fluids, **outputs()).solve({}).outputs == approx(truth, rel=1e-9, abs=0)
    fluids[1] = channel(halves[1], bcs=bcs | {"right": dd.Resistance(3 * LANE)})
    with pytest.raises(dd.InputError, match="same Resistance object"):
        problem(fluids)


def test_the_rate_is_that_of_a_whole_depth_or_a_whole_rod():
    r, height = dd.Parameter("r", 0, 50), dd.Parameter("height", 0.5, 2)
    geometry = box(ticks(2, 3), ticks(1, 3))
    bcs = {"left": dd.Pressure(2), "right": dd.Resistance(r, 1)}
    chip = channel(geometry, bcs=bcs, default=dd.Slip(), depth=0.3)
    found = problem(chip, rate=dd.Flux("right")).solve({"r": 17}).outputs["rate"]
    assert found == approx(1 / (17 + 24 / 0.3**3))
    rod = geometry.revolved().morph(lambda x: (x[0], height * x[1]))
    plug = dd.Darcy(rod, viscosity=1, permeability=0.1, bcs=bcs, default=dd.NoFlow())
    found = problem(plug, rate=dd.Flux("right")).solve({"r": 17, "height": 0.7}).outputs["rate"]
    assert found == approx(1 / (17 + 20 / (np.pi * 0.7**2)))


def test_a_resistance_that_is_no_number_or_is_negative_is_refused():
    cases = {"but not x": lambda x: x[1], "not be negative.* r=-1": dd.Parameter("r", -1, 1)}
    for message, r in cases.items():
        with pytest.raises(dd.InputError, match=message):
            problem(channel(lanes(), bcs={"left": dd.Pressure(1), "right": dd.Resistance(r)}))
