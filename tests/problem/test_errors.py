"""Bad input gets an error that names the cause."""

import operator
import subprocess
import sys

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, filter_geometry, filter_problem, problem, queries, ticks

import dolfinx_ddpgd as dd

NU = dd.Parameter("nu", 0.1, 10)
STRIP = box(ticks(2, 8), ticks(1, 4), boundaries={"middle": at(0, 1), "ends": [at(0, 0), at(0, 2)]})
BED = filter_geometry()
HALVES = [lambda x: x[0] < 1, lambda x: x[0] > 1]


@pytest.fixture(scope="module")
def model():
    return build(problem(channel(STRIP, NU, parts=2), rate=dd.Flux("right")), traces="nodal")


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"mu": 1}, {}, "Unknown parameter 'mu'. Did you mean 'nu'"),
        ({}, {}, "Missing parameter 'nu'"),
        ({"nu": 11}, {}, "out of range: give a value from 0.1 to 10"),
        ({"nu": np.nan}, {}, "not a number"),
        ({"nu": "1"}, {}, "real numbers"),
        ({"nu": [1, 2]}, {}, "one number"),
        ([1], {}, "as a dict"),
        ({"nu": 1}, {"solver": "lu"}, "Unknown solver"),
        ({"nu": 1}, {"gradients": "rat"}, "Did you mean 'rate'"),
        ({"nu": 1}, {"solver": "direct", "petsc_options": {}}, "for solver='gmres'"),
    ],
)
def test_bad_queries(model, values, options, message):
    with pytest.raises(dd.InputError, match=message):
        model.solve(values, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_max_it": 2}, "did not converge: DIVERGED_(MAX_IT|ITS) after 2"),
        ({"ksp_type": "preonly"}, "did not converge"),
        ({"ksp_type": "nonsense"}, "check petsc_options"),
    ],
)
def test_a_ksp_that_fails_is_an_error(model, options, message):
    with pytest.raises(dd.SolverError, match=message):
        model.solve({"nu": 1}, petsc_options=options)
    assert model.solve({"nu": 1}, solver="gmres").outputs["rate"] == pytest.approx(1 / 24)


def porous(**options):
    defaults = {"viscosity": 1, "permeability": 1e-4, "default": dd.NoFlow()}
    return dd.Darcy(BED.region("bed"), **defaults | options)


def fluid(**bcs):
    return channel(
        BED.region("fluid"), bcs={"inlet": dd.Pressure(1), "outlet": dd.Pressure(0), **bcs}
    )


def diffusion(form):
    return dd.Equations(STRIP, fields={"u": ("Lagrange", 1)}, form=form, default=dd.Dirichlet(0))


PROBLEMS = {
    r"viscosity .* not positive.* nu=0\.1": lambda: channel(STRIP, NU - 0.5),
    r"viscosity .* not positive.*x = ": lambda: channel(STRIP, lambda x: 1 - NU * x[0] / 15),
    r"not positive.* nu=3\.1": lambda: channel(STRIP, (NU - 3.14) ** 2 - 1e-4),
    "not positive definite": lambda: porous(permeability=((1, NU), (NU, 50))),
    "symmetric": lambda: porous(permeability=((1, 0.5), (0, 1))),
    "do not overlap enough": lambda: channel(STRIP, parts=HALVES, overlap=0),
    "touch but do not overlap": lambda: [fluid(), porous(fluid_layers=0)],
    "not coupled": lambda: [channel(STRIP), channel(box(3 + ticks(1, 2), ticks(1, 2)))],
    "too few cells thick": lambda: [fluid(), porous(fluid_layers=4)],
    "no condition on 16 facets of 'bottom', 'top'": lambda: channel(STRIP, default=None),
    "two conditions": lambda: channel(STRIP, bcs={"left": dd.Pressure(1), "ends": dd.NoSlip()}),
    "'bottom', which is not on that region": lambda: [fluid(bottom=dd.NoSlip()), porous()],
    "on the interface": lambda: [fluid(interface=dd.NoSlip()), porous()],
    "inside the region": lambda: channel(STRIP, bcs={"middle": dd.Pressure(1)}),
    "Did you mean 'left'": lambda: channel(STRIP, bcs={"lfet": dd.Pressure(1)}),
    "cannot take NoSlip": lambda: porous(default=dd.NoSlip()),
    "shape of .* must be \\(2,\\)": lambda: channel(STRIP, default=dd.Velocity(1)),
    "write it with ufl.sin": lambda: channel(STRIP, lambda x: 2 + np.tanh(x[0])),
    "finite numbers": lambda: channel(STRIP, np.inf),
    "net outflow": lambda: channel(STRIP, bcs={"left": dd.FlowRate(NU)}),
    "ill-posed": lambda: channel(STRIP, parts=2, coupling="velocity"),
    "must cover the region": lambda: channel(STRIP, parts=HALVES[:1]),
    "Two parameters are called 'nu'": lambda: channel(STRIP, NU, dd.Parameter("nu", 0, 1)),
    "log scale": lambda: dd.Parameter("k", 0, 1, scale="log"),
    "low < high": lambda: dd.Parameter("k", 1, 1),
    "Expected a region": lambda: channel(STRIP.mesh),
    "Multiply by dx": lambda: diffusion(lambda u, v, dx, ds: u * v),
    "not linear": lambda: diffusion(lambda u, v, dx, ds: u**2 * v * dx),
    "in no cell of": lambda: [
        channel(box(ticks(1.2, 3), ticks(1, 2)), bcs={"left": dd.Pressure(1)}),
        channel(box(0.8 + ticks(1, 3), ticks(0.9, 2)), bcs={"right": dd.Pressure(0)}),
    ],
}


@pytest.mark.parametrize("message", PROBLEMS)
def test_bad_problems(message):
    with pytest.raises(dd.InputError, match=message):
        problem(PROBLEMS[message]())


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"q": dd.Flux("middle")}, "Give out_of"),
        ({"q": dd.Force("middle", (1, 0))}, "needs a wall"),
        ({"q": dd.Flux("rigth")}, "Did you mean 'right'"),
        ({"nu": dd.Flux("right")}, "name of a parameter"),
        ({"q": 3}, "Use Flux"),
        ({"q": dd.Functional(lambda f, dx, ds: f[1] ** 2 * dx)}, "not linear"),
        ({"q": dd.Functional(lambda f, dx, ds: (f[1] + 1) * dx)}, "not linear"),
        ({"q": dd.Functional(lambda f, dx, ds: f[1] * ds("middle"))}, "not on its boundary"),
        ({"q": dd.Functional(lambda f, dx, ds: f[2] * dx)}, "are 'velocity', 'pressure'"),
    ],
)
def test_bad_outputs(outputs, message):
    with pytest.raises(dd.InputError, match=message):
        problem(channel(STRIP, NU), **outputs)


def test_outputs_take_no_offset():
    rate = dd.Flux("left")
    for combine in (operator.add, operator.sub):
        for pair in ((1, rate), (rate, 1.0), (rate, NU), (NU, rate)):
            with pytest.raises(dd.InputError, match="add that to its value"):
                combine(*pair)


def test_a_direction_is_not_the_number_of_an_axis():
    with pytest.raises(dd.InputError, match=r"give \(1, 0\)"):
        dd.Force("top", 0)


def test_a_mean_over_a_region_is_said_to_be_over_its_surface():
    with pytest.warns(dd.AccuracyWarning, match="not over its volume"):
        problem(channel(STRIP, NU), mean=dd.MeanPressure(STRIP.region()))


def test_outputs_do_not_multiply():
    for combine in (operator.mul, operator.truediv):
        with pytest.raises(dd.InputError, match="combine their values"):
            combine(dd.Flux("left"), dd.Flux("right"))


def test_fields_need_a_solution_and_a_fitting_name(model, tmp_path):
    calls = (
        lambda: dd.write_vtu(model, tmp_path / "flow.vtu"),
        lambda: dd.plot(model, tmp_path / "flow.png"),
        lambda: dd.to_function(model, "velocity"),
    )
    for call in calls:
        with pytest.raises(dd.InputError, match="not to a Model"):
            call()
    with pytest.raises(dd.InputError, match=r"End the name in \.vtu"):
        dd.write_vtu(model.solve(queries(model, 1)[0]), tmp_path / "flow.vtk")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("parts", [1, 3])
def test_a_flow_that_can_slide_freely_is_singular(parts):
    flow = problem(channel(STRIP, NU, default=dd.Slip(), parts=parts, overlap=1))
    with pytest.raises(dd.SolverError, match=r"factorisation failed.*unique solution"):
        flow.solve({"nu": 1})
    with pytest.raises(dd.SolverError, match="singular"):
        build(flow)


def test_data_that_is_not_finite_is_refused():
    with pytest.raises(dd.InputError, match="not finite at nu="):
        build(problem(channel(STRIP, drop=ufl.ln(NU - 1))))


def test_a_moving_jump_cannot_be_separated():
    geometry = box(ticks(2, 30), ticks(1, 2))
    with pytest.raises(dd.InputError, match="does not separate"):
        build(problem(channel(geometry, force=lambda x: (ufl.conditional(5 * x[0] < NU, 1, 0), 0))))


def test_a_build_that_would_not_fit_is_refused_at_once():
    with pytest.raises(dd.InputError, match=r"needs about .* GB on one rank.*more parts"):
        build(problem(channel(STRIP, NU)), memory=1e5)


def test_a_tolerance_that_cannot_be_met_is_a_warning():
    with pytest.warns(dd.AccuracyWarning, match="above tol"):
        model = build(filter_problem(BED, NU / 1e3), tol=1e-17)
    assert 1e-17 < model.info()["validation_error"] < 1e-9


@pytest.mark.parametrize("log", ["", "logging.basicConfig(stream=sys.stdout)"])
def test_a_warning_is_seen_though_logging_has_captured_it(log):
    """FFCx 0.9 captures warnings on import. A log that the user has set up keeps them."""
    script = f"""
import logging, sys, warnings, dolfinx_ddpgd as dd
logging.captureWarnings(True)
{log}
warnings.warn("too " + "coarse", dd.AccuracyWarning)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ["too coarse" in done.stdout, "too coarse" in done.stderr] == [bool(log), not log]
