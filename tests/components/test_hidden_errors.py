"""Errors of a layout that no comparison of its own networks shows, against one whole mesh."""

import numpy as np
import pytest
import ufl
from cases import at, box, problem, ticks, turn

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

ENDS = {at(0, 0): dd.Traction((1, 0)), at(0, 2): dd.Traction((0, 0))}
RATE = {"rate": dd.Flux(at(0, 2))}
SLOPE = 0.05


def errors(ours, truth):
    found = {name: abs(ours.outputs[name] / value - 1) for name, value in truth.outputs.items()}
    return found | ours.errors(truth)


def roofed(length, height):
    """A channel, given its height as a function of x."""

    def move(points):
        return points * np.c_[np.ones(len(points)), height(points[:, 0])]

    return box(ticks(length, 8 * length), ticks(1, 8), move=move)


@pytest.fixture(scope="module")
def wedges(tmp_path_factory):
    def wedge(height, faces=("left", "right"), **bcs):
        flow = dd.Stokes(roofed(1, height), viscosity=1, bcs=bcs, default=dd.NoSlip())
        return dd.Component(flow, faces=faces)

    pieces = {
        "walled": wedge(lambda x: 1 + SLOPE * x, top=dd.Slip()),
        "next": wedge(lambda x: 1 + SLOPE * (x + 1), top=dd.Slip()),
        "open": wedge(lambda x: 1 + SLOPE * x, ("left", "right", "top")),
        "held": wedge(lambda x: 1 + SLOPE * x),
    }
    path = tmp_path_factory.mktemp("wedges") / "wedges.h5"
    dd.Components.build(pieces, progress=False).save(path)
    return dd.Components.load(path)


def mirrored(first, second):
    return [dd.Copy(first, (0, 0)), dd.Copy(second, (2, 0), rotation=[[-1, 0], [0, 1]])]


@pytest.mark.parametrize("names", [("walled", "walled"), ("open", "open"), ("walled", "open")])
def test_a_slip_wall_that_bends_at_a_face_warns_and_counts(wedges, names):
    with pytest.warns(dd.AccuracyWarning, match=r"bends by 5.7° at the face of copy"):
        model = wedges.arrange(
            mirrored(*names), bcs=ENDS, default=dd.Slip(), outputs=RATE, tol=0.03
        )
    whole = roofed(2, lambda x: 1 + SLOPE * (1 - abs(1 - x)))
    flow = dd.Stokes(whole, viscosity=1, bcs=ENDS | {"top": dd.Slip()}, default=dd.NoSlip())
    ours = model.solve({}, estimate=True)
    for name, error in errors(ours, problem(flow, **RATE).solve({})).items():
        assert error < ours.error_estimate[name] < 10 * error


def test_straight_slip_walls_and_bent_walls_that_hold_the_fluid_pass(wedges):
    straight = [dd.Copy("walled", (0, 0), rotation=0.7)]
    straight.append(dd.Copy("next", turn(0.7)[:, 0], rotation=0.7))
    for copies in (straight, mirrored("held", "held")):
        model = wedges.arrange(copies, default=dd.Pressure(lambda x: x[0]), tol=0.05)
        assert not model.info()["notes"]


def test_a_slip_wall_that_bends_is_found_in_3d():
    def move(points):
        return points * (1 + SLOPE * np.outer(points[:, 0], [0, 1, 0]))

    duct = box(ticks(1, 2), ticks(1, 3), ticks(1, 3), cell_type="tetrahedron", move=move)
    flow = dd.Stokes(duct, viscosity=1, bcs={"back": dd.NoSlip()}, default=dd.Slip())
    built = dd.Components.build(
        {"duct": dd.Component(flow, faces=["left", "right"])}, progress=False
    )
    copies = [dd.Copy("duct", (0, 0, 0)), dd.Copy("duct", (2, 0, 0), rotation=np.diag([-1, 1, 1]))]
    with pytest.warns(dd.AccuracyWarning, match="bends by 5.7°"):
        built.arrange(copies, default=dd.Pressure(lambda x: x[0]))


def test_the_pinned_pressure_of_a_rigid_component_hides_no_error():
    """The flow of one face's velocity ends in a sink, whose pressure could dwarf all errors."""

    def fluid(length, zone, **bcs):
        def viscosity(x):
            return ufl.conditional(ufl.And(ufl.cos(2 * np.pi * x[0]) < 0, x[1] < 0.5), zone, 1)

        geometry = box(ticks(length, 16 * length), ticks(1, 16))
        return dd.Stokes(geometry, viscosity=viscosity, default=dd.NoSlip(), **bcs)

    ends, zone = {at(0, 0): dd.Pressure(1), at(0, 2): dd.Pressure(0)}, ("zone", 0.02, 50)
    pipe = dd.Component(fluid(1, dd.Parameter(*zone, scale="log")), faces=["left", "right"])
    model = dd.Components.build({"pipe": pipe}, tol=1e-2, progress=False).arrange(
        [dd.Copy("pipe", (i, 0)) for i in range(2)], bcs=ends, outputs=RATE, tol=1e-2
    )
    ours = model.solve({"zone": 31}, estimate=True)
    for name, error in errors(ours, problem(fluid(2, 31, bcs=ends), **RATE).solve({})).items():
        assert error < 2 * ours.error_estimate[name]


@pytest.fixture(scope="module")
def hoses():
    """The middle of the unit square moves up or down by as much as 0.2."""
    lift = dd.Parameter("lift", -0.2, 0.2)
    square = box(ticks(1, 6), ticks(1, 6))
    bent = square.morph(lambda x: (x[0], x[1] + lift * 4 * x[0] * (1 - x[0])))
    pieces = {
        name: dd.Component(
            dd.Stokes(each, viscosity=1, default=dd.NoSlip()), faces=["left", "right"]
        )
        for name, each in (("hose", bent), ("pipe", square))
    }
    return dd.Components.build(pieces, tol=1e-3, progress=False)


@pytest.mark.parametrize(
    ("upper", "gap", "lifts", "message"),
    [
        ("hose", 0.38, ("a", "b"), "Copies 0 and 1 overlap at .* for a=0.2, b=-0.2"),
        ("hose", 0.4, ("a", "b"), None),
        ("hose", 0.01, ("a", "a"), None),
        ("hose", 0.1, (0.15, 0), "overlap"),
        ("hose", 0.1, (-0.1, "b"), None),
        ("pipe", 0.18, ("a",), "overlap"),
    ],
)
def test_copies_that_morph_into_each_other_warn(hoses, upper, gap, lifts, message):
    own = [*({"lift": each} for each in lifts), {}]
    copies = [
        dd.Copy("hose", (0, 0), rotation=0.3, parameters=own[0]),
        dd.Copy(upper, turn(0.3) @ (0, 1 + gap), rotation=0.3, parameters=own[1]),
    ]
    options = {"default": dd.Pressure(lambda x: x[0]), "tol": 0.2}
    if message is None:
        hoses.arrange(copies, **options)
    else:
        with pytest.warns(dd.AccuracyWarning, match=message):
            hoses.arrange(copies, **options)
