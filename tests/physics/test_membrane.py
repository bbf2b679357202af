"""Thin membranes, against closed forms and against a meshed porous layer."""

import numpy as np
import pytest
from cases import at, box, build, channel, problem, queries, ticks
from pytest import approx
from scipy.linalg import expm

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

NU, BAR, MM = 1e-3, 1e5, 1e-3


def crowded(length, cells):
    """Ticks that crowd towards both ends."""
    return length / 2 * (1 - np.cos(ticks(np.pi, cells)))


def two_lanes(length, cells, rows=3):
    """Two channels 0.2 mm high, on either side of y = 0."""
    names = {"membrane": at(1, 0)}
    for lane, sign in (("blood", 1), ("bath", -1)):
        for end, x0 in (("left", 0), ("right", length)):
            names[f"{lane} {end}"] = lambda x, s=sign, x0=x0: at(0, x0)(x) & (s * x[1] > -1e-12)
    regions = {"blood": lambda x: x[1] > 0, "bath": lambda x: x[1] < 0}
    across = 0.2 * MM * (ticks(2, 2 * rows) - 1)
    return box(crowded(length, cells), across, regions=regions, boundaries=names)


@pytest.mark.parametrize("parts", [1, 3])
def test_reverse_osmosis_keeps_its_digits(parts):
    geometry, rate = box(MM * ticks(8, 9), MM * ticks(0.8, 3)), 8e-5
    permeance = dd.Parameter("permeance", 1e-13, 1e-11, scale="log")
    pressure = dd.Parameter("pressure", 40 * BAR, 70 * BAR)
    bcs = {"left": dd.FlowRate(rate), "right": dd.Pressure(pressure)}
    bcs["bottom"] = dd.Membrane(permeance, BAR)
    outputs = {"permeate": dd.Flux("bottom"), "drop": dd.PressureDrop("left", "right")}
    flow = problem(channel(geometry, NU, bcs=bcs, parts=parts), **outputs)
    model, query = build(flow, tol=1e-6), {"permeance": 3e-12, "pressure": 50 * BAR}
    drop = 12 * NU * 8 * MM / (0.8 * MM) ** 3 * rate
    permeate = 3e-12 * 8 * MM * (49 * BAR + drop / 2)
    truth = flow.solve(query).outputs
    assert truth["permeate"] == approx(permeate, rel=1e-8, abs=0)
    assert truth["drop"] == approx(drop * (1 - permeate / rate / 2), rel=2e-5)
    assert flow.solve(query, method="dd-fem").outputs == approx(truth, rel=1e-6, abs=0)
    assert model.solve(query).outputs == approx(truth, rel=1e-6, abs=0)


@pytest.mark.parametrize("cell_type", ["quadrilateral", "tetrahedron"])
def test_a_dead_end_builds_the_pressure_that_passes_its_feed(cell_type):
    sides = [MM * ticks(2, 4), MM * ticks(1, 3)] + [MM * ticks(1, 3)] * (cell_type == "tetrahedron")
    patch = {"patch": lambda x: at(1, 0)(x) & (x[0] > 0.4 * MM) & (x[0] < 1.6 * MM)}
    area = MM ** (len(sides) - 1)
    bcs = {"left": dd.FlowRate(1.5e-5 * area), "patch": dd.Membrane(3e-12, BAR)}
    fluid = channel(box(*sides, cell_type=cell_type, boundaries=patch), NU, bcs=bcs)
    found = problem(fluid, p=dd.MeanPressure("left"), out=dd.Flux("patch") / area).solve({})
    assert found.outputs == approx({"p": 51 * BAR, "out": 1.5e-5}, rel=1e-9, abs=0)


@pytest.mark.parallel
def test_ranks_share_a_membrane_and_a_resistor():
    bcs = {"blood left": dd.FlowRate(1e-9), "bath right": dd.Resistance(1e14, BAR)}
    bcs["membrane"] = dd.Membrane(3e-12)
    fluid = channel(two_lanes(MM, 24), NU, bcs=bcs, parts=3)
    outputs = {name: dd.MeanPressure(f"{name} left") for name in ("blood", "bath")}
    found = build(dd.Problem(fluid, outputs=outputs), tol=1e-6).solve({}).outputs
    assert found == approx({"bath": 2 * BAR, "blood": 2 * BAR + 1e-9 / 3e-12 / MM}, rel=1e-6)


def test_it_is_the_limit_of_a_thin_darcy_layer():
    along, rows, ends = crowded(20, 48), ticks(1, 6), {"inlet": dd.FlowRate(1)}
    ends["outlet"] = dd.Pressure(3)
    names = {
        "inlet": lambda x: at(0, 0)(x) & (x[1] >= 0),
        "outlet": lambda x: at(0, 20)(x) & (x[1] >= 0),
    }
    outputs = {"permeate": dd.Flux("bottom"), "drop": dd.PressureDrop("inlet", "outlet")}
    thin = channel(box(along, rows, boundaries=names), bcs=ends | {"bottom": dd.Membrane(1e-4, 1)})
    layered = box(along, np.r_[-1e-4, rows], boundaries=names)
    options = {"bcs": {"bottom": dd.Pressure(1)}, "default": dd.NoFlow(), "fluid_layers": "sharp"}
    layer = dd.Darcy(layered.region(lambda x: x[1] < 0), viscosity=1, permeability=1e-8, **options)
    fluid = channel(layered.region(lambda x: x[1] > 0), bcs=ends)
    truth = problem([fluid, layer], **outputs).solve({}).outputs
    assert problem(thin, **outputs).solve({}).outputs == approx(truth, rel=2e-4)


def test_a_dialyser_at_one_bar_filters_as_lubrication_theory_says():
    length, rate, geometry = 0.2, 2e-6, two_lanes(0.2, 32)
    permeance = dd.Parameter("permeance", 1e-12, 1e-10, scale="log")
    bcs = {"blood left": dd.FlowRate(rate), "blood right": dd.Pressure(1.2 * BAR)}
    bcs["membrane"] = dd.Membrane(permeance)
    blood = channel(geometry.region("blood"), 3 * NU, bcs=bcs, parts=2)
    bcs = {"bath right": dd.FlowRate(2 * rate), "bath left": dd.Pressure(BAR)}
    bath = channel(geometry.region("bath"), NU, bcs=bcs, parts=2)
    outputs = {"filtrate": dd.Flux("membrane", out_of="blood"), "waste": dd.Flux("bath left")}
    model = build(problem([blood, bath], **outputs), tol=1e-5)
    for query in queries(model, 3):
        # The rates q and pressures p of both lanes obey p′ = −Rq and q′ = ∓L (p₁ − p₂).
        r, each = 12 * NU / (0.2 * MM) ** 3, query["permeance"]
        slopes = [[0, 0, -each, each], [0, 0, each, -each], [-3 * r, 0, 0, 0], [0, -r, 0, 0]]
        ahead = expm(length * np.array(slopes))
        rows = [np.eye(4)[0], ahead[1], ahead[2], np.eye(4)[3]]
        start = np.linalg.solve(rows, [rate, -2 * rate, 1.2 * BAR, BAR])
        truth = {"filtrate": rate - ahead[0] @ start, "waste": -start[1]}
        assert model.solve(query).outputs == approx(truth, rel=2e-5, abs=0)


def test_a_closed_chamber_between_membranes_takes_the_mean_pressure():
    plates = {"first": at(0, 1), "second": at(0, 2)}
    geometry = box(ticks(3, 9), ticks(1, 3), boundaries=plates)
    bcs = {"left": dd.Pressure(5 * BAR), "right": dd.Pressure(BAR)}
    bcs |= {"first": dd.Membrane(3e-12), "second": dd.Membrane(lambda x: 2e-12 * x[1] + 1e-18)}
    middle = dd.Functional(lambda fields, dx, ds: fields[1] * dx(lambda x: abs(x[0] - 1.5) < 0.5))
    outputs = {"rate": dd.Flux("right"), "middle": middle, "push": dd.Force("first", (1, 0))}
    flow = problem(channel(geometry, NU, bcs=bcs, default=dd.Slip(), parts=2), **outputs)
    truth = {"rate": 3e-7, "middle": 4 * BAR, "push": BAR}
    for solver in (flow, build(flow, tol=1e-6)):
        assert solver.solve({}).outputs == approx(truth, rel=1e-5, abs=0)


def test_a_fibre_of_any_radius_leaks_as_lubrication_theory_says():
    radius, length = dd.Parameter("radius", 0.08 * MM, 0.15 * MM), 0.2
    mesh = box(crowded(length, 24), 0.1 * MM * ticks(1, 3))
    fibre = mesh.morph(lambda x: (x[0], radius / (0.1 * MM) * x[1])).revolved()
    bcs = {"left": dd.FlowRate(1e-10), "top": dd.Membrane(1e-9)}
    model = build(problem(channel(fibre, NU, bcs=bcs), feed=dd.MeanPressure("left")), tol=1e-5)
    for query in queries(model, 3):
        a = query["radius"]
        decay = np.sqrt(16 * NU * 1e-9 / a**3)
        truth = 8 * NU * 1e-10 / (np.pi * a**4) / decay / np.tanh(decay * length)
        assert model.solve(query).outputs["feed"] == approx(truth, rel=3e-4)


def test_what_a_membrane_cannot_do_is_refused():
    geometry, thin = two_lanes(MM, 4), {"membrane": dd.Membrane(1)}
    blood, bath = geometry.region("blood"), geometry.region("bath")
    bed = dd.Darcy(
        bath, viscosity=1, permeability=1, bcs={"membrane": dd.Pressure(0)}, default=dd.NoFlow()
    )
    cases = {
        "permeance .* not positive": channel(geometry, bcs={"top": dd.Membrane(0)}),
        "other side gives": channel(geometry, bcs={"membrane": dd.Membrane(1, 2)}),
        "another condition": [channel(blood, bcs=thin), channel(bath, bcs={"membrane": dd.Slip()})],
        "same elements": [channel(blood, bcs=thin), channel(bath, bcs=thin, elements=3)],
        "thin Darcy region": [channel(blood, bcs=thin), bed],
    }
    for message, physics in cases.items():
        with pytest.raises(dd.InputError, match=message):
            problem(physics)
    with pytest.raises(dd.InputError, match="Give out_of"):
        problem(channel(geometry, bcs=thin), crossing=dd.Flux("membrane"))
